"""Which rows and cells share a level of their own, so that totals borrow nothing."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from stbayes.spacetime.prediction.requests import Request, Task
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.totals.results import EVIDENCE, OWN_LEVEL

# The levels' indicators are held whole, so this bounds the surveyed rows × the levels.
MOST_ENTRIES = 3 * 10**7
_MOST_TOTALS = 500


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
        by_time = _by_time(stratum, task, stratum.own_times())
        if request.along is not None and not is_known and _borrows(stratum, by_time):
            own[task.stratum] = by_time
        if (each := _by_total(stratum, task, request)) and _borrows(stratum, each):
            evidence[task.stratum] = each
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
    count, times = request.groups.count, stratum.cells.times
    if request.holders is None or count > _MOST_TOTALS:
        return None
    totals = task.totals[task.weights.indices[task.weights.indptr[:-1]]]
    in_time = _by_time(stratum, task, times)
    pairs = np.unique(task.cells.time_index.astype(np.int64) * count + totals)
    if len(task.totals) == 1 and len(task.cells.times) > 1:
        return None  # One total over all times has nothing to borrow from.
    if len(pairs) == len(task.cells.times):
        return in_time
    rows = in_time.rows * (count + 1) + request.holders()[stratum.rows] + 1
    codes, levels = pd.factorize(rows, sort=True)
    cells = np.where(in_time.cells < 0, -1, in_time.cells * (count + 1) + totals + 1)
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
