"""Starts that are screened on a subsample."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import stbayes as stb
from stbayes.spacetime.estimation import pilot, search
from tests.surveys import model, simulate


@pytest.mark.long
@pytest.mark.parametrize("formula", ["count ~ cover", "count ~ rare + factor(t)"])
def test_it_reaches_the_same_optimum_in_fewer_steps(monkeypatch, formula):
    table = simulate(sites=200, times=(0, 1, 2), missing=200)
    # The subsample is sure to lose some of these levels.
    table["rare"] = table["site"].where(table["site"] < 6, -1).astype(str)
    table["count"] = table["truth"].where(table["count"].notna() | (table["site"] < 6))
    declared = model(table, formula)
    plain = declared.fit().optima[None]
    monkeypatch.setattr(pilot, "WORTHWHILE_SECONDS", 0)
    screened = declared.fit().optima[None]
    assert screened.converged
    assert screened.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)
    assert screened.objective.evaluations < plain.objective.evaluations
    assert declared.fit(starts=4).optima[None].objective.evaluations == plain.objective.evaluations


@pytest.mark.long
@pytest.mark.parametrize("seed, is_trusted", [(58, True), (8, False)])
def test_a_subsample_that_misranks_or_misses_a_mode_does_not_decide(monkeypatch, seed, is_trusted):
    """The field has two scales, and the correlation can follow either."""
    rng = np.random.default_rng(seed)
    sites = rng.uniform(0, 40, (400, 2))
    squares = cdist(sites, sites, "sqeuclidean")
    covariance = 0.6 * np.exp(-squares / 0.9**2) + 0.4 * np.exp(-squares / 15**2)
    values = np.linalg.cholesky(covariance + 0.15 * np.eye(400)) @ rng.normal(size=400)
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": values})
    declared = stb.SpaceTimeModel("z ~ 1", table, x="x", y="y", crs="planar", space_corr="gaussian")
    best = declared.fit().loglik
    monkeypatch.setattr(pilot, "WORTHWHILE_SECONDS", 0)
    monkeypatch.setattr(pilot, "_subsample", lambda _: np.arange(0, 400, 2))
    if is_trusted:
        monkeypatch.setattr(search, "_has_few_modes", lambda _: True)
    assert declared.fit().loglik == pytest.approx(best, abs=1e-3)
