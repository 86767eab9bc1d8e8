"""From the animals seen to the animals present. docs/detection.md derives the variance.

A surveyed row counts for y / p, whose error e has the variance g y (1 − p) / p² for groups of g.
The prediction of the rest moves with those errors, and with the error in p, by its `Influence`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from scipy import sparse

from stbayes.survey.detection import Sightings
from stbayes.totals.groups import Groups
from stbayes.totals.results import SOURCES

# From values (n, r) to Λ′values (k, r), where Λ is ∂ prediction / ∂ log(each row's count).
Influence: TypeAlias = Callable[[np.ndarray], np.ndarray]
_BLOCK_ENTRIES = 2**22


class Correction(NamedTuple):
    """What detection adds to k totals."""

    missed: np.ndarray  # (k,): in the surveyed rows
    missed_spread: np.ndarray  # its covariance (k, k), or its variances (k,)
    unseen: np.ndarray  # (k,): the part of the predicted rest that a survey would have missed
    slopes: np.ndarray  # (k, q): on the detection model's standard normal errors

    @property
    def spread(self) -> np.ndarray:
        is_joint = self.missed_spread.ndim == 2
        return self.missed_spread + (
            self.slopes @ self.slopes.T if is_joint else self._variances[1]
        )

    @property
    def variance(self) -> np.ndarray:
        return self._variances.sum(axis=0)

    def drawn(
        self, rest: np.ndarray, is_positive: np.ndarray | bool, entropy: tuple[int, ...]
    ) -> np.ndarray:
        """Draws (draws, k) of all that was not counted, given those of the unsurveyed rest.

        The error in p multiplies the part that is hidden, so that it cancels in a ratio.
        """
        rng = np.random.default_rng([*entropy, 2**20])
        missed_sd, detection_sd = self._variances**0.5
        shared = _standard(rng.normal(size=(len(rest), self.slopes.shape[1]))) @ self.slopes.T
        own = _standard(rng.normal(size=rest.shape))
        if self.missed_spread.ndim == 2:
            values, vectors = np.linalg.eigh(self.missed_spread)
            own = own @ (vectors * np.sqrt(np.maximum(values, 0))).T
        else:
            own = own * missed_sd
        # Where next to nothing was seen, the skew is that of an error as large as the mean.
        centre = np.maximum(self.missed, missed_sd)
        missed = self.missed + np.where(is_positive, centre * _excess(own, missed_sd, centre), own)
        hidden = missed + rest * np.clip(_over(self.unseen, rest.mean(axis=0)), 0, 1)
        scaled = hidden * _excess(shared, detection_sd, whole := self.missed + self.unseen)
        return rest + missed + np.where(is_positive & (whole > 0), scaled, shared)

    def with_sources(self, totals: xr.Dataset, groups: Groups, survey: np.ndarray) -> xr.Dataset:
        """With se² shared out between the variance (k,) of the `survey` and the two others."""
        parts = np.vstack([np.maximum(survey, 0), self._variances])
        parts = _over(parts, parts.sum(axis=0)) * totals["se"].values.ravel() ** 2
        return totals.assign(dict(zip(SOURCES, map(groups.label, parts), strict=True)))

    @property
    def _variances(self) -> np.ndarray:
        spread = self.missed_spread
        own = np.diagonal(spread) if spread.ndim == 2 else spread
        return np.array([own, np.sum(self.slopes**2, axis=1)])


@dataclass(frozen=True)
class Surveyed:
    """A survey's n rows, with the weight B (n, k) that each total gives to their counts."""

    sightings: Sightings
    counts: np.ndarray  # (n,), with 0 for an unsurveyed row
    weights: sparse.csc_array

    def take(self, totals: np.ndarray) -> "Surveyed":
        return replace(self, weights=self.weights[:, totals])

    def nothing_carried(self) -> np.ndarray:
        """(k, 2 + q), to add each `carried` to."""
        return np.zeros((self.weights.shape[1], 2 + self.sightings.loadings.shape[1]))

    def carried(
        self, influence: Influence, rows: np.ndarray, totals: np.ndarray, is_thinned: bool
    ) -> np.ndarray:
        """What some rows carry into some totals' predictions: a variance, `unseen` and `slopes`.

        The variance is 2 cov(Σ b e, prediction), for a model that `is_thinned` and so predicts the
        animals themselves. One of y / p has about half of that in its nugget already.
        """
        odds, weights = self.sightings.odds[rows, None], self.weights[:, totals][rows]
        found, shared = influence(self.sightings.hidden[rows]), np.zeros(len(totals))
        counted = np.flatnonzero(np.diff(weights.indptr))
        step = max(_BLOCK_ENTRIES // max(len(rows), len(totals)), 1)
        for some in (counted[first : first + step] for first in range(0, len(counted), step)):
            shared[some] = influence(odds * weights[:, some].toarray())[some, np.arange(len(some))]
        return np.column_stack([(1 + is_thinned) * self.sightings.group_size * shared, found])

    def correction(self, carried: np.ndarray, joint: bool) -> Correction:
        (odds, loadings, size), squares = self.sightings, self.weights.power(2).T
        each, missed = size * odds * (1 + odds), self.counts * odds
        own = squares @ (each * self.counts)
        # One more group than was seen, so that a count of zero is not taken as certain.
        floor = _over(squares @ (each * size), np.diff(self.weights.indptr))
        spread = variance = own + floor + np.maximum(carried[:, 0], 0)
        if joint:
            spread = (self.weights.T @ ((each * self.counts)[:, None] * self.weights)).toarray()
            spread *= np.outer(*[np.sqrt(_over(variance, own))] * 2)
            np.fill_diagonal(spread, variance)
        slopes = self.weights.T @ (missed[:, None] * loadings) + carried[:, 2:]
        return Correction(self.weights.T @ missed, spread, carried[:, 1], slopes)


def surveyed_with(sightings: Sightings, counts: np.ndarray, weights: sparse.sparray) -> Surveyed:
    kept = sparse.csc_array(sparse.diags_array(1.0 * ~np.isnan(counts)) @ weights)
    kept.eliminate_zeros()
    return Surveyed(sightings, np.nan_to_num(counts), kept)


def at_once(surveyed: Surveyed, influence: Influence, is_thinned: bool) -> Correction:
    """For a predictor of all totals from all rows."""
    rows, totals = map(np.arange, surveyed.weights.shape)
    return surveyed.correction(surveyed.carried(influence, rows, totals, is_thinned), joint=True)


def _excess(errors: np.ndarray, sd: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Normal errors as lognormal factors, less 1, with the coefficient of variation sd / mean."""
    factors = np.exp(_over(errors, sd) * np.sqrt(np.log1p(_over(sd, mean) ** 2)))
    return factors / factors.mean(axis=0) - 1


def _standard(scores: np.ndarray) -> np.ndarray:
    return _over(scores - scores.mean(axis=0), scores.std(axis=0))


def _over(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0)
