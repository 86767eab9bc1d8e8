"""From a question about totals to the cells that each stratum must predict."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from stbayes.errors import CHECKS, InputError, check_choice, warn
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.survey import accounting, flags, forecasts, outlines, remainders
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.tables import checks
from stbayes.totals.detected import Surveyed, surveyed_with
from stbayes.totals.groups import Groups
from stbayes.totals.results import MATRICES


class Task(NamedTuple):
    """One stratum's share of the unsurveyed part of some of the totals."""

    stratum: Label
    totals: np.ndarray  # which k of the totals
    cells: Cells  # n_u
    design: np.ndarray  # (n_u, p)
    weights: sparse.csr_array  # (n_u, k)
    areas: np.ndarray  # (n_u,)
    variance_design: np.ndarray  # (n_u, r)
    offset: np.ndarray  # (n_u,)
    hidden: np.ndarray  # `Sightings.hidden` if the weights allow for detection, or else (n_u, 0)
    is_expected: bool  # whether the cells' means are wanted, and not their values

    def take(self, totals: np.ndarray, among: np.ndarray | bool = True) -> "Task":
        """Some of its totals, by position, over those of their rows that are `among` a mask."""
        weights = sparse.csr_array(self.weights[:, totals])
        rows = np.flatnonzero((np.diff(weights.indptr) > 0) & among)
        by_row = ("design", "areas", "variance_design", "offset", "hidden")
        kept = {name: getattr(self, name)[rows] for name in by_row}
        cells = self.cells.take(rows)
        return self._replace(totals=self.totals[totals], cells=cells, weights=weights[rows], **kept)


class Moments(NamedTuple):
    mean: np.ndarray  # (k,)
    spread: np.ndarray  # the covariance (k, k), or the variances (k,)


class Request(NamedTuple):
    groups: Groups
    observed: np.ndarray  # (k,)
    tasks: list[Task]
    unknown: np.ndarray  # (k,): the totals that nothing can predict
    joint: bool  # whether their covariance is wanted
    is_positive: np.ndarray  # (k,): whether no count and no weight is negative
    surveyed: Surveyed | None = None  # with detection=
    only_zeros: np.ndarray | None = None  # (k,): see `ONLY_ZEROS`
    along: checks.Column = None  # the dimension that parts the times, if totals can be compared
    accept: Collection[str] = CHECKS  # the checks that only warn
    holders: Callable[[], np.ndarray] | None = None  # see `totals_holding`


def is_expected(target: str) -> bool:
    check_choice("target", "realised" if target == "realized" else target, ["realised", "expected"])
    return target == "expected"


def frame_to_total(
    spec: Specification, table: checks.Table | None, expected: bool, accept: Collection[str] = ()
) -> Frame:
    formula, survey = spec.formula, spec.survey
    if formula.is_transformed:
        raise InputError(
            f"The response '{formula.response}' is transformed, and a total of it is "
            "not a total of the counts. Fit the untransformed column, with family='lognormal' "
            "in place of log(); predict() does work on the transformed scale."
        )
    if table is None:
        if survey.frame.surveyed.all() and not _is_panel(survey.frame.cells):
            (_warn_of_no_grid if expected else checks.warn_of_census)(formula.response)
        return survey.frame
    if hasattr(table, "geom_type") and not isinstance(table, pd.DataFrame):
        outlines.refuse("comes without a table")
    survey.refuse_outlines(table := checks.as_table(table, "frame", keep_geometry=True))
    frame = spec.locate(table, "frame")
    survey.check_unique(frame)
    forecasts.refuse_if_mistyped(survey, frame, accept)
    if not expected and survey.repeats != "visits":
        _warn_of_unused_counts(frame, formula.response, spec.flag)
    return frame


def check_frame(spec: Specification, frame: Frame, groups: Groups, expected: bool) -> None:
    """Each count, and each cell, must go into a total once."""
    survey = spec.survey
    if frame is survey.frame:
        return
    if not expected:
        accounting.check(survey, frame, groups.weights, spec.area, spec.is_of_points)
    if survey.repeats == "units":
        _warn_of_copies(frame, groups, survey.frame, survey.time)


def by_area(spec: Specification, frame: Frame, groups: Groups) -> tuple[Frame, Groups]:
    """The same totals, over rows in which each plot counts for its own area alone."""
    size, efforts = (
        spec.trials if isinstance(spec.trials, str) else spec.area,
        spec.formula.offset_columns,
    )
    if (size is None and not efforts) or frame is spec.survey.frame:
        return frame, groups
    spread = [n for s in spec.strata.values() if s.variance for n in s.variance.formula.covariates]
    needed = [*spec.formula.covariates, *spec.formula.offset_columns, *spread, spec.strata_column]
    needed += spec.structure.columns
    own, given = spec.survey.frame, frame
    frame, source = remainders.split(frame, own, size, needed, efforts)
    # A prediction for each row is of a place, and not of a cell that could hold tows.
    if spec.area is not None and "row" not in groups.coords:
        holder, shares = (
            remainders.held(given, own, size, spec.is_of_points),
            spec.survey.shares(own),
        )
        frame, source = remainders.with_points(frame, source, holder, own, size, shares)
    return frame, replace(groups, weights=groups.weights[source])


def plan(
    spec: Specification,
    frame: Frame,
    groups: Groups,
    joint: bool,
    expected: bool = False,
    keeps_counts: bool = True,
) -> Request:
    if expected or not keeps_counts:
        frame = replace(frame, counts=np.full(len(frame.table), np.nan))
    needed = np.flatnonzero(~frame.surveyed & (np.diff(groups.weights.indptr) > 0))
    tasks, unknown = [], np.zeros(groups.count, dtype=bool)
    # The rows in a level of zeros, and those that are in one once each time has its own.
    is_empty = np.zeros((2, len(frame.table)), dtype=bool)
    for label, rows in spec.split(frame.table, needed):
        stratum = spec.strata[label]
        if stratum.is_snapshot:
            same_time = frame.cells.times[frame.cells.time_index[rows]] == stratum.cells.times[0]
            unknown[groups.weights[rows[~same_time]].indices] = True
            rows = rows[same_time]
        if not len(rows):
            continue
        table = frame.table.iloc[rows]
        times = frame.cells.times[frame.cells.time_index[rows]]
        is_empty[:, rows] = stratum.holds_only_zeros(table)
        is_empty[1, rows] |= np.isin(times, stratum.own_times(only_zeros=True))
        stratum.structure.check_times(frame, rows, spec.survey.time)
        weights, (areas, offset) = groups.weights[rows], stratum.exposure(table, spec.areas(table))
        totals, design = np.unique(weights.indices), stratum.matrix_at(table)
        cells, spread = stratum.structure.cells_of(frame, rows), stratum.variance_at(table)
        if (hidden := spec.hidden_in(stratum, table)).size:
            weights = sparse.csr_array(sparse.diags_array(1 / (1 - hidden[:, 0])) @ weights)
        by_row = design, weights[:, totals], areas, spread, offset, hidden
        tasks.append(Task(label, totals, cells, *by_row, expected))
    observed = groups.weights.T @ np.nan_to_num(frame.counts)
    request = Request(groups, observed, tasks, unknown, joint, are_positive(spec, groups))
    empty, others = (
        each @ abs(groups.weights) for each in (is_empty, ~is_empty & (frame.counts != 0))
    )
    always, at_own_level = (empty > 0) & (others == 0)
    request = request._replace(only_zeros=np.where(always, 1, -1 * at_own_level).astype(np.int8))
    if joint:
        request = request._replace(along=dimension_of_time(frame, groups, spec.survey.time))
    if spec.sightings is None:
        return request
    weights = groups.times(1.0 * frame.surveyed).weights
    weights = weights if frame.sources is None else frame.sources.T @ weights
    return request._replace(
        surveyed=surveyed_with(spec.sightings, spec.survey.frame.counts, weights)
    )


def totals_holding(spec: Specification, frame: Frame, groups: Groups) -> np.ndarray:
    """The total that each row of the survey's own table lies in, or −1."""
    weights, own = groups.weights, spec.survey.frame
    totals = np.append(weights.indices, -1)[
        np.where(np.diff(weights.indptr), weights.indptr[:-1], -1)
    ]
    return (
        totals if frame is own else np.append(totals, -1)[remainders.holders(frame, own, spec.area)]
    )


def dimension_of_time(frame: Frame, groups: Groups, time: checks.Column) -> checks.Column:
    """The time column, or one such as a period, that has one value at each time."""
    if time is None or time in groups.coords:
        return time
    for name, labels in groups.coords.items():
        if name not in frame.table.columns:  # Such as the rows among which a plan chooses.
            continue
        by_time = frame.table[name].groupby(frame.cells.time_index)
        if len(labels) > 1 and by_time.nunique().max() == 1:
            return name
    return None


def are_positive(spec: Specification, groups: Groups) -> np.ndarray:
    """The totals (k,) in which no count and no weight is negative."""
    return ((groups.weights < 0).sum(axis=0) == 0) & (np.nanmin(spec.survey.frame.counts) >= 0)


def _is_panel(cells: Cells) -> bool:
    """Every site at each of several times, which a table of only the surveyed rows seldom is."""
    sites, times = cells.shape
    return times > 1 and len(cells) == sites * times


def blank(result: xr.Dataset, groups: Groups, unknown: np.ndarray) -> xr.Dataset:
    for name in result.keys() - {"observed"}:
        is_pair = name in MATRICES
        is_known = (
            groups.label_pairs(np.outer(~unknown, ~unknown)) if is_pair else groups.label(~unknown)
        )
        result[name] = result[name].where(is_known)
    return result


def _warn_of_copies(frame: Frame, groups: Groups, own: Frame, time: checks.Column) -> None:
    """Some units share a place. A whole grid that does so in one total is listed more than once."""
    rows, totals = groups.weights.nonzero()
    kinds = frame.kinds[0][rows] if frame.kinds else np.zeros(len(rows))
    places = pd.MultiIndex.from_arrays([frame.cells.codes[rows], totals, kinds]).unique()
    copies, usual = (
        len(rows) / max(len(places), 1),
        len(own.cells) / len(np.unique(own.cells.codes)),
    )
    if copies > 1.5 * usual:
        cure = "" if time is None else f" If it has a row for each time, name that column '{time}'."
        warn(
            f"The frame lists each place {copies:.3g} times, and with repeats='units' they all "
            f"count, so the total is {copies:.3g} times that of one listing.{cure}"
        )


def _warn_of_no_grid(response: str) -> None:
    warn(
        f"Every row has a value of '{response}', so this total covers only the surveyed places. "
        "For the whole region, give its cells as frame=: see stb.make_grid."
    )


def _warn_of_unused_counts(frame: Frame, response: str, flag: checks.Column) -> None:
    if response in frame.table.columns:
        given = pd.to_numeric(checks.column(frame.table, response, "the response"), errors="coerce")
        given = given.to_numpy(dtype=float, na_value=np.nan)
        if flag in frame.table.columns:
            given = np.where(flags.read(frame.table[flag]) == 0, np.nan, given)
        if (unused := ~np.isnan(given) & ~np.isclose(given, frame.counts, atol=0)).any():
            warn(
                f"The frame has values of '{response}' on {checks.name_rows(frame.table, unused)} "
                "that the model was not fitted to, and they are not used. To use them, add them "
                "to the model's data and fit again."
            )
