"""Totals over different ground at different times, between which there is no change to measure."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import xarray as xr

from stbayes.errors import Accept, InputError, accepted, refuse
from stbayes.survey.frame import Frame
from stbayes.survey.slips.slip import label, number
from stbayes.totals.groups import Groups
from stbayes.totals.results import GROUND

# Frames are alike if their sizes, and their centres beside their width, are this near.
_ALIKE = 0.05
_FINDING, GROUND_ALONG = "unlike_frames", "ground_along"


def with_grounds(
    totals: xr.Dataset, frame: Frame, groups: Groups, along: Hashable, sizes: np.ndarray
) -> xr.Dataset:
    """Marked, if the frame differs along the dimension of time. Its rows have these `sizes` (n,).

    Two totals differ only if both their own rows and the whole frame do. So sites may move between
    strata, cells may be finer, and a part of the region that stays the same may be compared.
    """
    cells, labels = frame.cells, groups.coords[along]
    index = labels.get_indexer(frame.table[along])
    pairs = np.unique(index * len(cells.times) + cells.time_index)
    times = np.bincount(pairs // len(cells.times), minlength=len(labels))
    places = cells.points[:, :2] / (np.ptp(cells.sites, axis=0).max() or 1)
    moments = np.vstack([np.ones(len(index)), places.T]) / times[index]
    is_like = _are_alike(np.array([np.bincount(index, each * sizes) for each in moments]))
    if is_like.all():
        return totals
    own = groups.label((moments * sizes) @ abs(groups.weights), "moment").transpose(
        ..., "moment", along
    )
    marks = [
        (is_like | _are_alike(each)).argmax(axis=0)
        for each in own.values.reshape(-1, 3, len(labels))
    ]
    if not np.any(marks):
        return totals
    marked = own.isel(moment=0).copy(data=np.reshape(marks, (*own.shape[:-2], len(labels))))
    other, rows = int(np.argmax(np.any(marks, axis=0))), np.bincount(index)
    finding = (
        f"The frame covers other ground for {along} {label(labels[other])} "
        f"({number(rows[other])} rows) than for {label(labels[0])} ({number(rows[0])} rows)"
    )
    totals = totals.assign({GROUND: marked.transpose(*groups.coords)})
    return totals.assign_attrs({_FINDING: finding, GROUND_ALONG: str(along)})


def _are_alike(moments: np.ndarray) -> np.ndarray:
    """For each pair of times, from their sums (3, T) of the size, and of it times x and y."""
    sizes, centres = moments[0], moments[1:] / np.where(moments[0] > 0, moments[0], 1)
    is_near = (abs(centres[:, :, None] - centres[:, None]) <= _ALIKE).all(axis=0)
    return is_near & (abs(sizes[:, None] - sizes) <= _ALIKE * np.maximum.outer(sizes, sizes))


def check_same_ground(
    totals: Sequence[xr.Dataset],
    across: Collection[Hashable],
    accept: Accept,
    kind: type[InputError] = InputError,
) -> None:
    """Of totals that are compared across these dimensions."""
    first = totals[0]
    if GROUND not in first or first.attrs.get(GROUND_ALONG) not in [*map(str, across)]:
        return
    if any((abs(each[GROUND] - first[GROUND]) > 0).any() for each in totals):
        message = (
            f"{first.attrs.get(_FINDING, 'The frame differs between times')}, so a change between "
            "such totals is partly one of the frame. Give total() a frame= with the same sites at "
            "every time, such as one without the time column."
        )
        refuse("frames", message, accepted(accept), kind)
