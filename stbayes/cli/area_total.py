"""`stbayes area-total`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import stbayes as stb
from stbayes.cli import common, inputs, options, questions
from stbayes.cli import detection as sighting
from stbayes.cli.help import MODEL, TOTALS, under
from stbayes.errors import InputError, accepted, check_choice, listening

_AT_RANDOM = (
    "The design-based total is the plots' density times the area. It is biased unless the plots "
    "were placed at random."
)


def area_total(
    context: Context,
    plots: Annotated[Path, Argument(help="The plots as polygons, or a table of their centres.")],
    boundary: Annotated[Path, Option(metavar="FILE", help="The region's polygons.")],
    formula: Annotated[str, Option(help='Such as "counts ~ 1".')],
    time: Annotated[str | None, Option(help="The column that names each plot's flight.")] = None,
    method: Annotated[str, under(MODEL, "map, ml, nuts or laplace.")] = "map",
    family: Annotated[str, under(MODEL, "poisson or negative_binomial.")] = "poisson",
    knots: Annotated[tuple[int, int], under(MODEL, "How many.", metavar="COARSE FINE")] = (4, 15),
    covariates: Annotated[
        Path | None, Option(metavar="FILE", help="Over the region: a table or GeoTIFF.")
    ] = None,
    x: Annotated[str, Option("--x", help="The column of eastings, without geometry.")] = "x",
    y: Annotated[str, Option("--y", help="The column of northings.")] = "y",
    width: Annotated[
        str | None, Option(help="Of plots given by centres: a column or number.")
    ] = None,
    height: Annotated[str | None, Option(help="The same. The default is the width.")] = None,
    radius: Annotated[str | None, Option(help="The same, for round plots.")] = None,
    area: Annotated[str | None, Option(help="The same, for plots taken as square.")] = None,
    crs: inputs.Crs = None,
    overlap: Annotated[
        str, Option(help="share, or keep every count where plots overlap.")
    ] = "share",
    published: Annotated[bool, under(MODEL, "Use the paper's model.", "--published")] = False,
    fixed: common.Fixed = None,
    regions: Annotated[
        Path | None, under(TOTALS, "Polygons to total over.", metavar="FILE")
    ] = None,
    by: Annotated[str | None, under(TOTALS, "The column that names the regions.")] = None,
    trend: questions.Trend = False,
    trend_years: questions.TrendYears = None,
    overdispersion: Annotated[
        str, under(MODEL, "model, trimmed, trimmed_local, classic, regression or none.")
    ] = "model",
    trim: Annotated[float, under(MODEL, "The share of plots that trimming leaves out.")] = 0.75,
    level: common.Level = 0.90,
    draws: Annotated[int, under(MODEL, "For each of two chains, with nuts or laplace.")] = 1000,
    seed: Annotated[int, under(MODEL, "For the knots, and for nuts or laplace.")] = 0,
    accept: common.Accept = None,
    compare: common.Compare = False,
    detection: sighting.Probability = None,
    detection_se: sighting.Se = None,
    detection_trials: sighting.Trials = None,
    detection_formula: sighting.Formula = None,
    group_size: sighting.GroupSize = None,
    encoding: inputs.Encoding = None,
    decimal: inputs.Decimal = None,
    sheet: inputs.Sheet = None,
    merge_spellings: inputs.Merge = False,
    missing: inputs.Missing = None,
    out: common.Out = None,
    title: common.Title = None,
    summary: common.Summary = False,
    json: common.Json = False,
) -> None:
    """Estimate a region's total from counts in plots, such as aerial photographs."""
    given = dict(locals())
    paths = [plots, boundary, covariates, regions, detection_trials]
    output = common.Output(out, title, summary, json, context.obj, paths)
    check_choice("--method", method, ["map", "ml", "nuts", "laplace"])
    is_sampled = method in common.SAMPLERS
    given["fixed"] = common.fixed_values(fixed)
    accepted(accept)
    if (wants_trend := trend or trend_years is not None) and time is None:
        raise InputError("--trend needs --time, the column that names each plot's flight.")
    options.refuse_idle(context, options.idle_in_reading(plots))
    options.refuse_idle(context, _idle(is_sampled, knots, overdispersion))
    output.check()

    from stbayes.cli import beside
    from stbayes.cli.answers import Answers, check_converged, check_usable
    from stbayes.tables.checks import has_geometry
    from stbayes.totals.results import critical_value

    critical_value(level)
    settings = stb.IntensityModel.arguments_among(given)
    settings |= {name: _size(settings[name]) for name in ("width", "height", "radius", "area")}
    reader = inputs.Reader(encoding, decimal, None, merge_spellings, missing)
    with listening() as heard:
        settings["detection"] = sighting.detection_of(
            detection, detection_se, detection_trials, detection_formula, group_size, reader
        )
        settings["plots"] = reader.plain(plots, sheet)
        raster = covariates if str(covariates).lower().endswith((".tif", ".tiff")) else None
        tables = (regions, boundary, None if raster else covariates)
        parts, outline, layer = (path and reader.plain(path, as_typed=True) for path in tables)
    reader.options.missing.check_columns()
    if all(has_geometry(each) for each in (settings["plots"], layer) if each is not None):
        options.refuse_idle(context, dict.fromkeys("xy", "on plots that have geometry"))
    # Without knots, the seed is the sampler's alone.
    settings |= {"boundary": outline, "seed": seed if any(knots) else 0}
    settings["covariates"] = raster or layer
    model = stb.IntensityModel(**settings)
    model.notes += heard
    design = None
    if compare:
        with beside.new_warnings("Design-based", model.notes) as own:
            design = model.design_total(parts, level, by=by)
        design = beside.with_only(design, own)
    result = model.sample(method, draws=draws, seed=seed) if is_sampled else model.fit(method)
    totals = result.total(parts, overdispersion, trim, level, by=by)
    check_usable(totals)
    rates = beside.trend(totals, time, trend_years) if wants_trend else None
    answers, remarks = Answers(totals, design, trend=rates), [_AT_RANDOM] if compare else []
    output.show(result, answers, remarks, trend_years=trend_years)
    check_converged(result)


def _idle(is_sampled: bool, knots: tuple[int, int], overdispersion: str) -> dict[str, str]:
    idle = {}
    if not is_sampled:
        idle["draws"] = "unless --method is nuts or laplace"
    if not is_sampled and not any(knots):
        idle["seed"] = "on a fit with no knots to place"
    if overdispersion in ("classic", "regression", "none"):
        idle["trim"] = f"with --overdispersion {overdispersion}, which leaves no plots out"
    return idle


def _size(text: str | None) -> str | float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
