"""Where the sample is spread evenly over a frame, the frame's total must be near its expansion."""

import numpy as np
from scipy.spatial import KDTree

from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.totals.guard import Sample


def contradiction(stratum: Stratum, task: Task, means: np.ndarray, family: str) -> str | None:
    """`means` are those of the task's cells. Times with no survey are left out."""
    is_then = np.isin(task.cells.times, stratum.cells.times)[task.cells.time_index]
    if not is_then.any() or not stratum.counts.any():
        return None
    sample, predicted = Sample.of(stratum.counts), means[is_then].sum()
    seen, sizes = (
        stratum.areas * np.exp(stratum.offset),
        (task.areas * np.exp(task.offset))[is_then],
    )
    if sample.allows(predicted, sizes.sum() / seen.sum()) or not _is_even(stratum, task, is_then):
        return None
    # Each time has a level of its own, since the effort may differ between them.
    count, times = len(stratum.cells.times), task.cells.points[is_then, 2]
    design = np.hstack([np.eye(count)[stratum.cells.time_index], stratum.design.matrix])
    levels, slopes = np.split(_log_linear(design, stratum.counts, seen), [count])
    surface = (
        levels[np.searchsorted(stratum.cells.times, times)]
        + task.design[is_then, : len(slopes)] @ slopes
    )
    factor = sizes @ np.exp(surface) / sample.total
    return None if sample.allows(predicted, factor) else sample.against(predicted, factor, family)


def _is_even(stratum: Stratum, task: Task, is_then: np.ndarray) -> bool:
    """Whether the surveyed rows are each nearest to about as many cells, as in a random sample."""
    seen, cells = stratum.cells.points[:, :3], task.cells.points[is_then, :3]
    # Times are set so far apart that the nearest row is always one of the same time.
    gap = np.diff(stratum.cells.times).min(initial=np.inf) if len(stratum.cells.times) > 1 else 1
    scale = [1, 1, 10 * np.ptp(np.vstack([seen, cells])[:, :2]) / gap]
    served = np.bincount(KDTree(seen * scale).query(cells * scale)[1], minlength=len(seen))
    # A frame of part of the region leaves rows over, and they may be those that hold most.
    is_whole = stratum.counts[served == 0].sum() <= stratum.counts.sum() / 4
    return bool(is_whole and served.var() <= served.mean() ** 2 + served.mean() / 4)


def _log_linear(design: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Quasi-Poisson regression, whose fitted values add up as the sample does."""
    mean = (values + sizes * values.sum() / sizes.sum()) / 2
    for _ in range(15):
        root, working = np.sqrt(mean), np.log(mean / sizes) + values / mean - 1
        slopes = np.linalg.lstsq(root[:, None] * design, root * working)[0]
        mean = np.maximum(sizes * np.exp(design @ slopes), 1e-10 * values.mean())
    return slopes
