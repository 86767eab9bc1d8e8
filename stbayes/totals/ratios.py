"""Ratios of two classes' totals, from the rows that were flown and what each of them stands for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from stbayes.survey.detection import Sightings
from stbayes.totals.groups import Groups
from stbayes.totals.intervals import NORMAL_FREEDOM, t_value
from stbayes.totals.results import ERROR, FREEDOM, SOURCES, from_moments

# The other ratios' scatter counts for this many rows in each one's own.
_BORROWED = 3.0


@dataclass(frozen=True)
class Flights:
    """The n flown rows of k ratios. Each row counts for itself and stands for unflown ones."""

    count: int  # k
    group: np.ndarray  # (n,): which ratio
    above: np.ndarray  # (n,): the numerator's animals, over the chance of being seen
    below: np.ndarray  # (n,): the denominator's
    weight: np.ndarray  # (n,): its own weight in the totals
    others: np.ndarray  # (n,): the weight of the unflown rows that it stands for
    sightings: Sightings

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, values, self.count)

    def over(self, numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
        """A quotient of sums (k,), which is zero where there is nothing to divide by."""
        below = self.sum(denominator)
        return self.sum(numerator) / np.where(below > 0, below, np.inf)

    @cached_property
    def seen(self) -> np.ndarray:
        return self.sightings.chances

    @property
    def observed(self) -> np.ndarray:
        """The ratio (k,) among the animals that were counted."""
        above, below = (self.weight * self.seen * each for each in (self.above, self.below))
        return np.where(self.sum(below) > 0, self.over(above, below), np.nan)

    @property
    def expansion(self) -> np.ndarray:
        return self.weight + self.others

    @property
    def animals(self) -> np.ndarray:
        return self.above + self.below

    @cached_property
    def pilot(self) -> np.ndarray:
        """The classical ratio estimator (k,)."""
        return self.over(self.expansion * self.above, self.expansion * self.below)

    @cached_property
    def departures(self) -> np.ndarray:
        """a − R b (n,), whose variance holds both counts' variances and their covariance."""
        return self.above - self.pilot[self.group] * self.below

    @cached_property
    def varies(self) -> np.ndarray:
        """Where the flights show how much the ratio scatters from site to site (k,)."""
        scatters = self.sum(abs(self.departures)) > 1e-9 * self.sum(self.animals)
        return scatters & (self.sum(self.below) > 0)

    @property
    def binomial(self) -> np.ndarray:
        """Each departure's variance (n,), if each animal's class were drawn on its own."""
        return self.pilot[self.group] * self.animals / self.seen

    @cached_property
    def leverage(self) -> np.ndarray:
        """The share (n,) of a row's variance that its own ratio has taken up."""
        sizes = self.expansion * self.animals
        return sizes / np.maximum(self.sum(sizes), 1e-300)[self.group]

    @cached_property
    def freedom(self) -> np.ndarray:
        """Satterthwaite's (k,): a few large groups of animals leave few degrees of freedom."""
        parts = self.expansion * (self.expansion / self.seen - self.weight) * self.animals
        own = np.maximum(self.sum(parts) * self.over(parts, parts**2) - 1, 1)
        return own + _BORROWED if self.varies.sum() > 1 else own

    def scatter(self, rows: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The factor (k,) on a model's variances, from some rows' standardised residuals.

        One variance for all rows would suit neither a dense stratum nor a thin one.
        """
        known = ~np.isnan(residuals)
        rows, residuals = rows[known], residuals[known]
        weights, squares = np.zeros((2, len(self.group)))
        # The residuals allow for a leverage of one over the number of rows already.
        even = 1 / self.sum(np.ones(len(self.group)))[self.group[rows]]
        squares[rows] = residuals**2 * (1 - even) / (1 - self.leverage[rows])
        weights[rows] = (self.expansion * self.others)[rows]
        own, sizes = self.over(weights * squares, weights), self.sum(weights * self.animals)
        if not own.any():
            return np.ones(self.count)
        number = sizes * self.over(weights * self.animals, (weights * self.animals) ** 2)
        usual = own[self.sum(weights) > 0].mean()
        return (number * own + _BORROWED * usual) / (number + _BORROWED)

    def missed(self, ratios: np.ndarray) -> np.ndarray:
        """The variance (k,) that missed animals add to the total of a − R b.

        It is that of the whole frame, since the flown rows pass their noise on to the unflown.
        """
        each = (self.above + ratios[self.group] ** 2 * self.below) * self.sightings.odds
        return self.sightings.group_size * self.sum(self.expansion * self.weight * each)

    def shifts(self) -> np.ndarray:
        """How the detection model's q errors move each total of a − R b (k, q).

        One chance for all rows moves none, since the departures add up to zero.
        """
        shifts = np.zeros((self.count, self.sightings.loadings.shape[1]))
        moved = self.sightings.hidden[:, 1:] * (self.expansion * self.departures)[:, None]
        np.add.at(shifts, self.group, moved)
        return shifts

    def assumed(self) -> np.ndarray:
        """Where the flights cannot show them: the survey's and the missed variance (2, k), over R.

        They are binomial, or larger if the other ratios scatter more than that.
        """
        rows = self.varies[self.group]
        expected = (self.binomial * (1 - self.leverage))[rows].sum()
        dispersion = max((self.departures[rows] ** 2).sum() / expected, 1) if rows.any() else 1
        missed = self.sightings.group_size * self.weight * self.sightings.odds
        shares = dispersion * self.others / self.seen, missed
        return np.array([self.sum(self.expansion * each * self.animals) for each in shares])


@dataclass(frozen=True)
class Ratios:
    estimate: np.ndarray  # (k,)
    covariance: np.ndarray  # (k, k)
    error: np.ndarray  # (k, k): the same, calibrated
    freedom: np.ndarray  # (k,)
    at_zero: np.ndarray  # (k,): the variance over the ratio, for an estimate of zero
    sources: np.ndarray  # (3, k): the parts of the variance

    @classmethod
    def of(
        cls,
        flights: Flights,
        fitted: np.ndarray,
        estimate: np.ndarray,
        below: np.ndarray,
        spreads: np.ndarray,
    ) -> Self:
        """From the denominators' totals, and the covariances (2, k, k) of the `fitted` a − R b."""
        assumed, shifts = flights.assumed(), flights.shifts()
        unmodelled, missed = assumed * estimate * ~fitted
        missed += flights.missed(estimate) * fitted
        spreads, shared = spreads + np.diag(unmodelled), shifts @ shifts.T
        sources = np.array([np.diagonal(spreads[0]), missed, np.diagonal(shared)]) / below**2
        covariance, error = (spreads + np.diag(missed) + shared) / np.outer(below, below)
        freedom = np.where(fitted, flights.freedom, NORMAL_FREEDOM)
        return cls(estimate, covariance, error, freedom, assumed.sum(axis=0) / below**2, sources)

    def labelled(self, groups: Groups, observed: np.ndarray, level: float) -> xr.Dataset:
        """With Wilson's interval, which takes the variance to grow with the ratio.

        It is symmetric in the log, so it treats the two classes alike.
        """
        ratio, freedom = self.estimate, np.minimum(self.freedom, NORMAL_FREEDOM)
        unit = np.divide(np.diagonal(self.error), ratio, self.at_zero.copy(), where=ratio > 0)
        half = t_value(freedom, level) ** 2 * unit / 2
        upper = ratio + half + np.sqrt(half**2 + 2 * ratio * half)
        # A difference from a ratio of zero needs the doubt that the upper limit shows.
        error = self.error + np.diag((ratio == 0) * 2 * half * unit)
        zero, label = groups.label(np.zeros(groups.count)), groups.label
        result = from_moments(zero, label(ratio), groups.label_pairs(self.covariance), level)
        return result.assign(
            {
                "lower": label(ratio**2 / np.where(upper > 0, upper, 1)),
                "upper": label(upper),
                "observed": label(observed),
                ERROR: groups.label_pairs(error),
                FREEDOM: label(freedom),
                **dict(zip(SOURCES, map(label, self.sources), strict=True)),
            }
        )
