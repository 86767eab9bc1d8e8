"""Rows of a survey as cells of a grid of sites and times."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from stbayes.runtime import Array, pad
from stbayes.survey.loadings import Loadings


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cells:
    """n rows, each at one of S distinct sites and one of T distinct, increasing times."""

    # Under `jit` these are tracers.
    sites: np.ndarray  # (S, 2)
    times: np.ndarray  # (T,)
    site_index: np.ndarray  # (n,)
    time_index: np.ndarray  # (n,)
    # What the model's terms need to know of each row, by name.
    loadings: dict[str, Loadings] = field(default_factory=dict)

    @classmethod
    def from_points(cls, x: np.ndarray, y: np.ndarray, time: np.ndarray) -> "Cells":
        # Sorting integer codes is many times faster than sorting pairs of floats.
        xs, x_index = np.unique(x, return_inverse=True)
        ys, y_index = np.unique(y, return_inverse=True)
        codes, site_index = np.unique(x_index * len(ys) + y_index, return_inverse=True)
        times, time_index = np.unique(time, return_inverse=True)
        sites = np.column_stack([xs[codes // len(ys)], ys[codes % len(ys)]])
        return cls(sites, times, site_index, time_index)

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
        """Each row's x, y and time (n, 3)."""
        return np.column_stack([self.sites[self.site_index], self.times[self.time_index]])

    @property
    def labels(self) -> list[np.ndarray]:
        """Rows at one place and time are alike to every term only if they agree in these."""
        return [each for name in sorted(self.loadings) for each in self.loadings[name].keys]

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
        with_labels: bool = False,
        kinds: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> np.ndarray:
        """The row here of each of the other's rows, or −1.

        Several rows at one place and time are matched in order, if both have as many there.
        `kinds` are further codes that must agree: the other's, and then these rows'.
        """
        ours, theirs = ([*c.points.T, *(c.labels if with_labels else ())] for c in (self, other))
        here, there = self.codes, other.codes
        if kinds is not None:
            count = max(each.max() for each in kinds) + 1
            ours, here = [*ours, kinds[1]], here * count + kinds[1]
            theirs, there = [*theirs, kinds[0]], there * count + kinds[0]
        if not pd.Index(here).is_unique:
            ours, theirs = ours + _copies(here), theirs + _copies(there)
        return pd.MultiIndex.from_arrays(ours).get_indexer(pd.MultiIndex.from_arrays(theirs))

    def join(self, other: "Cells") -> "Cells":
        """With the loadings that both have."""
        both = {
            n: self.loadings[n].join(other.loadings[n])
            for n in other.loadings.keys() & self.loadings
        }
        return replace(Cells.from_points(*np.vstack([self.points, other.points]).T), loadings=both)

    def distinct(self) -> tuple["Cells", np.ndarray]:
        """The cells without repeats, and each row's place among them."""
        keys = np.column_stack([self.codes, *self.labels])
        _, first, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return self.take(first), places.ravel()

    def take(self, rows: np.ndarray) -> "Cells":
        """These rows, with only the sites and times that they use."""
        sites, site_index = np.unique(self.site_index[rows], return_inverse=True)
        times, time_index = np.unique(self.time_index[rows], return_inverse=True)
        loadings = {name: each.take(rows) for name, each in self.loadings.items()}
        return Cells(self.sites[sites], self.times[times], site_index, time_index, loadings)

    def padded(self, rows: int, sites: int, times: int) -> "Cells":
        """The same cells in longer arrays. The added rows point outside the grid."""
        return replace(
            self,
            sites=pad(self.sites, sites),
            times=pad(self.times, times, self.times[-1]),
            site_index=pad(self.site_index, rows, sites),
            time_index=pad(self.time_index, rows, times),
            loadings={name: each.padded(rows) for name, each in self.loadings.items()},
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """Cells of which the first `size` are real.

    Any others are padding, which lets surveys of similar size share compiled code. Arrays over the
    cells hold zeros there.
    """

    cells: Cells
    size: Array

    @property
    def is_real(self) -> jax.Array:
        return jnp.arange(len(self.cells)) < self.size


def place_of(sites: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Each site's row in another set of distinct sites, or −1."""
    return pd.Index(among @ [1, 1j]).get_indexer(pd.Index(sites @ [1, 1j]))


def _copies(codes: np.ndarray) -> list[np.ndarray]:
    """Each row's number within its cell, and how many rows that cell has."""
    cells = pd.Series(codes).groupby(codes)
    return [cells.cumcount().to_numpy(), cells.transform("size").to_numpy()]
