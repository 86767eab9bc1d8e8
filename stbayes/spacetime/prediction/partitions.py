"""Which rows and cells share a level of their own, so that totals borrow nothing."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from stbayes.spacetime.prediction.requests import Request, Task
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.totals.results import EVIDENCE, MOST_WITH_LEVELS, OWN_LEVEL

# The levels' indicators are held whole, so this bounds the surveyed rows × the levels.
MOST_ENTRIES = 3 * 10**7
# Totals that leave out a smaller share of the surveyed rows are of the whole region.
_LEAST_OUTSIDE = 0.2


class Partition(NamedTuple):
    rows: np.ndarray  # each surveyed row's level (n,), numbered from 0
    cells: np.ndarray  # that of each of a task's cells (n_u,), or −1 if it has none

    def is_same(self, other: "Partition | None") -> bool:
        return other is not None and all(map(np.array_equal, self, other))


def partitions(
    strata: Mapping[Label, Stratum], request: Request
) -> dict[str, dict[Label, Partition]]:
    """Each stratum's, for the totals' `own_level`, and for their `evidence` if that differs."""
    own, evidence = dict[Label, Partition](), dict[Label, Partition]()
    for task in request.tasks if request.joint else ():
        stratum = strata[task.stratum]
        # Where the user fixed the whole covariance, the usual totals' intervals are exact.
        is_known = not stratum.free and any(stratum.fixed.values())
        by_total = _by_total(stratum, task, request)
        pooled = _pooled(stratum, task, by_total)
        if request.along is not None and not is_known and _borrows(stratum, pooled):
            own[task.stratum] = pooled
        if by_total and _borrows(stratum, by_total):
            evidence[task.stratum] = by_total
    if all(each.is_same(own.get(label)) for label, each in evidence.items()):
        evidence = {}
    return {name: each for name, each in ((OWN_LEVEL, own), (EVIDENCE[0], evidence)) if each}


def _by_time(stratum: Stratum, task: Task, chosen: np.ndarray) -> Partition:
    times = stratum.cells.times
    codes = np.where(
        np.isin(task.cells.times, chosen), np.searchsorted(times, task.cells.times), -1
    )
    return Partition(stratum.cells.time_index, codes[task.cells.time_index])


def _by_total(stratum: Stratum, task: Task, request: Request) -> Partition | None:
    """Each total at each time. The rows that lie in none have a level at each time too."""
    count, in_time = request.groups.count, _by_time(stratum, task, stratum.cells.times)
    if request.holders is None or count > MOST_WITH_LEVELS:
        return None
    if len(task.totals) == 1 and len(task.cells.times) > 1:
        return None  # One total over all times has nothing to borrow from.
    totals = task.totals[task.weights.indices[task.weights.indptr[:-1]]]
    holders = request.holders()[stratum.rows]
    is_asked = np.isin(stratum.cells.times, task.cells.times)[in_time.rows]
    is_outside = ~np.isin(holders, task.totals)
    pairs = np.unique(task.cells.time_index.astype(np.int64) * count + totals)
    is_whole = is_outside[is_asked].sum() <= _LEAST_OUTSIDE * is_asked.sum()
    if len(pairs) == len(task.cells.times) and is_whole:
        return in_time
    cells = np.where(in_time.cells < 0, -1, in_time.cells * (count + 1) + totals + 1)
    return _numbered(in_time.rows * (count + 1) + holders + 1, cells)


def _pooled(stratum: Stratum, task: Task, by_total: Partition | None) -> Partition:
    """At each time, the totals with too few counts share a level, or else all of them do."""
    in_time = _by_time(stratum, task, stratum.own_times())
    if by_total is None or by_total.rows.max() == in_time.rows.max():
        return in_time
    first = len(stratum.cells.times)
    is_enough = np.append(stratum.suffices(by_total.rows), False)
    rows, cells = (
        np.where(is_enough[own] & (time >= 0), first + own, time)
        for own, time in zip(by_total, in_time, strict=True)
    )
    is_whole = ~stratum.suffices(rows, first)[:first] & np.isin(np.arange(first), cells)
    rows, cells = (
        np.where(is_whole[time], time, own)
        for own, time in zip((rows, cells), in_time, strict=True)
    )
    return _numbered(rows, cells)


def _numbered(rows: np.ndarray, cells: np.ndarray) -> Partition:
    codes, levels = pd.factorize(rows, sort=True)
    return Partition(codes, pd.Index(levels).get_indexer(cells))


def _borrows(stratum: Stratum, partition: Partition) -> bool:
    """Not if the formula has those levels already."""
    codes, count = partition.rows, partition.rows.max() + 1
    if stratum.is_empty or count < 2 or len(codes) * count > MOST_ENTRIES:
        return False
    if (partition.cells < 0).all():
        return False
    if stratum.parts:
        return all(_borrows(each, partition) for each in stratum.parts.values())
    basis = np.linalg.qr(stratum.design.matrix)[0]
    sums = np.array([np.bincount(codes, column) for column in basis.T])
    return bool((np.sum(sums**2, axis=0) < (1 - 1e-9) * np.bincount(codes)).any())
