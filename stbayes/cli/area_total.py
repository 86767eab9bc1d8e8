"""`stbayes area-total`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import stbayes as stb
from stbayes.cli import common
from stbayes.errors import check_choice, listening


def area_total(
    plots: Annotated[Path, Argument(help="The plots as polygons, or a table of their centres.")],
    boundary: Annotated[Path, Option(metavar="FILE", help="The region's polygons.")],
    formula: Annotated[str, Option(help='Such as "counts ~ 1".')],
    method: Annotated[str, Option(help="map, ml, nuts or laplace.")] = "map",
    family: Annotated[str, Option(help="poisson or negative_binomial.")] = "poisson",
    knots: Annotated[tuple[int, int], Option(metavar="COARSE FINE", help="How many.")] = (4, 15),
    covariates: Annotated[
        Path | None, Option(metavar="FILE", help="The covariates over the region.")
    ] = None,
    x: Annotated[str, Option("--x", help="The column of eastings, without geometry.")] = "x",
    y: Annotated[str, Option("--y", help="The column of northings.")] = "y",
    width: Annotated[
        str | None, Option(help="Of plots given by centres: a column or number.")
    ] = None,
    height: Annotated[str | None, Option(help="The same. The default is the width.")] = None,
    radius: Annotated[str | None, Option(help="The same, for round plots.")] = None,
    area: Annotated[str | None, Option(help="The same, for plots taken as square.")] = None,
    crs: common.Crs = None,
    overlap: Annotated[str, Option(help="keep, or share counts where plots overlap.")] = "keep",
    fixed: common.Fixed = None,
    regions: Annotated[Path | None, Option(metavar="FILE", help="Polygons to total over.")] = None,
    by: Annotated[str | None, Option(help="The column that names the regions.")] = None,
    overdispersion: Annotated[
        str, Option(help="trimmed, trimmed_local, classic, regression or none.")
    ] = "trimmed",
    trim: Annotated[float, Option(help="The share of plots that trimming leaves out.")] = 0.75,
    level: common.Level = 0.90,
    draws: Annotated[int, Option(help="For each of two chains, with nuts or laplace.")] = 1000,
    seed: Annotated[int, Option(help="For the knots, and for nuts or laplace.")] = 0,
    encoding: common.Encoding = None,
    decimal: common.Decimal = None,
    sheet: common.Sheet = None,
    merge_spellings: common.Merge = False,
    out: common.Out = None,
    summary: common.Summary = False,
    json: common.Json = False,
) -> None:
    """Estimate a region's total from counts in plots, such as aerial photographs."""
    from stbayes.totals.results import critical_value

    settings = stb.IntensityModel.arguments_among(locals())

    check_choice("--method", method, ["map", "ml", "nuts", "laplace"])
    critical_value(level)
    table, heard = common.read(plots, encoding, decimal, None, sheet, merge_spellings)
    files = (regions, boundary, covariates)
    with listening() as also:
        parts, outline, layer = (path and common.read(path, encoding, decimal)[0] for path in files)
    settings |= {name: _size(settings[name]) for name in ("width", "height", "radius", "area")}
    settings |= {"plots": table, "boundary": outline, "covariates": layer}
    settings["fixed"] = common.fixed_values(fixed)
    model = stb.IntensityModel(**settings)
    model.notes += heard + also
    is_sampled = method in common.SAMPLERS
    result = model.sample(method, draws=draws, seed=seed) if is_sampled else model.fit(method)
    common.show(result, result.total(parts, overdispersion, trim, level, by=by), summary, json, out)


def _size(text: str | None) -> str | float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
