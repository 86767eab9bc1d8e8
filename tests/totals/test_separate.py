"""Differences, ratios and trends of separate surveys, against hand computation."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx
from scipy import stats

import stbayes as stb
from stbayes.totals.groups import Groups
from stbayes.totals.own_level import ALONG, with_levels
from stbayes.totals.results import from_draws, from_moments, on_log_scale

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # xarray's, of concat's defaults
YEARS = [2016, 2019, 2024]
FIGURES = ["estimate", "se", "lower", "upper"]
WITHIN = np.array([[9.0, 5.0], [5.0, 16.0]])


def table(i):
    counts = np.array([3, 9, 4, 12, 7, 5, 8, 2.0]) + i * np.array([1, 4, 0, 2, 5, 1, 3, 2])
    return pd.DataFrame({"count": [*counts, *[np.nan] * (12 + i)]})


def design(i, **options):
    return stb.design_total(table(i), "count", **options)


def by_hand(estimates, covariance, level=0.9, **labels):
    groups = Groups.of(pd.DataFrame(labels, index=range(len(estimates))), list(labels))
    mean = groups.label(np.array(estimates, float))
    return from_moments(0 * mean, mean, groups.label_pairs(np.array(covariance, float)), level)


def drawn(mean, chains, draws, seed, level=0.9):
    values = np.random.default_rng(seed).normal(mean, 5, (chains, draws))
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    return from_draws(xr.DataArray(0.0), xr.DataArray(values, coords), level)


def over_years(parts, **options):
    return xr.concat(parts, pd.Index(YEARS[: len(parts)], name="year"), **options)


def batch(surveys, estimator=design):
    return stb.fit_surveys(surveys, estimator, workers=1)


def slope(years, estimates, covariance):
    """The rate and its standard error."""
    centred = np.array(years) - np.mean(years)
    gradient = centred / (centred @ centred) / estimates
    growth = np.exp(np.polyfit(years, np.log(estimates), 1)[0])
    return approx([growth - 1, growth * np.sqrt(gradient @ covariance @ gradient)])


def figures(result, count=2):
    return [result[name].item() for name in FIGURES[:count]]


PARTS = [design(i) for i in range(3)]
ESTIMATES, SES = (np.array([each[name].item() for each in PARTS]) for name in FIGURES[:2])


@pytest.mark.parametrize(
    "join",
    [
        over_years,
        lambda parts: xr.concat(parts, "year").assign_coords(year=YEARS),
        lambda parts: xr.concat(parts, xr.DataArray(YEARS, dims="year")),
        lambda parts: xr.concat(
            [p.expand_dims(year=[y]) for p, y in zip(parts, YEARS, strict=True)], "year"
        ),
        lambda parts: xr.concat(
            [p.assign_coords(year=y) for p, y in zip(parts, YEARS, strict=True)], "year"
        ),
        lambda _: xr.concat(
            [
                stb.design_total(table(i).assign(year=y), "count", time="year")
                for i, y in enumerate(YEARS)
            ],
            "year",
        ),
        lambda _: batch(dict(zip(YEARS, range(3), strict=True))),
    ],
)
def test_each_way_of_joining(join):
    totals, se = join(PARTS), np.hypot(SES[2], SES[0])
    freedom = min(PARTS[i]["degrees_of_freedom"].item() for i in (0, 2))
    change, margin = ESTIMATES[2] - ESTIMATES[0], stats.t.ppf(0.95, freedom) * se
    found = stb.difference(totals, 2024, 2016)
    assert figures(found, 4) == approx([change, se, change - margin, change + margin])
    assert found.attrs["independent"] in ("year", "survey")
    ratio = ESTIMATES[2] / ESTIMATES[0]
    relative = np.hypot(*(SES / ESTIMATES)[[0, 2]])
    assert figures(stb.ratio(totals, 2024, 2016)) == approx([ratio, ratio * relative])
    assert figures(stb.trend(totals)) == slope(YEARS, ESTIMATES, np.diag(SES**2))


def test_unlabelled_surveys_have_positions_but_no_times():
    totals = xr.concat(PARTS, "year")
    assert stb.difference(totals, 1, 0)["se"] == approx(np.hypot(*SES[:2]))
    with pytest.raises(stb.InputError, match=r"no labels.*assign_coords"):
        stb.trend(totals)


def test_labels_that_are_text_or_dates():
    named = batch({"north": 0, "south": 1})
    assert stb.difference(named, "south", "north")["se"] == approx(np.hypot(*SES[:2]))
    for time in (None, "survey"):
        with pytest.raises(stb.InputError, match="'survey'"):
            stb.trend(named, time=time)
    days = pd.to_datetime(["2016-01-01", "2020-01-01"])
    for labels in (days, days.date, days.astype(str), ["2016", "2020"]):
        found = stb.trend(batch(dict(zip(labels, range(2), strict=True))))
        assert figures(found) == slope([0, 4], ESTIMATES[:2], np.diag(SES[:2] ** 2))


@pytest.mark.parametrize(
    "join", [over_years, lambda p: batch(dict(zip(YEARS, p, strict=False)), lambda t: t)]
)
def test_regions_keep_their_covariance_within_a_survey(join):
    parts = [by_hand([100 * k, 60 * k], k * WITHIN, zone=["a", "b"]) for k in (1, 2)]
    totals = join(parts)
    time = totals["estimate"].dims[0]
    within = stb.difference(totals, {"zone": "a"}, {"zone": "b"})
    assert within["se"].values ** 2 == approx([15, 30])
    assert stb.difference(totals, {time: 2019}, {time: 2016})["se"].values ** 2 == approx([27, 48])
    crossed = stb.difference(totals, {time: 2019, "zone": "a"}, {time: 2016, "zone": "b"})
    assert crossed["se"] ** 2 == approx(18 + 16)
    expected = slope(YEARS[:2], [60, 120], np.diag([16, 32]))
    assert figures(stb.trend(totals).sel(zone="b")) == expected
    assert figures(stb.trend(totals.sel(zone="b"))) == expected
    assert figures(stb.trend(join([each.sel(zone="b") for each in parts]))) == expected


def test_fits_of_several_years_keep_their_covariance_and_own_levels():
    early = by_hand([100, 110], WITHIN, year=[2010, 2012])
    late = by_hand([130, 150], 2 * WITHIN, year=[2015, 2019])
    groups = Groups.of(pd.DataFrame({"year": [2015, 2019]}), "year")
    late = with_levels(late, groups, "own_level", np.array([-2.0, 3.0]), 3 * WITHIN)
    late.attrs[ALONG] = "year"
    totals, years = xr.concat([early, late], "year"), [2010, 2012, 2015, 2019]
    for own, last, k in ((False, [130, 150], 2), (True, [128, 153], 3)):
        expected = slope(years, [100, 110, *last], np.kron(np.diag([1, k]), WITHIN))
        assert figures(stb.trend(totals, own_level=own)) == expected
    assert figures(stb.difference(totals, 2019, 2010)) == approx([53, (48 + 9) ** 0.5])
    with pytest.raises(stb.InputError, match="more than one total for year 2010"):
        stb.trend(xr.concat([early, early], "year"))


def test_slices_of_one_result_keep_their_covariance():
    one, other = (by_hand([100, 110], k * WITHIN, year=YEARS[:2]) for k in (1, 2))
    first, second = one.sel(year=2016), one.sel(year=2019)
    found = stb.difference(xr.concat([first, second], "year"), 2019, 2016)
    assert found["se"] ** 2 == approx(15) and "independent" not in found.attrs
    assert stb.difference(xr.concat([first, second], "period"), 1, 0)["se"] ** 2 == approx(15)
    mixed = xr.concat([first, other.sel(year=2019)], "year")
    assert stb.difference(mixed, 2019, 2016)["se"] ** 2 == approx(9 + 32)


def test_signs_of_one_fit_are_warned_of():
    one, draws = by_hand([100, 110], WITHIN, year=YEARS[:2]), drawn(100, 2, 200, 0)
    for totals in (
        xr.concat([one.sel(year=y, year_other=y) for y in YEARS[:2]], "year"),
        over_years([PARTS[0], PARTS[0]]),
        over_years([draws, from_draws(xr.DataArray(0.0), 2 * draws["draws"], 0.9)]),
    ):
        with pytest.warns(stb.StbayesWarning, match="parts of one fit"):
            assert "one fit" in stb.difference(totals, 2019, 2016).attrs["warning"]
    regions = xr.concat([each.assign_attrs(weighting="selects") for each in PARTS], "region")
    with pytest.warns(stb.StbayesWarning, match="parts of one fit"):
        stb.ratio(regions, 1, 0)


def test_an_error_of_detection_is_warned_of():
    def seen(i, se=0.05):
        return design(i, detection=stb.Detection(0.8, se, group_size=1))

    for totals in (over_years([seen(0), seen(1)]), batch({2016: 0, 2019: 1}, seen)):
        with pytest.warns(stb.StbayesWarning, match="share one Detection"):
            assert "Detection" in stb.trend(totals).attrs["warning"]
    stb.trend(over_years([seen(0, 0), seen(1, 0)]))


def test_draws_of_unequal_number_are_thinned():
    few, many = drawn(100, 1, 200, 1), drawn(150, 2, 300, 2)
    a, b = many["draws"].values.ravel()[::3], few["draws"].values.ravel()
    totals = over_years([few, many])
    expected = [np.mean(a - b), np.std(a - b, ddof=1), *np.quantile(a - b, [0.05, 0.95])]
    assert figures(stb.difference(totals, 2019, 2016), 4) == approx(expected)
    assert stb.trend(totals)["estimate"] == approx(np.mean((a / b) ** (1 / 3) - 1))


@pytest.mark.parametrize("order", [1, -1])
def test_a_fit_beside_a_posterior_uses_moments(order):
    posterior = drawn(150, 2, 100, 3)
    found = stb.difference(over_years([PARTS[0], posterior][::order]), 2019, 2016)
    se = np.hypot(SES[0], posterior["se"].item())
    change = order * (posterior["estimate"].item() - ESTIMATES[0])
    margin = stats.t.ppf(0.95, PARTS[0]["degrees_of_freedom"].item()) * se
    assert figures(found, 4) == approx([change, se, change - margin, change + margin])


@pytest.mark.parametrize(
    "other",
    [
        design(1, level=0.8),
        design(1, level=0.8, interval="normal"),
        drawn(100, 2, 100, 4, level=0.8),
        on_log_scale(by_hand([100], [[25]], 0.8), xr.DataArray(0.0)),
    ],
)
def test_different_levels_are_refused(other):
    with pytest.raises(stb.InputError, match=r"different levels: 0.8.* 0.9"):
        stb.ratio(over_years([PARTS[0], other]), 2019, 2016)
    with pytest.raises(stb.InputError, match="same level="):
        stb.trend(batch({2016: PARTS[0], 2019: other}, lambda totals: totals))


def test_a_failed_survey_is_left_out_with_a_warning():
    with pytest.warns(stb.StbayesWarning, match="failure"):
        totals = batch({2016: 0, 2019: 1, 2024: None})
    with pytest.warns(stb.StbayesWarning, match="NaN for survey 2024"):
        found = stb.trend(totals)
    assert figures(found) == slope(YEARS[:2], ESTIMATES[:2], np.diag(SES[:2] ** 2))
    assert "Survey '2024' had a failure" in found.attrs["warning"]
    with pytest.warns(stb.StbayesWarning, match="is NaN"):
        assert stb.difference(totals, 2024, 2016)["estimate"].isnull()


def test_each_survey_may_be_rescaled():
    areas = np.array([10, 20, 40])
    parts = [(p / a).assign_attrs(p.attrs) for p, a in zip(PARTS, areas, strict=True)]
    found = stb.trend(over_years(parts))
    assert figures(found) == slope(YEARS, ESTIMATES / areas, np.diag((SES / areas) ** 2))
    assert found["lower"] > found["estimate"] - 3 * found["se"]


def test_each_estimator_is_joined_by_itself():
    parts = [stb.compare_totals(a=design(i), b=design(i + 1)) for i in range(2)]
    found = stb.difference(over_years(parts), 2019, 2016)
    assert found["se"].values == approx(np.hypot(SES[:2], SES[1:]))
