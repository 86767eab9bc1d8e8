"""The simulation designs of the three papers, as scenarios and estimators."""

import functools
import itertools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import check_choice
from stbayes.runtime import own_settings
from stbayes.spacetime.model import SpaceTimeModel
from stbayes.studies.simulation import simulate_field
from stbayes.studies.study import Estimator, Scenario, Truth
from stbayes.totals.design import design_total

if TYPE_CHECKING:
    from stbayes.intensity.model import IntensityModel

_NAMES = ("space_var", "space_nugget", "time_var", "time_nugget", "interaction_var", "nugget")

# Higham et al. (2023), table 2: the variances, and the range in time. Theirs of 0 means R = I.
_HIGHAM = {
    "spt-iev": ((0, 0, 0, 0, 0, 2), 1e-9),
    "t-iev": ((0, 0, 0, 1.5, 0.25, 0.25), 1e-9),
    "all-dev": ((1 / 2, 1 / 6, 1 / 2, 1 / 6, 1 / 2, 1 / 6), 1 / 3),
}
_RESPONSES = {"normal": "gaussian", "skewed": "lognormal", "poisson": "poisson"}
# Dumelle et al. (2021), table 2.
_DUMELLE = {
    "VC1": (18, 1, 18, 1, 20, 2),
    "VC2": (16, 4, 16, 4, 16, 4),
    "VC3": (10, 10, 10, 10, 10, 10),
    "VC4": (30, 0.1, 20, 0.1, 2, 7.8),
}

Scenarios = dict[str, Scenario[pd.DataFrame]]
_Made = tuple[pd.DataFrame, Truth]
STUDIES = ("higham", "higham-laplace", "dumelle", "verhoef-jansen")


@own_settings
def published_study(name: str) -> tuple[Scenarios, dict[str, Estimator[pd.DataFrame]]]:
    """The scenarios by setting, and the estimators, to pass to `run_study`.

    Args:
        name: "higham", "higham-laplace", "dumelle" or "verhoef-jansen".
    """
    check_choice("The study", name, STUDIES)
    partial = functools.partial
    if name == "dumelle":
        pairs = itertools.product(["product_sum", "separable"], ["reml", "wls"])
        methods = [*pairs, ("independent", "reml")]
        return (
            {setting: partial(_dumelle, setting) for setting in _DUMELLE},
            {" ".join(method): partial(_predictions, *method) for method in methods},
        )
    if name == "verhoef-jansen":
        knots = ((3, 8), (5, 16), (7, 24), (9, 32))
        experiments: Scenarios = {f"experiment {n}": partial(_photographs, n) for n in range(1, 5)}
        by_knots = {f"{c} + {f}": partial(_by_intensity, c, f) for c, f in knots}
        return experiments, {"random": _by_density, **by_knots}
    is_laplace = name == "higham-laplace"
    responses, sizes = (["normal"], [250]) if is_laplace else (list(_RESPONSES), [250, 500])
    grid = itertools.product(responses, sizes, _HIGHAM)
    scenarios: Scenarios = {f"{s} {n} {r}": partial(_higham, s, n, r) for r, n, s in grid}
    if is_laplace:
        return scenarios, {"laplace": _by_laplace}
    return scenarios, {"random": _by_design, "spatial": _in_space, "space-time": _in_space_and_time}


def _higham(scenario: str, size: int, response: str, rng: np.random.Generator) -> _Made:
    steps = np.linspace(0, 1, 10)
    table = pd.MultiIndex.from_product([steps] * 3, names=["x", "y", "t"]).to_frame(index=False)
    variances, time_range = _HIGHAM[scenario]
    scale = 1 if response == "normal" else np.log(2) / 2
    params = dict(zip(_NAMES, scale * np.array(variances), strict=True))
    params |= {"space_range": 2**0.5 / 3, "time_range": time_range}
    family = _RESPONSES[response]
    values = simulate_field(table, params, family=family, seed=rng, x="x", y="y", time="t").values
    table["count"] = np.where(rng.permutation(len(table)) < size, values, np.nan)
    return table, values[table["t"] == 1].sum()


def _by_design(table: pd.DataFrame) -> xr.Dataset:
    return design_total(table[table["t"] == 1], "count", interval="normal")


def _in_space(table: pd.DataFrame) -> xr.Dataset:
    return (
        SpaceTimeModel("count ~ 1", table[table["t"] == 1], x="x", y="y")
        .fit()
        .total(interval="normal")
    )


def _in_space_and_time(table: pd.DataFrame) -> xr.Dataset:
    model = SpaceTimeModel("count ~ 1", table, x="x", y="y", time="t", variance="~ 1")
    return model.fit().total([], table["t"] == 1, interval="normal")


def _by_laplace(table: pd.DataFrame) -> xr.Dataset:
    model = SpaceTimeModel("count ~ 1", table, x="x", y="y", time="t", variance="~ 1")
    return model.sample("laplace", draws=512).total([], table["t"] == 1)


def _dumelle(setting: str, rng: np.random.Generator) -> _Made:
    """The coefficients are all zero, so a test's type I error is one less its coverage."""
    sites = pd.DataFrame(rng.uniform(0, 5, (36, 2)), columns=["x", "y"])
    sites["x2"] = rng.normal(size=36)
    table = sites.merge(pd.DataFrame({"t": range(1, 31), "x1": rng.normal(size=30)}), how="cross")
    table["x3"] = rng.normal(size=len(table))
    # Their ranges of 2.25 and 9 are for exp(−3h / κ).
    params = dict(zip(_NAMES, _DUMELLE[setting], strict=True), space_range=0.75, time_range=3)
    values = simulate_field(table, params, seed=rng, x="x", y="y", time="t").values
    is_test = rng.permutation(len(table)) < 25
    table["response"] = np.where(is_test, np.nan, values)
    return table, {"prediction": values[is_test], "x1": 0, "x2": 0, "x3": 0}


def _predictions(covariance: str, method: str, table: pd.DataFrame) -> dict[str, xr.Dataset]:
    formula = "response ~ x1 + x2 + x3"
    fit = SpaceTimeModel(
        formula, table, covariance=covariance, variance="~ 1", x="x", y="y", time="t"
    ).fit(method)
    results = {"prediction": fit.predict(table[table["response"].isna()], 0.95)}
    tests = fit.coefficients
    margin = 1.96 * tests["se"]
    tests = tests.assign(lower=tests["estimate"] - margin, upper=tests["estimate"] + margin)
    return results | {term: tests.sel(term=term) for term in ("x1", "x2", "x3")}


def _photographs(experiment: int, rng: np.random.Generator) -> _Made:
    """Ver Hoef and Jansen (2015), section 3."""

    def clusters(low: list[int], high: list[int], *scales: tuple[int, float, float]) -> np.ndarray:
        """In a box whose edges vary: for each scale, parents, children each, and their square."""
        play = 0.5 if experiment == 3 else 0.2
        corners = np.array([low, high]) + rng.uniform(-1, 1, (2, 2)) * play
        groups = []
        for parents, children, side in scales:
            places = rng.uniform(corners[0], corners[1], (parents, 2))
            centres = np.repeat(places, rng.poisson(children, parents), 0)
            groups.append(centres + rng.uniform(-side / 2, side / 2, centres.shape))
        return np.vstack(groups)

    if experiment <= 2:
        points = rng.uniform(0, 10, (2000, 2))
    elif experiment == 3:
        points = clusters([4, 4], [8, 8], (100, 15, 2), (25, 9, 0.4))
    else:
        # The text has 25 fine parents in the first box, but its mean of 1,012 points needs 15.
        first = clusters([6, 6], [8, 8], (75, 14, 2), (15, 8, 0.4))
        points = np.vstack([first, clusters([1, 5], [4, 8], (25, 14, 1), (10, 8, 0.4))])
    points = points[rng.uniform(size=len(points)) < points.sum(axis=1) / 20]

    across, side = (26, 0.14) if experiment == 4 else (16, 0.3)
    column, row = np.indices((across, across)).reshape(2, -1)
    index, offset = np.divmod(points, 10 / across)
    seen = index[(abs(offset - 5 / across) < side / 2).all(axis=1)].astype(int)
    counts = np.bincount(seen @ [across, 1], minlength=across**2)
    x, y = (np.array([column, row]) + 0.5) * 10 / across
    plots = pd.DataFrame({"x": x, "y": y, "side": side, "count": counts})
    return plots if experiment == 1 else plots[(column != 2) & ~np.isin(row, (1, 4))], len(points)


def _plot_model(plots: pd.DataFrame, knots: tuple[int, int]) -> "IntensityModel":
    import shapely

    from stbayes.intensity.model import IntensityModel

    return IntensityModel("count ~ 1", plots, shapely.box(0, 0, 10, 10), width="side", knots=knots)


def _by_density(plots: pd.DataFrame) -> xr.Dataset:
    return _plot_model(plots, (0, 0)).design_total()


def _by_intensity(coarse: int, fine: int, plots: pd.DataFrame) -> xr.Dataset:
    return _plot_model(plots, (coarse, fine)).fit().total()
