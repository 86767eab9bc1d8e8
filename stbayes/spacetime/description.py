"""A space-time result in words and labelled data, for `output` to lay out."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stbayes.errors import listing, unheard
from stbayes.formulas.formula import Formula
from stbayes.output.contents import BAKKA, DUMELLE, HIGHAM, LINDGREN, Methods, on_detection, some
from stbayes.output.report.privacy import only
from stbayes.output.report.provenance import Code, call
from stbayes.output.tables import coefficient_table, detection_line, draws_table, freedom_table
from stbayes.output.text import Text, align, significant, with_notes
from stbayes.output.units import Unit
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.estimation.plausible import is_uncertain
from stbayes.spacetime.questions import column_in
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.survey.detection import covariates_of
from stbayes.survey.frame import Frame
from stbayes.tables.checks import Column, has_geometry
from stbayes.tables.names import as_asked
from stbayes.totals.results import as_table

VARIOGRAM = "How unlike two counts are, by their distance: the data (points) and the model (lines)."
RESIDUALS = "Residuals. If the model holds, they follow the dashed lines without pattern."
_PREDICTED = ("estimate", "se", "lower", "upper", "median")


def summarise_fit(
    spec: Specification,
    how: str,
    found: Sequence[xr.Dataset],
    freedoms: Mapping[Label, Mapping[str, float]],
    notes: list[str],
) -> Text:
    """`found` holds the coefficients, the parameters and their standard errors."""
    sections = [f"{_title(spec)}\n{how}"]
    for label, stratum in spec.strata.items():
        coefficients, params, errors = (spec.part(label, each) for each in found)
        tests = coefficient_table(coefficients.sel(term=stratum.design.terms))
        estimates = [["parameter", "estimate", "se"]]
        for name in stratum.structure.parameters:
            error = "fixed" if name in stratum.fixed else significant(float(errors[name]))
            estimates.append([name, significant(float(params[name])), error])
        for term in stratum.structure.terms:
            values, of_errors = term.derived(params), term.derived(errors)  # type: ignore[arg-type]
            estimates += [[n, significant(x), significant(of_errors[n])] for n, x in values.items()]
        sections += [_describe(spec, label, stratum), tests, align(estimates)]
        sections += [*_deviation_table(stratum, params), *freedom_table(freedoms[label])]
    return with_notes(sections, notes)


def _deviation_table(stratum: Stratum, params: xr.Dataset) -> list[str]:
    """As lme4 prints its random effects."""
    values = {name: float(params[name]) for name in stratum.structure.parameters}
    rows = [
        [name, significant(sd), *("" if np.isnan(each) else f"{each:.3f}" for each in correlations)]
        for term in stratum.structure.terms
        for name, (sd, *correlations) in term.deviations(values).items()
    ]
    if not rows:
        return []
    width = max(map(len, rows))
    rows.insert(0, ["random effect", "sd", "correlation"][:width])
    return [align([row + [""] * (width - len(row)) for row in rows])]


def posterior_sections(
    spec: Specification,
    how: str,
    draws: xr.Dataset,
    statistics: Mapping[Label, Mapping[str, np.ndarray]],
) -> list[str]:
    sections = [f"{_title(spec)}\n{how}"]
    for label, stratum in spec.strata.items():
        description = _describe(spec, label, stratum)
        if fixed := listing(f"{name} = {value:.5g}" for name, value in stratum.fixed.items()):
            description += f"\nFixed: {fixed}."
        if statistics[label]:
            description += f"\nDivergences: {statistics[label]['diverging'].sum()}."
        table = draws_table(spec.part(label, draws), stratum.design.terms, stratum.free)
        sections += [description, table]
    return sections


def methods(
    spec: Specification, totals: xr.Dataset, estimation: str, optima: Mapping[Label, Optimum]
) -> Methods:
    """A posterior has no `optima`."""
    frame, family = spec.survey.frame, spec.family
    given = (s.variance for s in spec.strata.values() if not s.own_spreads)
    variance = next((each.text.strip("~ ") for each in given if each), "")
    structure = next(each for each in spec.strata.values() if not each.is_empty).structure
    errors = ", and ".join(filter(None, (term.methods for term in structure.terms)))
    kind = (
        "linear"
        if family.is_linear
        else f"{family.name.replace('_', ' ')}, {family.link_name}-link"
    )
    if variance:
        errors += f", with the log standard deviation linear in {variance}"
    if spec.area is not None:
        errors += f", for each unit of {spec.area}"
    if spec.strata_column is not None:
        errors += f", separately for each {spec.strata_column}"
    model = (
        f"The model's table has {len(frame.table):,} rows, of which {frame.surveyed.sum():,} were "
        f"surveyed. We fitted the {kind} mixed model {spec.formulas}, with {errors}."
    )
    for label, stratum in spec.strata.items():
        if stratum.own_spreads:
            model += " " + spec.in_stratum(label, str(stratum.own_spreads))
    how, ends = "finite-population block kriging", "normal"
    if "median" in totals:
        how, ends = "the mean of predictive draws", "equal-tailed"
    ends, known = totals.attrs.get("interval", ends), ""
    if optima:
        known = ", and take the covariance parameters as known"
        if any(map(is_uncertain, optima.values())) and (ends != "normal" or "median" in totals):
            known = ", and allow for the uncertainty of the covariance parameters"
    if ends == "calibrated":
        known += (
            ". They use Student's t for the residuals' kurtosis and, for a response that is not "
            "negative, the log scale of the unsurveyed part"
        )
    what = f"what was counted plus a prediction of the rest by {how} (Higham et al. 2023)"
    if totals.attrs.get("target") == "expected":
        what = f"the sum of the cells' expected values given the fields, predicted by {how}"
    if totals.attrs.get("weighting") == "scales":
        what += ", with each row multiplied by its weight"
    if totals.attrs.get("quantity") == "mean":
        what += f", and a mean divides that by the {'area' if 'per' in totals.attrs else 'rows'}"
    paragraph = (
        f"{model} {estimation} Each total is {what}. "
        f"Intervals are {ends} at {100 * totals.attrs['level']:g}%"
        f"{known}. {on_detection(spec.detection)}"
    )
    cited = [DUMELLE, HIGHAM, LINDGREN] if spec.mesh else [DUMELLE, HIGHAM]
    return Methods(paragraph, [BAKKA, *cited] if spec.mesh and spec.mesh.barrier.any() else cited)


def ask(spec: Specification, totals: xr.Dataset) -> str:
    """The call that gives these totals. A frame and an array of weights are the user's to give."""
    attrs, by = totals.attrs, list(totals["estimate"].dims)
    by += [name for name in totals["estimate"].coords if name not in by]
    return call(
        attrs.get("quantity", "total"),
        by=None if by == spec.grouping(None) else by,
        weights=(column_in(attrs) or Code("my_weights")) if "weights" in attrs else None,
        frame=Code("my_frame") if "frame" in attrs else None,
        level=attrs["level"],
        per_area="per" in attrs or None,
        interval=attrs.get("interval") or ("normal" if "median" not in totals else None),
        target=attrs.get("target"),
    )


def site_table(frame: Frame, predictions: xr.Dataset) -> pd.DataFrame:
    """The user's own columns, so that each site can be recognised, and then the predictions."""
    table, predicted = frame.table, as_table(predictions).drop(columns="row")
    table = table.loc[:, [str(kind) != "geometry" for kind in table.dtypes]].reset_index(drop=True)
    table = table.rename(columns={name: f"{name}_given" for name in _PREDICTED})
    return pd.concat([table, predicted], axis=1)


def cut_down(sites: pd.DataFrame, used: Sequence[Column]) -> pd.DataFrame:
    """`site_table` with only these of the user's columns, and the sites' labels."""
    return only(sites, [*used, *(f"{name}_given" for name in used), *_PREDICTED])


def columns_used(
    spec: Specification, arguments: Mapping[str, Any], totals: xr.Dataset | None
) -> list[Column]:
    """Those without which the model could not be built again, and asked for any totals."""
    names = [*spec.formula.response_columns, spec.flag, *_predictors(spec, arguments)]
    names += [arguments[name] for name in ("x", "y", "time")]
    attrs, by = ({}, []) if totals is None else (totals.attrs, totals["estimate"].coords)
    # Beside columns of coordinates, a layer's geometry serves only to place a frame.
    if has_geometry(spec.given) and (arguments["x"] is None or "frame" in attrs):
        names.append(spec.given.active_geometry_name)
    return [*names, *by, column_in(attrs)]


def evidence(spec: Specification, arguments: Mapping[str, Any]) -> list[object]:
    """Two models that agree in these, and in their estimates, give the same totals."""
    frame, mesh = spec.survey.frame, spec.mesh
    table = as_asked(frame.table, names := _predictors(spec, arguments))
    values = table[[name for name in names if name in table.columns]]
    strata = [
        [each.matrix, each.offset, each.fixed, tuple(each.structure.parameters)]
        for each in spec.strata.values()
    ]
    named = ("family", "covariance", "space_corr", "time_corr", "repeats", "trials")
    settings = [callable(arguments[name]) or arguments[name] for name in named]
    missed = spec.sightings and [spec.sightings.odds, spec.sightings.loadings, str(spec.detection)]
    where = [frame.cells.points, mesh and mesh.vertices, spec.areas(frame.table, True)]
    return [frame.counts, values, where, strata, settings, missed]


def _predictors(spec: Specification, arguments: Mapping[str, Any]) -> list[Column]:
    formula, spread = spec.formula, arguments["variance"]
    names: list[Column] = [n for n in formula.columns if n not in formula.response_columns]
    if isinstance(spread, str) and spread.strip().startswith("~"):
        with unheard():
            response = formula.text.partition("~")[0]
            names += Formula(response + spread.strip(), spec.survey.frame.table).covariates
    others = [
        arguments["area"],
        spec.strata_column,
        *covariates_of(spec.detection),
        *spec.structure.columns,
    ]
    names += [name for name in others if name is not None and not isinstance(name, bool)]
    return [*names, spec.trials] if isinstance(spec.trials, str) else names


def placed(
    values: xr.DataArray, spec: Specification, frame: Frame, rows: np.ndarray, unit: Unit
) -> xr.DataArray:
    """Values over these rows of one time, with what a map needs."""
    survey, when = spec.survey, ""
    if survey.time is not None:
        when = f"{survey.time} {frame.table[survey.time].iloc[rows[:1]].astype(str).item()}"
    (x, y), surveyed = (
        survey.sites_of(frame)[frame.cells.site_index[rows]].T,
        spec.surveys_in(frame)[rows] > 0,
    )
    values = values.assign_coords(x=("row", x), y=("row", y), surveyed=("row", surveyed))
    axes = ("km east", "km north") if survey.x == "km_east" else map(unit.axis, survey.axis_names)
    return values.assign_attrs(response=spec.formula.response, axes=tuple(axes), when=when)


def along(spec: Specification) -> pd.Series:
    """Each surveyed row's time or, failing that, its x."""
    survey = spec.survey
    if survey.time is None:
        return pd.Series(survey.positions[survey.frame.surveyed, 0], name=survey.axis_names[0])
    times = survey.frame.table[survey.time][survey.frame.surveyed]
    return pd.to_datetime(times) if survey.has_dates else times


def covariance(
    spec: Specification, label: Label, optimum: Optimum, lags: ArrayLike | None
) -> xr.DataArray:
    """A stratum's fitted covariance over `lag` and `distance`."""
    stratum, survey = optimum.stratum, spec.survey
    stratum.require_covariance("this plot")
    distance = np.linspace(0, stratum.scales.space.extent / 2, 200)
    step = stratum.scales.time.spacing
    every = step * np.arange(min(round(np.ptp(stratum.cells.times) / step), 10**4) + 1)
    chosen = every[some(len(every))] if lags is None else np.ravel(lags).astype(float)
    form = stratum.stationary(optimum.params)
    curves = form.at(distance, abs(chosen)[:, None])
    names = {"x": survey.x, "y": survey.y, "time": survey.time, "modelled": spec.modelled}
    names["title"] = "" if label is None else f"{spec.strata_column or ''} {label}".strip()
    names["anisotropy"] = form.space.anisotropy is not None
    return xr.DataArray(curves, {"lag": chosen, "distance": distance}, attrs=names)


def _title(spec: Specification) -> str:
    per_area = "" if spec.area is None else f", per unit of '{spec.area}'"
    family = (
        "" if spec.family.is_linear else f", {spec.family.name} with a {spec.family.link_name} link"
    )
    detection = "" if spec.detection is None else f"\n{detection_line(spec.detection)}"
    return f"Model: {spec.formulas}{per_area}{family}{detection}"


def _describe(spec: Specification, label: Label, stratum: Stratum) -> str:
    structure, (sites, times) = stratum.structure, stratum.cells.shape
    when = "" if spec.survey.time is None else f" and {times:,} time{'s' if times > 1 else ''}"
    spread = f", with variance {stratum.variance.text}" if stratum.variance else ""
    size, (main, *others) = (
        f"{len(stratum.rows):,} observations at {sites:,} sites{when}.",
        structure.terms,
    )
    how = f"Covariance: {main.summary}{spread}. Solver: {stratum.solver.name}."
    how += "".join(f"\nAlso the {term.summary}." for term in others if term.summary)
    if stratum.own_spreads:
        how += "\n" + textwrap.fill(f'{stratum.own_spreads} variance="~ 1" gives one for all.', 88)
    return spec.in_stratum(label, f"{size}\n{how}")
