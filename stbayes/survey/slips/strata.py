"""Strata that were surveyed at different rates, and that the call leaves out."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from stbayes.errors import listing
from stbayes.survey.slips.effort import Effort, crossed, is_named_as_strata, levels_of, means_by
from stbayes.survey.slips.slip import Records, Slip, as_floats, label, number
from stbayes.tables.checks import Column

# The chance that any column of a random sample looks unevenly surveyed. One that is named as
# strata needs less evidence to be worth a warning.
_UNEVEN, _UNEVEN_IF_NAMED = 0.0005, 0.01
# The chances below which its levels' counts surely differ, and may differ.
_SURELY, _MAYBE = 0.002, 0.05


class _Difference(NamedTuple):
    chance: float  # of one as great, had the levels the same counts
    shift: float  # the most that allowing for it moves a time's total, in standard errors


def left_out(
    records: Records,
    modelled: Sequence[Column],
    sites: np.ndarray | None,
    cure: Callable[[Column], str],
    other_responses: Sequence[np.ndarray] = (),
) -> Iterator[Slip]:
    """The column that best marks them, beyond the `modelled` ones that the estimate allows for."""
    if records.surveyed.all() or not records.surveyed.any():
        return
    effort = Effort(records.surveyed, records.periods[0], sites)
    columns = effort.possible_strata(records.table, {*modelled, *records.summands, records.time})
    if not columns:
        return
    blocks, covariates = _allowed_for(records, modelled)
    responses = [records.counts / records.areas, *other_responses]
    chances = {name: effort.chance(levels, blocks) for name, levels in columns.items()}
    found = []
    for name in sorted(chances, key=chances.__getitem__):
        is_named = is_named_as_strata(name)
        if chances[name] > (_UNEVEN_IF_NAMED if is_named else _UNEVEN / len(columns)):
            continue
        each = (_difference(effort, y, columns[name], blocks, covariates) for y in responses)
        chance = min((d.chance for d in each if d.shift > 1), default=1.0)
        if chance < _MAYBE:
            is_sure = chances[name] < _UNEVEN and (chance < _SURELY or is_named)
            message = f"{_described(records, name)} {cure(name)}"
            found.append(Slip(message, check="strata" if is_sure else None))
    yield from sorted(found, key=lambda slip: slip.check is None)[:1]


def in_formula(name: Column) -> str:
    return f"factor({name})" if str(name).isidentifier() else f"factor(`{name}`)"


def _allowed_for(records: Records, modelled: Sequence[Column]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's block, which is its time and the levels of the factors; and the covariates."""
    factors, covariates = [records.periods[0]], [np.zeros(len(records.table))]
    for name, values in records.table.items():
        if name not in modelled or values.isna().mean() > 0.5:
            continue
        if (levels := levels_of(values)) is not None:
            factors.append(levels)
        elif name in records.covariates and (numbers := as_floats(values)) is not None:
            numbers = np.where(np.isfinite(numbers), numbers, np.nanmedian(numbers))
            # With its ranks, a line can bend as a logarithm or a log link would.
            covariates += [numbers / abs(numbers).max(), _ranks(numbers)]
        elif str(values.dtype) != "geometry":
            factors.append(pd.factorize(values)[0])
    return crossed(factors), np.column_stack(covariates)


def _difference(
    effort: Effort, values: np.ndarray, levels: np.ndarray, blocks: np.ndarray, others: np.ndarray
) -> _Difference:
    """By least squares: what the levels add to the blocks and the `others`."""
    kept = effort.comparable(levels, blocks)
    flown, blocks, levels = effort.surveyed[kept], crossed([blocks[kept]]), crossed([levels[kept]])

    def within_blocks(columns: np.ndarray) -> np.ndarray:
        return (
            columns
            - np.column_stack([means_by(blocks[flown], c[flown]) for c in columns.T])[blocks]
        )

    def rest_of(columns: np.ndarray) -> np.ndarray:
        columns = within_blocks(columns)
        return columns - known @ np.linalg.lstsq(known[flown], columns[flown], rcond=1e-9)[0]

    known, responses = within_blocks(others[kept]), np.zeros((len(flown), 2))
    responses[flown] = np.column_stack([_ranks(values[kept][flown]), values[kept][flown]])
    added, residuals = rest_of(np.eye(levels.max() + 1)[levels]), rest_of(responses)[flown]
    effects, _, rank, _ = np.linalg.lstsq(added[flown], residuals, rcond=1e-9)
    freedom = flown.sum() - blocks.max() - 1 - np.linalg.matrix_rank(known[flown])
    if not rank or freedom <= rank or np.allclose(residuals[:, 0], 0):
        return _Difference(1.0, 0.0)
    fitted, variances = added @ effects, np.sum(residuals**2, axis=0) / freedom
    chance = chdtrc(rank, np.sum(fitted[flown, 0] ** 2) / variances[0])

    period = effort.period
    size, seen = np.bincount(period), np.bincount(period, effort.surveyed)
    errors = np.sqrt(variances[1] * size * np.maximum(size - seen, 1) / np.maximum(seen, 1))
    shifts = np.bincount(period[kept], fitted[:, 1], len(size))
    return _Difference(float(chance), float(np.max(abs(shifts) / np.maximum(errors, 1e-300))))


def _ranks(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).rank(pct=True).to_numpy()


def _described(records: Records, name: Column) -> str:
    period = records.periods[0]
    in_survey = (np.bincount(period, records.surveyed) > 0)[period]
    levels, labels = pd.factorize(records.table[name][in_survey])
    counts = pd.Series(records.counts[in_survey]).groupby(levels)
    rates = (counts.count() / counts.size()).drop(-1, errors="ignore").loc[lambda each: each > 0]
    each = (
        f"{rates[i]:.0%} of '{label(labels[i])}' (mean count {number(counts.mean()[i])})"
        for i in rates.sort_values(ascending=False).index
    )
    return (
        f"The column '{name}' marks strata that were surveyed at different rates, and whose counts "
        f"differ: {listing(each, 4)}. Left out, it makes the surveyed sites stand for others that "
        "are unlike them, which biases the estimate by more than its standard error."
    )
