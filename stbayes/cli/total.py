"""`stbayes total`."""

from dataclasses import fields
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import stbayes as stb
from stbayes.cli import common, inputs, options, points, questions
from stbayes.cli import detection as sighting
from stbayes.cli.help import MODEL, under
from stbayes.errors import accepted, check_choice, listening


def total(
    context: Context,
    file: Annotated[
        Path, Argument(help="A row for each site and time; with --sites, for those surveyed.")
    ],
    formula: Annotated[str, Option(help='Such as "count ~ stratum". A blank count is unsurveyed.')],
    x: Annotated[str | None, Option("--x", help="The eastings or longitudes.")] = None,
    y: Annotated[str | None, Option("--y", help="The northings or latitudes.")] = None,
    time: Annotated[str | None, Option(help="The time column. Omit it for one survey.")] = None,
    sites: Annotated[
        Path | None, Option(metavar="FILE", help="Every site of the region, as a table or a layer.")
    ] = None,
    site: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="What names a site in both. Repeatable.")
    ] = None,
    method: Annotated[
        str | None, under(MODEL, "reml (for counts ml), map, wls, nuts or laplace.")
    ] = None,
    family: Annotated[
        str,
        under(
            MODEL,
            "gaussian, poisson, negative_binomial, tweedie, delta_gamma, "
            "delta_gamma_poisson_link, binomial and others.",
        ),
    ] = "gaussian",
    positive: Annotated[
        str | None, under(MODEL, 'The second part of a delta family, as in "~ 1".')
    ] = None,
    covariance: Annotated[
        str, under(MODEL, "product_sum, sum, separable, two_field or independent.")
    ] = "product_sum",
    space_corr: Annotated[
        str, under(MODEL, "exponential, spherical, gaussian, matern and others.")
    ] = "exponential",
    time_corr: Annotated[
        str, under(MODEL, "The same choices, or ar1, independent, random_walk or tent.")
    ] = "exponential",
    anisotropy: Annotated[
        bool, under(MODEL, "Let range vary by direction.", "--anisotropy")
    ] = False,
    share_range: Annotated[
        bool,
        under(MODEL, "One range for both fields, or not.", "--share-range/--no-share-range"),
    ] = True,
    area: Annotated[str | None, Option(help="The column of site areas.")] = None,
    strata: Annotated[str | None, under(MODEL, "Fit this column's levels separately.")] = None,
    variance: Annotated[str | None, under(MODEL, 'Let the spread vary, as in "~ stratum".')] = None,
    surveyed: Annotated[
        str | None, Option(help="A column of 1/0 or yes/no. Where it is off, no count is used.")
    ] = None,
    fixed: common.Fixed = None,
    solver: Annotated[str, under(MODEL, "auto, dense, grid or filter.")] = "auto",
    by: questions.By = None,
    weights: questions.Weights = None,
    level: common.Level = 0.90,
    interval: questions.Interval = None,
    forecast: questions.Forecast = None,
    accept: common.Accept = None,
    compare: common.Compare = False,
    compare_strata: questions.CompareStrata = None,
    trend: questions.Trend = False,
    trend_years: questions.TrendYears = None,
    composition: questions.Composition = None,
    detection: sighting.Probability = None,
    detection_se: sighting.Se = None,
    detection_trials: sighting.Trials = None,
    detection_formula: sighting.Formula = None,
    group_size: sighting.GroupSize = None,
    draws: Annotated[
        int | None,
        under(MODEL, "1000 for each of two chains with nuts or laplace; 4000 for a log-link fit."),
    ] = None,
    seed: Annotated[int, under(MODEL, "For anything that is drawn at random.")] = 0,
    encoding: inputs.Encoding = None,
    decimal: inputs.Decimal = None,
    day_first: inputs.DayFirst = None,
    sheet: inputs.Sheet = None,
    merge_spellings: inputs.Merge = False,
    missing: inputs.Missing = None,
    wide: inputs.Wide = False,
    crs: inputs.Crs = None,
    out: common.Out = None,
    title: common.Title = None,
    summary: common.Summary = False,
    json: common.Json = False,
    trials: Annotated[str | None, under(MODEL, "For the binomial: a column or a number.")] = None,
    repeats: Annotated[
        str | None, Option(help="Rows at one place and time are visits, or units.")
    ] = None,
    mesh: points.Mesh = False,
    mesh_cutoff: points.Cutoff = None,
    mesh_vertices: points.Vertices = None,
    mesh_margin: points.Margin = None,
    mesh_files: points.Files = None,
    barrier: points.Barrier = None,
    frame: points.Frame = None,
    boundary: points.Boundary = None,
    cell: points.Cell = None,
    target: points.Target = "realised",
) -> None:
    """Estimate each time's total, with its standard error and interval."""
    if wide and time is None:
        time = "year"
    given = dict(locals())
    paths = [file, sites, detection_trials, frame, boundary, barrier, *(mesh_files or ())]
    output = common.Output(out, title, summary, json, context.obj, paths)
    asked = questions.Questions(
        **{each.name: given[each.name] for each in fields(questions.Questions)}
    )
    region = points.Region(**{each.name: given[each.name] for each in fields(points.Region)})
    check_choice("--method", method or "reml", ["reml", "ml", "map", "wls", "nuts", "laplace"])
    if bool(sites) != bool(site):
        raise stb.InputError(
            "--sites FILE and --site COLUMN go together: the list of the region's sites, and the "
            "column that names a site both there and in the counts."
        )
    given["fixed"] = common.fixed_values(fixed)
    accepted(accept)
    options.refuse_idle(context, options.idle_in_reading(file))
    asked.check(region.has_cells)
    region.check()
    output.check(composition is not None)

    from stbayes.cli.analysis import Analysis
    from stbayes.cli.answers import check_converged
    from stbayes.families.registry import FAMILIES
    from stbayes.spacetime.setup.options import idle_in_fit, idle_in_model
    from stbayes.totals.results import critical_value

    critical_value(level)
    check_choice("family", family, FAMILIES)
    options.refuse_idle(context, idle_in_model(covariance, time, FAMILIES[family].is_latent))
    if method not in common.SAMPLERS:
        options.refuse_idle(context, idle_in_fit(FAMILIES[family]))
    settings = stb.SpaceTimeModel.arguments_among(given)
    if not options.was_typed(context, "space_corr"):
        del settings["space_corr"]  # The model's own default gives way to a mesh.
    reader = inputs.Reader(
        encoding, decimal, day_first, merge_spellings, missing, site or (), len(output.files) == 1
    )
    with listening() as heard:
        settings["detection"] = sighting.detection_of(
            detection, detection_se, detection_trials, detection_formula, group_size, reader
        )
        if wide:
            counts = reader.wide(file, sheet, formula, time)
        else:
            counts = (reader.named if sites else reader.plain)(file, sheet)
        listed = reader.named(sites) if sites else None
    analysis = Analysis(counts, listed, site or [], settings, asked, region, reader)
    analysis.model.notes += heard
    result, answers = analysis.run(method, draws, seed)
    output.show(
        result, answers, analysis.remarks, frame=analysis.cells, trend_years=trend_years, keep=site
    )
    check_converged(result)
