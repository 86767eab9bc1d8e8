"""Rows of a survey as cells of a grid of sites and times."""

from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import jax
import numpy as np
import pandas as pd

from stbayes.runtime import Array, Scalar, bucket, pad


class Basis(Protocol):
    """Rows placed on a mesh. Row i's value is Σ weights[i] × the field at its `corners`."""

    @property
    def corners(self) -> np.ndarray: ...

    @property
    def weights(self) -> np.ndarray: ...

    def __len__(self) -> int:
        """The number of vertices."""

    def take(self, rows: np.ndarray) -> Self: ...

    def padded(self, rows: int) -> Self: ...

    def colour(self, scale: Scalar, scores: Array) -> jax.Array:
        """LZ for Z (vertices, k), where LL′ is the covariance of a unit field with this range."""

    def correlate(self, scale: Scalar, columns: Array) -> jax.Array:
        """LL′B."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cells:
    """n rows, each at one of S distinct sites and one of T distinct, increasing times."""

    # Under `jit` these are tracers.
    sites: np.ndarray  # (S, 2)
    times: np.ndarray  # (T,)
    site_index: np.ndarray  # (n,)
    time_index: np.ndarray  # (n,)
    # For each random intercept: every row's level (n,), or −1 for none; and a bound on the levels.
    groups: tuple[np.ndarray, ...] = ()
    levels: tuple[int, ...] = field(default=(), metadata={"static": True})
    basis: Basis | None = None

    @classmethod
    def from_points(
        cls, x: np.ndarray, y: np.ndarray, time: np.ndarray, *groups: np.ndarray
    ) -> "Cells":
        # Sorting integer codes is many times faster than sorting pairs of floats.
        xs, x_index = np.unique(x, return_inverse=True)
        ys, y_index = np.unique(y, return_inverse=True)
        codes, site_index = np.unique(x_index * len(ys) + y_index, return_inverse=True)
        times, time_index = np.unique(time, return_inverse=True)
        sites = np.column_stack([xs[codes // len(ys)], ys[codes % len(ys)]])
        groups = tuple(each.astype(int) for each in groups)
        levels = tuple(int(each.max(initial=0)) + 1 for each in groups)
        return cls(sites, times, site_index, time_index, groups, levels)

    def __len__(self) -> int:
        return len(self.site_index)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.sites), len(self.times)

    @property
    def codes(self) -> np.ndarray:
        """Each row's place (n,) in the grid, read site by site."""
        return self.site_index * len(self.times) + self.time_index

    @property
    def points(self) -> np.ndarray:
        """Each row's x, y and time, and then its groups (n, 3 + g)."""
        places = self.sites[self.site_index], self.times[self.time_index]
        return np.column_stack([*places, *self.groups])

    @property
    def places(self) -> np.ndarray:
        """Each row's site (n,) as x + iy."""
        return (self.sites @ [1, 1j])[self.site_index]

    @property
    def has_repeats(self) -> bool:
        return not pd.Index(self.codes).is_unique

    def locate(
        self,
        other: "Cells",
        with_groups: bool = False,
        kinds: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> np.ndarray:
        """The row here of each of the other's rows, or −1.

        Several rows at one place and time are matched in order, if both have as many there.
        `kinds` are further codes that must agree: the other's, and then these rows'.
        """
        ours, theirs = ([*cells.points.T[: None if with_groups else 3]] for cells in (self, other))
        here, there = self.codes, other.codes
        if kinds is not None:
            count = max(each.max() for each in kinds) + 1
            ours, here = [*ours, kinds[1]], here * count + kinds[1]
            theirs, there = [*theirs, kinds[0]], there * count + kinds[0]
        if not pd.Index(here).is_unique:
            ours, theirs = ours + _copies(here), theirs + _copies(there)
        return pd.MultiIndex.from_arrays(ours).get_indexer(pd.MultiIndex.from_arrays(theirs))

    def join(self, other: "Cells") -> "Cells":
        return Cells.from_points(*np.vstack([self.points, other.points]).T)

    def distinct(self) -> tuple["Cells", np.ndarray]:
        """The cells without repeats, and each row's place among them."""
        keys = np.column_stack([self.codes, *self.groups])
        _, first, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return self.take(first), places.ravel()

    def take(self, rows: np.ndarray) -> "Cells":
        """These rows, with only the sites and times that they use."""
        sites, site_index = np.unique(self.site_index[rows], return_inverse=True)
        times, time_index = np.unique(self.time_index[rows], return_inverse=True)
        groups = tuple(each[rows] for each in self.groups)
        basis = None if self.basis is None else self.basis.take(rows)
        sites, times = self.sites[sites], self.times[times]
        return Cells(sites, times, site_index, time_index, groups, self.levels, basis)

    def padded(self, rows: int, sites: int, times: int) -> "Cells":
        """The same cells in longer arrays. The added rows point outside the grid."""
        return replace(
            self,
            sites=pad(self.sites, sites),
            times=pad(self.times, times, self.times[-1]),
            site_index=pad(self.site_index, rows, sites),
            time_index=pad(self.time_index, rows, times),
            groups=tuple(pad(each, rows, -1) for each in self.groups),
            levels=tuple(map(bucket, self.levels)),
            basis=None if self.basis is None else self.basis.padded(rows),
        )


def place_of(sites: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Each site's row in another set of distinct sites, or −1."""
    return pd.Index(among @ [1, 1j]).get_indexer(pd.Index(sites @ [1, 1j]))


def _copies(codes: np.ndarray) -> list[np.ndarray]:
    """Each row's number within its cell, and how many rows that cell has."""
    cells = pd.Series(codes).groupby(codes)
    return [cells.cumcount().to_numpy(), cells.transform("size").to_numpy()]
