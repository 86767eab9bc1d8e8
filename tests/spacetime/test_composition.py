import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import stbayes as stb
from stbayes.totals.results import SOURCES
from tests import plain, surveys

# Only the proportions between fixed variances matter.
INDEPENDENT = {"covariance": "independent", "fixed": {"nugget": 1.0}}
CORRELATED = {"fixed": surveys.PRODUCT_SUM, "solver": "dense"}
LIMITS = ["estimate", "se", "lower", "upper"]


@pytest.fixture
def herd():
    table, rng = surveys.simulate(sites=36, times=(0, 1, 2), missing=45), np.random.default_rng(1)
    level = rng.gamma(5, 2, len(table))
    for name, share in (("bulls", 0.4), ("cows", 1)):
        table[name] = pd.Series(rng.poisson(share * level)).where(table["count"].notna())
    return table.drop(columns=["count", "truth"])


def composition(table, classes=("bulls", "cows"), model=INDEPENDENT, **settings):
    return stb.composition(
        table, *classes, **{"x": "x", "y": "y", "time": "t", **model, **settings}
    )


def setting(table, where, **values):
    """Only the flown rows change."""
    flown = where & table["cows"].notna()
    return table.assign(**{name: table[name].mask(flown, v) for name, v in values.items()})


def test_independent_sites_give_the_textbook_ratio_estimator(herd):
    """Cochran's, with each residual divided by √(1 − leverage)."""
    year = herd[herd["t"] == 1]
    a, b = year[["bulls", "cows"]].dropna().to_numpy().T
    ratio, n = a.sum() / b.sum(), len(a)
    squares = (a - ratio * b) ** 2 / (1 - (a + b) / (a + b).sum())
    found = composition(year, time=None)
    assert found["estimate"] == approx(ratio) == found["observed"]
    assert found["se"] == approx(np.sqrt((1 - n / len(year)) * squares.mean() / n) / b.mean())


def test_both_classes_take_the_kriging_weights_of_the_departure(herd):
    flown, year = herd["cows"].notna().to_numpy(), np.eye(3)[herd["t"]]
    (a, b), own = herd[["bulls", "cows"]].dropna().to_numpy().T, year[flown]
    pilot = a @ own / (b @ own)
    unit = np.sqrt(pilot * ((a + b) @ own) / own.sum(axis=0))
    sigma = plain.covariance(herd, surveys.PRODUCT_SUM) * np.outer(year @ unit, year @ unit)
    system = np.block([[sigma[flown][:, flown], own], [own.T, np.zeros((3, 3))]])
    rest = year[~flown]
    weights = np.linalg.solve(system, np.vstack([sigma[flown][:, ~flown] @ rest, rest.T @ rest]))
    weights = weights[: len(a)] + own
    expected = pilot + (a - own @ pilot * b) @ weights / (b @ (weights * own))
    errors = -year
    errors[flown] += weights
    covariance = errors.T @ sigma @ errors

    found = composition(herd, model=CORRELATED)
    assert_allclose(found["estimate"], expected)
    sd, se = np.diagonal(covariance) ** 0.5, found["se"].values
    assert_allclose(found["covariance"] / np.outer(se, se), covariance / np.outer(sd, sd))


def test_turning_the_ratio_over_turns_its_limits_over(herd):
    one, other = (composition(herd, c, CORRELATED) for c in (("bulls", "cows"), ("cows", "bulls")))
    assert_allclose(one["estimate"] * other["estimate"], 1, rtol=0.01)
    assert_allclose(one["lower"] * other["upper"], 1, rtol=0.03)


def test_it_is_shaped_like_a_total(herd):
    found = composition(herd, by=["t", "zone"], level=0.8)
    assert (found.attrs["quantity"], found.attrs["level"]) == ("ratio", 0.8)
    assert "warning" not in found.attrs
    assert list(stb.as_table(found)) == ["t", "zone", *LIMITS, "observed"]
    assert found["surveyed"].sum() == herd["cows"].count()
    assert stb.trend(found)["se"].dims == stb.difference(found, {"t": 2}, {"t": 0})["se"].dims
    assert "bulls to cows" in stb.plot_totals(found.sel(zone="east")).get_ylabel()
    east = composition(herd, weights=herd["zone"] == "east")
    assert_allclose(east["estimate"], found["estimate"].sel(zone="east"))


def test_strata_and_areas_expand_each_count(herd):
    parts = herd.groupby(["t", "zone"])
    totals = parts[["bulls", "cows"]].mean().mul(parts.size(), axis=0).groupby("t").sum()
    assert_allclose(composition(herd, strata="zone")["estimate"], totals["bulls"] / totals["cows"])
    rest = herd["size"].where(herd["cows"].isna()).groupby(herd["t"]).sum()
    a, b = (
        herd[name].groupby(herd["t"]).sum()
        + rest * (herd[name] / herd["size"]).groupby(herd["t"]).mean()
        for name in ("bulls", "cows")
    )
    assert_allclose(composition(herd, area="size")["estimate"], a / b)


@pytest.mark.parametrize("formula", ["~ t", "factor(t)"])
def test_the_time_in_the_formula_changes_nothing(herd, formula):
    assert_allclose(composition(herd, formula=formula)["se"], composition(herd)["se"])


def test_a_flag_and_awkward_names(herd):
    flagged = herd.assign(flown=herd["cows"].notna()).fillna(0).rename(columns={"cows": "No. cows"})
    found = composition(flagged, ("bulls", "No. cows"), surveyed="flown")
    assert found.equals(composition(herd))


def test_one_chance_of_detection_cancels_but_missed_animals_add_variance(herd):
    seen, found = composition(herd), composition(herd, detection=stb.Detection(0.8, 0.1))
    assert_allclose(found["estimate"], seen["estimate"])
    assert_allclose(found["survey_variance"], seen["se"] ** 2)
    assert_allclose(found["detection_variance"], 0, atol=1e-20)
    assert_allclose(sum(found[name] for name in SOURCES), found["se"] ** 2)
    a, b = (36 * herd.groupby("t")[name].mean() / 0.8 for name in ("bulls", "cows"))
    assert_allclose(found["missed_variance"], (a + (a / b) ** 2 * b) * 0.25 / b**2)


def test_detection_by_a_covariate_divides_the_counts(herd):
    cover = np.linspace(-3, 3, 60)
    trials = pd.DataFrame({"cover": cover, "seen": np.arange(60) % 4 > cover / 2})
    detection, flown = stb.Detection.from_trials("seen ~ cover", trials), herd.dropna()
    odds, loadings, _ = detection.sightings(flown)

    def ratios(errors):
        totals = flown[["bulls", "cows"]].mul(1 + odds * np.exp(loadings @ errors), axis=0)
        totals = totals.groupby(flown["t"]).sum()
        return totals["bulls"] / totals["cows"]

    found = composition(herd, detection=detection)
    slopes = [(ratios(step) - ratios(-step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert_allclose(found["estimate"], ratios(np.zeros(2)))
    assert_allclose(found["detection_variance"], np.square(slopes).sum(axis=0), rtol=1e-5)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"cows": 0}, "t '1', because no 'cows' were counted"),
        ({"bulls": np.nan, "cows": np.nan}, "t '1', because no site was surveyed"),
    ],
)
def test_a_year_without_a_ratio_is_nan(herd, values, message):
    with pytest.warns(stb.StbayesWarning, match=message):
        found = composition(setting(herd, herd["t"] == 1, **values), formula="~ factor(t)")
    assert found["upper"].isnull().values.tolist() == [False, True, False]
    assert_allclose(found["estimate"][::2], composition(herd)["estimate"][::2])
    assert message in found.attrs["warning"]


def test_a_year_that_misses_a_stratum_is_nan(herd):
    table = setting(herd, (herd["t"] == 1) & (herd["zone"] == "east"), bulls=np.nan, cows=np.nan)
    with pytest.warns(stb.StbayesWarning, match="a stratum of 'zone' was not surveyed"):
        assert composition(table, strata="zone")["se"].isnull().sum() == 1
    with pytest.warns(stb.StbayesWarning, match="For t '1', a stratum or another level"):
        assert composition(table, formula="~ zone")["se"].notnull().all()


def test_no_bulls_leave_an_upper_limit(herd):
    with pytest.warns(stb.StbayesWarning, match="No 'bulls' were counted for t '0', '1' and '2'"):
        found = composition(setting(herd, True, bulls=0))
    cows = herd.groupby("t")["cows"]
    assert not found["lower"].any() and not found["estimate"].any()
    assert_allclose(found["upper"], 1.6449**2 * (1 - cows.count() / 36) / cows.sum(), rtol=1e-4)


def test_a_ratio_without_scatter_has_a_binomial_error(herd):
    with pytest.warns(stb.StbayesWarning, match="the error is assumed"):
        found = composition(herd.assign(bulls=herd["cows"] / 2))
    cows = herd.groupby("t")["cows"]
    assert_allclose(found["se"] ** 2, 0.5 * 1.5 * (1 - cows.count() / 36) / cows.sum())


def test_a_year_flown_in_full_is_exact(herd):
    table = herd.assign(
        **{
            n: herd[n].mask(herd["t"] == 1, herd["site"] % 5 + k)
            for k, n in enumerate(["bulls", "cows"])
        }
    )
    found = composition(table).sel(t=1)
    assert [found[name] for name in LIMITS] == approx([70 / 106, 0, 70 / 106, 70 / 106])


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        ({"bulls": np.nan}, {}, r"'bulls' is blank on rows? \d+.*Write 0"),
        ({"cows": -9}, {}, "'cows' is negative on row"),
        ({}, {"classes": ("bull", "cows")}, "Did you mean 'bulls'"),
        ({}, {"classes": ("cows", "cows")}, "two different columns"),
        ({}, {"formula": "bulls ~ zone"}, "a right side"),
        ({}, {"formula": "~ offset(size)"}, "no use for an offset"),
        ({}, {"family": "poisson"}, "Leave out family="),
        ({}, {"stratum": "zone"}, "Did you mean 'strata'"),
        ({}, {"weights": "cover"}, "weights is negative"),
        ({}, {"by": ["cover", "site"]}, "use larger groups"),
        ({}, {"level": 90}, "level must lie"),
        ({}, {"detection": 0.8}, "must be a stb.Detection"),
    ],
)
def test_refusals(herd, values, settings, message):
    with pytest.raises(stb.InputError, match=message):
        composition(setting(herd, herd["site"] < 3, **values), **settings)


def test_no_cows_at_all_are_refused(herd):
    with pytest.raises(stb.InputError, match="'cows' is zero or blank on every row"):
        composition(setting(herd, True, cows=0))
