"""What a script waits for: python benchmarks/first_call.py [case ...]

Each case runs in a fresh process with no compiled code, and imports are not timed. U is U(1000) on
one thread, measured before and after. The cases are the keys of `CASES`.
"""

import functools
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import numpy as np
import pandas as pd
import xarray as xr

import stbayes as stb
from stbayes.inference.mixing import Mixing

Work = Callable[[], Any]  # what is timed
YEARS = "density ~ 0 + factor(year)"
TWO = {"time": "year", "covariance": "two_field", "time_corr": "independent", "family": "tweedie"}
ALASKA = {"family": "delta_gamma_poisson_link", "anisotropy": True, "time_corr": "ar1"}


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(common.data_file(name))


def mesh(stem: str) -> stb.Mesh:
    return stb.Mesh(read(f"{stem}_vertices.csv"), read(f"{stem}_triangles.csv"))


def index(model: Work, method: str | None, grid: pd.DataFrame, weights: str) -> Work:
    def work() -> tuple[Any, xr.Dataset]:
        result = model().sample(method) if method else model().fit()
        return result, result.total(frame=grid, weights=weights, target="expected")

    return work


def cod(method: str | None = None, formula: str = YEARS) -> Work:
    given = {**TWO, "x": "x", "y": "y", "mesh": mesh("trawl/coarse")}
    model = functools.partial(stb.SpaceTimeModel, formula, stb.datasets.cod(), **given)
    return index(model, method, stb.datasets.cod_grid(), "area")


def pollock(first: int, last: int, method: str | None = None, **changes: Any) -> Work:
    tows = read("pollock/tows.csv.gz")[["year", "X", "Y", "density"]]
    given = {**TWO, "x": "X", "y": "Y", "mesh": mesh("pollock/mesh"), **changes}
    tows = tows[tows["year"].between(first, last)]
    model = functools.partial(stb.SpaceTimeModel, YEARS, tows, **given)
    return index(model, method, read("pollock/grid.csv"), "hectares")


def save_pollock(folder: Path) -> None:
    warnings.simplefilter("ignore", stb.StbayesWarning)
    given = {**TWO, "x": "X", "y": "Y", "mesh": mesh("pollock/mesh")}
    tows = read("pollock/tows.csv.gz").query("year <= 2019")[["year", "X", "Y", "density"]]
    stb.SpaceTimeModel(YEARS, tows, **given).fit().save(folder / "pollock.nc")


def load(folder: Path) -> Work:
    return functools.partial(stb.load, folder / "pollock.nc")


def report(folder: Path) -> Work:
    import matplotlib.pyplot  # noqa: F401

    fit, totals = pollock(0, 2019)()
    return functools.partial(fit.report, folder / "report", totals, frame=read("pollock/grid.csv"))


def exact(_: Path) -> Work:
    formula, tows = "log1p(density) ~ factor(year)", read("trawl/pcod.csv")
    return stb.SpaceTimeModel(formula, tows, x="X", y="Y", time="year").fit


def poisson(_: Path) -> Work:
    table = common.region(90_000)
    return stb.SpaceTimeModel("count ~ 1", table, x="x", y="y", family="poisson").fit().total


# What each is, what prepares it in a given folder, and its target.
CASES: dict[str, tuple[str, Callable[[Path], Work], str]] = {
    "cod": ("cod, Tweedie: fit and index", lambda _: cod(), "120 U"),
    "smooth": ("the same with s(depth)", lambda _: cod(None, f"{YEARS} + s(depth)"), "160 U"),
    "pollock": ("pollock to 2019: fit and index", lambda _: pollock(0, 2019), "400 U"),
    "load": ("loading that fit", load, ""),
    "report": ("its report, given its totals", report, "350 U"),
    "exact": ("exact Gaussian fit of the cod's 2,143 tows", exact, "2.5 s"),
    "poisson": ("Poisson total over 90,000 cells", poisson, "4 s"),
    "laplace": ("cod: sample('laplace') and index", lambda _: cod("laplace"), "300 U"),
    "nuts": ("cod: NUTS and index", lambda _: cod("nuts"), "1,500 U"),
    "pollock-nuts": (
        "pollock, 2010 to 2019: NUTS and index",
        lambda _: pollock(2010, 2019, "nuts"),
        "7,000 U",
    ),
    "alaska": (
        "pollock, all years: Poisson link, anisotropy and AR(1): fit and index",
        lambda _: pollock(0, 9999, **ALASKA),
        "300 s, 4 GB",
    ),
}


def mixing(posterior: Any, totals: xr.Dataset) -> str:
    """The worst over the parameters, the coefficients and the totals."""
    arrays = (each.transpose(..., "chain", "draw") for each in posterior.draws.values())
    chains = [each for a in arrays for each in a.values.reshape(-1, *a.shape[-2:])]
    of_totals = posterior.diagnostics(totals)[list(Mixing._fields)].to_dataframe()
    found = pd.concat([pd.DataFrame(map(Mixing.of, chains)), of_totals])
    diverging = posterior._thetas_of[None].draws.statistics["diverging"]
    return (
        f"R-hat {found['r_hat'].max():.3f}, {diverging.sum()} divergences, "
        f"ESS {found['ess_bulk'].min():.0f} bulk and {found['ess_tail'].min():.0f} tail"
    )


def measure(case: str, folder: Path) -> list[str]:
    warnings.simplefilter("ignore", stb.StbayesWarning)
    # These are imported only when they are first used.
    assert stb.SpaceTimeModel and stb.load and xr.DataArray(np.ones(1)) + 1
    work, before, found = CASES[case][1](folder), common.unit(1000, alone=True), []
    seconds = common.clock(lambda: found.append(work()))
    ratio, memory = 2 * seconds / (before + common.unit(1000, alone=True)), common.peak_gigabytes()
    checks = mixing(*found[0]) if case.endswith("nuts") else ""
    return [f"{seconds:.1f} s", f"{ratio:,.0f} U", f"{memory:.1f} GB", checks]


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - CASES.keys():
        sys.exit(f"There is no case '{unknown.pop()}'. Choose from {', '.join(CASES)}.")
    common.heading("work", "target", "time", "ratio", "peak memory", "mixing")
    for name in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            if name == "load":
                common.in_new_process(save_pollock, Path(scratch))
            common.row(*CASES[name][::2], *common.in_new_process(measure, name, Path(scratch)))
