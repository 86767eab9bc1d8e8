"""On a lattice, with any holes and any edge, R_s W is a convolution. The FFT makes it exactly."""

import math
from typing import NamedTuple

import numpy as np

from stbayes.covariance.correlations import Correlation

# A site may miss its node by this share of a step, as rounding does.
_SLACK = 1e-6
# The transform's arrays take 130 bytes for each node.
_MOST_NODES = 2**22
_ENTRIES = 2**18


class Lattice(NamedTuple):
    """Its axes are x and y. A hexagonal grid is such a lattice, with every other node empty."""

    nodes: np.ndarray  # each site's whole number of steps along each axis (2, n)
    steps: np.ndarray  # (2,)

    @classmethod
    def of(cls, sites: np.ndarray) -> "Lattice | None":
        axes = [axis for values in sites.T if (axis := _axis(values))]
        if len(axes) < 2:
            return None
        lattice = cls(*map(np.array, zip(*axes, strict=True)))
        return lattice if lattice.size <= _MOST_NODES else None

    @property
    def size(self) -> int:
        return math.prod(int(last) + 1 for last in self.nodes.max(axis=1))

    def correlate(self, space: Correlation, weights: np.ndarray) -> np.ndarray:
        """R_s W (n, k)."""
        from scipy import fft

        # At twice the length, no lag wraps round onto another.
        shape = [fft.next_fast_len(2 * int(last) + 1, real=True) for last in self.nodes.max(axis=1)]
        across, along = (fft.fftfreq(n, 1 / n) * d for n, d in zip(shape, self.steps, strict=True))
        kernel, step = np.empty(shape), max(_ENTRIES // shape[1], 1)
        # A lag (u, v) is that from the point (0, −v) to the point (u, 0).
        starts, ends = np.outer(along, [0, -1]), np.outer(across, [1, 0])
        for first in range(0, shape[0], step):
            kernel[first : first + step] = space.between(ends[first : first + step], starts)
        spectrum, product = fft.rfft2(kernel), np.empty_like(weights)
        places = np.ravel_multi_index(tuple(self.nodes), shape)
        for column, values in enumerate(weights.T):
            grid = np.bincount(places, values, kernel.size).reshape(shape)
            product[:, column] = fft.irfft2(fft.rfft2(grid) * spectrum, shape).ravel()[places]
        return product


def _axis(values: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Each value's number of steps from the least, and the step."""
    distinct, index = np.unique(values, return_inverse=True)
    gaps, extent = np.diff(distinct), distinct[-1] - distinct[0]
    if not extent:
        return index, 1.0
    least = gaps[gaps > 1e-10 * extent].min()
    counts = np.append(0, np.cumsum(np.round(gaps / least)))
    step = extent / counts[-1]
    is_regular = abs(distinct - distinct[0] - counts * step).max() < _SLACK * step
    return (counts.astype(int)[index], step) if is_regular else None
