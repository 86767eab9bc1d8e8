"""How counts scatter about a fitted surface: alone, and together with their neighbours.

Residuals e have the covariance nugget × v between a plot and itself, and aᵢaⱼ Σ sill × K(h / range)
between any two places, where v is the family's variance and a is its root for a plot of the usual
size. A part of each sill lasts from flight to flight. docs/intensity.md gives the reasons.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import shapely
from scipy import sparse
from scipy.optimize import nnls

from stbayes.geometry.lattice import Lattice
from stbayes.intensity.setup.specification import Specification

# As shares of the region's width: the longest range, the longest lag that is fitted, and the range
# at which neighbours are tested for likeness.
_LONGEST, _FARTHEST, _TESTED = 0.2, 0.4, 0.025
_SHORTEST, _RANGE_STEP = 0.4, 2.85  # in the lattice's steps, and from one range to the next
# A flight's spread leans on that of all flights, as if on this many more residuals.
_POOLED = 10


class Scatter(NamedTuple):
    lattice: Lattice
    nugget: float
    spreads: np.ndarray  # (T,): each flight's variances over the usual flight's
    own: np.ndarray  # the covariance at the lattice's lags that is one flight's alone
    lasting: np.ndarray  # and that which all flights share
    whole: float  # one plot's variance over the family's

    @classmethod
    def of(
        cls, spec: Specification, residuals: np.ndarray, means: np.ndarray, clumping: float
    ) -> Self:
        lattice, flights = spec.lattice, spec.flights.index
        variances = means * (1 + clumping * means)
        # No count is taken to vary less than a Poisson does.
        least = means.sum() / variances.sum()
        whole = max(residuals @ residuals / variances.sum(), least)
        spreads = _spreads(flights, residuals, whole * variances)
        amplitudes = amplitude(spec, means / spec.efforts, clumping) * spec.efforts
        pairs = _Pairs(
            spec, residuals, spreads[flights] * variances, spreads[flights] ** 0.5 * amplitudes
        )
        nugget, sills = pairs.fitted()
        # Likeness that chance could have given would only add noise to the errors.
        trust = pairs.trust
        nugget = max(trust * nugget + (1 - trust) * whole, least)
        field = trust * np.tensordot(sills, pairs.kernels, 1)
        share, in_place = pairs.lasting(field)
        in_place = min(in_place, nugget)
        lasting = share * field + in_place * (pairs.lags == 0)
        return cls(lattice, nugget - in_place, spreads, (1 - share) * field, lasting, whole)

    def shared(self, fields: Sequence[sparse.sparray], loadings: np.ndarray) -> np.ndarray:
        """The covariance (k, k), less the nugget's, of some weighted sums of the residuals.

        Each flight's weights, times the amplitudes, are its `fields` (cells, r) times the
        `loadings` (r, k).
        """
        scaled = [each * spread**0.5 for each, spread in zip(fields, self.spreads, strict=True)]
        parts = [(self.lasting, sum(scaled[1:], scaled[0])), *((self.own, each) for each in scaled)]
        found = np.zeros((loadings.shape[1],) * 2)
        for kernel, field in (part for part in parts if part[0].any()):
            used = np.flatnonzero(abs(field).sum(axis=0))
            if len(used) < len(found):
                gram = self.lattice.quadratic(kernel, sparse.csc_array(field)[:, used])
                found += loadings[used].T @ gram @ loadings[used]
            else:
                found += self.lattice.quadratic(kernel, field @ loadings)
        return found


def amplitude(spec: Specification, intensity: np.ndarray, clumping: float) -> np.ndarray:
    """a for each unit of area."""
    size = spec.survey.areas.mean()
    return np.sqrt(intensity * (1 / size + clumping * intensity))


def _spreads(flights: np.ndarray, residuals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    squares, fourths, expected = (
        np.bincount(flights, x) for x in (residuals**2, residuals**4, variances)
    )
    effective = squares**2 / np.maximum(fourths, 1e-300)
    own = (effective * squares / expected + _POOLED) / (effective + _POOLED)
    return own / np.average(own, weights=expected)


class _Pairs:
    """Sums over the pairs of distinct plots at each of the lattice's lags."""

    def __init__(
        self, spec: Specification, errors: np.ndarray, variances: np.ndarray, amplitudes: np.ndarray
    ) -> None:
        lattice, survey = spec.lattice, spec.survey
        self.lags, self._span = lattice.lags, lattice.span
        columns = np.column_stack(
            [np.ones(len(errors)), errors, errors**2, variances, amplitudes, amplitudes**2]
        )
        # With the count of plots: e², v and a². With themselves: e, e² and a.
        left, right = [2, 3, 5, 1, 2, 4], [0, 0, 0, 1, 2, 4]
        products = wholes = np.zeros(())
        for flight in range(spec.flights.size):
            rows = spec.flights.index == flight
            each = lattice.transform(lattice.adding(survey.centres[rows]) @ columns[rows])
            products, wholes = (
                products + (each[left] * each[right].conj()).real,
                wholes + each[[1, 4]],
            )
        sums = lattice.back(products)
        self._across = (
            lattice.back(abs(wholes) ** 2) - sums[[3, 5]] if spec.flights.size > 1 else None
        )
        sums[:, 0, 0] -= np.sum(columns[:, left] * columns[:, right], axis=0)
        # Photographs that overlap are alike since they hold the same animals.
        nearest = np.median(shapely.length(survey.shapes)) / 2 / lattice.step
        nearest = nearest if survey.repetition > 1.1 else -1
        self._is_used = (self.lags > nearest + 1e-6) & (
            self.lags < max(_FARTHEST * lattice.span, 1) + 1e-6
        )
        self._sums = sums[:, self._is_used]
        count = np.log(max(_LONGEST * lattice.span / _SHORTEST, 1)) // np.log(_RANGE_STEP)
        ranges = _LONGEST * lattice.span / _RANGE_STEP ** np.arange(count + 1)
        self.kernels = _matern(self.lags / ranges[:, None, None])

    def fitted(self) -> tuple[float, np.ndarray]:
        """The nugget and the sills, by weighted least squares on the semivariogram."""
        squares, variances, sizes, products, _, amplitudes = self._sums
        bins = np.rint(self.lags[self._is_used]).astype(int)
        rises = sizes - amplitudes * self.kernels[:, self._is_used]
        sums = np.array([np.bincount(bins, x) for x in (squares - products, variances, *rises)])
        if not sums.size or not (is_seen := sums[1] > 1e-9 * abs(sums[1]).max()).any():
            return 0.0, np.zeros(len(self.kernels))
        weights = (sums[1, is_seen] * np.maximum(np.flatnonzero(is_seen), 1)) ** -0.5
        found = nnls((sums[1:, is_seen] * weights).T, sums[0, is_seen] * weights, maxiter=200)[0]
        return float(found[0]), found[1:]

    @property
    def trust(self) -> float:
        """From 0, unless neighbours are more alike than √2 standard errors, up to 1."""
        near = _matern(self.lags[self._is_used] / max(_TESTED * self._span, _SHORTEST))
        likeness, variance = self._sums[3] @ near, 2 * self._sums[4] @ near**2
        if likeness <= 0 or variance <= 1e-12 * abs(self._sums[4]).max(initial=0):
            return 0.0
        return float(max(1 - 2 * variance / likeness**2, 0))

    def lasting(self, field: np.ndarray) -> tuple[float, float]:
        """The share of a covariance that flights have in common, and what more one cell has."""
        if self._across is None:
            return 0.0, 0.0
        products, amplitudes = self._across
        weights = field * (self.lags > 0)
        expected = np.sum(weights**2 * amplitudes)
        share = np.clip(np.sum(weights * products) / expected, 0, 1) if expected > 0 else 0.0
        if amplitudes[0, 0] <= 1e-9 * abs(amplitudes).max():
            return float(share), 0.0
        return float(share), max(products[0, 0] / amplitudes[0, 0] - share * field[0, 0], 0.0)


def _matern(scaled: np.ndarray) -> np.ndarray:
    return (1 + scaled) * np.exp(-scaled)
