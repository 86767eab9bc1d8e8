"""What is estimated beside a model's totals, from the same survey."""

import contextlib
from collections.abc import Iterator

import pandas as pd
import xarray as xr

import stbayes as stb
from stbayes.cli.questions import Questions
from stbayes.errors import add_warnings, unheard, warn
from stbayes.survey.frame import Frame
from stbayes.totals.times import Times

# The rest, such as `fixed` and `family`, describe the total's own response.
_SHARED = "x y time strata surveyed area crs covariance space_corr time_corr anisotropy solver"
_SHARED += " share_range variance mesh repeats detection accept"


@contextlib.contextmanager
def new_warnings(subject: str, known: list[str]) -> Iterator[list[str]]:
    """Give only the warnings that the model has not, each with its subject."""
    own: list[str] = []
    with unheard() as heard:
        yield own
    own += [f"{subject}: {message}" for message in dict.fromkeys(heard) if message not in known]
    for message in own:
        warn(message)


def with_only(result: xr.Dataset, warnings: list[str]) -> xr.Dataset:
    result.attrs.pop("warning", None)
    add_warnings(result.attrs, warnings)
    return result


def at_surveys(table: pd.DataFrame, frame: Frame, asked: Questions) -> pd.DataFrame:
    """Without the times that had no survey, for which only a model has an answer."""
    period = pd.Series(frame.cells.time_index)
    return table[period.isin(period[frame.surveyed]).to_numpy()] if asked.is_by_time else table


def composition(
    model: "stb.SpaceTimeModel", classes: tuple[str, str], asked: Questions
) -> xr.Dataset:
    settings = {name: model.arguments[name] for name in _SHARED.split()}
    settings["formula"] = "~" + model.arguments["formula"].partition("~")[2]
    table = at_surveys(model.arguments["data"], model.spec.survey.frame, asked)
    with new_warnings("Composition", model.notes) as own:
        ratios = stb.composition(
            table,
            *classes,
            by=asked.by or None,
            weights=asked.weights,
            level=asked.level,
            **settings,
        )
    return with_only(ratios, own)


def trend(totals: xr.Dataset, time: str | None, years: tuple[str, str] | None) -> xr.Dataset:
    with new_warnings("Trend", []) as own:
        rates = stb.trend(totals, *(years or ()), time=time)
    return with_only(rates, own)


def check_span(frame: Frame, asked: Questions) -> None:
    """So that a mistyped year does not cost a fit."""
    labels = frame.table[asked.time].drop_duplicates().sort_values()
    times = Times(xr.DataArray(labels.to_numpy(), name=asked.time))
    try:
        within = times.within(*(asked.trend_years or (None, None)))
    except stb.InputError as error:
        raise stb.InputError(f"In --trend-years, {error}") from error
    if within.sum() < 2:
        span = " within --trend-years" if asked.trend_years else ""
        raise stb.InputError(
            f"A trend needs two or more times{span}, and the totals are of "
            f"{times.words(labels.notna().to_numpy())}."
        )
