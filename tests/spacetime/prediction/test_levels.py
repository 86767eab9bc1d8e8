"""Change between totals at their own levels, against a refit with factor(time) in its formula."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import stbayes as stb
from stbayes.errors import unheard
from tests.surveys import floats, model, near, simulate

PLAIN = {"variance": "~ 1"}


@pytest.fixture(scope="module")
def fit():
    table = simulate()
    return model(table.assign(count=table["count"] - 3 * (table["t"] == 5)), **PLAIN).fit()


def with_levels(fit, formula="count ~ factor(t)"):
    return fit.model.with_changes(formula=formula, fixed=floats(fit.params)).fit()


def surveyed_times(fit):
    table = fit.model.arguments["data"]
    return table[table["t"].isin(table.dropna(subset="count")["t"])]


@pytest.mark.parametrize(
    ("part", "levels"), [("zone", "factor(t) * zone"), ("eighth", "factor(t)")]
)
def test_own_levels_are_the_totals_of_a_factor_for_each(fit, part, levels, monkeypatch):
    """An eighth has too few counts for a level of its own."""
    monkeypatch.setattr("stbayes.spacetime.setup.stratum._ROWS_FOR_A_LEVEL", 4)
    frame, by = surveyed_times(fit).eval("eighth = site % 8"), ["t", part]
    found = fit.total(by, frame=frame)
    expected = with_levels(fit, f"count ~ cover + {levels}").total(by, frame=frame)
    assert found["own_level"].values == near(expected["estimate"])
    assert found["own_level_covariance"].values == near(expected["covariance"], abs=1e-6)
    assert "own_level" not in expected and "own_level" not in fit.total("zone")
    for change in (stb.difference, stb.ratio):
        ours, theirs = (change(each, {"t": 5}, {"t": 2}) for each in (found, expected))
        for name in ("estimate", "se"):
            assert ours[name].values == near(theirs[name])
    assert stb.trend(found)["estimate"].values == near(stb.trend(expected)["estimate"])


def test_what_is_compared(fit):
    totals = fit.total(["t", "zone"])
    own, usual = totals["own_level"], totals["estimate"]
    assert (own.sel(t=4) == usual.sel(t=4)).all()  # It had no survey.
    zones = stb.difference(totals, {"zone": "east"}, {"zone": "west"})
    assert zones["estimate"].values == near(usual.sel(zone="east") - usual.sel(zone="west"))
    borrowed = stb.difference(totals, {"t": 5}, {"t": 2}, own_level=False)
    assert borrowed["estimate"].values == near(usual.sel(t=5) - usual.sel(t=2))
    change = stb.difference(totals, {"t": 5}, {"t": 2})
    scaled = (
        stb.difference(totals / 1000, {"t": 5}, {"t": 2}) if (totals / 1).attrs else change / 1000
    )
    assert scaled["lower"].values == near(change["lower"] / 1000)
    both = stb.compare_totals(a=totals, b=totals.drop_vars([n for n in totals if "own" in n]))
    found = stb.difference(both, {"t": 5}, {"t": 2})["estimate"].transpose("estimator", ...)
    assert found.values == near(np.array([change["estimate"], borrowed["estimate"]]))
    assert list(stb.as_table(totals))[-2:] == ["own_level", "own_level_se"]


def test_periods_are_compared_as_times_are(fit):
    frame = surveyed_times(fit).assign(late=lambda table: table["t"] >= 5)
    own = fit.total(frame=frame)["own_level"]
    change = stb.difference(fit.total("late", frame=frame), True, False)
    assert change["estimate"] == near(own[own["t"] >= 5].sum() - own[own["t"] < 5].sum())


def crash(family):
    """A herd that falls by 70% in the last of three years. 40 of 100 sites are counted in each."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([range(3), range(10), range(10)]).to_frame(False)
    table.columns = ["t", "x", "y"]
    mean = 8 * np.where(table["t"] == 2, 0.3, 1) * rng.lognormal(0, 0.4, 300)
    values = {
        "binomial": rng.binomial(6, special.expit(np.log(mean / 6))),
        "delta_gamma": mean * (rng.random(300) < mean / (mean + 3)),
        "lognormal": mean,
    }.get(family, rng.poisson(mean))
    return table.assign(count=np.where(rng.random(300) < 0.4, values, np.nan))


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("lognormal", {}),
        ("poisson", {}),
        pytest.param("binomial", {"trials": 6}, marks=pytest.mark.slow),
        pytest.param("delta_gamma", {}, marks=pytest.mark.slow),
        pytest.param("poisson", {"mesh": True, "covariance": "sum"}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:The mesh's edges")
def test_a_crash_under_a_link(family, settings):
    settings = {"x": "x", "y": "y", "time": "t", "covariance": "independent", **settings}
    found, expected = (
        stb.SpaceTimeModel(formula, crash(family), family=family, **settings).fit().total()
        for formula in ("count ~ 1", "count ~ factor(t)")
    )
    # With no term for the time, the crash swells the nugget, and every lognormal mean with it.
    assert found["own_level"].values == near(expected["estimate"], rel=0.15)
    assert found["lower"][2] < expected["estimate"][2]
    ours, theirs = (stb.ratio(each, 2, 1) for each in (found, expected))
    assert ours["estimate"] == near(theirs["estimate"], rel=0.08)
    assert 0.8 * theirs["se"] < ours["se"] < 2 * theirs["se"]
    assert ours["estimate"] == near(found["own_level"][2] / found["own_level"][1])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The residuals differ")
def test_a_posterior_compares_own_levels_and_is_calibrated():
    settings = {"x": "x", "y": "y", "time": "t", "covariance": "independent", **PLAIN}
    chosen = stb.SpaceTimeModel("count ~ 1", crash("gaussian"), **settings)
    posterior = chosen.sample("laplace", draws=2000)
    expected = stb.difference(chosen.fit().total(), 2, 1)
    totals = posterior.total()
    change = stb.difference(totals, 2, 1)
    assert change["estimate"] == near(expected["estimate"], abs=0.1 * float(expected["se"]))
    assert change["se"] == near(expected["se"], rel=0.1)
    assert totals.attrs["interval"] == "calibrated"
    drawn = posterior.total(interval="draws")
    assert drawn["upper"].values == near(drawn["draws"].quantile(0.95, ["chain", "draw"]))
    with pytest.raises(stb.InputError, match="interval='draws' is not known"):
        chosen.fit().total(interval="draws")


def test_a_frame_that_shrinks_gives_no_change(fit):
    frame = surveyed_times(fit).drop(columns="count")
    shrunk = frame[(frame["t"] != 5) | (frame["zone"] == "east")]
    totals = fit.total(frame=shrunk, target="expected")
    for change in (lambda: stb.ratio(totals, 5, 2), lambda: stb.trend(totals)):
        with pytest.raises(stb.InputError, match=r'other ground for t 5.*accept=\["frames"\]'):
            change()
    whole = fit.total(frame=frame, target="expected")
    assert stb.ratio(totals, 2, 0)["estimate"] == near(stb.ratio(whole, 2, 0)["estimate"])
    with pytest.warns(stb.StbayesWarning, match="other ground"):
        meant = stb.ratio(totals, 5, 2, accept="frames")
    accepted = fit.total(frame=shrunk, target="expected", accept=["frames"])
    assert stb.ratio(accepted, 5, 2)["estimate"] == meant["estimate"]
    by_zone = fit.total(["t", "zone"], frame=shrunk, target="expected")
    stb.ratio(by_zone, {"t": 5, "zone": "east"}, {"t": 2, "zone": "east"})
    stb.difference(by_zone, {"zone": "east"}, {"zone": "west"})
    with pytest.raises(stb.InputError, match="other ground"):
        stb.difference(by_zone, {"t": 5}, {"t": 2})
    named = fit.total("name", frame=shrunk.assign(name=shrunk["t"].astype(str)), target="expected")
    with pytest.raises(stb.InputError, match="other ground for name 5"):
        stb.ratio(named, "5", "2")
    stb.ratio(fit.total(frame=shrunk, weights=shrunk["zone"] == "east", target="expected"), 5, 2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("count ~ 1", {"covariance": "sum", "time_corr": "random_walk"}),
        ("count ~ 1", {"time_corr": "random_walk"}),
        ("count ~ 1", {"covariance": "sum"}),
        ("count ~ t", {"covariance": "independent"}),
        ("count ~ 0 + I(x > 4) + I(x > 4):t", {"covariance": "independent"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(upper tail|far above)")
def test_a_forecast_does_not_climb(formula, settings):
    table = crash("lognormal").query("t == 0")
    # The same values at other sites, so that the three years are exactly level.
    table = pd.concat(
        table.assign(t=t, count=np.roll(table["count"].values.reshape(2, 50), 13 * t, 1).ravel())
        for t in range(3)
    ).reset_index(drop=True)
    fixed = {"time_var": 0.03, "interaction_var": 0.05} if "time_corr" in settings else {}
    if settings.get("covariance") == "sum":
        fixed = {"time_var": 0.05, "time_nugget": 0.0 if fixed else 0.3}
    place = {"x": "x", "y": "y", "time": "t", "family": "lognormal", "fixed": fixed}
    fit = stb.SpaceTimeModel(formula, table, **place, **settings).fit(draws=8000)
    later = table.query("t == 2").drop(columns="count").assign(t=12)
    forecast, last = fit.total(frame=later).squeeze(), fit.total().sel(t=2)
    assert forecast["estimate"] == near(last["estimate"], rel=0.07)
    assert forecast["median"] < 0.92 * forecast["estimate"]


def test_a_time_with_few_rows_or_only_zeros():
    table, place = crash("gaussian"), {"x": "x", "y": "y", "time": "t", "covariance": "independent"}
    lone = table.assign(count=table["count"].mask((table["t"] == 2) & (table.index < 296)))
    totals = stb.SpaceTimeModel("count ~ 1", lone, **place).fit().total()
    assert 0 < totals["surveyed"][2] < 5 and totals["own_level"][2] == totals["estimate"][2]
    assert totals["own_level"][1] != totals["estimate"][1]
    empty = table.assign(count=table["count"] * (table["t"] != 1))
    with unheard():
        totals = stb.SpaceTimeModel("count ~ 1", empty, **place).fit().total()
    for change in (lambda: stb.ratio(totals, 2, 1), lambda: stb.trend(totals)):
        with pytest.raises(stb.InputError, match="zero"):
            change()
    assert stb.ratio(totals, 2, 1, own_level=False)["estimate"] > 0


def test_uneven_effort_between_times_is_no_contradiction():
    table = pd.MultiIndex.from_product([range(2), range(18), range(18)]).to_frame(False)
    table.columns = ["t", "x", "y"]
    step, rng = np.where(table["t"] == 0, 2, 5), np.random.default_rng(0)
    values = np.where(table["t"] == 0, 0.5, 12) * rng.lognormal(0, 0.2, len(table))
    table["count"] = np.where((table["x"] % step == 1) & (table["y"] % step == 1), values, np.nan)
    settings = {"x": "x", "y": "y", "time": "t", "covariance": "independent", "family": "lognormal"}
    totals = stb.SpaceTimeModel("count ~ factor(t)", table, **settings).fit(draws=200).total()
    assert totals["estimate"].values == near(np.bincount(table["t"], values), rel=0.15)
