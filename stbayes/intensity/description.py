"""An intensity result in words and labelled data, for `output` to lay out."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from stbayes.errors import listing
from stbayes.families.quasi import OVERDISPERSION
from stbayes.intensity.checks.residuals import MODEL
from stbayes.intensity.setup.knots import SCALES
from stbayes.intensity.setup.specification import Specification
from stbayes.output.contents import VER_HOEF, Methods, on_detection
from stbayes.output.report.provenance import Code, call
from stbayes.output.tables import coefficient_table, detection_line
from stbayes.output.text import align, significant
from stbayes.runtime import Params
from stbayes.survey.detection import covariates_of
from stbayes.tables.checks import Column, has_geometry
from stbayes.totals.results import as_table


def sections(spec: Specification, how: str, tables: list[str], omega: xr.Dataset) -> list[str]:
    """Of a summary."""
    facts = spec.survey.facts
    knots = listing(f"{len(points)} {scale}" for scale, points in spec.knots.items()) or "no"
    covered = 1 - facts["unsampled_area"] / facts["region_area"]
    flown = f" in {spec.flights.size} flights" if spec.flights.size > 1 else ""
    survey = (
        f"{facts['plots']:,} plots{flown} cover {covered:.1%} of the region. "
        f"{spec.occupied:,} of them hold something, and {facts['counted']:,.0f} were counted "
        "in all."
    )
    factors = listing(f"{name} {float(v):.3g}" for name, v in omega.items())
    title = f"Model: {spec.formula.text}, {spec.family.name}, with {knots} knots"
    detection = [] if spec.detection is None else [detection_line(spec.detection)]
    title = "\n".join([title, *detection, how])
    return [title, survey, *tables, f"Overdispersion: {factors}."]


def estimates(spec: Specification, coefficients: xr.Dataset, params: xr.Dataset) -> list[str]:
    held = [*spec.fixed, *([] if spec.overdispersion is None else [OVERDISPERSION])]
    rows = [
        [str(n), significant(float(v)), "fixed" if n in held else ""] for n, v in params.items()
    ]
    tables = [coefficient_table(coefficients)]
    if rows:
        tables.append(align([["parameter", "estimate", ""], *rows]))
    return tables


def weights(
    spec: Specification,
    params: Params,
    sites: Mapping[str, Any],
    label: Callable[..., xr.DataArray],
) -> xr.Dataset:
    """`label` takes values and the coordinates of their last axes."""
    found = xr.Dataset()
    for term in spec.bases:
        coords: dict[Any, Any] = (
            {spec.flights.column: spec.flights.labels} if term.groups > 1 else {}
        )
        coords[f"{term.scale}_knot"] = np.arange(term.width)
        values = np.asarray(term.weights(params, sites[term.site]))
        values = values.reshape(*values.shape[:-1], *map(len, coords.values()))
        found[f"{term.name}_weights"] = label(values, coords)
    return found


def surface_table(spec: Specification, surface: xr.Dataset) -> pd.DataFrame:
    table = as_table(surface).dropna(subset="estimate")
    table[["x", "y"]] = spec.survey.plane.restore(table[["x", "y"]].to_numpy())
    return table[[*surface["estimate"].dims[:-2], "x", "y", "estimate", "se", "lower", "upper"]]


def columns_used(spec: Specification, arguments: Mapping[str, Any]) -> dict[str, list[Column]]:
    """For each table, those without which the model could not be built again."""
    sizes = [arguments.get(name) for name in ("width", "height", "radius", "area")]
    of_plots = [*spec.formula.columns, *covariates_of(spec.detection)]
    of_plots += [name for name in sizes if isinstance(name, str)]
    wanted = {"plots": of_plots, "boundary": [], "covariates": spec.formula.columns}
    used: dict[str, list[Column]] = {}
    for name, columns in wanted.items():
        if isinstance(table := arguments[name], pd.DataFrame):
            place = [table.active_geometry_name] if has_geometry(table) else spec.survey.columns
            used[name] = [*columns, *place, spec.flights.column]
    return used


def evidence(spec: Specification, arguments: Mapping[str, Any]) -> list[object]:
    """Two models that agree in these, and in their estimates, give the same totals."""
    survey, source = spec.survey, arguments["covariates"]
    outline = shapely.get_coordinates(survey.region)
    plots = [survey.counts, survey.centres, spec.efforts, survey.credit, spec.matrix]
    values = source.filter(spec.formula.covariates) if isinstance(source, pd.DataFrame) else None
    values = source if isinstance(source, dict) else values
    settings = [spec.family.name, spec.knots, spec.fixed, spec.resolution, str(spec.detection)]
    return [plots, outline, values, settings]


def methods(spec: Specification, totals: xr.Dataset, estimation: str) -> Methods:
    coarse, fine = (len(spec.knots.get(scale, ())) for scale in SCALES)
    model = (
        f"We modelled the counts in {len(spec.survey.counts):,} plots ({spec.formula.text}, "
        f"{spec.family.name.replace('_', ' ')}) as arising from an inhomogeneous point process, "
        f"whose log intensity has {coarse} coarse and {fine} fine Gaussian basis functions (Ver "
        "Hoef and Jansen 2015)."
    )
    if spec.flights.size > 1:
        own = "level" if spec.published else "level and its own departure from it"
        model += f" The {spec.flights.size} flights share that surface, and each has its own {own}."
    if not spec.published:
        model += (
            " The likelihood is a quasi-likelihood, and the surface is carried from the plots to "
            "other places by inverse distances."
        )
    estimator, omega = totals.attrs.get("overdispersion", "none"), totals.attrs.get("omega")
    widened = "was not adjusted for overdispersion"
    if estimator == MODEL:
        widened = f"allows for an overdispersion of {omega:.3g} and for the residuals' correlation"
    elif estimator != "none":
        widened = f"was multiplied by the {estimator} overdispersion estimate, {omega:.3g}"
    ends = "equal-tailed" if "median" in totals else "on the log scale"
    paragraph = (
        f"{model} {estimation} The total is what was counted plus the intensity's integral over "
        f"the unsampled area. Its variance {widened}, and the {100 * totals.attrs['level']:g}% "
        f"interval is {ends}. {on_detection(spec.detection)}"
    )
    return Methods(paragraph, [VER_HOEF])


def ask(spec: Specification, totals: xr.Dataset) -> str:
    """The call that gives these totals. Regions are the user's to give."""
    attrs, by = totals.attrs, [n for n in totals["estimate"].coords if n != spec.flights.column]
    return call(
        attrs.get("quantity", "total"),
        regions=Code("my_regions") if "regions" in attrs else None,
        overdispersion=attrs.get("overdispersion"),
        trim=attrs.get("trim"),
        level=attrs["level"],
        by=attrs.get("by") and by,
    )
