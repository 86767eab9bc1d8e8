"""The mean yearly rate of change of totals: the least-squares slope of their logs."""

import json
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtr

from stbayes.errors import Accept, InputError, add_warnings, listening, warn
from stbayes.tables.arithmetic import quiet_arithmetic
from stbayes.totals.grounds import check_same_ground
from stbayes.totals.intervals import NORMAL_FREEDOM, t_value
from stbayes.totals.joint import needs_covariance, with_own_covariance
from stbayes.totals.own_level import compared
from stbayes.totals.results import (
    ERROR,
    FREEDOM,
    GROUND,
    ONLY_ZEROS,
    check_totals,
    critical_value,
    is_of_fit,
    twin,
)
from stbayes.totals.separate import check_level, joined
from stbayes.totals.tails import DELTA_METHOD
from stbayes.totals.times import SURVEY_TIMES, Times, time_dimension

# Yearly surveys are never this close together.
_LEAST_YEARS = 0.5


class _Rate(NamedTuple):
    estimate: float = np.nan
    se: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    probability_of_decline: float = np.nan


class _NoTrend(InputError):
    """One series has none. That is an error only if no other has one."""


@quiet_arithmetic
def trend(
    totals: xr.Dataset,
    start: object = None,
    end: object = None,
    *,
    time: Hashable | None = None,
    own_level: bool = True,
    accept: Accept = None,
) -> xr.Dataset:
    """The mean yearly rate of change, where −0.03 is a fall of 3% a year.

    It is exp(b) − 1, where b is the least-squares slope of the log of the totals on time. Its error
    comes from the totals' draws or their joint covariance, so it is the doubt about what happened
    in these years, and says nothing of what will follow.

    Args:
        totals: The result of `total`, `mean`, `design_total`, `composition` or `compare_totals`.
            Dimensions other than time stay in the result. Separate surveys, from `fit_surveys` or
            `xr.concat`, are taken as independent.
        start, end: The first and last time to use. The defaults are the first and the last
            survey, which leaves forecasts out. Among dates, 2020 stands for that whole year.
        time: The dimension that is time, if its name and its labels do not show that. Numbers are
            taken as years.
        own_level, accept: As in `difference`.

    Returns:
        `estimate`, `se`, `lower`, `upper` and `probability_of_decline`, with the `start` and `end`
        of the times that were used.
    """
    check_level(totals)
    check_totals("totals", totals)
    if "covariance" not in totals:
        raise InputError(
            "A trend needs the covariance between the totals, which these lack. "
            + needs_covariance(totals)
        )
    if (time := time_dimension(totals, time)) not in totals.coords:
        raise InputError(
            f"'{time}' has no labels, and a trend needs the time of each total. Give them with "
            f"totals.assign_coords({time}=[2019, 2022, ...])."
        )
    times = Times(totals[time])
    others = [name for name in totals["estimate"].dims if name != times.name]
    shape = [totals.sizes[name] for name in others]
    rates, spans, failures = [], [], []
    with listening() as heard:
        totals = with_own_covariance(joined(totals, [times.name]))
        totals = compared(totals, [times.name] if own_level else [])
        is_flown = _flown(totals, times)
        for place in np.ndindex(*shape):
            series = _series(totals, dict(zip(others, place, strict=True)), times.name)
            whose = "".join(f" in {name} '{series[name].values}'" for name in others)
            # Each series ends with its own surveys, if it has enough of them.
            own, used = _flown(series, times), is_flown
            try:
                used = _span(own if own.sum() > 1 else is_flown, times, start, end, whose)
                used = _usable(series, times, used, whose)
                if GROUND in series:
                    marks = [
                        series[[GROUND]].isel({times.name: i}, drop=True)
                        for i in np.flatnonzero(used)
                    ]
                    check_same_ground(marks, [times.name], accept, _NoTrend)
                rates.append(_rate(series, times, used, whose))
            except _NoTrend as failure:
                rates.append(_Rate())
                failures.append(str(failure))
            spans.append(np.flatnonzero(used)[np.argsort(times.years[used])])
        if len(failures) == len(rates):
            raise InputError(failures[0])
        for message in failures:
            warn(f"{message} That trend is NaN.")
    columns = dict(zip(_Rate._fields, np.transpose(rates), strict=True))
    columns["start"], columns["end"] = times.labels[np.transpose([s[[0, -1]] for s in spans])]
    result = xr.Dataset(
        {name: (others, values.reshape(shape)) for name, values in columns.items()},
        totals["estimate"].isel({times.name: 0}, drop=True).coords,
        {**totals.attrs, "quantity": "trend"},
    )
    add_warnings(result.attrs, heard)
    return result


def _flown(totals: xr.Dataset, times: Times) -> np.ndarray:
    """The times that have a survey, or that lie between two."""
    if "surveyed" in totals and (flown := totals["surveyed"] > 0).any():
        return flown.any([name for name in flown.dims if name != times.name]).values
    # A frame of other sites than the survey's has no surveyed row at any time.
    name, first, last = json.loads(totals.attrs.get(SURVEY_TIMES, "[null, null, null]"))
    return times.within(first, last) if name == times.name else times.within(None, None)


def _span(is_flown: np.ndarray, times: Times, start: object, end: object, whose: str) -> np.ndarray:
    span = times.within(start, end)
    is_early = times.years < times.years[is_flown].min(initial=np.inf)
    is_late = times.years > times.years[is_flown].max(initial=-np.inf)
    span &= ~(is_early & (start is None)) & ~(is_late & (end is None))
    if len(np.unique(times.years[span])) < 2:
        found = f"only {times.words(span)}" if span.any() else "none"
        surveys = times.words(is_flown) if is_flown.any() else "other times"
        raise _NoTrend(
            f"A trend needs two or more times, and the span has {found}{whose}. The surveys are of "
            f"{surveys}. Widen start= and end=, or add another survey."
        )
    if times.are_dates and (length := np.ptp(times.years[span])) < _LEAST_YEARS:
        warn(
            f"These dates span only {length:.2g} of a year, so a yearly rate carries their change "
            "far beyond them. For the change itself, use stb.ratio."
        )
    if (beyond := span & (is_early | is_late)).any():
        warn(
            f"The trend takes in {times.words(beyond)}{whose}, beyond the surveys. There it "
            "follows what the model assumes, which is a return to the mean unless the formula has "
            "the time."
        )
    return span


def _series(totals: xr.Dataset, place: dict[Hashable, int], time: Hashable) -> xr.Dataset:
    """One total for each time, with each other label meeting itself in the covariance."""
    series = totals.isel(place)
    # Selecting from a dimension leaves its twin whole.
    twins = {twin(n): series[n].values for n in series.coords if twin(n) in series.dims}
    twins[twin(time)] = series.indexes[time]  # `.values` would lose a time zone
    return series.sel(twins).transpose(..., time, twin(time))


def _usable(series: xr.Dataset, times: Times, span: np.ndarray, whose: str) -> np.ndarray:
    estimate, se = series["estimate"].values, series["se"].values
    used = span & np.isfinite(estimate) & np.isfinite(se)
    lacking = f"The total or its standard error is NaN for {times.words(span & ~used)}{whose}"
    if used.sum() < 2:
        raise _NoTrend(f"{lacking}, which leaves fewer than the two times that a trend needs.")
    if (is_low := used & (estimate <= 0)).any():
        raise _NoTrend(
            f"The total is zero or less for {times.words(is_low)}{whose}, so it has no rate of "
            "change. Leave that out with start= or end=, or use stb.difference."
        )
    if ONLY_ZEROS in series and (is_empty := used & (series[ONLY_ZEROS].values > 0)).any():
        raise _NoTrend(
            f"Every count is zero for {times.words(is_empty)}{whose}, so that total has no "
            "logarithm, and would set any rate of change. Leave it out with start=, end= or "
            f"totals.drop_sel({times.name}=...), or use stb.difference."
        )
    if (span & ~used).any():
        warn(f"{lacking}, so the trend is that of the other times.")
    return used


def _rate(series: xr.Dataset, times: Times, used: np.ndarray, whose: str) -> _Rate:
    centred = times.years[used] - times.years[used].mean()
    # These add up to zero, so an error that multiplies every total cancels.
    contrast = centred / (centred @ centred)
    is_vague = critical_value(series.attrs["level"]) * series["se"] >= series["estimate"]
    is_vague = used & is_vague.values
    chosen = series.isel({times.name: used, twin(times.name): used})
    rate = _from_moments(chosen, contrast)
    if "draws" in series:
        draws = series["draws"].values.reshape(-1, len(used))
        is_vague = used & ~(draws > 0).all(axis=0)
        if not is_vague.any():
            drawn = _from_draws(np.log(draws[:, used]) @ contrast, series.attrs["level"])
            is_linearised = series.attrs.get("se") == DELTA_METHOD
            kept = (
                ("estimate", "se") if is_linearised else ("estimate",) if is_of_fit(series) else ()
            )
            return drawn._replace(**{name: getattr(rate, name) for name in kept})
    if is_vague.any():
        warn(
            f"The total for {times.words(is_vague)}{whose} may be near zero, where its log has no "
            "bound. The trend's error is taken to first order from the covariance, and is rough."
        )
    return rate


def _from_draws(slopes: np.ndarray, level: float) -> _Rate:
    rates = np.expm1(slopes)
    lower, upper = np.quantile(rates, [(1 - level) / 2, (1 + level) / 2])
    return _Rate(rates.mean(), rates.std(ddof=1), lower, upper, float(np.mean(slopes < 0)))


def _from_moments(series: xr.Dataset, contrast: np.ndarray) -> _Rate:
    """The delta method, with the interval on the scale of the slope."""
    estimate = series["estimate"].values
    slope, gradient = contrast @ np.log(estimate), contrast / estimate
    se, spread = (
        np.sqrt(max(gradient @ series[name].values @ gradient, 0))
        for name in ("covariance", ERROR if ERROR in series else "covariance")
    )
    freedom = float(series[FREEDOM].min()) if FREEDOM in series else NORMAL_FREEDOM
    margin = t_value(freedom, series.attrs["level"]) * spread
    decline = stdtr(freedom, -slope / spread) if spread else float(slope < 0)
    lower, upper = np.expm1([slope - margin, slope + margin])
    return _Rate(np.expm1(slope), np.exp(slope) * se, lower, upper, decline)
