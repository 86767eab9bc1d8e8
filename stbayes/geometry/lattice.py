"""Square cells over a region, on which sums over all pairs of places are Fourier transforms."""

import math
from typing import NamedTuple, Self

import numpy as np
import shapely
from scipy import fft, sparse

from stbayes.geometry.quadrature import Grid

_MOST_CELLS, _MOST_LINES = 96**2, 512


class Lattice(NamedTuple):
    corner: np.ndarray  # (2,)
    step: float
    shape: tuple[int, int]
    span: float  # the root of the region's area, in steps

    @classmethod
    def over(cls, region: shapely.Geometry, least_area: float) -> Self:
        low, high = np.reshape(region.bounds, (2, 2))
        sides = high - low
        step = max(least_area**0.5, (sides.prod() / _MOST_CELLS) ** 0.5, sides.max() / _MOST_LINES)
        columns, rows = (max(math.ceil(side / step - 1e-6), 1) for side in sides)
        return cls(low, float(step), (columns, rows), region.area**0.5 / step)

    def grid(self, cells: float) -> Grid:
        """With each cell split evenly, so that the region has about this many at least."""
        split = max(math.ceil(cells**0.5 / self.span - 1e-6), 1)
        split = min(split, max(2048 // max(self.shape), 1))
        x, y = (np.arange(split * count + 1) * self.step / split for count in self.shape)
        return self.corner[0] + x, self.corner[1] + y

    def adding(self, points: np.ndarray) -> sparse.csr_array:
        """The matrix (cells, n) that adds values at these points up in their cells."""
        places = np.floor((points - self.corner) / self.step + 1e-6).astype(int)
        cells = np.ravel_multi_index(tuple(places.T), self.shape, mode="clip")
        entries = np.ones(len(points)), (cells, np.arange(len(points)))
        return sparse.csr_array(entries, (math.prod(self.shape), len(points)))

    @property
    def lags(self) -> np.ndarray:
        """The distances, in steps, at which `back` gives a product of transforms."""
        x, y = (np.minimum(np.arange(size), size - np.arange(size)) for size in self._padded)
        return np.hypot(x[:, None], y)

    def transform(self, fields: np.ndarray) -> np.ndarray:
        """Of fields (cells, r), each with enough zeros round it that no pair wraps round."""
        return fft.rfft2(fields.T.reshape(-1, *self.shape), self._padded)

    def back(self, transforms: np.ndarray) -> np.ndarray:
        return fft.irfft2(transforms, self._padded)

    def quadratic(self, kernel: np.ndarray, fields: sparse.sparray) -> np.ndarray:
        """F′KF for fields F (cells, r), where K is this function of the `lags`."""
        spectrum, fields = fft.rfft2(kernel).real, sparse.csc_array(fields)
        blocks = [np.zeros((fields.shape[1], 0))]
        for first in range(0, fields.shape[1], 64):
            some = fields[:, first : first + 64].toarray()
            smoothed = self.back(spectrum * self.transform(some))[
                :, : self.shape[0], : self.shape[1]
            ]
            blocks.append(fields.T @ smoothed.reshape(len(smoothed), -1).T)
        return np.hstack(blocks)

    @property
    def _padded(self) -> list[int]:
        return [fft.next_fast_len(2 * count - 1, True) for count in self.shape]
