"""Save results with a release, and record beside each the answers that it gave.

Run this file with the release first on PYTHONPATH. It adds what that release's format lacks, and
never writes a file again. Use the oldest supported pandas, whose pickles later ones open. All
data are invented.
"""

import functools
import json
import pickle
import sys
import warnings
from pathlib import Path

import geopandas
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import shapely

import stbayes as stb

HERE = Path(__file__).parent
NUMBERS = ("observed", "estimate", "se", "lower", "upper")
FIXED = {"space_var": 4, "space_range": 2, "interaction_var": 2, "time_range": 1, "nugget": 1}
FIXED |= {"space_nugget": 0.2, "time_var": 0.5, "time_nugget": 0.1}


def sites(years=(2020, 2021, 2022)):
    """36 sites, two thirds of them counted each time. The high stratum varies far more."""
    rng = np.random.default_rng(0)
    rows = [(x, y, year) for year in years for x in range(6) for y in range(6)]
    table = pd.DataFrame(rows, columns=["x", "y", "year"])
    size, is_high = len(table), table.x + table.y > 5
    mean = np.exp(1 + 1.5 * is_high + np.sin(table.x + table.year) / 3)
    unseen = np.where(rng.random(size) < 2 / 3, 1, np.nan)
    return table.assign(
        stratum=np.where(is_high, "high", "low"),
        cover=rng.normal(size=size).round(2),
        count=rng.poisson(mean * rng.lognormal(0, 0.6, size)) * unseen,
        mass=(rng.gamma(4, mean / 4) + 0.01).round(2) * unseen,
        catch=(rng.gamma(2, mean) * (rng.random(size) < 0.6)).round(2) * unseen,
        present=(rng.random(size) < mean / (mean + 5)) * unseen,
    )


def model(formula="count ~ stratum", table=None, **options):
    table = sites() if table is None else table
    return stb.SpaceTimeModel(formula, table, **{"x": "x", "y": "y", "time": "year", **options})


def one_year():
    return sites([2020]).drop(columns="year")


def in_formulaics_spellings():
    """Only format 2 reads these, in each place that takes a formula."""
    trials = sites().dropna().rename(columns={"present": "seen"})
    return model(
        "{count} ~ C(stratum, Treatment('low')) + ns(x % 4, 2) + 2:cover + (1 | y)",
        variance="~ I(x > 2 and y > 1)",
        detection=stb.Detection.from_trials("seen ~ standardize(cover)", trials),
        covariance="independent",
    ).fit()


def counts(formula, family, method=None, table=None, **options):
    return model(formula, table, family=family, **options).fit(method, draws=400)


def relabelled(low, high, other):
    table = sites()
    labels = table.stratum.map({"low": low, "high": high})
    return table.assign(stratum=labels.mask(table.x == 0, other))


def with_a_code():
    table = sites()
    table.loc[table["count"].first_valid_index(), "count"] = -9999
    return table


def scattered():
    """Large counts about a smooth field, with lognormal noise that calls for a nugget."""
    table, rng = sites(), np.random.default_rng(3)
    mean = np.exp(3 + np.sin(table.x / 2) + np.cos(table.y / 2) + rng.normal(0, 0.7, len(table)))
    return table.assign(count=rng.poisson(mean) + 0 * table["count"])


def in_degrees():
    table = sites()
    return table.assign(lon=table.x / 10 - 150, lat=table.y / 20 + 61).drop(columns=["x", "y"])


def in_mercator():
    """Areas are true at the middle, on the equator, and 7% too large at the edges."""
    table = one_year()
    return table.assign(x=table.x * 6e5, y=(table.y - 2.5) * 6.6e5)


def as_layer(table, half):
    boxes = shapely.box(table.x - half, table.y - half, table.x + half, table.y + half)
    return geopandas.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=boxes, crs=3857)


def alternating():
    """Surveys eleven years apart, whose errors change sign from one to the next."""
    table = sites(range(1970, 2025, 11))
    sign = (-1.0) ** table.year * np.sin(3 * table.x + 7 * table.y)
    return table.assign(count=20 + 8 * sign + table.cover + 0 * table["count"])


def with_zeros():
    table = sites()
    return table.assign(count=table["count"] * (table.stratum == "high"))


def photographs(scale=1.0, overlap=False):
    """49 plots in a square about the origin. With `overlap`, 14 more cover half of one each."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame([(x, y) for x in range(-3, 4) for y in range(-3, 4)], columns=["x", "y"])
    if overlap:
        table = pd.concat(
            [table, table.iloc[20:34].assign(x=lambda t: t.x + 0.2)], ignore_index=True
        )
    table["count"] = rng.poisson(np.exp(1.5 + np.sin(table.x / 2) + table.y / 6))
    region = shapely.box(*np.array([-3.5, -3.5, 3.5, 3.5]) * scale)
    return table.assign(x=table.x * scale, y=table.y * scale), region


def intensity(plots, region, **options):
    options = {"knots": (2, 4), "resolution": 0.5, **options}
    return stb.IntensityModel("count ~ 1", plots, region, **options)


def plots_in_mercator(declared):
    plots, region = photographs(5e5)
    region = region.segmentize(5e5)  # so that its median vertex is at the middle
    if declared:
        return intensity(as_layer(plots, 1e5), geopandas.GeoSeries([region], crs=3857)).fit()
    return intensity(plots, region, width=2e5, crs=3857).fit()


FORMAT_1 = {
    "mercator-columns.nc": lambda: model(table=in_mercator(), crs=3857, time=None).fit(),
    "mercator-polygons.pickle": lambda: stb.SpaceTimeModel(
        "count ~ 1", as_layer(in_mercator(), 3e5)
    ).fit(),
    "mercator-plots.nc": lambda: plots_in_mercator(declared=True),
    "mercator-centres.nc": lambda: plots_in_mercator(declared=False),
    "markup.nc": lambda: model(table=relabelled("low", "high", "<b>low</b>"), fixed=FIXED).fit(),
    "remark.nc": lambda: model(
        "count ~ 1", relabelled("low", "high", "low\nburnt"), strata="stratum", fixed=FIXED
    ).fit(),
    "ar1-gaps.nc": lambda: model(
        "count ~ 1", alternating(), covariance="separable", time_corr="ar1"
    ).fit(),
    "zeros.nc": lambda: model("count ~ 1", with_zeros(), strata="stratum", fixed=FIXED).fit(),
    "text-logical.nc": lambda: counts(
        "count ~ stratum",
        "poisson",
        "map",
        relabelled("FALSE", "TRUE", "FALSE"),
        covariance="independent",
        priors={"stratum[T.TRUE]": dist.Normal(0, 0.2)},
    ),
    "lognormal.nc": lambda: counts("mass ~ stratum", "lognormal", table=one_year(), time=None),
    "negative-binomial.nc": lambda: counts(
        "count ~ 1", "negative_binomial", table=one_year(), time=None
    ),
    "count-posterior.nc": lambda: model(family="poisson", covariance="independent").sample(
        "laplace", draws=200
    ),
    "code.nc": lambda: model(table=with_a_code(), fixed=FIXED).fit(),
}
FORMAT_2 = {
    "spreads.nc": lambda: model().fit(),
    "spreads.pickle": lambda: model(covariance="independent").fit(),
    "posterior.nc": lambda: model(covariance="separable").sample("laplace", draws=100),
    "nuts.nc": lambda: model(table=one_year(), time=None).sample(draws=100),
    "strata.nc": lambda: model("count ~ 1", strata="stratum", covariance="separable").fit(),
    "code.nc": lambda: model("count ~ 1", with_a_code(), fixed=FIXED).fit(),
    "formulaic.nc": in_formulaics_spellings,
    "letters.nc": lambda: model(table=relabelled("L", "H", "M"), fixed=FIXED).fit(),
    "spellings.nc": lambda: model(
        table=relabelled("l", "H", "L").astype({"stratum": "category"}), fixed=FIXED
    ).fit(),
    "categories.nc": lambda: model(
        table=relabelled("low", "high", "Low").astype({"stratum": "category"}), fixed=FIXED
    ).fit(),
    "degrees.nc": lambda: model("count ~ 1", in_degrees(), x="lon", y="lat", fixed=FIXED).fit(),
    "duration.nc": lambda: model(
        "count ~ searched",
        sites().assign(searched=lambda t: pd.to_timedelta(t.x % 3 * 15 + 15, "min")),
        fixed=FIXED,
    ).fit(),
    "idle-option.nc": lambda: model("count ~ 1", covariance="independent", anisotropy=True).fit(),
    "detection.nc": lambda: model(fixed=FIXED, detection=stb.Detection(0.8, 0.05)).fit(),
    "lognormal.nc": lambda: counts("mass ~ stratum", "lognormal", covariance="separable"),
    "poisson.nc": lambda: counts("count ~ stratum", "poisson"),
    "poisson.pickle": lambda: counts("count ~ 1", "poisson", covariance="independent"),
    "poisson-posterior.nc": lambda: model(table=one_year(), time=None, family="poisson").sample(
        "laplace", draws=200
    ),
    "negative-binomial.nc": lambda: counts("count ~ 1", "negative_binomial", table=scattered()),
    "negative-binomial-fixed.nc": lambda: counts(
        "count ~ 1", "negative_binomial", table=scattered(), fixed={"dispersion": 10}
    ),
    "negative-binomial-mesh.nc": lambda: counts(
        "count ~ 1",
        "negative_binomial",
        table=scattered(),
        mesh=stb.make_mesh(sites(), "x", "y", vertices=30),
    ),
    "negative-binomial-nugget.nc": lambda: counts(
        "count ~ stratum", "negative_binomial", covariance="sum"
    ),
    "negative-binomial-mesh-nugget.nc": lambda: counts(
        "count ~ stratum", "negative_binomial", mesh=stb.make_mesh(sites(), "x", "y", vertices=30)
    ),
    "random-walk.nc": lambda: counts(
        "count ~ stratum", "poisson", covariance="two_field", time_corr="random_walk"
    ),
    "binomial.nc": lambda: counts("present ~ 1", "binomial", covariance="two_field"),
    "binomial-nugget.nc": lambda: counts(
        "present ~ 1", "binomial", covariance="independent", fixed={"nugget": 1}
    ),
    "binomial-product-sum.nc": lambda: counts("present ~ 1", "binomial"),
    "tweedie.nc": lambda: counts("catch ~ stratum", "tweedie", covariance="separable"),
    "delta-gamma.nc": lambda: counts("catch ~ 1", "delta_gamma", covariance="two_field"),
    "overlap.nc": lambda: intensity(*photographs(overlap=True), width=0.4).fit(),
    "plot-posterior.nc": lambda: intensity(*photographs(), width=0.4).sample("laplace", draws=200),
}
FORMAT_3 = {
    name: FORMAT_2[name]
    for name in (
        *("spreads.nc", "spreads.pickle", "posterior.nc", "strata.nc", "detection.nc"),
        *("poisson.pickle", "negative-binomial-mesh.nc", "random-walk.nc", "overlap.nc"),
    )
}
FORMAT_3["accepted.nc"] = lambda: model(table=with_a_code(), fixed=FIXED, accept="codes").fit()
FORMATS = {1: FORMAT_1, 2: FORMAT_2, 3: FORMAT_3}


def opened(path):
    return pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else stb.load(path)


def answers(result, changes=(), **options):
    """Totals and, where there are times, the last to the first and the trend."""
    totals = result.total(**options)
    found = {"total": totals}
    if "year" in totals.dims:
        first, *_, last = totals["year"].values
        found["ratio"] = stb.ratio(totals, last, first, **dict(changes))
        if hasattr(stb, "trend") and (totals["estimate"] > 0).all():
            found["trend"] = stb.trend(totals, **dict(changes))
    numbers = {
        question: {name: answer[name].values.tolist() for name in NUMBERS if name in answer}
        for question, answer in found.items()
    }
    return {"class": type(result).__name__, "drawn": "draws" in totals, **numbers}


def record_of(path):
    return path.with_name(f"{path.name}.json")


def report(folder):
    """Without its figures, to keep it small."""
    from stbayes.output.report import page

    page._pictures = lambda charts: []
    fit = model(table=one_year(), time=None, covariance="independent").fit()
    fit.report(folder, composition=fit.mean().assign_attrs(quantity="ratio"))


def main(folder):
    from stbayes.output.saving import FORMAT

    makers = {f"{FORMAT}-{name}": make for name, make in FORMATS[FORMAT].items()}
    if FORMAT > 1 and not (filed := folder / f"{FORMAT}-report").exists():
        report(filed)
    for path in folder.glob(f"{FORMAT}-*"):
        if path.suffix in (".nc", ".pickle"):
            makers[path.name] = functools.partial(opened, path)
    for name, make in makers.items():
        if record_of(path := folder / name).exists():
            continue
        result = make()
        record = answers(result)
        if not path.exists():
            if path.suffix == ".pickle":
                path.write_bytes(pickle.dumps(result))
            else:
                result.save(path)
        record_of(path).write_text(json.dumps(record) + "\n", "utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]) if sys.argv[1:] else HERE)
