"""The tables of estimates: the totals, their density, their sources of error, and others beside."""

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.output.contents import Extent
from stbayes.output.report import wording
from stbayes.output.report.wording import Block, labels_of
from stbayes.output.text import NOT_SURVEYED, counted_column, flat, interval
from stbayes.totals.results import FIGURES, OWN_LEVEL, OWN_SE, SOURCES, as_table

_SOURCES = ("the survey", "animals missed", "the detection model")


def main(totals: xr.Dataset) -> Block:
    show, quantity = wording.like(totals), totals.attrs.get("quantity", "total")
    columns = {
        f"{quantity} ± se": wording.with_errors(show, totals),
        "CV": map(wording.percent, cv(totals)),
        interval(totals): wording.spans(show, totals),
    }
    caption = "CV is the standard error (se) as a share of the estimate."
    if "median" in totals:
        columns["median"] = map(show, *flat(totals, "median"))
    if OWN_LEVEL in totals:
        own = totals[[OWN_LEVEL, OWN_SE]].rename({OWN_LEVEL: "estimate", OWN_SE: "se"})
        columns["at its own level ± se"] = wording.with_errors(show, own)
        caption += " A total at its own level takes that level from its own survey alone."
    columns |= counted_column(totals, wording.counts(totals["observed"]))
    if "weighted count" in columns:
        caption += " The weighted count adds up each count times its weight."
    return Block.of(labels_of(totals), columns, caption)


def cv(totals: xr.Dataset) -> np.ndarray:
    """NaN where the estimate is not above zero."""
    estimate, se = flat(totals, "estimate", "se")
    return se / np.where(estimate > 0, estimate, np.nan)


def density(totals: xr.Dataset, extent: Extent) -> tuple[xr.Dataset, str] | None:
    """The totals over their `area`, and its unit."""
    if "area" not in extent.sizes or totals.attrs.get("quantity", "total") != "total":
        return None
    if not (area := extent.sizes["area"].where(extent.sizes["area"] > 0)).notnull().any():
        return None
    unit, factor = extent.unit.for_region(float(area.max()))
    found = (totals[list(FIGURES)] / (factor * area)).assign(area=factor * area)
    return found.assign_attrs(totals.attrs), unit


def of_density(found: xr.Dataset, unit: str, remark: str) -> Block:
    show = wording.like(found)
    columns = {
        f"area ({wording.plural(unit)})": map(wording.figures(found["area"]), *flat(found, "area")),
        f"density ± se (per {unit})": wording.with_errors(show, found),
        interval(found): wording.spans(show, found),
    }
    return Block.of(labels_of(found), columns, f"Density is the total over its area. {remark}")


def sources(totals: xr.Dataset) -> Block | None:
    if not all(name in totals for name in SOURCES):
        return None
    parts = np.array(flat(totals, *SOURCES))
    shares = parts / np.where(parts.sum(axis=0) > 0, parts.sum(axis=0), np.nan)
    columns = {n: map(_share, each) for n, each in zip(_SOURCES, shares, strict=True)}
    caption = (
        "Each source's share of the variance. More surveying reduces the first, and more "
        "sightability trials the last. The second is chance in which animals were seen."
    )
    return Block.of(labels_of(totals), columns, caption)


def alongside(totals: xr.Dataset, other: xr.Dataset) -> Block:
    show, theirs = wording.like(totals), _aligned(other, totals)
    columns = {
        "model ± se": wording.with_errors(show, totals),
        "design-based ± se": wording.with_errors(show, theirs),
        "its CV": map(wording.percent, cv(theirs)),
        f"its {interval(other)}": wording.spans(show, theirs),
    }
    kind = f" ({other.attrs['method']})" if "method" in other.attrs else ""
    caption = f"The design-based estimate{kind} needs no model, but takes the sample to be random."
    if SOURCES[0] in totals and SOURCES[0] not in other:
        caption += " It is of the animals that would be seen, and the model's of those present."
    return Block.of(labels_of(totals), columns, caption)


def unlike(totals: xr.Dataset, other: xr.Dataset) -> list[str]:
    """A warning, if the two sets of totals are not of the same counts."""
    if "observed" not in other or totals.attrs.get("target") == "expected":
        return []
    ours, theirs = totals["observed"], other["observed"].reindex_like(totals["observed"])
    if not (abs(ours - theirs) > 1e-6 * abs(ours)).any():
        return []
    return [
        "The design-based totals rest on other counts or weights than the model's, so the two may "
        "not estimate the same thing. Work both out from the same rows."
    ]


def of_composition(ratios: xr.Dataset) -> Block:
    show = wording.like(ratios)
    columns = {
        "ratio ± se": wording.with_errors(show, ratios),
        "CV": map(wording.percent, cv(ratios)),
        interval(ratios): wording.spans(show, ratios),
    }
    if "surveyed" in ratios:
        made = flat(ratios, "surveyed")[0]
        columns["samples"] = (f"{each:,.0f}" if each else NOT_SURVEYED for each in made)
    return Block.of(labels_of(ratios), columns, rest="in composition.csv")


def for_csv(totals: xr.Dataset, extent: Extent, other: xr.Dataset | None) -> pd.DataFrame:
    """Each column keeps its place, since spreadsheets refer to them so."""
    table = as_table(totals.drop_vars([OWN_LEVEL, OWN_SE], errors="ignore"))
    more: dict[str, object] = {"cv": cv(totals)}
    more |= {name: flat(totals, name)[0] for name in ("surveyed", *SOURCES) if name in totals}
    if found := density(totals, extent):
        names = ("total_area", "density", "density_se", "density_lower", "density_upper")
        more |= dict(zip(names, flat(found[0], "area", *FIGURES), strict=True), area_unit=found[1])
    if other is not None:
        more |= {f"design_{name}": flat(_aligned(other, totals), name)[0] for name in FIGURES}
    more |= {name: flat(totals, name)[0] for name in (OWN_LEVEL, OWN_SE) if name in totals}
    return table.assign(**{name: each for name, each in more.items() if name not in table})


def _share(value: float) -> str:
    return "<1%" if 0 < value < 0.005 else wording.percent(value)


def _aligned(other: xr.Dataset, totals: xr.Dataset) -> xr.Dataset:
    ours = totals["estimate"]
    return other[list(FIGURES)].reindex_like(ours).transpose(*ours.dims)
