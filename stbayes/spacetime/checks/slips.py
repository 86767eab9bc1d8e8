"""A space-time model's tables, handed to the checks of `survey.slips`."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from stbayes.spacetime.setup.specification import Specification
from stbayes.survey import flags, forecasts, remainders
from stbayes.survey.detection import covariates_of
from stbayes.survey.frame import Frame
from stbayes.survey.slips import extrapolation, land, places, review, strata, times
from stbayes.survey.slips.extrapolation import Excess
from stbayes.survey.slips.slip import Records, Slip, as_floats
from stbayes.tables.checks import Column
from stbayes.totals.groups import Groups

_AREA = re.compile(r"(?i)(cell[\W_]*)?area([\W_]*(km2?|ha|m2))?")


def of_survey(spec: Specification) -> Iterator[Slip]:
    frame = spec.survey.frame
    table = flags.applied(frame.table, spec.flag, spec.formula.response_columns)
    yield from review.of_survey(_records(spec, Frame(table, frame.cells, frame.counts)))
    yield from places.stray_sites(table, frame.cells.sites, frame.cells.site_index, frame.surveyed)
    yield from land.tows_on_land(spec.mesh, frame, spec.survey.sites_of(frame))


def of_strata(
    spec: Specification,
    frame: Frame,
    by: Sequence[Column] = (),
    wanted: np.ndarray | bool = True,
    other_responses: Sequence[np.ndarray] = (),
) -> Iterator[Slip]:
    """Among the `wanted` rows. Each level of `by` has an estimate of its own."""
    if spec.formula.is_transformed:  # It has no total.
        return
    records, rows = _records(spec, frame), np.flatnonzero(np.resize(wanted, len(frame.table)))
    if spec.survey.repeats == "visits":
        # A site counts once, and a surveyed row stands for it if it has one.
        rows = rows[np.argsort(~frame.surveyed[rows], kind="stable")]
        rows = rows[np.unique(frame.cells.codes[rows], return_index=True)[1]]
    areas = np.resize(records.areas, len(frame.table))[rows]
    table = frame.table.drop(columns=[spec.survey.x, spec.survey.y, spec.flag], errors="ignore")
    for name in {spec.survey.x, spec.survey.y} & {*spec.formula.covariates}:
        table[name] = frame.table[name]
    records = replace(records, table=table.iloc[rows], counts=frame.counts[rows], areas=areas)

    def cure(name: Column) -> str:
        return f"Add {strata.in_formula(name)} to the formula."

    modelled = [*spec.formula.covariates, *spec.formula.groupings, spec.strata_column, *by]
    modelled += spec.structure.columns
    others = [each[rows] for each in other_responses]
    yield from strata.left_out(records, modelled, frame.cells.site_index[rows], cure, others)


def of_frame(spec: Specification, frame: Frame, groups: Groups) -> Iterator[Slip]:
    """The rows that a total covers. Another frame than the survey's may be any part of a region."""
    own, (sites, index) = spec.survey.frame, (frame.cells.sites, frame.cells.site_index)
    records = replace(_records(spec, frame), wanted=(wanted := np.diff(groups.weights.indptr) > 0))
    on_land = land.cells_on_land(spec.mesh, frame, spec.survey.sites_of(frame), wanted)
    if frame is own:
        yield from on_land
        yield from forecasts.mistyped_in(spec.survey, frame.table.loc[records.wanted])
        # Totals by time and zone show for themselves that a time lacks a zone.
        if len(groups.coords) > 1 and len(np.unique(groups.weights.indices)) < groups.count:
            yield from times.flown_rows_only(records)
        else:
            yield from review.of_frame(records, index)
        return
    if misplaced := list(_misplaced(spec, frame, True)):
        yield from misplaced
        return
    yield from on_land
    if frame.match is not None and (frame.match < 0).any():
        yield from places.stray_sites(frame.table, sites, index)
        yield from times.stray_times(records)
    yield from times.flown_rows_only(records)
    if own.surveyed.all():  # Only now is it seen what share of each stratum was surveyed.
        yield from of_strata(spec, frame)
    if spec.area is not None:
        areas = remainders.areas_of(frame, own, spec.area)
        yield from places.other_areas(frame.table, *areas, frame.surveyed)


def unused_areas(spec: Specification, frame: Frame, weights: object) -> Iterator[Slip]:
    """A grid's densities, added up as if each cell had an area of 1; or areas used twice."""
    is_own, formula = frame is spec.survey.frame, spec.formula
    if isinstance(weights, str) and weights in (spec.area, *formula.offset_columns):
        sizes = as_floats(frame.table[weights])
        if sizes is not None and not np.allclose(sizes, 1):
            yield Slip(
                f"The model allows for '{weights}' already, so weights='{weights}' multiplies the "
                f"total by it a second time, by about {np.nanmean(sizes):.4g}. Leave out weights=.",
                check=None if 0.9 < np.nanmean(sizes) < 1.1 else "areas",
            )
    if is_own or weights is not None or spec.area is not None or formula.has_offset:
        return
    for name in frame.table.columns if spec.is_of_points and not spec.family.has_trials else ():
        values = as_floats(frame.table[name]) if _AREA.fullmatch(str(name)) else None
        if values is not None and name not in formula.columns and not np.allclose(values, 1):
            yield Slip(
                f"The frame's column '{name}' is not used, so each cell counts as one surveyed "
                f"row, and not for its area of about {np.nanmean(values):.4g}. If "
                f"'{formula.response}' is a density, give weights='{name}'. If it is a catch, "
                "give the model area=, a column with the area of each tow and of each cell."
            )


def of_newdata(spec: Specification, frame: Frame) -> Iterator[Slip]:
    """A few distant points are more likely meant than mistaken."""
    if frame is not spec.survey.frame and len(frame.cells.sites) >= 5:
        yield from _misplaced(spec, frame, False)


def _misplaced(spec: Specification, frame: Frame, is_totalled: bool) -> Iterator[Slip]:
    survey = spec.survey
    return places.misplaced(survey.sites_of(frame), survey.sites_of(survey.frame), is_totalled)


def excesses(spec: Specification, frame: Frame, groups: Groups) -> Iterator[Excess]:
    """The covariates that the totals need well beyond the range of their stratum's survey."""
    own, names = spec.survey.frame, _measured(spec)
    inputs = (each for smooth in spec.formula.smooths for each in smooth.covariates)
    smoothed = {name for each in inputs for name in each.columns(own.table.columns)}
    needed = np.flatnonzero(~frame.surveyed & (np.diff(groups.weights.indptr) > 0))
    for (label, rows), *_ in (
        spec.wholes((each[0], each) for each in spec.split(frame.table, needed)) if names else ()
    ):
        stratum = spec.strata[label]
        for name in (name for name in names if name in frame.table.columns):
            seen = as_floats(own.table[name].iloc[stratum.rows])
            values = as_floats(frame.table[name].iloc[rows])
            if seen is None or values is None or stratum.is_empty:
                continue
            for found in extrapolation.excess(name, seen, values, rows, name in smoothed):
                # A forecast is meant to pass the surveyed times, and a cell to be above a plot.
                is_meant = name == spec.area or _is_of_time(seen, stratum.cells.time_index)
                # A term of the user's may read labels, and know those that were not surveyed.
                is_meant |= name not in spec.formula.covariates
                if found.is_code or not is_meant:
                    yield found


def _is_of_time(values: np.ndarray, time: np.ndarray) -> bool:
    return bool(np.allclose(values, (np.bincount(time, values) / np.bincount(time))[time]))


def _measured(spec: Specification) -> list[Column]:
    formula = spec.formula
    names: list[Column] = [n for n in formula.covariates if n not in formula.declared_factors]
    names += [n for n in spec.structure.columns if n != spec.survey.time]
    return list(dict.fromkeys(names if spec.area is None else [*names, spec.area]))


def _efforts(spec: Specification, frame: Frame) -> np.ndarray:
    efforts, seen = spec.areas(frame.table, may_be_missing=True), frame.surveyed
    if spec.formula.has_offset and spec.family.link_name == "log":
        efforts[seen] *= np.exp(spec.formula.offset_values(frame.table[seen]))
    return efforts


def _records(spec: Specification, frame: Frame) -> Records:
    survey, formula = spec.survey, spec.formula
    spread = [n for s in spec.strata.values() if s.variance for n in s.variance.formula.covariates]
    others = [survey.x, survey.y, spec.strata_column, spec.flag, *formula.columns, *spread]
    others += spec.structure.columns
    others += ([spec.trials] if isinstance(spec.trials, str) else []) + covariates_of(
        spec.detection
    )
    is_own = frame.cells is survey.frame.cells
    return Records(
        frame.table,
        formula.response,
        frame.counts,
        formula.response_columns,
        _measured(spec),
        others,
        survey.time,
        _efforts(spec, frame) if is_own else 1.0,
    )
