"""Totals of separate surveys, from `fit_surveys` or `xr.concat`, as one result.

`xr.concat` keeps the first part's attributes alone and pads with NaN. So which totals belong
together, and what each part was, must be read from the numbers.
"""

import json
from collections.abc import Collection, Hashable, Iterator
from contextlib import suppress

import numpy as np
import xarray as xr

from stbayes.errors import InputError, add_warnings, listing, quoted, warn
from stbayes.totals.grounds import GROUND_ALONG
from stbayes.totals.groups import MOST_JOINT
from stbayes.totals.intervals import NORMAL_FREEDOM, implied_levels
from stbayes.totals.joint import as_matrix, diagonal
from stbayes.totals.own_level import ALONG
from stbayes.totals.results import (
    ERROR,
    FREEDOM,
    GROUND,
    MATRICES,
    ONLY_ZEROS,
    OWN_DRAWS,
    OWN_LEVEL,
    OWN_SE,
    SOURCES,
    twin,
)
from stbayes.totals.tails import DELTA_METHOD
from stbayes.totals.times import SURVEY_TIMES, time_dimension

_OF_THE_FIRST = ("result", "omega", "group_size", "regions", "frame")
_SAME_LEVEL = "Give each survey's totals the same level=."


def check_level(totals: object) -> None:
    """Joins that compare attributes drop a level that differs."""
    if isinstance(totals, xr.Dataset) and "covariance" in totals and "level" not in totals.attrs:
        raise InputError(
            "These totals have no level, as when surveys with different levels are joined, or "
            f"xarray drops a result's attributes. {_SAME_LEVEL}"
        )


def labelled(totals: xr.Dataset) -> xr.Dataset:
    """With positions for the labels of a dimension that has none."""
    for name in totals["estimate"].dims:
        if name not in totals.indexes:
            totals = totals.assign_coords({name: totals[name].values})
        if len(repeated := (index := totals.indexes[name])[index.duplicated()].unique()):
            raise InputError(
                f"There is more than one total for {name} {listing(repeated)}. Keep one of each, "
                "or join the surveys along a new dimension, such as 'survey'."
            )
    return totals


def joined(totals: xr.Dataset, across: Collection[Hashable]) -> xr.Dataset:
    """With a whole covariance, which is zero between surveys. One result is returned as it is.

    `across` are the dimensions that are to be compared.
    """
    totals = labelled(totals)
    variance = diagonal(totals["covariance"], totals["estimate"])
    # Estimators share their data, so each is joined by itself.
    dims = [name for name in totals["estimate"].dims if name != "estimator"]
    outer = [name for name in totals["estimate"].dims if name == "estimator"]
    new = [name for name in dims if twin(name) not in totals["covariance"].dims]
    shape = [totals.sizes[name] for name in dims]
    count = int(np.prod(shape))
    if new and count > MOST_JOINT:
        raise InputError(f"Over {MOST_JOINT:,} totals cannot be joined. Pick fewer with .sel().")
    sizes = {name: totals.sizes[name] for name in (*outer, *dims)}
    both = sizes | {twin(name): sizes[name] for name in dims}
    twinned = [
        name for name in totals["estimate"].coords if twin(name) in totals["covariance"].dims
    ]

    def flat(values: xr.DataArray) -> np.ndarray:
        return values.variable.set_dims(sizes).values.reshape(-1, count)

    def square(name: str) -> np.ndarray:
        return as_matrix(totals, name).reshape(-1, count, count)

    def differs(name: Hashable) -> np.ndarray:
        codes = flat(totals[name].copy(data=_codes(totals[name].values)))[0]
        return codes[:, None] != codes

    matrix, variances = square("covariance"), flat(variance)
    is_known = np.isfinite(variances)
    factors = np.divide(
        flat(totals["se"]) ** 2, variances, np.ones(is_known.shape), where=variances > 0
    )
    # Two totals of one result agree on their covariance, even if each has since been rescaled.
    is_linked = _agree(matrix, variances) | _agree(matrix * factors[:, None], variances * factors)
    if new:
        # Slices of one result keep their labels, which then vary along the new dimension.
        slices = [differs(n) for n in twinned if n not in dims and {*totals[n].dims} & {*new}]
        is_linked &= ~np.any([differs(name) for name in new], axis=0) | np.any(slices, axis=0)
    is_apart = ~is_linked & is_known[:, :, None] & is_known[:, None]
    if not new and not is_apart.any():
        return totals

    if found := implied_levels(totals) - {totals.attrs["level"]}:
        levels = listing(f"{each:g}" for each in sorted({totals.attrs["level"], *found}))
        raise InputError(f"The totals have different levels: {levels}. {_SAME_LEVEL}")
    unlike = {name: differs(name) for name in dims}
    is_step = sum(unlike.values()) == 1
    along = [name for name in dims if (is_apart & is_step & unlike[name]).any()]
    compared = [name for name in along if name in across]
    doubts = list(_doubts(totals, compared, is_apart, sizes)) if compared else []

    # Each survey may have been put in other units, as `total / area` does.
    is_even = ~is_linked | np.isclose(factors[:, :, None], factors[:, None]) | (matrix == 0)
    factors = np.where(is_even.all() & (abs(factors - 1) > 1e-4), factors, 1)
    whole = {}
    for name in (name for name in MATRICES if name in totals):
        own = square(name)
        own = np.where(np.isnan(own), matrix, own) * factors[:, None]
        whole[name] = (list(both), np.where(is_apart, 0, own).reshape(list(both.values())))
    if FREEDOM in totals:
        freedom = np.nan_to_num(flat(totals[FREEDOM]) / factors, nan=NORMAL_FREEDOM)
        whole[FREEDOM] = (list(sizes), freedom.reshape(list(sizes.values())))
    result = totals.drop_vars([*MATRICES, *map(twin, [*dims, *twinned])], errors="ignore")
    twins = {twin(name): totals.indexes[name].rename(twin(name)) for name in dims}
    result = _filled(_with_even_draws(result.assign_coords(twins).assign(whole)))
    result.attrs = _attributes(result, along)
    add_warnings(result.attrs, [*doubts, *_notes(totals)])
    for doubt in doubts:
        warn(doubt)
    return result


def _codes(labels: np.ndarray) -> np.ndarray:
    """Labels of any type, sortable or not, as numbers."""
    seen: dict[object, int] = {}
    return np.reshape([seen.setdefault(each, len(seen)) for each in labels.flat], labels.shape)


def _agree(matrix: np.ndarray, variances: np.ndarray) -> np.ndarray:
    scale = np.sqrt(abs(variances[:, :, None] * variances[:, None]))
    is_equal = abs(matrix - matrix.swapaxes(1, 2)) <= 1e-6 * scale
    # A total with no error has no covariance either, whatever rounding has left.
    return is_equal | (scale == 0) & np.isfinite(matrix + matrix.swapaxes(1, 2))


def _doubts(
    totals: xr.Dataset, along: list[Hashable], is_apart: np.ndarray, sizes: dict[Hashable, int]
) -> Iterator[str]:
    """Signs that totals which are taken as independent are not."""

    def flat(name: str) -> np.ndarray:
        return totals[name].variable.set_dims(sizes).values.reshape(is_apart.shape[:2])

    def of_both(values: np.ndarray) -> np.ndarray:
        return is_apart & values[:, :, None] & values[:, None]

    taken = f"The totals are taken as independent across {quoted(along)}"
    if SOURCES[2] in totals and of_both(flat(SOURCES[2]) > 0).any():
        yield (
            f"{taken}, and so are the errors of their detection. If the surveys share one "
            "Detection, a change is surer than this says, and their common level less sure. "
            "To allow for that, put them in one table, with time=."
        )
    estimate, se = flat("estimate"), flat("se")
    is_alike = (estimate[:, :, None] == estimate[:, None]) & (se[:, :, None] == se[:, None])
    if "draws" in totals:
        draws = totals["draws"].transpose(*sizes, ...).values.reshape(*se.shape, -1)
        scores = np.nan_to_num((draws - flat("estimate")[..., None]) / se[..., None])
        scores -= scores.mean(axis=-1, keepdims=True)
        scores /= np.linalg.norm(scores, axis=-1, keepdims=True)
        # Far beyond chance, even for chains that mix slowly.
        is_alike |= abs(scores @ scores.swapaxes(1, 2)) > max(0.5, 8 / draws.shape[-1] ** 0.5)
    is_part = totals.attrs.get("weighting") == "selects" or {"regions", "frame"} & {*totals.attrs}
    if (
        (is_alike & of_both(se > 0)).any()
        or any(twin(name) in totals.coords and twin(name) not in totals.dims for name in along)
        or (is_part and {*along} - {"survey", _time(totals)})
    ):
        yield (
            f"{taken}, but they look like parts of one fit. If so, this error is wrong: ask for "
            "them in one total(), with by=, and select from it without naming the '_other' side."
        )


def _with_even_draws(totals: xr.Dataset) -> xr.Dataset:
    """As many draws for every total, or none if a survey has none."""
    if "draws" not in totals:
        return totals
    is_known = totals["se"].notnull()
    counts = totals["draws"].count(["chain", "draw"]).where(is_known)
    if not counts.min() > 1:
        return totals.drop_dims(["chain", "draw"])
    # A count fit's error is not that of its draws, and only a first part's attribute says so.
    gap = abs(totals["draws"].std(["chain", "draw"], ddof=1) - totals["se"])
    if (gap > 1e-9 * (abs(totals["estimate"]) + totals["se"])).any():
        totals = totals.assign_attrs(se=DELTA_METHOD)
    drawn = {"draws": totals["draws"]}
    if OWN_DRAWS in totals:
        own = totals[OWN_DRAWS].where(totals[OWN_LEVEL].notnull(), totals["draws"])
        if (own.count(["chain", "draw"]) == counts).where(is_known, True).all():
            drawn[OWN_DRAWS] = own
    fewest, thinned = int(counts.min()), {}
    for name, draws in drawn.items():
        draws = draws.transpose(*is_known.dims, "chain", "draw")
        rows = np.full((is_known.size, fewest), np.nan)
        for row, values in zip(rows, draws.values.reshape(len(rows), -1), strict=True):
            # Totals of one survey have the same gaps, and so stay paired.
            if len(values := values[~np.isnan(values)]) >= fewest:
                row[:] = values[np.arange(fewest) * len(values) // fewest]
        thinned[name] = (draws.dims, rows.reshape(*is_known.shape, 1, fewest))
    return totals.drop_dims(["chain", "draw"]).assign(thinned)


def _filled(totals: xr.Dataset) -> xr.Dataset:
    """What a survey lacks, beside others that have it."""
    # A failure counts as a survey, so that a trend says that it has left it out.
    is_flown = totals["estimate"].notnull()
    if "failure" in totals:
        is_flown = is_flown | totals["failure"].astype(bool)
    usual = {OWN_LEVEL: totals["estimate"], OWN_SE: totals["se"], ONLY_ZEROS: 0, GROUND: 0}
    usual["surveyed"] = is_flown.astype(int)
    filled = {name: totals[name].fillna(each) for name, each in usual.items() if name in totals}
    return totals.assign(filled).drop_vars(["failure", "warning"], errors="ignore")


def _attributes(totals: xr.Dataset, along: list[Hashable]) -> dict[Hashable, object]:
    attrs = {name: value for name, value in totals.attrs.items() if name not in _OF_THE_FIRST}
    if along:
        attrs["independent"] = ", ".join(map(str, along))
    if "draws" not in totals:
        attrs["interval"] = "calibrated" if ERROR in totals else "normal"
    if json.loads(attrs.get(SURVEY_TIMES, "[null]"))[0] in along:
        del attrs[SURVEY_TIMES]
    for variable, key in ((OWN_LEVEL, ALONG), (GROUND, GROUND_ALONG)):
        if variable in totals:
            name = attrs.get(key, _time(totals))
            # Times that were sliced out now run along the dimension that joined them.
            attrs[key] = str(totals[name].dims[0] if name in totals and totals[name].ndim else name)
    return attrs


def _time(totals: xr.Dataset) -> Hashable:
    with suppress(InputError):
        return time_dimension(totals, None)
    return None


def _notes(totals: xr.Dataset) -> Iterator[str]:
    """What `fit_surveys` heard from each survey."""
    for name in ("failure", "warning"):
        if name in totals and totals[name].dims == ("survey",):
            for survey, text in zip(totals.indexes["survey"], totals[name].values, strict=True):
                if isinstance(text, str) and text:
                    yield f"Survey '{survey}' had a {name}: {text}"
