"""Totals that their own sample contradicts are refused. docs/counts.md gives the reasons."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import xarray as xr

from stbayes.errors import UnsoundTotalError, refuse
from stbayes.totals.groups import Groups
from stbayes.totals.results import FIGURES

# The factor by which a model's new rows may differ from the sample. Where its totals have been
# scaled to the sample, only their spread still rests on the model.
_MOST_APART, _MOST_APART_IF_SCALED = 1.75, 3.0
# Fewer effective rows than this cannot show the tail on which a mean through exp() rests.
_FEW_ROWS = 50
_WORTH_SCALING, _FROM_EXPANSION = 1.5, 2.0
# No region is, on average, this many times as dense as its densest surveyed row.
_BEYOND_REACH = 10.0


class Sample(NamedTuple):
    """What the surveyed rows held."""

    total: float
    effective_rows: float  # (Σy)² / Σy²: how many equal rows would carry the sum
    is_whole: bool
    has_zeros: bool

    @classmethod
    def of(cls, values: np.ndarray) -> "Sample":
        relative = values / (values.max() or 1)
        rows = relative.sum() ** 2 / (relative @ relative or 1)
        return cls(float(values.sum()), float(rows), not (values % 1).any(), not values.all())

    @property
    def is_thin(self) -> bool:
        return self.effective_rows < _FEW_ROWS

    def differs_from(self, expected: float) -> bool:
        return not self._is_within(expected, _WORTH_SCALING)

    def contradiction(
        self, expected: float, family: str, is_scaled: bool = False, cure: str | None = None
    ) -> str | None:
        """Why a model that expects this much of new rows like these has no usable total."""
        if self._is_within(expected, _MOST_APART_IF_SCALED if is_scaled else _MOST_APART):
            return None
        cure = cure or f"Try family='{self._other_than(family)}' with the default fit()."
        return (
            f"The {family} model does not describe these data, so its total would be wrong: the "
            f"surveyed rows held {figure(self.total)}, and it expects {figure(expected)} of as "
            f"many new rows like them. {cure}"
        )

    def allows(self, predicted: float, expansion: float) -> bool:
        """For rows that stand for the sample `expansion` times over."""
        return self._is_within(predicted / expansion, _FROM_EXPANSION, 2 if self.total < 10 else 0)

    def against(self, predicted: float, expansion: float, family: str) -> str:
        return (
            f"The {family} model predicts {figure(predicted)} for the unsurveyed rows, where the "
            "sample, which is spread evenly among them, expands to "
            f"{figure(self.total * expansion)}. So its total would be wrong. Try "
            f"family='{self._other_than(family)}' with the default fit()."
        )

    def _is_within(self, expected: float, factor: float, slack: float = 2) -> bool:
        """Among a handful of animals, a few more or fewer are no contradiction."""
        slack = slack if self.is_whole else 0
        return (self.total - slack) / factor <= expected <= (self.total + slack) * factor

    def _other_than(self, family: str) -> str:
        """Families whose mean is that of the sample, however the values scatter."""
        suited = ["tweedie" if self.has_zeros else "gamma", "gaussian"]
        if self.is_whole:
            suited.insert(0, "negative_binomial")
        return suited[suited.index(family) + 1 if family in suited else 0]


def figure(value: float) -> str:
    if not math.isfinite(value):
        return "no finite amount"
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"


def check_finite(totals: xr.Dataset, groups: Groups) -> None:
    figures = totals[list(FIGURES)].to_dataarray().values
    if (bad := ~np.isfinite(figures).all(axis=0).ravel()).any():
        raise UnsoundTotalError(
            f"The model gives no finite figure for {groups.name(bad)}. Look for covariates or "
            "offsets that lie far outside the surveyed range, or try a simpler covariance."
        )


def check_within_reach(
    groups: Groups, predicted: np.ndarray, densest: np.ndarray, accept: Collection[str] = ()
) -> None:
    """Each total's predicted part (k,), beside that of rows as dense as the densest surveyed."""
    if (is_far := predicted > _BEYOND_REACH * densest).any():
        first = np.flatnonzero(is_far)[0]
        message = (
            f"The model predicts {figure(predicted[first])} for the unsurveyed rows of "
            f"{groups.name(is_far)}, which would hold {figure(densest[first])} if each were as "
            "dense as the densest surveyed one. Look at predict() for covariates or times far "
            "outside the surveyed range, and leave those rows out or simplify the formula."
        )
        refuse("extrapolation", message, accept, UnsoundTotalError)
