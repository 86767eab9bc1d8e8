"""The change since the last survey, and the trend over all the surveys."""

import datetime
import itertools
import math
import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, unheard
from stbayes.output.contents import Contents
from stbayes.output.report import wording
from stbayes.output.report.wording import BLANK, Block, label, percent
from stbayes.output.text import interval
from stbayes.tables.checks import Column
from stbayes.totals.contrasts import difference, ratio
from stbayes.totals.results import OWN_LEVEL, twin
from stbayes.totals.trend import trend

_MOST_SERIES = 24
_OTHER_GROUND = (
    "These totals do not cover the same sites or area at every time (see Effort), so part of any "
    "change or trend comes from that."
)
_OWN_LEVEL = (
    "Changes and trends compare each survey at its own level, which the table of totals shows. The "
    "usual totals borrow from other times, and so would understate a change."
)


class Series(NamedTuple):
    """One group's totals over time, such as a stratum's."""

    labels: dict[Hashable, object]
    latest: dict[Hashable, object]  # what picks out its last total that rests on a survey
    surveys: list[object]  # the times that had one
    change: xr.Dataset | None = None
    relative: xr.Dataset | None = None
    trend: xr.Dataset | None = None
    doubts: tuple[str, ...] = ()
    own_levels: tuple[float, ...] = ()  # the two totals that the change is between


def series_of(
    totals: xr.Dataset, contents: Contents, span: Sequence[object] | None
) -> list[Series]:
    """There are none if there would be too many to read."""
    time = contents.time
    others = [name for name in totals["estimate"].dims if name != time]
    if math.prod(totals.sizes[name] for name in others) > _MOST_SERIES:
        return []
    every = itertools.product(*(totals.indexes[name] for name in others))
    return [_series(totals, dict(zip(others, each, strict=True)), contents, span) for each in every]


def sentences(series: Series, totals: xr.Dataset) -> dict[str, str]:
    found, level = {}, interval(totals)
    if (change := series.change) is not None:
        show = wording.like(change, "+")
        words = f"{show(change['estimate'].item())} ({level} {_ends(show, change)})"
        if (relative := series.relative) is not None:
            words += f", or {_share(relative['estimate'].item())} ({_ends(_share, relative)})"
        if series.own_levels:
            before, after = map(wording.like(totals), series.own_levels)
            words += f", from {before} to {after} with each survey at its own level"
        found[f"Change since {label(series.surveys[-2])}"] = f"{words}. {_reading(change)}."
    if (rate := series.trend) is not None:
        value, step = _rate(rate["estimate"].item()), rate.attrs["step"]
        found[f"Trend, {rate.attrs['period']}"] = (
            f"{value} {step} ({level} {_ends(_rate, rate)}). "
            f"The probability of a decline is {_chance(rate)}."
        )
    return found


def tables(every: list[Series], totals: xr.Dataset) -> list[Block]:
    level, blocks = interval(totals), []
    if changes := [(each, each.change) for each in every if each.change is not None]:
        show = wording.like(totals, "+")
        shares = (each.relative for each, _ in changes)
        columns = {
            "surveys": [_period(each.surveys[-2:]) for each, _ in changes],
            "change": [show(change["estimate"].item()) for _, change in changes],
            level: [_ends(show, change) for _, change in changes],
            "as a share": [BLANK if s is None else _share(s["estimate"].item()) for s in shares],
        }
        labels = pd.DataFrame([each.labels for each, _ in changes])
        blocks.append(Block.of(labels, columns, "The change since the last survey."))
    if rates := [(each, each.trend) for each in every if each.trend is not None]:
        columns = {
            "surveys": [rate.attrs["period"] for _, rate in rates],
            f"trend {rates[0][1].attrs['step']}": [
                _rate(rate["estimate"].item()) for _, rate in rates
            ],
            level: [_ends(_rate, rate) for _, rate in rates],
            "probability of a decline": [_chance(rate) for _, rate in rates],
        }
        labels = pd.DataFrame([each.labels for each, _ in rates])
        blocks.append(Block.of(labels, columns, "The mean rate of change."))
    return blocks


def remarks(every: list[Series], totals: xr.Dataset, contents: Contents) -> list[str]:
    """What a reader of the changes and trends must know."""
    found = [doubt for each in every for doubt in each.doubts]
    has_change = any(each.change is not None for each in every)
    if any(_is_of_other_ground(each, contents) for each in every if each.change is not None):
        found.append(_OTHER_GROUND)
    if has_change and OWN_LEVEL in totals:
        found.append(_OWN_LEVEL)
    return list(dict.fromkeys(found))


def _is_of_other_ground(series: Series, contents: Contents) -> bool:
    """As when sites move between strata from one year to the next."""
    sizes = contents.extent.sizes
    names = [name for name in ("sites", "cells", "area") if name in sizes]
    own = (sizes[name].sel({**series.labels, contents.time: series.surveys}) for name in names)
    return any(each.max() > 1.01 * each.min() for each in own)


def _series(
    totals: xr.Dataset,
    labels: dict[Hashable, object],
    contents: Contents,
    span: Sequence[object] | None,
) -> Series:
    if (time := contents.time) not in totals["estimate"].dims:
        return Series(labels, labels, [])
    own = totals.sel(labels)
    is_surveyed = np.broadcast_to(own.get("surveyed", 1) > 0, own["estimate"].shape)
    if not is_surveyed.any():
        # Other places than the survey's are known best at the times of the surveys.
        is_surveyed = own.indexes[time].isin(contents.surveys)
    surveys = sorted(own.indexes[time][is_surveyed & own["estimate"].notnull().values])
    series = Series(labels, {time: max(surveys or own.indexes[time]), **labels}, surveys)
    # After .sel(drop=True), nothing says which part of the covariance is left.
    twins = {name for n in totals["estimate"].coords for name in (n, twin(n))}
    if len(surveys) < 2 or "covariance" not in totals or {*totals["covariance"].dims} - twins:
        return series
    pair, doubts = (series.latest, {time: surveys[-2], **labels}), []
    change = relative = None
    try:
        with unheard():
            change = difference(totals, *pair)
            # A share of a total that may be zero means nothing.
            if totals["lower"].sel(pair[1]) > 0:
                relative = ratio(totals, *pair)[["estimate", "lower", "upper"]] - 1
    except InputError as error:
        if change is None:
            return series._replace(doubts=(f"There is no change to show. {error}",))
    if OWN_LEVEL in totals:
        ends = tuple(totals[OWN_LEVEL].sel(each).item() for each in pair[::-1])
        series = series._replace(own_levels=ends)
    rate = None
    if (len(surveys) > 2 or span) and (step := _step(time, surveys)):
        try:
            with unheard() as doubts:
                rate = trend(own, *(span or (surveys[0], surveys[-1])), time=time)
            used = [pd.Series(rate[end].values.ravel())[0] for end in ("start", "end")]
            rate.attrs |= {"step": step, "period": _period(used if span else surveys)}
        except InputError as error:
            doubts = [f"There is no trend to show. {error}"]
    is_bounded = relative is not None and np.isfinite(relative["upper"])
    relative = relative if is_bounded else None
    return series._replace(change=change, relative=relative, trend=rate, doubts=tuple(doubts))


def _reading(change: xr.Dataset) -> str:
    if change["lower"] > 0 or change["upper"] < 0:
        return f"The interval shows a {'rise' if change['lower'] > 0 else 'fall'}"
    return "The interval includes no change" if change["se"] >= 0 else "Its error is not known"


def _ends(show: Callable[[float], str], found: xr.Dataset) -> str:
    return wording.span(show, found["lower"].item(), found["upper"].item())


def _share(value: float) -> str:
    return percent(value, int(abs(value) < 0.01), "+")


def _rate(value: float) -> str:
    return percent(value, 1, "+")


def _step(time: Column, surveys: list[Any]) -> str | None:
    """What a rate is for. A yearly rate would mislead for dates within one year."""
    if isinstance(first := surveys[0], datetime.date):
        return "a year" if (surveys[-1] - first).days >= 365 else None
    is_year = re.search("(?i)year|yr", str(time)) or re.match(r"(19|20)\d\d(\.|$)", str(first))
    return "a year" if is_year else f"per unit of {time}"


def _period(times: list[object]) -> str:
    return f"{label(times[0])} to {label(times[-1])}"


def _chance(rate: xr.Dataset) -> str:
    chance = rate["probability_of_decline"].item()
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else percent(chance)
