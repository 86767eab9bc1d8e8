import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx
from scipy import stats

import stbayes as stb
from stbayes.totals.results import ERROR, FREEDOM, from_draws, from_moments
from tests.surveys import fixed_fit

YEARS = np.array([2010, 2011, 2013, 2014, 2018])
MEANS = np.array([900.0, 870, 880, 790, 700])
SPREAD = 30**2 * 0.6 ** abs(YEARS[:, None] - YEARS)
FIGURES = ["estimate", "se", "lower", "upper", "probability_of_decline"]


def totals(means=MEANS, spread=SPREAD, labels=YEARS, name="year", **others):
    mean = xr.DataArray(np.array(means, float), {name: labels})
    covariance = xr.DataArray(spread, {name: labels, f"{name}_other": labels})
    result = from_moments(0 * mean, mean, covariance, 0.9)
    return result.assign({n: (name, values) for n, values in others.items()})


def drawn(values):
    draws = xr.DataArray(values[None], {"year": YEARS}, ("chain", "draw", "year"))
    return from_draws(xr.DataArray(np.zeros(5), {"year": YEARS}), draws, 0.9)


def rate(values, years=YEARS):
    return np.expm1(np.polyfit(years, np.log(values).T, 1)[0])


def figures(result):
    return [float(result[name]) for name in FIGURES]


def test_moments_and_draws_agree_with_a_regression_on_each_draw():
    values = np.random.default_rng(0).multivariate_normal(MEANS, 4 * SPREAD, 100_000)
    rates = rate(values)
    expected = [
        rates.mean(),
        rates.std(ddof=1),
        *np.quantile(rates, [0.05, 0.95]),
        np.mean(rates < 0),
    ]
    assert figures(stb.trend(drawn(values))) == approx(expected)
    found = stb.trend(totals(spread=4 * SPREAD))
    assert found["estimate"] == approx(rate(MEANS))
    assert figures(found) == approx(expected, abs=1e-3)
    assert (found["start"], found["end"], found.attrs["quantity"]) == (2010, 2018, "trend")


def test_an_error_that_multiplies_every_total_cancels():
    shared = totals(MEANS / 0.8, (SPREAD + 0.2**2 * np.outer(MEANS, MEANS)) / 0.8**2)
    assert figures(stb.trend(shared)) == approx(figures(stb.trend(totals())))


def test_a_span_is_inclusive():
    found = stb.trend(totals(), 2011, "2014")
    assert found["estimate"] == approx(rate(MEANS[1:4], YEARS[1:4]))
    assert figures(found) == approx(figures(stb.trend(totals().sel(year=[2014, 2011, 2013]))))


def test_two_times_give_the_ratio(table):
    found = fixed_fit(table).total()
    ratio, change = stb.ratio(found, 2, 1), stb.trend(found, 1, 2)
    assert change["estimate"] + 1 == approx(float(ratio["estimate"]))
    assert change["se"] == approx(float(ratio["se"]))


def test_other_dimensions_stay(table):
    fit = fixed_fit(table)
    zones = fit.total(by=["zone", "t"])
    west = figures(stb.trend(fit.total(weights=table["zone"] == "west")))
    assert figures(stb.trend(zones).sel(zone="west")) == approx(west)
    assert figures(stb.trend(zones.sel(zone="west"))) == approx(west)
    design = stb.design_total(table, "count", time="t")
    both = stb.trend(stb.compare_totals(model=fit.total(), design=design))
    assert figures(both.sel(estimator="design")) == approx(figures(stb.trend(design)))
    assert figures(both.sel(estimator="model")) == approx(figures(stb.trend(fit.mean())))


@pytest.mark.parametrize("kind", [pd.DatetimeIndex, lambda d: d.astype(str), lambda d: d.date])
def test_dates_give_a_rate_a_year(kind):
    days = pd.to_datetime(["2010-11-02", "2011-12-31", "2013-11-20", "2014-12-31", "2018-01-01"])
    dated, years = (
        totals(labels=np.asarray(kind(days)), name="flown"),
        (days - days[0]).days / 365.25,
    )
    assert stb.trend(dated)["estimate"] == approx(rate(MEANS, years))
    for span in ((2011, 2014), ("2011-12", "2014-12-31"), (days[1], days[3]), (2011, 2017)):
        assert stb.trend(dated, *span)["estimate"] == approx(rate(MEANS[1:4], years[1:4]))
    with pytest.raises(stb.InputError, match="a year or a date"):
        stb.trend(dated, "01/02/2012")


@pytest.mark.parametrize("zone", ["Pacific/Auckland", "America/Anchorage"])
def test_dates_with_a_zone_keep_their_own_year(table, zone, tmp_path):
    days = pd.to_datetime((2000 + table["t"] % 100).astype(str))
    plain, fit = (fixed_fit(table.assign(t=each)) for each in (days, days.dt.tz_localize(zone)))
    for by in ("t", ["t", "zone"]):
        zoned, expected = fit.total(by), stb.trend(plain.total(by), 2004, 2008)
        first = zoned["t"][zoned.indexes["t"].year == 2004]
        for start in (2004, "2004-01-01", first[0], first.values[0], first.to_index()[0]):
            xr.testing.assert_allclose(stb.trend(zoned, start, 2008), expected, rtol=1e-3)
    sides = {"zone": "east"}, {"zone": "west"}
    for part in ({}, {"t": 2}):
        gaps = [stb.difference(each.total(by).isel(part), *sides) for each in (fit, plain)]
        assert gaps[0]["se"].values == approx(gaps[1]["se"].values, rel=1e-3)
    assert "Trend" in fit.report(tmp_path / "report").read_text("utf-8")


def test_a_yearly_rate_from_a_few_weeks_is_warned_of():
    with pytest.warns(stb.StbayesWarning, match="span only 0.077 of a year"):
        stb.trend(totals(labels=pd.date_range("2020-01-01", periods=5, freq="7D").values))


def test_numbered_strata_are_not_taken_for_time():
    numbered = totals(labels=YEARS - 2009, name="stratum")
    with pytest.raises(stb.InputError, match="name it with time="):
        stb.trend(numbered)
    assert stb.trend(numbered, time="stratum")["estimate"] == approx(rate(MEANS))
    assert stb.trend(totals(labels=YEARS.astype(str), name="an"))["estimate"] == approx(rate(MEANS))


def test_a_gap_is_used_and_a_forecast_only_if_asked_for():
    found = totals(surveyed=[9, 0, 9, 9, 0])
    assert stb.trend(found)["estimate"] == approx(rate(MEANS[:4], YEARS[:4]))
    assert stb.trend(found)["end"] == 2014
    with pytest.warns(stb.StbayesWarning, match="year 2018, beyond the surveys"):
        assert stb.trend(found, end=2018)["estimate"] == approx(rate(MEANS))


def test_a_total_that_is_nan_is_left_out_with_a_warning():
    known = YEARS != 2013
    with pytest.warns(stb.StbayesWarning, match="NaN for year 2013"):
        found = stb.trend(totals(np.where(known, MEANS, np.nan)))
    assert found["estimate"] == approx(rate(MEANS[known], YEARS[known]))
    assert "2013" in found.attrs["warning"]


def test_one_series_without_a_trend_leaves_the_others():
    empty = totals(MEANS * (YEARS != 2014))
    with pytest.raises(stb.InputError, match="zero or less for year 2014"):
        stb.trend(empty)
    with pytest.warns(stb.StbayesWarning, match="in estimator 'b'.*That trend is NaN"):
        found = stb.trend(stb.compare_totals(a=totals(), b=empty))
    assert found["estimate"].isnull().values.tolist() == [False, True]


def test_totals_near_zero_are_warned_of():
    values = np.random.default_rng(0).multivariate_normal(MEANS, 100 * SPREAD, 1000)
    for vague in (drawn(values), totals(spread=300 * SPREAD)):
        with pytest.warns(stb.StbayesWarning, match="may be near zero"):
            assert np.isfinite(figures(stb.trend(vague))).all()


def test_a_census_has_no_doubt():
    assert figures(stb.trend(totals(spread=0 * SPREAD))) == approx(
        [rate(MEANS), 0, rate(MEANS), rate(MEANS), 1]
    )


def test_calibration_widens_the_interval_alone():
    plain = stb.trend(totals())
    calibrated = totals(**{FREEDOM: np.full(5, 7.0)})
    calibrated[ERROR] = 4 * calibrated["covariance"]
    found, slope = stb.trend(calibrated), np.log1p(rate(MEANS))
    spread = 2 * float(plain["se"]) / np.exp(slope)
    limits = np.expm1(stats.t.interval(0.9, 7, slope, spread))
    assert figures(found) == approx([*figures(plain)[:2], *limits, stats.t.cdf(-slope / spread, 7)])


@pytest.mark.parametrize(
    ("given", "settings", "message"),
    [
        (totals().sel(year=[2010]), {}, "only year 2010"),
        (totals(surveyed=[0, 0, 9, 0, 0]), {}, "only year 2013"),
        (totals().sel(year=2010), {}, "grouped by nothing"),
        (totals(), {"start": 2030}, "has none"),
        (totals(), {"start": 2014, "end": 2011}, "Swap"),
        (totals(), {"end": "last"}, "end must be a number"),
        (totals(), {"time": "yaer"}, "Did you mean 'year'"),
        (totals().drop_vars("covariance"), {}, "needs the covariance"),
        (MEANS, {}, "must be a result"),
    ],
)
def test_refusals(given, settings, message):
    with pytest.raises(stb.InputError, match=message):
        stb.trend(given, **settings)


def test_each_series_ends_with_its_own_surveys():
    early, whole = totals(surveyed=[9, 9, 9, 0, 0]), totals(surveyed=[9] * 5)
    found = stb.trend(stb.compare_totals(early=early, whole=whole))
    assert found["end"].values.tolist() == [2013, 2018]
    assert found["estimate"].values == approx([rate(MEANS[:3], YEARS[:3]), rate(MEANS)])


@pytest.mark.parametrize("kind", [int, lambda year: pd.Timestamp(f"{year}-11-15 10:00")])
def test_a_frame_of_other_sites_leaves_its_forecasts_out(table, kind):
    fit = fixed_fit(table.assign(t=(table["t"] + 2010).map(kind)))
    cells = pd.DataFrame({"x": [3.0, 5, 7], "y": [4.0, 6, 5], "cover": 0.0})
    frame = cells.merge(pd.DataFrame({"t": map(kind, range(2016, 2022))}), how="cross")
    found = fit.total(frame=frame)
    assert stb.trend(found)["estimate"] == approx(stb.trend(found.isel(t=[0, 1, 2]))["estimate"])
    assert stb.trend(found)["end"] == found["t"][2]
    with pytest.raises(stb.InputError, match="surveys are of other times"):
        stb.trend(found.isel(t=[3, 4, 5]))
    with pytest.warns(stb.StbayesWarning, match="beyond the surveys"):
        stb.trend(found, 2019, 2021)
