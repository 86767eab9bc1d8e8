"""The default of variance=, which gives a stratum or a time its own spread."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import HalfNormal
from pytest import approx

import stbayes as stb
from stbayes.spacetime.setup import spreads
from tests.surveys import floats

LOW, YEAR = "log_sd_zone[T.low]", "log_sd_factor(t)[T.2]"


def survey(high=5.0, by_time=(1, 1, 1), seed=0):
    """Of 100 sites, 40 are surveyed at each time."""
    rng = np.random.default_rng(seed)
    sites = pd.DataFrame(np.mgrid[:10, :10].reshape(2, -1).T, columns=["x", "y"])
    sites["zone"] = np.where(sites["x"] < 4, "high", "low")
    table = pd.DataFrame({"t": range(len(by_time))}).merge(sites, how="cross")
    spread = np.where(table["zone"] == "high", high, 1) * np.array(by_time)[table["t"]]
    seen = np.concatenate([rng.permutation(100) < 40 for _ in by_time])
    return table.assign(count=np.where(seen, rng.normal(100, spread), np.nan))


def model(table, formula="count ~ zone", **settings):
    settings = {"covariance": "independent", **settings}
    return stb.SpaceTimeModel(formula, table, x="x", y="y", time="t", **settings)


def chosen(table, **settings):
    return set(model(table, **settings).spec.spreads[0])


@pytest.fixture(scope="module")
def both():
    return model(survey(by_time=(1, 1, 4))).fit()


def test_a_stratum_gets_the_error_of_stratified_sampling():
    table = survey(by_time=[1])
    ours = model(table).fit().total(by="zone")
    theirs = stb.design_total(table, "count", strata="zone", by="zone")
    for name in ("estimate", "se"):
        assert ours[name].values == approx(theirs[name].values, rel=1e-3)


def test_a_time_gets_its_own_and_the_summary_says_so(both):
    assert float(both.params[YEAR]) == approx(np.log(4), abs=0.4)
    assert float(both.params[LOW]) == approx(-np.log(5), abs=0.3)
    assert "The spread differs by zone and by t" in both.summary()
    later = both.spec.given.query("t == 0").drop(columns="count").assign(t=5)
    errors = both.total()["se"].values
    assert errors[0] < both.total(frame=later)["se"].item() < 2 * errors[2]


def test_like_spreads_are_seldom_parted():
    found = [chosen(survey(1, seed=seed)) for seed in range(20)]
    assert sum(map(bool, found)) <= 2


@pytest.mark.parametrize(
    "settings",
    [
        {"variance": "~ 1"},
        {"fixed": {"nugget": 2}},
        {"priors": {"nugget": HalfNormal(5)}},
        {"family": "lognormal"},
    ],
)
def test_other_settings_keep_one_spread(settings):
    assert not chosen(survey(), **settings)


def test_levels_that_tell_nothing_are_average():
    table = survey()
    table.loc[table["x"] == 9, "zone"] = "bare"
    table["count"] *= table["zone"] != "bare"
    table.loc[table.dropna().index[:2], "zone"] = "rare"
    stratum = model(table).spec.strata[None]
    assert stratum.structure.log_sd == (LOW,)
    assert not stratum.variance_at(table[table["zone"].isin(["bare", "rare"])]).any()
    assert not chosen(table[table["zone"] != "low"])


def test_dates_and_many_times():
    table = survey(1, by_time=[1] * 59 + [6])
    table["t"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(table["t"], "D")).dt.date
    found = model(table).spec
    assert len(found.spreads[0]) < 40 and "log_sd_factor(t)[T.2020-02-29]" in found.spreads[0]
    frame = found.locate(table.assign(t=pd.to_datetime(table["t"])), "frame").table
    stratum = found.strata[None]
    scale = np.exp(stratum.variance_at(frame) @ list(found.spreads[0].values()))
    assert scale[-1] / np.median(scale) == approx(6, rel=0.3)


def test_a_fit_s_parameters_give_its_model_again(both):
    again = both.model.with_changes(fixed=dict(both.params)).fit()
    assert again.total()["se"].values == approx(both.total()["se"].values)
    assert float(both.model.log_likelihood(floats(both.params))) == approx(both.loglik)
    plain = both.model.with_changes(variance="~ 1").log_likelihood({"nugget": 9})
    assert float(both.model.log_likelihood({"nugget": 9})) == approx(float(plain))
    assert both.aic == approx(2 * len(both.params) - 2 * both.loglik)


def test_a_saved_result_keeps_its_spreads_when_the_rule_changes(both, tmp_path, monkeypatch):
    both.save(tmp_path / "fit.nc")
    pickled = pickle.dumps(both)
    monkeypatch.setattr(spreads, "differing", lambda *_: spreads.Slopes())
    for loaded in (stb.load(tmp_path / "fit.nc"), pickle.loads(pickled)):
        loaded.save(tmp_path / "again.nc")
        assert stb.load(tmp_path / "again.nc").total().identical(both.total())
