"""`stbayes total`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import stbayes as stb
from stbayes.cli import common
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
        str, Option(help="gaussian, poisson, negative_binomial, lognormal and others.")
    ] = "gaussian",
    covariance: Annotated[
        str, Option(help="product_sum, sum, separable or independent.")
    ] = "product_sum",
    space_corr: Annotated[
        str, Option(help="exponential, spherical, gaussian, matern and others.")
    ] = "exponential",
    time_corr: Annotated[str, Option(help="The same choices, or ar1 or tent.")] = "exponential",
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
) -> None:
    """Estimate each time's total, with its standard error and interval."""
    from stbayes.totals.results import critical_value

    settings = stb.SpaceTimeModel.arguments_among(locals())
    check_choice("--method", method or "reml", ["reml", "ml", "map", "wls", "nuts", "laplace"])
    check_choice("--interval", interval or "normal", ["calibrated", "normal"])
    critical_value(level)
    table, heard = common.read(file, encoding, decimal, day_first, sheet, merge_spellings)
    settings |= {"data": table, "fixed": common.fixed_values(fixed)}
    model = stb.SpaceTimeModel(**settings)
    model.notes += heard
    result: stb.SpaceTimeFit | stb.SpaceTimePosterior
    if method in common.SAMPLERS:
        result = model.sample(method, draws=1000 if draws is None else draws, seed=seed)
    else:
        result = model.fit(method, draws=4000 if draws is None else draws, seed=seed)
    totals = result.total(by or None, weights, level=level, interval=interval)
    common.show(result, totals, summary, json, out)
