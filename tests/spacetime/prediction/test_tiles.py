"""Frames that are drawn tile by tile, against kriging and against whole draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import stbayes as stb
from stbayes.covariance.correlations import Correlation
from stbayes.spacetime.prediction import kernel_draws, predictive
from stbayes.spacetime.prediction.tiled import accuracy, tiling
from stbayes.spacetime.sampling import limits
from tests import chance, plain
from tests.surveys import PRODUCT_SUM, SPATIAL, model, simulate

SMALL = {name: value / (1 if "range" in name else 12) for name, value in PRODUCT_SUM.items()}


@pytest.fixture
def tile(monkeypatch):
    """From then on, even a small frame has two levels of tiles."""

    def start():
        monkeypatch.setattr(limits, "MOST_POINTS", 30)
        monkeypatch.setattr(limits, "KNOTS", 8)
        monkeypatch.setattr(limits, "MOST_KNOTS", 8)
        monkeypatch.setattr(tiling, "_TILE", 12)
        monkeypatch.setattr(tiling, "FINER", 4)

    return start


def survey(sites=150, times=(0, 1, 3, 4)):
    """Sixteen sites are surveyed, and the last time at none."""
    table = simulate(sites=sites, times=times, missing=sites // 3 * len(times))
    table["count"] = table["count"].where((table["site"] < 16) & (table["t"] < 4))
    return table.assign(crew=(table["site"] + table["t"]) % 5 + 5 * (table["t"] == 4))


def assert_alike(found, exact, draws=4000):
    """Within four Monte Carlo errors of so many draws, and so five of 1.6 times as many."""
    se = exact["se"].values
    assert (abs(found["estimate"] - exact["estimate"]).values <= 4 * se / draws**0.5 + 1e-6).all()
    assert_allclose(found["se"], se, rtol=4 / (2 * draws) ** 0.5, atol=1e-6)


def test_totals_have_the_moments_of_the_plain_equations(tile):
    tile()
    table = survey()
    found = model(table, fixed=PRODUCT_SUM).sample(draws=6000).total()
    chance.assert_totals(found, *plain.totals(table, PRODUCT_SUM, plain.indicators(table["t"])))


@pytest.mark.long
@pytest.mark.parametrize(
    ("settings", "fixed", "target"),
    [
        ({"area": "size", "formula": "count ~ cover + offset(cover)"}, {}, "expected"),
        ({"formula": "count ~ cover + (1 | crew)"}, {"crew_var": 3.0}, "realised"),
        ({"variance": "~ cover"}, {"log_sd_cover": 0.4}, "realised"),
        ({"repeats": "units"}, {}, "realised"),
        ({"anisotropy": True}, {"space_angle": 30, "space_ratio": 0.3}, "realised"),
    ],
    ids=["expected", "groups", "variance", "units", "anisotropy"],
)
def test_every_kind_of_term_matches_kriging(tile, monkeypatch, settings, fixed, target):
    tile()
    table = survey()
    if "repeats" in settings:
        table = pd.concat([table, table.assign(count=table["count"] + table["cover"])[::2]])
    declared = model(table.reset_index(drop=True), fixed=PRODUCT_SUM | fixed, **settings)
    posterior, fit = declared.sample(draws=3200), declared.fit()
    assert_alike(*(each.total(["t", "zone"], target=target) for each in (posterior, fit)))
    monkeypatch.setattr(predictive, "_MOST_AT_ONCE", 250)
    found, exact = (each.predict(target=target) for each in (posterior, fit))
    assert (abs(found["estimate"] - exact["estimate"]) <= 0.12 * exact["se"] + 1e-6).all()
    assert_allclose(found["se"], exact["se"], rtol=0.07, atol=1e-6)


def counts(table, family):
    values = np.random.default_rng(1).poisson(np.exp((table["truth"] - 8) / 3))
    values = values * table["size"] if family == "delta_gamma" else values
    return table.assign(count=np.where(table["count"].isna(), np.nan, values))


@pytest.mark.long
@pytest.mark.parametrize("family", ["poisson", pytest.param("delta_gamma", marks=pytest.mark.slow)])
def test_counts_match_whole_draws_and_belong_together(tile, monkeypatch, family):
    table = counts(survey(), family)
    # The range is left free, so that the sets of parameters fall into bunches.
    fixed = {name: value for name, value in SMALL.items() if name != "space_range"}
    declared = model(table, "count ~ 1", family=family, fixed=fixed)
    whole = declared.fit("map").total()
    tile()
    monkeypatch.setattr(limits, "MOST_POINTS", 100)
    fit = declared.fit("map")
    tiled = fit.total()
    assert not np.array_equal(tiled["draws"], whole["draws"])
    assert_alike(tiled, whole, draws=1200)
    assert_allclose(fit.total("zone")["draws"].sum("zone"), tiled["draws"].sum("t"))
    some = fit.total([], weights=1.0 * (table["t"] == 3))
    assert_allclose(some["draws"], tiled["draws"].sel(t=3))
    monkeypatch.setattr(kernel_draws, "MOST_VALUES", 0)
    summed, each = fit.total([]), tiled["draws"].sum("t")
    assert 0 < float((summed["draws"] - each).std()) < 0.5 * float(each.std())
    assert float(summed["se"]) == pytest.approx(float(each.std()), rel=0.02)


@pytest.mark.parametrize(
    ("name", "reach"), [("exponential", 0.2), ("matern52", 0.05), ("wave", 0.01)]
)
def test_the_stated_error_is_that_of_the_implied_covariance(name, reach):
    sites, space = np.random.default_rng(0).random((900, 2)), Correlation(name, reach)
    tiles, true = tiling.tiles_of(sites, 100), space(cdist(sites, sites))
    weights, fresh = np.zeros((2, 900, 900))
    fresh[:100, :100], jittered = true[:100, :100], true + tiling.JITTER * np.eye(900)
    for members, given in tiles:
        cross = jittered[np.ix_(given, members)]
        solved = np.linalg.solve(jittered[np.ix_(given, given)], cross)
        weights[np.ix_(members, given)] = solved.T
        fresh[np.ix_(members, members)] = jittered[np.ix_(members, members)] - cross.T @ solved
    spread = np.linalg.inv(np.eye(900) - weights)

    def se(matrix):
        cross, data = matrix[:60].sum(axis=1), matrix[:60, :60] + 0.2 * np.eye(60)
        return (matrix.sum() + 0.2 * 900 - cross @ np.linalg.solve(data, cross)) ** 0.5

    stated = accuracy.errors_of(space, sites, tiles, 60)
    assert stated.se == pytest.approx(se(spread @ fresh @ spread.T) / se(true) - 1, abs=1e-5)
    assert (max(map(abs, stated)) < 0.04) == (name != "wave")


def test_a_correlation_that_tiles_get_wrong_is_refused(tile):
    tile()
    table = counts(survey(900, (0,)), "poisson")
    fixed = SPATIAL | {"space_range": 0.25}
    fit = model(
        table, "count ~ 1", time=None, family="poisson", space_corr="wave", fixed=fixed
    ).fit()
    with pytest.raises(
        stb.InputError, match=r"does not suit the 'wave'.*off by \d+%.*'exponential'"
    ):
        fit.total()


def test_draws_that_cannot_fit_are_refused_before_the_fit(tile, monkeypatch):
    tile()
    monkeypatch.setattr(limits, "available_memory", lambda: 10**6)
    with pytest.raises(stb.InputError, match=r"4,000 draws at 150 sites.*GB.*fewer draws"):
        model(counts(survey(), "poisson"), family="poisson").fit()
