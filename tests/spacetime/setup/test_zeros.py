"""A stratum in which every count is zero."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import stbayes as stb
from tests.surveys import model

pytestmark = pytest.mark.filterwarnings("ignore:The estimate for zone 'low' is driven")
SURVEYED, REST = 20, 100


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.mgrid[:12, :15].reshape(2, -1).T, columns=["x", "y"])
    order = rng.permutation(180)
    is_low, counts = order < SURVEYED + REST, rng.poisson(6, 180) + 1
    counts = np.where(order < SURVEYED, 0, np.where(order >= 150, counts, np.nan))
    return table.assign(zone=np.where(is_low, "low", "high"), count=counts)


def by_zone(table, formula="count ~ 1", **settings):
    chosen = model(table, formula, time=None, covariance="independent", solver="auto", **settings)
    with pytest.warns(stb.StbayesWarning, match="Every count is zero"):
        fit = chosen.fit()
    assert "Every count is zero" in str(fit)
    return fit.total(by="zone")


def test_gaussian_strata(table):
    totals = by_zone(table, strata="zone")
    low, thin = totals.sel(zone="low"), table.query("count > 0")["count"].quantile(0.25)
    assert (low["estimate"], low["lower"]) == (0, 0)
    assert low["upper"] == approx(thin * 3 * (REST * (REST + SURVEYED)) ** 0.5 / SURVEYED, rel=0.03)
    assert "Every count is zero" in totals.attrs["warning"]
    alone = stb.design_total(table.query("zone == 'high'"), "count")
    assert totals["se"].sel(zone="high").item() == approx(alone["se"].item(), rel=1e-3)


def test_the_design_based_upper_limit_is_the_same(table):
    with pytest.warns(stb.StbayesWarning, match="Every count is zero in a stratum of 'zone'"):
        totals = stb.design_total(table, "count", strata="zone")
    alone = stb.design_total(table.query("zone == 'high'"), "count")
    assert (totals["estimate"], totals["se"]) == (alone["estimate"], alone["se"])
    assert totals["upper"] - alone["upper"] > 30


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        {"family": "poisson", "strata": "zone"},
        {"family": "negative_binomial", "strata": "zone"},
        {"family": "poisson", "formula": "count ~ zone", "fixed": {"nugget": 0}},
    ],
    ids=str,
)
def test_counts_get_jeffreys_limit(table, settings):
    low = by_zone(table, **settings).sel(zone="low")
    exact = stats.nbinom(0.5, SURVEYED / (SURVEYED + REST))
    assert low["lower"] == 0 and low["estimate"] == approx(exact.mean(), rel=0.25)
    assert low["upper"] == approx(exact.ppf(0.95), abs=2)


def test_a_survey_with_nothing_at_all_is_still_refused(table):
    with pytest.raises(stb.InputError, match="constant"):
        model(table.assign(count=0 * table["count"]), "count ~ 1", time=None, strata="zone")
