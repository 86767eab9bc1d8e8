"""How the totals of a fit with a log link allow for the covariance parameters' uncertainty."""

import numpy as np
import pytest
from scipy import stats

from stbayes.spacetime.description import methods
from stbayes.spacetime.estimation import plausible
from tests import chance, plain
from tests.surveys import PRODUCT_SUM, floats, model, near, simulate

FIELD = {name: value if "range" in name else value / 12 for name, value in PRODUCT_SUM.items()}


@pytest.fixture(scope="module")
def logs():
    """The last year is unsurveyed."""
    table = simulate(2, params=FIELD)
    return table.assign(count=(table["count"] - 10).where(table["t"] < 8))


def lognormal(logs, **settings):
    return model(logs.assign(count=np.exp(logs["count"])), family="lognormal", **settings)


def sets_of(fit, count, rng=None):
    sets = plausible.plausible_sets(fit.optima[None], count, rng or np.random.default_rng(0))
    return [each.values for each in sets]


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_lone_variance_has_its_textbook_error(logs, method):
    fit = lognormal(logs, covariance="independent", solver="auto").fit(method)
    seen = logs.dropna()
    squares, freedom = np.linalg.lstsq(plain.design(seen), seen["count"])[1][0], len(seen) - 2
    sets = sets_of(fit, 300, chance.Grid(300))
    drawn = np.array([values["nugget"] for values in sets]) / (squares / freedom)
    assert drawn.mean() == near(1, abs=0.015)
    assert drawn.std() == near((2 / freedom) ** 0.5, rel=0.1)


def test_sets_that_the_data_reject_are_passed_over(monkeypatch, logs):
    monkeypatch.setattr(plausible, "_REJECTED", 0.5)
    fit = lognormal(logs).fit()
    best = plain.log_likelihood(logs, floats(fit.params))
    falls = [best - plain.log_likelihood(logs, values) for values in sets_of(fit, 30)]
    assert len(falls) == 30 and 0 < min(falls) < max(falls) <= stats.chi2.median(8) / 2


@pytest.mark.long
@pytest.mark.parametrize("family", ["lognormal", "poisson"])
def test_a_variance_estimated_as_zero_still_widens_an_unsurveyed_year(logs, family):
    fixed = {**FIELD, "time_var": 0}
    del fixed["time_nugget"]
    rest = logs["count"] - logs["cover"]
    level = logs["count"] - rest.groupby(logs["t"]).transform("mean")
    table = logs.assign(count=np.exp(3 + level).round().clip(1))
    fit = model(table, family=family, fixed=fixed, plain_means=True).fit()
    assert fit.params["time_nugget"] == 0
    drawn = sets_of(fit, 64)
    assert all(list(values) == ["time_nugget"] and values["time_nugget"] > 0 for values in drawn)
    # The same mixture of totals, from fits that hold the variance at its quantiles.
    held = np.quantile([values["time_nugget"] for values in drawn], [0, *np.arange(0.05, 1, 0.1)])
    known, *parts = (
        fit.model.with_changes(fixed={**fixed, "time_nugget": value})
        .fit(draws=800, seed=seed)
        .total()
        .sel(t=8)
        for seed, value in enumerate(held)
    )
    mixed, found = np.ravel([part["draws"] for part in parts]), fit.total().sel(t=8)
    assert found["estimate"] == near(mixed.mean(), rel=0.02)
    assert found["se"] == near(mixed.std(), rel=0.06) and found["se"] > 1.1 * known["se"]


def test_an_ar1_coefficient_at_its_bound_stays_near_it():
    """Three years say so little of it that draws on its own scale would run from −1 to 1."""
    table = simulate(0, times=(0, 1, 2), params=FIELD)
    fit = lognormal(table.assign(count=table["count"] - 10), time_corr="ar1").fit()
    drawn = [values["time_ar1"] for values in sets_of(fit, 64)]
    assert 0.99 < min(drawn) < max(drawn) <= fit.params["time_ar1"]


def test_more_draws_bring_more_sets(logs):
    fits = (lognormal(logs).fit(draws=draws) for draws in (10, 1000, 4000, 8000))
    assert [fit._predictive._thetas_of[None].draws.count for fit in fits] == [10, 64, 64, 128]


def test_units_change_nothing(logs):
    changed = logs.assign(x=1000 * logs["x"], y=1000 * logs["y"], t=365 * logs["t"])
    first, second = (sets_of(lognormal(table).fit(), 8) for table in (logs, changed))
    for name in FIELD:
        factor = {"space_range": 1000, "time_range": 365}.get(name, 1)
        assert [each[name] * factor for each in first] == near([v[name] for v in second], rel=1e-3)


@pytest.mark.slow
def test_the_methods_paragraph_says_which_it_is(logs):
    for fit, words in (
        (lognormal(logs).fit(), "allow for the uncertainty"),
        (lognormal(logs).fit("wls"), "as known"),
        (lognormal(logs, fixed=FIELD).fit(), "as known"),
        (model(logs).fit(), "allow for the uncertainty"),
    ):
        assert words in methods(fit.spec, fit.total(), "", fit.optima).paragraph


def test_the_papers_interval_takes_the_parameters_as_known(logs):
    fit = model(logs).fit()
    assert "as known" in methods(fit.spec, fit.total(interval="normal"), "", fit.optima).paragraph
