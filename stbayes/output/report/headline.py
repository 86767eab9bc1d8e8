"""The figures at the top of the page."""

from typing import NamedTuple

import xarray as xr

from stbayes.output.contents import Contents
from stbayes.output.report import change, estimates, wording
from stbayes.output.report.change import Series
from stbayes.output.report.wording import label
from stbayes.output.text import counted_heading, interval
from stbayes.totals.results import FIGURES, SOURCES

_MOST_CARDS = 4


class Card(NamedTuple):
    when: str
    estimate: str
    error: str
    facts: dict[str, str]


def title(totals: xr.Dataset) -> str:
    attrs = totals.attrs
    words = f"{attrs.get('quantity', 'total')} of {attrs.get('response', '')}"
    words += f" per {attrs['per']}" if "per" in attrs else ""
    return f"{'Expected' if attrs.get('target') == 'expected' else 'Estimated'} {words}"


def subject(totals: xr.Dataset, contents: Contents) -> str:
    """The title with its qualifications, which stay on a page that has a title of its own."""
    attrs, words, time = totals.attrs, title(totals), contents.time
    if time is not None and time not in totals.coords:
        count = len(contents.effort.table.index.unique(time))
        if count > 1:
            words += f", over {count} values of '{time}' together"
    if weights := attrs.get("weights"):
        named = "an array" if weights.startswith("array ") else f"'{weights}'"
        words += f", {'weighted' if attrs.get('weighting') == 'scales' else 'selected'} by {named}"
    if SOURCES[0] in totals:
        words += ", allowing for animals that were missed"
    return words


def cards(totals: xr.Dataset, every: list[Series], contents: Contents) -> list[Card]:
    """Each group's last total that rests on a survey, unless there are many groups."""
    if len(every) > _MOST_CARDS:
        return []
    found, made = estimates.density(totals, contents.extent), []
    for series in every:
        one, show = totals.sel(series.latest), wording.like(totals)
        value, se, lower, upper = (one[n].item() for n in FIGURES)
        error = f"{interval(totals)} {wording.span(show, lower, upper)}"
        error += f"; standard error {show(se)}"
        error += f"; CV {wording.percent(se / value)}." if value > 0 else "."
        facts = _effort(one, contents.extent.sizes, series, contents.effort.noun)
        if found and (own := found[0].sel(series.latest))["area"] > 0:
            rate, area = wording.like(found[0]), wording.figures(own["area"])(own["area"].item())
            value_per, *ends = (own[name].item() for name in ("estimate", "lower", "upper"))
            facts["Density"] = (
                f"{rate(value_per)} per {found[1]} ({wording.span(rate, *ends)}), "
                f"over {area} {wording.plural(found[1])}."
            )
        facts |= change.sentences(series, totals) if len(every) == 1 else {}
        labels = wording.labels_of(one).items()
        when = ", ".join(f"{name} {label(each.iloc[0])}" for name, each in labels)
        made.append(Card(when, show(value), error, facts))
    return made


def _effort(one: xr.Dataset, sizes: xr.Dataset, series: Series, noun: str) -> dict[str, str]:
    own = sizes.sel(series.latest) if sizes else one
    if "surveyed" not in own:
        return {}
    if not own["surveyed"]:
        return {"Surveyed": "Nothing here: the estimate is all prediction."}
    every = f" of {own['sites'].item():,.0f}" if "sites" in own else ""
    facts = {"Surveyed": f"{own['surveyed'].item():,.0f}{every} {noun}."}
    heading, observed = counted_heading(one), one["observed"].item()
    if heading == "counted" and ("counted" in own or not sizes):
        facts["Counted"] = f"{wording.counts(observed)(observed)}."
    elif "counted" in own:
        plain = own["counted"].item()
        weighted = f", which the weights make {wording.counts(observed)(observed)}"
        facts["Counted"] = f"{wording.counts(plain)(plain)}{weighted if heading else ''}."
    return facts
