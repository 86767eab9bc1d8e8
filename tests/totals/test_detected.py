"""Totals of the animals present, from every route."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import stbayes as stb
from stbayes.totals.results import SOURCES
from tests import photos, plain, points, surveys

RNG = np.random.default_rng(1)
TRIALS = pd.DataFrame({"shade": RNG.uniform(0, 1, 60)})
TRIALS["seen"] = RNG.random(60) < special.expit(2 - 2 * TRIALS["shade"])
BY_SHADE = stb.Detection.from_trials("seen ~ shade", TRIALS, group_size=1)
COLLARS = stb.Detection(42 / 50, np.sqrt(0.84 * 0.16 / 50), group_size=1)
RELATIVE = COLLARS.se / COLLARS.probability


def shaded(table, response="count"):
    """The covariate is known only where there is a count."""
    shade = np.random.default_rng(2).uniform(0, 1, len(table))
    return table.assign(shade=np.where(table[response].notna(), shade, np.nan))


def by_differences(table, estimate):
    """The detection variance of `estimate(chances)`, by the delta method."""
    design = np.column_stack([np.ones(60), TRIALS["shade"]])
    fitted = special.expit(design @ BY_SHADE.coefficients["estimate"].values)
    spread = np.linalg.inv(design.T @ ((fitted * (1 - fitted))[:, None] * design))
    logits = special.logit(BY_SHADE.probabilities(table.fillna({"shade": 0})))
    slopes = np.array(
        [
            (estimate(special.expit(logits + step)) - estimate(special.expit(logits - step))) / 2e-3
            for step in (1e-3, 1e-3 * table["shade"].fillna(0).values)
        ]
    ).reshape(2, -1)
    return slopes.T @ spread @ slopes


def test_a_simple_random_sample_with_42_of_50_collars():
    table = pd.DataFrame({"count": np.append(np.resize([0, 1, 4, 9, 0, 0, 2], 70), [np.nan] * 130)})
    seen, present = (stb.design_total(table, "count", detection=each) for each in (None, COLLARS))
    total, variance = float(seen["estimate"]) / 0.84, float(seen["se"] / 0.84) ** 2
    # Thompson's (2012) three terms for a simple random sample, and the allowance of one group.
    expected = [variance, (total + 1 / 0.84) * 0.16 / 0.84, (total * RELATIVE) ** 2]
    assert float(present["estimate"]) == pytest.approx(total)
    assert [float(present[name]) for name in SOURCES] == pytest.approx(expected)
    assert float(present["se"]) ** 2 == pytest.approx(sum(expected))
    assert present["observed"] == seen["observed"]


def test_a_gaussian_fit_against_dense_kriging():
    table = shaded(surveys.simulate())
    weights, is_seen = plain.indicators(table["t"]), table["count"].notna().values

    def kriged(values):
        return plain.totals(table.assign(count=values), surveys.PRODUCT_SUM, weights)

    chances = BY_SHADE.probabilities(table.fillna({"shade": 0}))
    estimate, survey = kriged(table["count"] / chances)
    shared = by_differences(table, lambda chances: kriged(table["count"] / chances)[0])
    own = table["count"] * (1 - chances) / chances**2
    missed = [kriged(own * each)[0] @ (each @ weights > 0) for each in weights.T]
    missed += (is_seen * (1 - chances) / chances**2) @ weights / (is_seen @ weights)

    totals = surveys.fixed_fit(table, detection=BY_SHADE).total()
    np.testing.assert_allclose(totals["estimate"], estimate)
    np.testing.assert_allclose(totals["observed"], table["count"].fillna(0) @ weights)
    expected = np.diag(survey), missed, np.diag(shared)
    np.testing.assert_allclose(totals[list(SOURCES)].to_array(), expected, 1e-5, 1e-9)
    np.testing.assert_allclose(totals["covariance"], survey + shared + np.diag(missed), rtol=1e-5)


def test_a_constant_cancels_in_a_ratio_and_a_certain_one_changes_nothing(table):
    table["count"] *= 1e4  # so that few are missed, beside the total
    fixed = {n: v * 1e8 ** ("range" not in n) for n, v in surveys.PRODUCT_SUM.items()}
    seen = surveys.fixed_fit(table, fixed=fixed).total()
    certain = surveys.fixed_fit(table, fixed=fixed, detection=stb.Detection(1, 0)).total()
    xr.testing.assert_allclose(certain.drop_vars(SOURCES), seen)
    fixed = {n: v / 0.84 ** (2 * ("range" not in n)) for n, v in fixed.items()}
    present = surveys.fixed_fit(table, fixed=fixed, detection=COLLARS).total()
    before, after = (stb.ratio(each, 8, 0)[["estimate", "se"]] for each in (seen, present))
    xr.testing.assert_allclose(after, before, rtol=1e-3)


def test_frames_visits_and_sites_use_the_surveys_own_chances():
    table = shaded(surveys.simulate())
    fit = surveys.fixed_fit(table, detection=BY_SHADE)
    frame = table[["x", "y", "t", "cover"]][::-1]
    xr.testing.assert_allclose(fit.total(frame=frame), fit.total())
    sites, flown = stb.as_table(fit.predict()), table.dropna()
    assert sites["estimate"].sum() == pytest.approx(float(fit.total(by=[])["estimate"]))
    assert (sites["se"] > 0).all()
    assert (sites["lower"][flown.index] >= flown["count"]).all()

    twice = pd.concat([table, flown.assign(shade=1 - flown["shade"])], ignore_index=True)
    fixed = {**surveys.PRODUCT_SUM, "visit_var": 1.0}
    fit = surveys.fixed_fit(twice, fixed=fixed, repeats="visits", detection=BY_SHADE)
    xr.testing.assert_allclose(
        fit.total(frame=frame)[["estimate", "se"]], fit.total()[["estimate", "se"]]
    )


def test_cross_validation_is_of_what_was_seen():
    fit = surveys.fixed_fit(shaded(surveys.simulate()), detection=BY_SHADE)
    closed, refitted = (fit.cross_validate("site", 2, refit=each) for each in (False, True))
    xr.testing.assert_allclose(refitted, closed)


def test_draws_agree_with_the_moments():
    model = surveys.model(shaded(surveys.simulate()), fixed=surveys.PRODUCT_SUM, detection=BY_SHADE)
    exact, drawn = model.fit().total(), model.sample("laplace", draws=4000).total()
    for name in ("estimate", "se", *SOURCES):
        np.testing.assert_allclose(drawn[name], exact[name], rtol=0.005 if "est" in name else 0.08)
    ratios = (stb.ratio(each, 8, 0)["se"] for each in (drawn, exact))
    np.testing.assert_allclose(*ratios, rtol=0.08)


FAMILIES = {
    "poisson": {},
    "negative_binomial": {"dispersion": 3.0},
    "lognormal": {},
    "gamma": {"dispersion": 3.0},
    "tweedie": {"dispersion": 1.0, "power": 1.5},
    "delta_gamma": {"dispersion": 3.0},
    "binomial": {},
}


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_finds_the_animals_present(family):
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"x": np.arange(600.0), "y": 0, "shade": rng.uniform(0, 1, 600)})
    present = rng.binomial(60, special.expit(rng.normal(0, 0.3, 600)))
    present *= (rng.random(600) < 0.7) | (family != "delta_gamma")
    counts = rng.binomial(present, BY_SHADE.probabilities(table))
    table = table.assign(count=np.where(np.arange(600) < 200, counts, np.nan))
    table["shade"] = table["shade"].where(table["count"].notna())
    settings = {"family": family, "trials": 60 if family == "binomial" else None}
    settings |= {"fixed": {"nugget": 0.04, **FAMILIES[family]}, "covariance": "independent"}
    model = stb.SpaceTimeModel("count ~ 1", table, x="x", y="y", detection=BY_SHADE, **settings)
    totals = model.fit(draws=1000).total()
    simple = stb.design_total(table, "count", detection=BY_SHADE)
    assert float(totals["estimate"]) == pytest.approx(float(simple["estimate"]), rel=0.035)
    assert float(totals["detection_variance"] / simple["detection_variance"]) == pytest.approx(
        1, abs=0.15
    )
    assert float(sum(totals[name] for name in SOURCES)) == pytest.approx(float(totals["se"]) ** 2)


@pytest.mark.filterwarnings("ignore:.*The mesh's edges")
def test_an_index_on_a_mesh_against_refits():
    tows = shaded(points.tows(150), "catch")
    grid = points.cells([0], 25).drop(columns=["year", "vessel"])
    fixed = {"space_var": 0.8, "space_range": 2.5, "interaction_var": 0.5}
    settings = {**points.PLACE, "covariance": "two_field", "time_corr": "independent"}
    settings |= {"mesh": points.MESH, "area": "swept", "family": "tweedie"}
    settings["fixed"] = {**fixed, "dispersion": 2.0, "power": 1.5}

    def index(table, **more):
        fit = stb.SpaceTimeModel("catch ~ depth", table, **settings, **more).fit(draws=400)
        return fit.total(frame=grid, target="expected")

    totals = index(tows, detection=BY_SHADE)
    expected = by_differences(tows, lambda p: index(tows.assign(swept=tows.swept * p)).estimate)
    np.testing.assert_allclose(totals["detection_variance"], np.diag(expected), rtol=0.2)
    assert not totals["missed_variance"].any()
    relative = [index(tows, detection=stb.Detection(0.5, se)) for se in (0, 0.1)]
    exact, vague = (each["se"] / each["estimate"] for each in relative)
    np.testing.assert_allclose(vague, np.hypot(exact, 0.2), rtol=0.08)


def test_plots_against_refits():
    plots = shaded(photos.simulate())
    totals = photos.model(plots, detection=BY_SHADE).fit().total(overdispersion="none")

    def estimate(chances):
        """Plots of the area a × p give the same surface, which is then integrated here."""
        centres = pd.DataFrame(plots.drop(columns="geometry")).assign(area=0.16 * chances)
        surface = photos.model(centres, area="area").fit().predict(nodes)["estimate"].values
        return plots["count"] @ (1 / chances) + surface @ nodes["area"]

    nodes = photos.model(plots).unsampled.to_dataframe()
    assert float(totals["estimate"]) == pytest.approx(estimate(BY_SHADE.probabilities(plots)), 1e-3)
    assert float(totals["detection_variance"]) == pytest.approx(
        by_differences(plots, estimate).item(), rel=0.01
    )


@pytest.mark.filterwarnings("ignore:The Laplace approximation fits")
@pytest.mark.long
def test_plots_by_every_route_scale_with_a_constant():
    seen, present = (photos.model(photos.simulate(), detection=d) for d in (None, COLLARS))
    for route in (lambda m: m.fit().mean(), lambda m: m.sample("laplace").total(), "design"):
        route = stb.IntensityModel.design_total if route == "design" else route
        before, after = route(seen), route(present)
        assert float(after["estimate"] / before["estimate"]) == pytest.approx(1 / 0.84, rel=0.005)
        assert float(after["detection_variance"] ** 0.5 / after["estimate"]) == pytest.approx(
            RELATIVE, rel=0.04
        )


def test_groups_widen_only_the_missed_part():
    table = surveys.simulate()
    alone, herds = (
        stb.design_total(table, "count", time="t", detection=stb.Detection(0.8, 0, group_size=g))
        for g in (1, 4)
    )
    np.testing.assert_allclose(herds["missed_variance"] / alone["missed_variance"], 4, rtol=0.03)
    xr.testing.assert_allclose(herds["survey_variance"], alone["survey_variance"])


def test_a_saved_result_keeps_its_detection(tmp_path):
    fit = surveys.fixed_fit(shaded(surveys.simulate()), detection=BY_SHADE)
    fit.save(tmp_path / "fit.nc")
    for again in (stb.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_identical(again.total(), fit.total())


def test_plans_keep_the_floor_that_detection_sets(table):
    fit = surveys.fixed_fit(table, detection=COLLARS)
    planned = stb.planned_se(fit, table["count"].notna())
    xr.testing.assert_allclose(planned["covariance"], fit.total()["covariance"])
    with pytest.raises(stb.InputError, match="more sites would leave"):
        stb.sample_size(fit, cv=0.9 * RELATIVE)
    with pytest.raises(stb.InputError, match="without detection="):
        stb.scenario_from(fit)
    with pytest.raises(stb.InputError, match="transformed"):
        surveys.model(table, "log(count) ~ 1", detection=COLLARS)
