"""`stbayes total`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import stbayes as stb
from stbayes.cli import common, points
from stbayes.errors import check_choice


def total(
    file: Annotated[Path, Argument(help="A table with one row for each site and time.")],
    formula: Annotated[str, Option(help='Such as "count ~ stratum". A blank count is unsurveyed.')],
    x: Annotated[str | None, Option("--x", help="The eastings or longitudes.")] = None,
    y: Annotated[str | None, Option("--y", help="The northings or latitudes.")] = None,
    time: Annotated[str | None, Option(help="The time column. Omit it for one survey.")] = None,
    method: Annotated[
        str | None, Option(help="reml (for counts ml), map, wls, nuts or laplace.")
    ] = None,
    family: Annotated[
        str,
        Option(
            help="gaussian, poisson, negative_binomial, tweedie, delta_gamma, binomial and others."
        ),
    ] = "gaussian",
    covariance: Annotated[
        str, Option(help="product_sum, sum, separable, two_field or independent.")
    ] = "product_sum",
    space_corr: Annotated[
        str, Option(help="exponential, spherical, gaussian, matern and others.")
    ] = "exponential",
    time_corr: Annotated[
        str, Option(help="The same choices, or ar1, independent, random_walk or tent.")
    ] = "exponential",
    anisotropy: Annotated[
        bool, Option("--anisotropy", help="Let range vary by direction.")
    ] = False,
    area: Annotated[str | None, Option(help="The column of site areas.")] = None,
    strata: Annotated[str | None, Option(help="Fit this column's levels separately.")] = None,
    variance: Annotated[str | None, Option(help='Let the spread vary, as in "~ stratum".')] = None,
    surveyed: Annotated[
        str | None, Option(help="A column of 1/0 or yes/no. Where it is off, no count is used.")
    ] = None,
    fixed: common.Fixed = None,
    solver: Annotated[str, Option(help="auto, dense, grid or filter.")] = "auto",
    by: Annotated[list[str] | None, Option(help="Group by this, not by time. Repeatable.")] = None,
    weights: Annotated[str | None, Option(help="A column that weights each row.")] = None,
    level: common.Level = 0.90,
    interval: Annotated[str | None, Option(help="calibrated, or normal as in the papers.")] = None,
    draws: Annotated[
        int | None,
        Option(help="1000 for each of two chains with nuts or laplace; 4000 for a log-link fit."),
    ] = None,
    seed: Annotated[int, Option(help="For anything that is drawn at random.")] = 0,
    encoding: common.Encoding = None,
    decimal: common.Decimal = None,
    day_first: common.DayFirst = None,
    sheet: common.Sheet = None,
    merge_spellings: common.Merge = False,
    crs: common.Crs = None,
    out: common.Out = None,
    summary: common.Summary = False,
    json: common.Json = False,
    trials: Annotated[str | None, Option(help="For the binomial: a column or a number.")] = None,
    repeats: Annotated[
        str | None, Option(help="Rows at one place and time are visits, or units.")
    ] = None,
    mesh: points.Mesh = False,
    mesh_cutoff: points.Cutoff = None,
    mesh_vertices: points.Vertices = None,
    mesh_margin: points.Margin = None,
    mesh_files: points.Files = None,
    frame: points.Frame = None,
    boundary: points.Boundary = None,
    cell: points.Cell = None,
    target: points.Target = "realised",
) -> None:
    """Estimate each time's total, with its standard error and interval."""
    from stbayes.totals.results import critical_value

    settings = stb.SpaceTimeModel.arguments_among(locals())
    check_choice("--method", method or "reml", ["reml", "ml", "map", "wls", "nuts", "laplace"])
    check_choice("--interval", interval or "normal", ["calibrated", "normal"])
    check_choice("--target", target.replace("realized", "realised"), ["realised", "expected"])
    critical_value(level)
    if frame and cell is not None:
        raise stb.InputError("--frame and --cell each give the cells to total over. Choose one.")
    table, heard = common.read(file, encoding, decimal, day_first, sheet, merge_spellings)
    settings |= {"data": table, "fixed": common.fixed_values(fixed)}
    if trials is not None and trials.isdigit() and trials not in table.columns:
        settings["trials"] = int(trials)
    cells, more = (
        common.read(frame, encoding, decimal, day_first, None, merge_spellings)
        if frame
        else (None, [])
    )
    region = common.read(boundary, encoding, decimal)[0] if boundary else None
    sizes = {"cutoff": mesh_cutoff, "vertices": mesh_vertices, "margin": mesh_margin}
    settings["mesh"] = points.mesh_of(settings, mesh_files, region, **sizes)
    if cell is not None:
        cells = points.grid_of(settings, region, cell)
    elif boundary and not settings["mesh"]:
        raise stb.InputError("--boundary needs --cell, to cut the region into cells, or --mesh.")
    model = stb.SpaceTimeModel(**settings)
    model.notes += heard + more
    result: stb.SpaceTimeFit | stb.SpaceTimePosterior
    if method in common.SAMPLERS:
        result = model.sample(method, draws=1000 if draws is None else draws, seed=seed)
    else:
        result = model.fit(method, draws=4000 if draws is None else draws, seed=seed)
    totals = result.total(by or None, weights, cells, level, interval=interval, target=target)
    common.show(result, totals, summary, json, out, frame=cells)
