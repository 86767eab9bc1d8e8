"""Design-based totals, which assume only that sites were sampled at random."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.typing import SeriesGroupBy
from scipy import sparse

from stbayes.errors import (
    Accept,
    InputError,
    accepted,
    add_warnings,
    check_choice,
    listening,
    unheard,
    warn,
)
from stbayes.formulas.formula import Formula
from stbayes.survey import flags
from stbayes.survey.detection import Detection, Sightings, covariates_of, sightings_of
from stbayes.survey.groups import Counted, group_size
from stbayes.survey.slips import review, unused
from stbayes.survey.slips.slip import Records, Slip, effect, set_aside
from stbayes.survey.slips.strata import left_out
from stbayes.tables import checks, dates, names
from stbayes.tables.arithmetic import quiet_arithmetic
from stbayes.tables.checks import Column, Columns, RowValues
from stbayes.tables.netcdf import savable
from stbayes.totals import intervals
from stbayes.totals.detected import Correction, at_once, surveyed_with
from stbayes.totals.groups import Groups
from stbayes.totals.intervals import Calibration, calibrate
from stbayes.totals.results import from_moments


class _Design(NamedTuple):
    groups: Groups
    cells: np.ndarray  # (n,): rows with the same number were sampled together
    strata: Column
    weights: np.ndarray  # (n,)


@quiet_arithmetic
def design_total(
    data: pd.DataFrame,
    response: str,
    *,
    strata: Column = None,
    time: Column = None,
    level: float = 0.90,
    interval: str = "calibrated",
    surveyed: Column = None,
    by: Columns = None,
    weights: RowValues | None = None,
    detection: Detection | None = None,
    accept: Accept = None,
) -> xr.Dataset:
    """The simple or stratified random sampling estimator of each time's total.

    The estimate is Σ N ȳ over the strata and its variance Σ N² (1 − n/N) s²/n, where n of a
    stratum's N sites were surveyed. Each time is taken to be sampled afresh, so the covariance
    between times is zero. Where the formulas have no answer the result is NaN, with a warning.

    Args:
        data: One row for each site of the region and each time.
        response: The column of counts, missing where a site was not surveyed, or a sum such
            as "I(adults + calves)".
        strata: The column of strata. Without it, the sample is taken as simple random.
        time: The time column. Without it, the result is a single total.
        level: The coverage of the interval.
        interval: "calibrated" allows for skewed counts. "normal" is estimate ± z × se.
        surveyed: A column of flags: 1/0, TRUE/FALSE or yes/no. Where it is off, the row is
            unsurveyed whatever its count.
        by: The columns to give totals by, if not the time. Each group is taken as a stratum too.
        weights: A column, or an array in row order, that multiplies each count.
        detection: A `Detection`. Totals are then of the animals present, as a model's are.
        accept: The name of a check that refused these data, or a list of them. They then only warn.
    """
    accept = accepted(accept)
    check_choice("interval", interval, intervals.INTERVALS)
    table = names.as_asked(checks.as_table(data, "data"), [response, time, strata, surveyed])
    if time is not None and dates.are_dates(checks.complete(table, time, "time")):
        table[time] = dates.as_times(table, time)
    with listening() as heard:
        factors = [strata, *checks.column_list(by)]
        table = names.with_levels_merged(table, names.text_columns(table, factors))
        table, columns, counts = _counted(table, response, surveyed)
        sightings = sightings_of(detection, table, counts, response)
        by_default = [] if time is None else [time]
        groups = Groups.of(table, by_default if by is None else by)
        sizes = 1 if weights is None else checks.row_values(table, weights, "weights")
        design = _Design(groups, _cells(table, strata, time), strata, sizes * np.ones(len(table)))
        if detection and sightings and detection.group_size is None:
            flown = ~np.isnan(counts)
            like = Counted(counts[flown], sightings.chances[flown], design.cells[flown])
            sightings = sightings._replace(group_size=group_size([like]))
        estimate = partial(_estimate, design, sightings, level, interval)
        named = weights if isinstance(weights, str) else None
        others = (strata, surveyed, named, *groups.coords, *covariates_of(detection))
        wanted = design.weights != 0
        records = Records(table, str(response), counts, columns, (), others, time, wanted=wanted)
        corrections = review.announce(_slips(records, strata, list(groups.coords)), accept)
        totals = estimate(counts).assign_attrs(response=str(response))
        rest = np.where(set_aside(corrections, len(table)), np.nan, counts)
        if corrections and not np.isnan(rest).all():
            with unheard():
                other = estimate(rest)
            warn(effect(corrections, totals, other))
    add_warnings(totals.attrs, heard)
    return savable(totals)


def _slips(records: Records, strata: Column, by: list[Column]) -> Iterator[Slip]:
    sites = unused.sites_of(records)
    yield from review.of_survey(records, sites)
    yield from review.of_frame(records, sites)

    def cure(name: Column) -> str:
        if strata is None:
            return f'Give strata="{name}".'
        return f"Give as strata= a column that joins '{strata}' and '{name}'."

    rows = np.flatnonzero(np.resize(records.wanted, len(records.table)))
    part = replace(records, table=records.table.iloc[rows], counts=records.counts[rows])
    yield from left_out(part, [strata, *by], None if sites is None else sites[rows], cure)


def _counted(
    table: pd.DataFrame, response: str, flag: Column
) -> tuple[pd.DataFrame, list[str], np.ndarray]:
    """The table with its flag applied, the columns of the response, and its values."""
    if str(response).startswith("I(") and response not in table.columns:
        formula = Formula(f"{response} ~ 1", table)
        if formula.is_transformed:
            raise InputError(
                f"The response must be a column or a sum of columns, not '{response}'."
            )
        columns = formula.response_columns
        table = flags.applied(names.as_asked(table, columns), flag, columns)
        counts = formula.response_values(table)
    else:
        table, columns = flags.applied(table, flag, [response]), [response]
        counts = checks.numbers(table, response, "the response", may_be_missing=True)
    if np.isnan(counts).all():
        raise InputError(f"The response '{response}' is missing on every row. Check the column.")
    if not np.isnan(counts).any():
        checks.warn_of_census(response)
    return table, columns, counts


def _cells(table: pd.DataFrame, strata: Column, time: Column) -> np.ndarray:
    """A number for each row's stratum and time."""
    codes = np.zeros(len(table), dtype=int)
    if strata is not None:
        codes = pd.factorize(checks.complete(table, strata, "strata"))[0]
        checks.check_spellings(table, strata)
    return codes if time is None else codes + (codes.max() + 1) * pd.factorize(table[time])[0]


def _estimate(
    design: _Design, sightings: Sightings | None, level: float, interval: str, seen: np.ndarray
) -> xr.Dataset:
    groups, cells, strata, weights = design
    counts = weights * seen / (sightings.chances if sightings else 1)
    parts = pd.Series(counts).groupby([groups.weights.indices, cells])
    size, sampled = parts.size(), parts.count()
    rest = size - sampled

    def add_strata(terms: pd.Series) -> np.ndarray:
        by_stratum = terms.where(rest > 0, 0).to_numpy()
        return np.bincount(size.index.get_level_values(0), by_stratum, groups.count)

    mean = add_strata(rest * parts.mean())
    variance = add_strata(size * rest * parts.var() / sampled)
    where = "" if strata is None else f" in a stratum of '{strata}'"
    if (unsurveyed := np.isnan(mean)).any():
        warn(
            f"The design-based total is NaN for {groups.name(unsurveyed)}, because no site was "
            f"surveyed{where}. A model can predict it."
        )
    if (lone := np.isnan(variance) & ~unsurveyed).any():
        warn(
            f"The design-based standard error is NaN for {groups.name(lone)}, because only one "
            f"site was surveyed{where}. It takes two or more."
        )
    own, correction = groups.times(weights).weights, None
    if sightings:
        stands_for = (parts.transform("size") / parts.transform("count") - 1).to_numpy()
        influence = groups.times(np.nan_to_num(counts * stands_for)).weights.T
        correction = at_once(surveyed_with(sightings, seen, own), influence.dot, False)
    observed = own.T @ np.nan_to_num(seen)
    totals = _from_moments(groups, observed, mean, np.diag(variance), level, correction)
    if interval == "calibrated":
        totals = _calibrated(totals, groups, counts, parts, where, correction)
    totals["surveyed"] = groups.tally(~np.isnan(counts))
    method = "simple random" if strata is None else "stratified"
    if sightings:
        totals.attrs["group_size"] = sightings.group_size
    return totals.assign_attrs(method=method, quantity="total")


def _from_moments(
    groups: Groups,
    observed: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    level: float,
    correction: Correction | None,
) -> xr.Dataset:
    survey = np.diagonal(spread)
    if correction:
        mean, spread = mean + correction.missed, spread + correction.spread
    labelled = groups.label(observed), groups.label(mean), groups.label_pairs(spread)
    totals = from_moments(*labelled, level)
    return correction.with_sources(totals, groups, survey) if correction else totals


def _calibrated(
    totals: xr.Dataset,
    groups: Groups,
    counts: np.ndarray,
    parts: SeriesGroupBy,
    where: str,
    correction: Correction | None,
) -> xr.Dataset:
    """`parts` groups the counts by total and by stratum."""
    size, sampled, spread = parts.size(), parts.count().clip(lower=1), parts.var()
    is_zero = (parts.min() == 0) & (parts.max() == 0) & (size > sampled)
    spread[is_zero] = [intervals.variance_of_zeros(counts, n) for n in sampled[is_zero]]
    pairs = [intervals.freedoms_of((part - part.mean()).to_numpy()) for _, part in parts]
    freedoms = np.where(is_zero, intervals.NORMAL_FREEDOM, np.transpose(pairs))
    by_stratum = (size * (size - sampled) * spread / sampled).where(size > sampled, 0)

    def by_total(values: pd.Series, absent: float) -> np.ndarray:
        table = values.unstack(0, fill_value=absent)
        return table.reindex(columns=range(groups.count), fill_value=absent).to_numpy()

    variances = by_total(by_stratum, 0)
    sides = np.array([by_total(pd.Series(side, size.index), 1) for side in freedoms])
    freedom = intervals.pooled_freedom(variances, sides, correction.variance if correction else 0)
    is_positive = np.full(groups.count, np.nanmin(counts) >= 0)
    error = np.diag(variances.sum(axis=0)) + (correction.spread if correction else 0)
    totals = calibrate(totals, groups, Calibration(error, freedom, is_positive))
    if is_zero.any():
        which = groups.name(by_total(is_zero, False).sum(axis=0) > 0)
        totals.attrs["warning"] = (
            f"Every count is zero{where} for {which}. That adds nothing to the standard error, but "
            "the upper limit allows for up to 3 in n of its sites being occupied, where n were "
            "surveyed."
        )
        warn(totals.attrs["warning"])
    return totals


def area_total(
    groups: Groups,
    counts: np.ndarray,
    areas: np.ndarray,
    shares: sparse.sparray,
    observed: np.ndarray,
    sizes: tuple[np.ndarray, np.ndarray],
    level: float,
    sightings: Sightings | None = None,
) -> xr.Dataset:
    """The ratio estimator for n plots of any size, with `shares` (n, k) of them in each region.

    `sizes` are the regions' whole and unsampled areas, A and U. With plots of one size the
    estimate is A ȳ / a and its variance (A / a)² (U / A) s² / n.
    """
    (whole, rest), seen, correction = sizes, counts, None
    counts = seen / sightings.chances if sightings else seen
    sampled, number = areas @ shares, (shares > 0).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        density = counts @ shares / sampled
        residuals = sparse.csr_array(counts[:, None] * shares - areas[:, None] * shares * density)
        scale = np.sqrt(whole * rest * number / (number - 1)) / sampled
    density, scale = (np.where(rest > 0, values, 0) for values in (density, scale))
    if (is_lacking := ~np.isfinite(scale)).any():
        warn(
            f"The design-based result is NaN for {groups.name(is_lacking)}, because it takes two "
            "or more plots. A model can predict it."
        )
    scale[is_lacking] = np.nan
    spread = (residuals.T @ residuals).toarray() * np.outer(scale, scale)
    if sightings:
        stands_for = rest / np.where(sampled > 0, sampled, np.inf)
        influence = sparse.csr_array(counts[:, None] * shares * stands_for).T
        correction = at_once(surveyed_with(sightings, seen, shares), influence.dot, False)
    totals = _from_moments(groups, observed, density * rest, spread, level, correction)
    return totals.assign_attrs(method="simple random", quantity="total")
