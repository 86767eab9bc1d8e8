"""Rows of a survey as cells of a grid of sites and times."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from stbayes.runtime import pad


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cells:
    """n rows, each at one of S distinct sites and one of T distinct, increasing times."""

    # Under `jit` these are tracers.
    sites: np.ndarray  # (S, 2)
    times: np.ndarray  # (T,)
    site_index: np.ndarray  # (n,)
    time_index: np.ndarray  # (n,)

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

    def locate(self, other: "Cells") -> np.ndarray:
        """The row here of each of the other's rows, or −1. Rows here must be distinct."""
        ours, theirs = (pd.MultiIndex.from_arrays(list(cells.points.T)) for cells in (self, other))
        return ours.get_indexer(theirs)

    def join(self, other: "Cells") -> "Cells":
        return Cells.from_points(*np.vstack([self.points, other.points]).T)

    def distinct(self) -> tuple["Cells", np.ndarray]:
        """The cells without repeats, and each row's place among them."""
        _, first, places = np.unique(self.codes, return_index=True, return_inverse=True)
        return self.take(first), places

    def take(self, rows: np.ndarray) -> "Cells":
        """These rows, with only the sites and times that they use."""
        sites, site_index = np.unique(self.site_index[rows], return_inverse=True)
        times, time_index = np.unique(self.time_index[rows], return_inverse=True)
        return Cells(self.sites[sites], self.times[times], site_index, time_index)

    def padded(self, rows: int, sites: int, times: int) -> "Cells":
        """The same cells in longer arrays. The added rows point outside the grid."""
        return Cells(
            pad(self.sites, sites),
            pad(self.times, times, self.times[-1]),
            pad(self.site_index, rows, sites),
            pad(self.time_index, rows, times),
        )
