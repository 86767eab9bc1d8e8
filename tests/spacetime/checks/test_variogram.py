import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import stbayes as stb
from tests import plain
from tests.surveys import PARAMS, PRODUCT_SUM, SPATIAL, fixed_fit, floats, model, simulate


@given(st.integers(0, 99), st.booleans(), st.booleans(), st.sampled_from([None, 30]))
def test_it_equals_a_count_of_every_pair(seed, robust, lattice, angle):
    table = simulate(seed, lattice=lattice)
    seen = table.dropna(subset="count")
    x = plain.design(seen)
    residuals = seen["count"] - x @ np.linalg.lstsq(x, seen["count"])[0]
    distances, lags, classes = [0, 2, 4, 4.1, 7], [0, 1, 3], {}
    for a, b in itertools.combinations(np.column_stack([seen[["x", "y", "t"]], residuals]), 2):
        dx, dy, lag, difference = a - b
        h, off = np.hypot(dx, dy), (np.degrees(np.arctan2(dy, dx)) - 30 + 90) % 180 - 90
        if h <= 7 and abs(lag) <= 3 and (angle is None or h == 0 or abs(off) <= 22.5):
            key = (np.searchsorted(lags, abs(lag)), np.searchsorted(distances, h))
            classes.setdefault(key, []).append((difference, h, abs(lag)))
    columns = {"x": "x", "y": "y", "time": "t"}
    found = stb.variogram(
        "count ~ cover",
        table,
        **columns,
        distances=distances,
        lags=lags,
        robust=robust,
        angle=angle,
    )
    assert found["pairs"].sum() == sum(map(len, classes.values()))
    for key, members in classes.items():
        d, h, lag = np.transpose(members)
        twice = np.mean(abs(d) ** 0.5) ** 4 / (0.457 + 0.494 / len(d)) if robust else np.mean(d**2)
        expected = [twice / 2, len(d), h.mean(), lag.mean()]
        assert [each.values[key] for each in found.values()] == pytest.approx(expected)


def test_blocks_and_threads_miss_no_pair():
    x, y, z = np.random.default_rng(0).uniform(size=(3, 2500))
    table = simulate().iloc[:0].reindex(range(2500)).assign(x=x, y=y, z=z)
    found = stb.variogram("z ~ 1", table, x="x", y="y")
    h = cdist(table[["x", "y"]], table[["x", "y"]])[np.triu_indices(2500, 1)]
    assert found["pairs"].values.tolist() == np.histogram(h, [0, *found["distance"]])[0].tolist()


def test_the_fitted_curve(table):
    found = fixed_fit(table).variogram().sel(lag=1).isel(distance=8)
    in_space, in_time = np.exp(-found["mean_distance"].item() / 3), np.exp(-1 / 2)
    between = 2 * in_space + 0.8 * in_time + 1.5 * in_space * in_time
    assert found["fitted"] == pytest.approx(5.8 - between)


@pytest.mark.parametrize("covariance", ["product_sum", "sum", "separable"])
def test_weighted_least_squares_then_feasible_gls(covariance):
    table = simulate(3, sites=25, times=range(8))
    chosen = model(table, covariance=covariance)
    fit, classes = chosen.fit("wls"), chosen.variogram().to_dataframe().dropna()
    points = classes.assign(x=classes["mean_distance"], y=0, t=classes["mean_lag"])
    points = points.reindex([*points.index, (-1, -1)], fill_value=0)

    def squares(values):
        row = plain.covariance(points, dict(zip(params, values, strict=True)))[-1]
        return classes["pairs"] @ (classes["semivariance"] / (row[-1] - row[:-1]) - 1) ** 2

    params = floats(fit.params)
    limits = [(1e-9, 1 if "share" in name else None) for name in params]
    polished = scipy.optimize.minimize(squares, list(params.values()), bounds=limits)
    assert fit.converged and squares(params.values()) < polished.fun + 0.01
    estimate, _ = plain.totals(table, params, plain.indicators(table["t"]))
    assert fit.total()["estimate"].values == pytest.approx(estimate)


@pytest.mark.parametrize("name", ["linear", "power"])
def test_variograms_without_a_covariance(name):
    table = simulate(1, sites=49, times=[0], params=SPATIAL)
    fit = model(table, time=None, space_corr=name).fit()
    params, seen = floats(fit.params), table["count"].notna().to_numpy()
    h, x, y = cdist(*[table[["x", "y"]]] * 2), plain.design(table), table["count"][seen]

    def semivariance(slope):
        return slope * h ** params.get("space_power", 1) + params["nugget"] * (h > 0)

    def restricted(slope):
        contrasts = scipy.linalg.null_space(x[seen].T)
        spread = -contrasts.T @ semivariance(slope)[seen][:, seen] @ contrasts
        density = scipy.stats.multivariate_normal.logpdf(y @ contrasts, cov=spread)
        return density - np.linalg.slogdet(x[seen].T @ x[seen])[1] / 2

    slope = params["space_slope"]
    assert fit.loglik == pytest.approx(restricted(slope))
    assert fit.loglik > max(restricted(0.95 * slope), restricted(1.05 * slope))
    gamma = semivariance(slope)
    system = np.block([[gamma[seen][:, seen], x[seen]], [x[seen].T, np.zeros((2, 2))]])
    error = -np.ones(len(table))
    error[seen] += np.linalg.solve(system, np.append(gamma[seen].sum(axis=1), x.sum(axis=0)))[:-2]
    assert fit.total()["estimate"] == pytest.approx((error[seen] + 1) @ y)
    assert fit.total()["se"] == pytest.approx((-error @ gamma @ error) ** 0.5)
    assert fit.coefficients["se"].isnull().values.tolist() == [True, False]
    with pytest.raises(stb.InputError, match="no covariance"):
        fit.model.sample()


@pytest.mark.slow
def test_anisotropy_is_found():
    truth = {"space_var": 4, "space_range": 6, "nugget": 0.05}
    table = simulate(2, sites=100, times=[0], missing=1, params=truth)
    turned = (table["x"] + 0.25j * table["y"]).to_numpy() * np.exp(1j * np.radians(170))
    table = table.assign(x=turned.real, y=turned.imag)
    skewed = model(table, time=None, anisotropy=True)
    params, drawn = floats(skewed.fit().params), skewed.sample("laplace").draws["space_angle"]
    assert params["space_angle"] == pytest.approx(170, abs=8) and params["space_ratio"] < 0.4
    assert drawn.mean() == pytest.approx(170, abs=8) and drawn.std() < 10


def test_bad_classes(table):
    with pytest.raises(stb.InputError, match="increasing order"):
        model(table, fixed=PRODUCT_SUM).variogram([3, 1])


def test_least_squares_finds_a_negative_ar1():
    fixed = {**PARAMS["separable"], "time_nugget_share": 0.1}
    del fixed["time_range"]
    settings = {"covariance": "separable", "time_corr": "ar1"}
    table = simulate(sites=9, times=range(120))
    truth = {**fixed, "time_ar1": -0.9}
    draws = stb.simulate_field(table, truth, x="x", y="y", time="t", draws=8, **settings).values
    del fixed["interaction_var"]
    settings |= {"fixed": fixed, "solver": "auto"}
    fits = (model(table.assign(count=each), "count ~ 1", **settings).fit("wls") for each in draws)
    assert np.mean([fit.params["time_ar1"] for fit in fits]) == pytest.approx(-0.9, abs=0.04)


def test_one_free_variance_can_reach_zero(table):
    fixed = {name: 30 * value for name, value in PRODUCT_SUM.items() if name != "time_nugget"}
    fit = model(table, fixed=fixed).fit()
    assert fit.converged and fit.params["time_nugget"] == 0
