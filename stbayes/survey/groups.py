"""How large the animals' groups are, from how much the counts of like sites differ.

Groups that are scattered at random give a count the variance g μ, where g is Σs² / Σs over their
sizes s. Patches of habitat smaller than the gaps between sites look the same, so g errs upwards.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

_NEIGHBOURS, _STEPS = 3, 12


class Counted(NamedTuple):
    """n surveyed rows that share a formula."""

    counts: np.ndarray
    efforts: np.ndarray  # what each count is in proportion to, with its chance of detection
    blocks: np.ndarray  # only rows with the same number are compared, such as those of one time
    places: np.ndarray | None = None  # (n, 2)
    design: np.ndarray | None = None  # (n, p)


def group_size(parts: Iterable[Counted], share_left: float = 1) -> float:
    """The ratio of variance to mean. Successes of trials vary by only the `share_left` of that."""
    parts = [part for part in parts if part.counts.any()]
    if not parts:
        return 1.0
    counts = np.concatenate([part.counts[part.counts > 0] for part in parts])
    # No group is larger than its site's count, nor smaller than one animal.
    least, most = 1 if (counts % 1 == 0).all() else counts.min(), counts @ counts / counts.sum()
    found, if_lone = np.sum([each for part in parts for each in _scatter(part)], axis=0)
    if (if_lone := if_lone * share_left) <= 1e-9 * counts.sum():
        return float(most)
    return float(np.clip(found / if_lone, least, most))


def _scatter(part: Counted) -> Iterator[tuple[float, float]]:
    """For each block, a sum of squares, and what lone animals would give it.

    Lone animals are shared out between sites binomially, whatever the density that those share.
    """
    means, size = _expected(part), len(part.counts)
    left = 1.0 if part.design is None else 1 - (part.design.shape[1] - 1) / size
    # Ties between neighbours must not depend on the order of the table.
    keys = [] if part.places is None else list(part.places.T)
    order = np.lexsort([part.counts, *keys, part.blocks])
    for rows in np.split(order, np.flatnonzero(np.diff(part.blocks[order])) + 1):
        sets = rows[None]
        if part.places is not None and len(rows) > _NEIGHBOURS:
            near = KDTree(places := part.places[rows]).query(places, _NEIGHBOURS + 1)[1]
            sets = rows[np.column_stack([near[:, 0].repeat(_NEIGHBOURS), near[:, 1:].ravel()])]
        counts, shares = part.counts[sets], means[sets] / means[sets].sum(axis=1, keepdims=True)
        sums, weight = counts.sum(axis=1, keepdims=True), len(rows) / max(sets.size - len(sets), 1)
        squares, if_lone = (counts - sums * shares) ** 2, sums * shares * (1 - shares)
        yield weight * squares.sum(), weight * left * if_lone.sum()


def _expected(part: Counted) -> np.ndarray:
    """In proportion to the fitted values of a Poisson regression."""
    if part.design is None or part.design.shape[1] < 2:
        return part.efforts
    design, rate = np.linalg.qr(part.design)[0], part.counts.sum() / part.efforts.sum()
    flat = rate * part.efforts
    means = (part.counts + flat) / 2
    for _ in range(_STEPS):
        root, working = np.sqrt(means), np.log(means / flat) + part.counts / means - 1
        logs = design @ np.linalg.lstsq(root[:, None] * design, root * working)[0]
        means = flat * np.exp(np.clip(logs, -15, 15))
    return means
