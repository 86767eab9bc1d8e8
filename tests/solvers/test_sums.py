"""Sums of correlations over very many sites, against visiting every pair."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stbayes as stb
from stbayes.covariance.correlations import Correlation
from stbayes.solvers.sums import choice, tree
from stbayes.solvers.sums.lattice import Lattice
from tests import plain
from tests.surveys import PRODUCT_SUM, fixed_fit, simulate

RNG = np.random.default_rng(0)
NODES = np.indices((45, 40)).reshape(2, -1).T[RNG.random(1800) < 0.7]
LATTICES = {
    "metres": NODES * [250.0, 400.0] + [512_345.6, 7_012_345.6],
    "tenths": NODES * 0.1 - 1.3,
    "hexagons": (NODES + np.outer(NODES[:, 1] % 2, [0.5, 0])) * [1, 0.75**0.5],
    "line": np.outer(np.arange(400) ** 2 % 997, [1.0, 0]),
}
SCATTERS = {
    "even": RNG.random((2500, 2)),
    "clusters": np.vstack([c + 0.004 * RNG.normal(size=(500, 2)) for c in RNG.random((5, 2))]),
    "river": np.outer(RNG.random(2500), [1, 0]),
}


def direct(space, sites, weights):
    return space.between(sites, sites) @ weights


@pytest.mark.parametrize("kind", LATTICES)
@pytest.mark.parametrize("anisotropy", [None, (35.0, 0.3)])
def test_a_lattice_with_holes_is_exact(kind, anisotropy):
    sites = LATTICES[kind]
    space = Correlation("spherical", np.ptp(sites[:, 0]) / 3, anisotropy=anisotropy)
    weights = RNG.normal(size=(len(sites), 2))
    found = Lattice.of(sites).correlate(space, weights)
    assert_allclose(found, direct(space, sites, weights), atol=1e-8)


def test_one_site_off_the_nodes_is_no_lattice():
    assert Lattice.of(np.vstack([NODES, [[3.0001, 7.0]]])) is None
    assert Lattice.of(SCATTERS["even"]) is None


@pytest.mark.long
@pytest.mark.parametrize("kind", SCATTERS)
@pytest.mark.parametrize(
    ("name", "reach"), [("exponential", 0.2), ("gaussian", 0.03), ("matern52", 2)]
)
def test_the_tree_is_within_its_tolerance(kind, name, reach):
    sites, space = SCATTERS[kind], Correlation(name, reach, anisotropy=(70.0, 0.4))
    weights = RNG.random((len(sites), 2))
    found = tree.correlate(space, space.stretched(sites), weights, 6, lambda _: None)
    exact = direct(space, sites, weights)
    assert abs(found - exact).max() < choice.TOLERANCE * exact.max()


def test_a_tree_that_misses_the_tolerance_is_not_used(monkeypatch):
    monkeypatch.setattr(choice, "MOST_PAIRS", 0)
    monkeypatch.setattr(choice, "_TREE_COSTS", (0, 0))
    sites = SCATTERS["even"]
    sums = choice.Sums(sites, sites, np.ones((len(sites), 1)))
    assert not list(sums.estimates(Correlation("wave", 0.005), lambda _: None))
    space = Correlation("exponential", 0.1)
    found, typical = next(sums.estimates(space, lambda _: None))
    errors = found - direct(space, sites, np.ones((len(sites), 1)))
    assert typical[0] == pytest.approx(np.mean(errors**2) ** 0.5, rel=0.5)


@pytest.mark.parametrize("lattice", [True, False])
def test_totals_against_the_plain_equations(monkeypatch, lattice):
    table, used = simulate(sites=400, times=(0, 2), missing=760, lattice=lattice), []
    monkeypatch.setattr(choice, "MOST_PAIRS", 10**5)
    monkeypatch.setattr(choice, "_TREE_COSTS", (0, 0))
    monkeypatch.setattr(choice, "_NODE_COST", 0)
    monkeypatch.setattr(tree, "_LEAF", 13)
    original = (owner := Lattice if lattice else tree).correlate
    monkeypatch.setattr(owner, "correlate", lambda *each: used.append(1) or original(*each))
    found = fixed_fit(table).total()
    estimate, spread = plain.totals(table, PRODUCT_SUM, plain.indicators(table["t"]))
    assert used
    assert_allclose(found["estimate"], estimate)
    assert_allclose(found["covariance"], spread, rtol=1e-9 if lattice else 1e-4)


@pytest.mark.parametrize("orders", [choice._ORDERS, (6,)])
@pytest.mark.parametrize("by", [None, "zone"])
def test_the_tree_is_held_to_the_little_variance_that_a_smooth_field_has_left(
    monkeypatch, orders, by
):
    sites = 100 * SCATTERS["even"]
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "zone": sites[:, 0] > 30})
    table["count"] = np.where(table.index < 400, 10 + np.sin(table["x"] / 20), np.nan)
    fixed = {"space_var": 1.0, "space_range": 25.0, "nugget": 1e-6}
    settings = {"x": "x", "y": "y", "crs": "planar", "space_corr": "gaussian", "fixed": fixed}
    fit = stb.SpaceTimeModel("count ~ 1", table, **settings).fit()
    exact = fit.total(by, interval="normal")["se"]
    monkeypatch.setattr(choice, "MOST_PAIRS", 0)
    monkeypatch.setattr(choice, "_TREE_COSTS", (0, 0))
    monkeypatch.setattr(choice, "_ORDERS", orders)
    assert_allclose(fit.total(by, interval="normal")["se"], exact, rtol=0.01)
    first = choice.Sums(sites, sites, np.ones((2500, 1))).estimates
    _, errors = next(first(Correlation("gaussian", 25.0), lambda _: None))
    assert 2500 * errors[0] > np.sum(exact**2)  # So the first estimate would not have done.
