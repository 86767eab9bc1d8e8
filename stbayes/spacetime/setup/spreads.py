"""The default of variance=: a stratum or a time whose spread differs gets its own.

A few strata get parameters that are fitted with the rest. A time's sampled spread is low just when
its sample missed the dense sites, so times get values that are held, and are low only if
that is beyond doubt.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from stbayes.formulas.formula import Formula
from stbayes.spacetime.setup.variance import PREFIX
from stbayes.tables import checks, names

_CHANCE, _CHANCE_IN_TIME, _LEAST_ROWS, _LEAST_RATIO = 0.02, 0.05, 5, 1.25
_MOST_FITTED, _MOST_HELD, _MUCH_SURER = 6, 40, 1000
_SURE_ERRORS = 5  # within this many standard errors of the median, a held spread can only be raised


class Slopes(dict[str, float | None]):
    """By name, the value that each is held at, or None if it is to be fitted."""


class Grouping(NamedTuple):
    """A column that sorts the surveyed rows into levels."""

    column: str
    levels: pd.Index  # of the whole frame
    codes: np.ndarray  # (n,)
    is_telling: np.ndarray  # (levels,): whether it has enough rows, which vary
    is_time: bool

    @property
    def term(self) -> str:
        is_number = self.levels.dtype.kind in "iufMm"
        return f"factor({self.column})" if is_number else self.column

    @property
    def slopes(self) -> list[str]:
        """A name for each level, as variance= would give it."""
        labels = self.levels.astype(str)
        if self.levels.dtype.kind == "f":
            labels = labels.str.removesuffix(".0")
        return [f"{PREFIX}{self.term}[T.{label}]" for label in labels]


def groupings_of(
    table: pd.DataFrame, rows: np.ndarray, factors: Collection[str], time: str | None, y: np.ndarray
) -> list[Grouping]:
    """The factors and then the time, for these rows of a frame and their responses."""
    found = []
    for name in [*(each for each in factors if each != time), *([] if time is None else [time])]:
        codes, levels = pd.factorize(checks.column(table, name, "a covariate"), sort=True)
        by_level = pd.Series(y).groupby(codes[rows]).agg(["size", "nunique"])
        by_level = by_level.reindex(range(len(levels)), fill_value=0)
        is_telling = ((by_level["size"] >= _LEAST_ROWS) & (by_level["nunique"] > 1)).to_numpy()
        grouping = Grouping(name, levels, codes[rows], is_telling, name == time)
        if len(set(grouping.slopes)) == len(levels):
            found.append(grouping)
    return found


def differing(groupings: list[Grouping], design: np.ndarray, y: np.ndarray, room: int) -> Slopes:
    """The slopes that least-squares residuals call for. At most `room` are to be fitted."""
    found, scale = Slopes(), np.ones(len(y))
    if not any(each.is_telling.sum() > 1 for each in groupings):
        return found
    times = next((each for each in groupings if each.is_time), None)
    residuals = _residuals(design, y, times, scale)
    # Of two factors that go together, the clearer may account for the other.
    for grouping in sorted(groupings, key=lambda each: (each.is_time, _chance(each, residuals))):
        if _chance(grouping, residuals) > (_CHANCE_IN_TIME if grouping.is_time else _CHANCE):
            continue
        levels = np.flatnonzero(grouping.is_telling)
        is_fitted = not grouping.is_time and len(levels) <= min(_MOST_FITTED, room + 1)
        logs = _log_spreads(grouping, residuals, is_held=not is_fitted)
        if np.ptp(logs) < np.log(_LEAST_RATIO):
            continue
        is_own = np.arange(len(levels)) > 0
        if len(levels) > _MOST_HELD:
            is_own = abs(logs) > np.sort(abs(logs))[-_MOST_HELD]
        slopes = grouping.slopes
        for level, value in zip(levels[is_own], logs[is_own] - logs[~is_own].mean(), strict=True):
            found[slopes[level]] = None if is_fitted else round(float(value), 4)
        room -= is_fitted * (len(levels) - 1)
        scale *= np.exp(np.bincount(levels, logs, len(grouping.levels))[grouping.codes])
        residuals = _residuals(design, y, times, scale)
    return found


def _residuals(
    design: np.ndarray, y: np.ndarray, times: Grouping | None, scale: np.ndarray
) -> np.ndarray:
    """Over their scale. Each time has its own level, since a change at all sites is no spread."""
    columns = np.column_stack([np.linalg.qr(design)[0], y])
    if times is not None:
        weights = pd.Series(scale**-2)
        shares = weights / weights.groupby(times.codes).transform("sum")
        means = pd.DataFrame(columns).mul(shares, axis=0).groupby(times.codes).transform("sum")
        columns -= means.to_numpy() * times.is_telling[times.codes, None]
    columns /= scale[:, None]
    basis, sizes, _ = np.linalg.svd(columns[:, :-1], full_matrices=False)
    basis = basis[:, sizes > 1e-8 / scale.min()]
    return columns[:, -1] - basis @ (basis.T @ columns[:, -1])


def _by_level(grouping: Grouping, residuals: np.ndarray) -> tuple[pd.Series, np.ndarray]:
    is_kept = grouping.is_telling[grouping.codes]
    return pd.Series(residuals[is_kept]), grouping.codes[is_kept]


def _chance(grouping: Grouping, residuals: np.ndarray) -> float:
    """Of such differences if spreads were equal, by Brown and Forsythe's test or by Layard's.

    The first misses a narrow level beside a large and skewed one. The second is too ready in small
    skewed samples, so it must be much the surer.
    """
    if (count := grouping.is_telling.sum()) < 2:
        return 1.0
    values, codes = _by_level(grouping, residuals)
    spreads = values.groupby(codes).std()
    if not spreads.min() > 1e-6 * spreads.max():
        return 1.0  # The formula fits a level exactly.
    sizes = abs(values - values.groupby(codes).transform("median"))
    means, others = sizes.groupby(codes).transform("mean"), len(sizes) - count
    between, within = np.sum((means - sizes.mean()) ** 2), np.sum((sizes - means) ** 2)
    first = fdtrc(count - 1, others, between / (count - 1) / max(within / others, 1e-300))
    if grouping.is_time or count > _MOST_FITTED:
        return float(first)
    logs, precisions = np.log(spreads.to_numpy()), 1 / _noise(values, codes)
    second = chdtrc(count - 1, precisions @ (logs - np.average(logs, weights=precisions)) ** 2)
    return float(min(first, _MUCH_SURER * second))


def _noise(values: pd.Series, codes: np.ndarray) -> np.ndarray:
    """The sampling variance of each level's log standard deviation."""
    levels = values.groupby(codes)
    kurtosis = (((values - levels.transform("mean")) / levels.transform("std")) ** 4).mean()
    return max(kurtosis - 1, 2) / 4 / (levels.size().to_numpy() - 1)


def _log_spreads(grouping: Grouping, residuals: np.ndarray, is_held: bool) -> np.ndarray:
    """The telling levels' log standard deviations, about their median."""
    values, codes = _by_level(grouping, residuals)
    levels = values.groupby(codes)
    logs, sizes = np.log(levels.std().to_numpy()), levels.size().to_numpy()
    logs = logs - np.median(logs)
    if not is_held:
        return logs
    is_sure = abs(logs) > _SURE_ERRORS * np.sqrt(_noise(values, codes))
    pooled = np.log(np.average(np.exp(2 * logs), weights=sizes)) / 2
    return np.where(is_sure, logs, np.maximum(logs - max(pooled, 0), 0))


class OwnSpreads:
    """As `Variance`, for some levels. One with too few rows to tell, or none, is average."""

    def __init__(self, slopes: Slopes, groupings: list[Grouping], formula: Formula) -> None:
        self.formula = formula  # which has every column that this reads, but for the time
        self._groupings = [each for each in groupings if {*each.slopes} & {*slopes}]
        self.names = tuple(n for each in self._groupings for n in each.slopes if n in slopes)
        self.slopes = {name: slopes[name] for name in self.names}
        self.held = {name: value for name, value in self.slopes.items() if value is not None}
        self.units = dict.fromkeys(self.names, 1.0)
        self.columns = [each.column for each in self._groupings]
        self.text = "~ " + " + ".join(each.term for each in self._groupings)

    def design(self, table: pd.DataFrame) -> np.ndarray:
        table, blocks = names.as_asked(table, self.columns), []
        for grouping in self._groupings:
            is_own = np.isin(grouping.slopes, self.names)
            is_known = grouping.is_telling | is_own
            counts = np.bincount(grouping.codes, minlength=len(is_own)) * is_known
            rows = np.arange(len(is_own))[:, None] == np.flatnonzero(is_own)
            rows = is_known[:, None] * (rows - counts[is_own] / max(counts.sum(), 1))
            codes = grouping.levels.get_indexer(checks.column(table, grouping.column, "variance"))
            blocks.append((codes >= 0)[:, None] * rows[codes])
        return np.hstack(blocks)

    def __str__(self) -> str:
        words = f"The spread differs by {' and by '.join(self.columns)}, so each has its own"
        if self.held:
            columns = [each.column for each in self._groupings if {*each.slopes} & {*self.held}]
            words += f". Those by {' and by '.join(columns)} are fixed from the residuals"
        return f"{words}."
