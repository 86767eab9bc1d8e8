"""The pull on totals from draws, against a refit that has the trend in its formula."""

import numpy as np
import pytest
from pytest import approx

import stbayes as stb
from stbayes.totals.pulled import WARNS_OF_PULL
from stbayes.totals.results import PULL
from tests.surveys import model, simulate


@pytest.fixture(scope="module")
def falling():
    table, rng = simulate(missing=48), np.random.default_rng(0)
    table["truth"] = rng.poisson(np.exp(1.5 - 0.2 * table["t"] + 0.2 * (table["truth"] - 10)))
    return table.assign(count=table["truth"].where(table["count"].notna()))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_fit_carries_the_change_that_a_trend_would_make(falling, family):
    settings = {"family": family, "covariance": "separable"}
    if family == "binomial":
        falling, settings = falling.assign(tried=16), settings | {"trials": "tried"}
    shares = {"space_nugget_share": 0.5, "time_nugget_share": 0.5}
    fit = model(falling, "count ~ 1", fixed={**shares, "time_range": 1.0}, **settings).fit()
    held = {name: float(value) for name, value in fit.params.items()}
    totals, trended = fit.total(), model(falling, "count ~ t", fixed=held, **settings).fit().total()
    slopes = [float(stb.trend(each)["estimate"]) for each in (totals, trended)]
    found = stb.trend(totals)["estimate_without_pull"]
    assert slopes[0] - slopes[1] > 0.02
    assert found == approx(slopes[1], abs=0.3 * (slopes[0] - slopes[1]))
    assert PULL not in trended and WARNS_OF_PULL not in totals.attrs


def test_a_posterior_warns_and_keeps_its_own_limits(falling):
    falling = falling.assign(count=falling["count"] + 3)  # so that no draw of a total is negative
    posterior = model(falling, "count ~ 1", covariance="independent").sample("laplace", draws=200)
    totals = posterior.total()
    with pytest.warns(stb.StbayesWarning, match=r"Add factor\(t\)"):
        change = stb.difference(totals, 8, 0)
    draws = totals["draws"].sel(t=8) - totals["draws"].sel(t=0)
    assert [change["lower"], change["upper"]] == approx(np.quantile(draws, [0.05, 0.95]))
    with pytest.warns(stb.StbayesWarning, match="is pulled"):
        assert "is pulled" in stb.trend(totals).attrs["warning"]
    assert PULL not in posterior.total(by="zone")
    # A change that may well be none is not warned of.
    unclear = totals.assign(draws=totals["draws"] - totals["estimate"])
    assert stb.difference(unclear.assign(estimate=0 * totals["se"]), 8, 0)["lower"] < 0
