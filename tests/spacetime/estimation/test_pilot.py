"""Starts that are screened on a subsample."""

import pytest

from stbayes.spacetime.estimation import pilot
from tests.surveys import model, simulate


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
