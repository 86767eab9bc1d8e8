"""Surveys of points on a mesh: how time and memory grow with size.

Usage: points.py [large] [growth]
"""

import functools
import sys

import common
import numpy as np
import pandas as pd

import stbayes as stb

TWO = {"x": "x", "y": "y", "covariance": "two_field", "time_corr": "independent"}


def time_simulated(
    family: str, tows: int, years: int, vertices: int, time_corr: str, repeats: int
) -> tuple[float, float, float, float]:
    """Seconds for the fit and for totals over 10,000 cells a year; GB; and the worst error."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 100, (tows, 2)), columns=["x", "y"])
    table["year"] = np.arange(tows) % years
    grid = stb.make_grid(np.array([[0, 0], [100, 0], [100, 100], [0, 100]]), 1)
    mesh = stb.make_mesh(table, "x", "y", vertices=vertices)
    settings = {**TWO, "mesh": mesh, "time": "year" if years > 1 else None, "time_corr": time_corr}
    params = {"space_var": 1.0, "space_range": 15.0, "nugget": 0.0}
    params |= {"interaction_var": 0.5} if years > 1 else {}
    params |= {"time_ar1": 0.6} if time_corr == "ar1" else {}
    whole = pd.concat([table, *(grid.assign(year=year) for year in range(years))])
    field = 2 + stb.simulate_field(whole, params, seed=rng, **settings).values
    mean = field if family == "gaussian" else np.exp(field)
    table["value"] = mean[:tows] + rng.normal(size=tows)
    if family == "tweedie":  # with the power 1.5 and the dispersion 6
        table["value"] = (
            rng.standard_gamma(rng.poisson(mean[:tows] ** 0.5 / 3)) * 3 * mean[:tows] ** 0.5
        )
    formula, found = "value ~ 0 + factor(year)" if years > 1 else "value ~ 1", []
    model = functools.partial(stb.SpaceTimeModel, formula, table, family=family, **settings)
    for _ in range(repeats):
        found.clear()
        fit = common.clock(lambda: found.append(model().fit()))
        total = common.clock(lambda: found.append(found[0].total(frame=grid, target="expected")))
    assert found[0].converged
    errors = found[1]["estimate"].values / mean[tows:].reshape(years, -1).sum(axis=1) - 1
    return fit, total, common.peak_gigabytes(), abs(errors).max()


def simulated(cases: list[tuple[str, int, int, int, str]], repeats: int) -> None:
    sizes = ("family", "tows", "years", "vertices", "time_corr")
    common.heading(*sizes, "fit", "totals", "peak memory", "worst error")
    for case in cases:
        fit, total, memory, error = common.in_new_process(time_simulated, *case, repeats)
        common.row(*case, f"{fit:.1f} s", f"{total:.1f} s", f"{memory:.1f} GB", f"{error:.1%}")


def large() -> None:
    """Compiling included. The targets are 5 minutes in 4 GB, and 2 minutes."""
    cases = [("tweedie", 100_000, 20, 1000, kind) for kind in ("independent", "ar1")]
    simulated([*cases, ("gaussian", 100_000, 1, 10_000, "independent")], 1)


def growth() -> None:
    """Once compiled: a small case, and ten times its tows, its years and its vertices."""
    sizes = [(5000, 4, 300), (50_000, 4, 300), (5000, 40, 300), (5000, 4, 3000)]
    simulated([("tweedie", *size, "independent") for size in sizes], 2)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["large", "growth"]:
        {"large": large, "growth": growth}[name]()
