"""`stbayes total`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import stbayes as stb
from stbayes.errors import check_choice


def total(
    file: Annotated[Path, Argument(help="A table with one row for each site and time.")],
    formula: Annotated[str, Option(help='Such as "count ~ stratum". A blank count is unsurveyed.')],
    x: Annotated[str, Option("--x", help="The column of eastings.")],
    y: Annotated[str, Option("--y", help="The column of northings.")],
    time: Annotated[str | None, Option(help="The time column. Omit it for one survey.")] = None,
    method: Annotated[str, Option(help="reml, ml, map, nuts or laplace.")] = "reml",
    covariance: Annotated[
        str, Option(help="product_sum, sum, separable or independent.")
    ] = "product_sum",
    space_corr: Annotated[
        str, Option(help="exponential, spherical, gaussian, matern32 or matern52.")
    ] = "exponential",
    time_corr: Annotated[str, Option(help="The same choices, or ar1.")] = "exponential",
    area: Annotated[str | None, Option(help="The column of site areas.")] = None,
    strata: Annotated[str | None, Option(help="Fit this column's levels separately.")] = None,
    fixed: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Repeatable.")] = None,
    solver: Annotated[str, Option(help="auto, dense, grid or filter.")] = "auto",
    by: Annotated[list[str] | None, Option(help="Group by this, not by time. Repeatable.")] = None,
    weights: Annotated[str | None, Option(help="A column that weights each row.")] = None,
    level: Annotated[float, Option(help="The coverage of the intervals.")] = 0.90,
    draws: Annotated[int, Option(help="For each of two chains, with nuts or laplace.")] = 1000,
    seed: Annotated[int, Option(help="For nuts or laplace.")] = 0,
    encoding: Annotated[str | None, Option(help="Of a file that is not Unicode.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, if in doubt.")] = None,
    summary: Annotated[bool, Option("--summary", help="Also describe the fit.")] = False,
    json: Annotated[bool, Option("--json", help="Print the totals as JSON.")] = False,
) -> None:
    """Estimate each time's total, with its standard error and interval."""
    from stbayes.output.text import bullets, totals_json, totals_table
    from stbayes.survey.reading import read_by_line
    from stbayes.totals.results import critical_value

    check_choice("--method", method, ["reml", "ml", "map", "nuts", "laplace"])
    critical_value(level)
    model = stb.SpaceTimeModel(
        formula,
        read_by_line(file, encoding, decimal),
        x=x,
        y=y,
        time=time,
        covariance=covariance,
        space_corr=space_corr,
        time_corr=time_corr,
        area=area,
        strata=strata,
        fixed=dict(map(_name_and_value, fixed or [])),
        solver=solver,
    )
    is_sampled = method in ("nuts", "laplace")
    result = model.sample(method, draws=draws, seed=seed) if is_sampled else model.fit(method)
    totals = result.total(by=by or None, weights=weights, level=level)
    if summary:
        print(result.summary(), end="\n\n", file=sys.stderr if json else sys.stdout)
    print(totals_json(totals) if json else totals_table(totals), flush=True)
    if result.notes and not summary:
        print(f"\nNotes\n{bullets(result.notes)}", file=sys.stderr)


def _name_and_value(setting: str) -> tuple[str, float]:
    name, _, value = setting.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise stb.InputError(f"--fixed must read like nugget=2.5, not '{setting}'.") from None
