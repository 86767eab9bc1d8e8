"""Columns that could be the strata of a design, and whether their levels were surveyed alike."""

import re
from collections.abc import Container, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, rel_entr

from stbayes.survey.slips.slip import is_plain
from stbayes.survey.slips.unused import COORDINATE
from stbayes.tables.checks import Column

# A column of numbers with no more values than this may hold codes.
_MOST_CODES, _MOST_LABELS = 12, 40
_STRATA = re.compile(r"strat|priorit|high(?![a-z])", re.I)
_FILLER = re.compile(r"0(\.0)?|-[\d.]*|false|f|no?|none|absent|unknown|nd|n/?a|", re.I)


class Effort(NamedTuple):
    """Which rows were surveyed. Each row is one site at one time."""

    surveyed: np.ndarray
    period: np.ndarray
    sites: np.ndarray | None = None

    def comparable(self, levels: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """The rows of levels that were surveyed in their time, in blocks that hold several.

        That leaves out the blanks, and the 'no' of a flag or the 'none' of an observer.
        """
        own = crossed([self.period, levels])
        kept = (levels >= 0) & (np.bincount(own, self.surveyed) > 0)[own]
        blocks = crossed([self.period, blocks])
        pairs = np.unique(crossed([blocks, levels])[kept], return_index=True)[1]
        present = np.bincount(blocks[kept][pairs], minlength=len(blocks))
        flown = np.bincount(blocks, kept & self.surveyed, len(blocks))
        return kept & ((present > 1) & (flown > 0))[blocks]

    def chance(self, levels: np.ndarray, blocks: np.ndarray) -> float:
        """Of rates as uneven as these, had sites been drawn at random within times and blocks."""
        if not (kept := self.comparable(levels, blocks)).any():
            return 1.0
        flown, period = self.surveyed[kept], crossed([self.period[kept]])
        own, blocks = crossed([period, levels[kept]]), crossed([period, blocks[kept]])
        size, seen = np.bincount(own), np.bincount(own, flown)
        expected = np.bincount(own, means_by(blocks, flown)[blocks])
        # Pearson's statistic overstates the evidence of a rare level, and the deviance that of
        # many small ones. The lesser of the two is safe from both.
        deviance = 2 * (rel_entr(seen, expected) + rel_entr(size - seen, size - expected))
        pearson = (seen - expected) ** 2 / np.maximum(expected * (1 - expected / size), 1e-9)
        time = period[np.unique(own, return_index=True)[1]]
        statistic = np.minimum(np.bincount(time, deviance), np.bincount(time, pearson)).clip(0)
        freedom = np.bincount(time) - 1
        at_one_time = len(freedom) * chdtrc(freedom, statistic).min()
        if len(freedom) == 1:
            return float(at_one_time)
        repeats = float(len(freedom))
        if self.sites is not None:
            repeats = _repeats(flown - (seen / size)[own], self.sites[kept], period)
        overall = chdtrc(freedom.sum() / repeats, statistic.sum() / repeats)
        return float(min(2 * at_one_time, 2 * overall, 1))

    def possible_strata(
        self, table: pd.DataFrame, besides: Container[Column] = ()
    ) -> dict[Column, np.ndarray]:
        """The levels of each column that sorts the rows, and was known before the survey.

        Of columns that sort them alike, one is given.
        """
        found: dict[Column, np.ndarray] = {}
        for name, values in sorted(table.items(), key=lambda each: not is_named_as_strata(each[0])):
            if name in besides or COORDINATE.fullmatch(str(name)):
                continue
            if (levels := levels_of(values)) is None or levels.max() < 1:
                continue
            # Such as the calves that were seen, with a 0 on every unsurveyed row.
            unsurveyed = values[~self.surveyed].dropna().unique()
            is_filled = len(unsurveyed) == 1 and _FILLER.fullmatch(str(unsurveyed[0]).strip())
            is_known = len(unsurveyed) and (not is_filled or is_named_as_strata(name))
            if is_known and not any(np.array_equal(levels, each) for each in found.values()):
                found[name] = levels
        return found


def is_named_as_strata(name: Column) -> bool:
    return bool(_STRATA.search(str(name)))


def levels_of(values: pd.Series) -> np.ndarray | None:
    """A number for each row's level, and −1 for a blank; or None if there are too many."""
    if not is_plain(values):
        return None
    most = _MOST_LABELS if values.dtype.kind == "O" else _MOST_CODES
    levels, labels = pd.factorize(values)
    return levels if len(labels) <= most else None


def crossed(factors: Iterable[np.ndarray]) -> np.ndarray:
    """A number from 0 up for each combination of levels."""
    codes = np.zeros(1, dtype=int)
    for levels in factors:
        codes = pd.factorize(codes * (levels.max() + 2) + levels + 1)[0]
    return codes


def means_by(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(groups, values) / np.maximum(np.bincount(groups), 1)


def _repeats(residuals: np.ndarray, sites: np.ndarray, period: np.ndarray) -> float:
    """How many times over the same evidence is counted, where the same sites are flown again."""
    by_time = sparse.csr_array((residuals, (sites, period)))
    products = by_time.T @ by_time
    weights = 1 / np.maximum(products.diagonal(), 1e-9)
    return max(float(weights @ (products.power(2) @ weights)) / len(weights), 1.0)
