"""Surveys in which most rows are empty and a few hold much."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import stbayes as stb
from stbayes.geometry.between import halfway
from stbayes.spacetime.estimation.objective import log_likelihood
from stbayes.spacetime.marginal import declare
from stbayes.spacetime.prediction import expansion
from stbayes.spacetime.prediction.requests import plan
from stbayes.totals.groups import Groups
from stbayes.totals.tails import tempered, tempered_mean
from tests.surveys import floats, near

GRID = pd.DataFrame(2.5 + 5 * np.mgrid[:20, :20].reshape(2, -1).T, columns=["x", "y"])
PLACE = {"x": "x", "y": "y"}
COARSE = pytest.mark.filterwarnings("ignore:The mesh's edges", "ignore:.*driven by the upper tail")


def points(size=200, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"x": rng.uniform(0, 100, size), "y": rng.uniform(0, 100, size)}), rng


def patchy():
    return points()[0].assign(n=np.random.default_rng(1).negative_binomial(0.05, 0.05 / 10.05, 200))


def groups():
    table, rng = points()
    return table.assign(n=(rng.random(200) < 0.1) * rng.integers(20, 200, 200))


def sites(seed=0):
    """49 sites in 3 years, about half of them counted."""
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([(2020, 2021, 2022), range(7), range(7)]).to_frame(False)
    table.columns = ["year", "x", "y"]
    count = rng.poisson(np.exp(2 + np.sin(table.x / 2) / 2))
    return table.assign(count=np.where(rng.random(len(table)) < 0.55, count, np.nan))


def above(table, least):
    return table.assign(count=(table["count"] > least).astype(float).where(table["count"].notna()))


def corrected(model):
    declaration = declare(model.spec.strata[None].corrected(), with_priors=False)
    return jax.jit(jax.value_and_grad(lambda at: log_likelihood(declaration, at, "reml")[0]))


@pytest.mark.long
def test_the_corrected_likelihood_is_exact_for_independent_rows(x64):
    table = patchy()
    model = stb.SpaceTimeModel(
        "n ~ 0 + offset(level)",
        table.assign(level=-6.0),
        **PLACE,
        family="poisson",
        covariance="independent",
    )
    grid = np.linspace(-70, 10, 40_001)[:, None]
    joint = stats.poisson.logpmf(table["n"], np.exp(grid)) + stats.norm.logpdf(grid, -6, 60**0.5)
    exact = np.sum(special.logsumexp(joint, axis=0) + np.log(80 / 40_000))
    assert corrected(model)({"nugget": 60.0})[0] == near(exact, abs=0.3)
    assert model.log_likelihood({"nugget": 60.0}) > exact + 20


@pytest.mark.long
@pytest.mark.parametrize("mesh", [False, True])
def test_the_corrected_gradient(x64, mesh):
    table = patchy()[:60]
    model = stb.SpaceTimeModel("n ~ x", table, **PLACE, family="negative_binomial", mesh=mesh)
    function, params = corrected(model), {"space_var": 9.0, "space_range": 8.0, "dispersion": 0.7}
    value, slopes = function(params)
    assert abs(value - model.log_likelihood(params)) > 0.2
    for name, at in params.items():
        high, low = (function({**params, name: at + step})[0] for step in (1e-4, -1e-4))
        assert slopes[name] == near((high - low) / 2e-4, rel=2e-3, abs=1e-5)


@COARSE
@pytest.mark.parametrize(
    ("survey", "family", "mesh"),
    [
        pytest.param(patchy, "negative_binomial", True, marks=pytest.mark.long),
        pytest.param(groups, "negative_binomial", True, marks=pytest.mark.slow),
        pytest.param(patchy, "negative_binomial", False, marks=pytest.mark.slow),
        pytest.param(patchy, "tweedie", False, marks=pytest.mark.slow),
    ],
)
def test_a_patchy_total_is_near_the_expansion(survey, family, mesh, tmp_path):
    table = survey()
    fit = stb.SpaceTimeModel("n ~ 1", table, **PLACE, family=family, mesh=mesh).fit(draws=2000)
    assert fit.converged and fit.params["nugget"] == 0 and fit.params["space_var"] < 6
    expanded = 400 * table["n"].mean()
    for target in ("realised", "expected"):
        total = fit.total(frame=GRID, target=target)
        assert total["estimate"] == near(expanded, rel=0.15)
        assert total["lower"] < 0.75 * expanded and 1.3 * expanded < total["upper"]
    fit.save(tmp_path / "fit.nc")
    again = stb.load(tmp_path / "fit.nc")
    assert again.loglik == near(fit.loglik) and again.notes[:1] == fit.notes[:1]
    assert again.total(frame=GRID, target="expected")["estimate"] == near(
        total["estimate"], rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "least"), [(0, 4), (1, 4), (2, 7), (3, 11), (4, 12), (5, 5)])
def test_presence_and_absence_converge(seed, least):
    table = above(sites(seed), least)
    fit = stb.SpaceTimeModel("count ~ 1", table, **PLACE, time="year", family="binomial").fit()
    params = floats(fit.params)
    assert fit.converged and params["nugget"] == 0
    assert sum(value for name, value in params.items() if name.endswith(("var", "nugget"))) < 15
    assert fit.total(by=[])["estimate"] == near(147 * table["count"].mean(), rel=0.15)


@pytest.mark.parametrize(
    ("family", "settings", "is_estimated"),
    [
        ("negative_binomial", {}, False),
        ("negative_binomial", {"nugget": True}, True),
        ("negative_binomial", {"priors": {"nugget": dist.HalfNormal(1.0)}}, True),
        ("tweedie", {}, False),
        ("poisson", {}, True),
        ("poisson", {"nugget": False}, False),
        ("binomial", {}, False),
        ("binomial", {"trials": 3}, True),
    ],
)
def test_which_models_have_a_nugget(family, settings, is_estimated):
    table = above(sites(), 7)
    model = stb.SpaceTimeModel("count ~ 1", table, **PLACE, time="year", family=family, **settings)
    assert ("nugget" in model.spec.strata[None].free) == is_estimated


@pytest.mark.long
def test_a_family_that_misdescribes_the_data_has_no_total():
    table, rng = points()
    table["d"] = np.where(rng.random(200) < 0.3, 1e-4, rng.gamma(2, 5, 200))
    model = stb.SpaceTimeModel(
        "d ~ 1", table, **PLACE, family="lognormal", covariance="independent"
    )
    fit = model.fit(draws=200)
    held = f"held {table['d'].sum():,.0f}, and it expects [\\d,]+ of.*Try family='gamma'"
    with pytest.raises(stb.InputError, match=held):
        fit.total(frame=GRID)
    with pytest.warns(stb.StbayesWarning) as said:
        fit.predict(GRID[:3])
    assert "does not describe these data" in str(said[0].message)
    total = model.with_changes(family="gamma").fit(draws=200).total(frame=GRID)
    assert total["estimate"] == near(400 * table["d"].mean(), rel=0.1)


@pytest.mark.filterwarnings("ignore:'z' ")
def test_a_covariate_or_an_uneven_design_does_not_trip_the_guard():
    table, rng = points()
    table["z"] = 1.0 * (np.arange(200) < 160)
    table["d"] = np.exp(4 * table["z"] + rng.normal(0, 0.5, 200))
    fit = stb.SpaceTimeModel("d ~ z", table, **PLACE, family="lognormal", covariance="independent")
    total = fit.fit(draws=200).total(frame=GRID.assign(z=1.0 * (GRID.index < 40)))
    assert total["estimate"] == near((40 * np.exp(4) + 360) * np.exp(0.125), rel=0.1)
    assert total["estimate"] < 400 * table["d"].mean() / 5


def test_new_rows_share_each_row_out_and_cross_the_gaps():
    transects = np.column_stack([np.tile(np.arange(400.0), 3), np.repeat([0, 50, 100], 400)])
    values = np.random.default_rng(0).negative_binomial(0.05, 0.01, 1200).astype(float)
    between = halfway(transects)
    assert np.bincount(between.rows, between.shares) == near(np.ones(1200))
    assert between.shares @ (between.places[:, 1] % 50 == 25) > 0.4 * 1200
    rows, _, shares = between.thinned(values)
    assert len(rows) <= 1500 and shares @ values[rows] == near(values.sum(), rel=0.01)


def test_the_tempered_mean():
    mean, variance, grid = np.array([-3.0, 1, 4]), np.array([9.0, 0.2, 2]), np.linspace(-9, 9, 9001)
    values = np.exp(tempered(mean + np.outer(grid, variance**0.5), 2.0))
    assert tempered_mean(mean, variance, 2.0) == near(stats.norm.pdf(grid) @ values / 500, rel=1e-5)


@pytest.mark.parametrize("area", [np.linspace(1, 12, 200), 800.0])
def test_an_offset_without_its_log_is_named(area):
    table, rng = points()
    table = table.assign(area=area, n=rng.poisson(area, 200))
    with pytest.raises(stb.InputError, match=r"'offset\(area\)'.*offset\(log\(area\)\)"):
        stb.SpaceTimeModel("n ~ offset(area)", table, **PLACE, family="poisson")
    logged = table.assign(area=np.log(table["area"]), n=rng.poisson(table["area"]))
    stb.SpaceTimeModel("n ~ offset(area)", logged, **PLACE, family="poisson")


def test_no_more_are_present_than_there_are_trials():
    def total(chance):
        settings = {"family": "binomial", "covariance": "independent", "time": "year"}
        detection = stb.Detection(chance, se=0)
        model = stb.SpaceTimeModel("count ~ 1", table, **PLACE, **settings, detection=detection)
        return model.fit(draws=400).total()

    table = above(sites(), 4)
    with pytest.raises(stb.InputError, match=r"more than the trials\. Detection must be at least"):
        total(0.5)
    found = total(0.92)
    assert found["draws"].max() == 49 and (found["estimate"] > 45).all()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Every count is zero", "ignore:The residuals differ")
@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_a_year_of_zeros_sets_no_rate(family):
    table = sites()
    table["count"] *= table["year"] != 2021
    settings = {"time": "year", "family": family, "covariance": "independent", "variance": "~ 1"}
    totals = stb.SpaceTimeModel("count ~ factor(year)", table, **PLACE, **settings).fit().total()
    with pytest.raises(stb.InputError, match=r"zero.* for year 2021"):
        stb.trend(totals)
    with pytest.raises(stb.InputError, match="no ratio to it"):
        stb.ratio(totals, 2022, 2021)
    rate = np.sqrt(totals["estimate"][2] / totals["estimate"][0]) - 1
    assert stb.trend(totals.drop_sel(year=2021))["estimate"] == near(rate, abs=0.005)


def test_a_total_far_from_an_even_samples_expansion_is_refused():
    table, rng = points()
    table["d"] = rng.lognormal(0, 0.3, 200)
    settings = {"family": "lognormal", "covariance": "independent"}
    fit = stb.SpaceTimeModel("d ~ 1", table, **PLACE, **settings).fit(draws=200)
    stratum, frame = fit.spec.strata[None], fit.spec.locate(GRID, "frame")
    (task,) = plan(fit.spec, frame, Groups.of(frame.table, []), True).tasks
    mean = np.full(400, table["d"].mean())
    assert expansion.contradiction(stratum, task, 1.9 * mean, "lognormal") is None
    for factor in (0.45, 2.1):
        finding = expansion.contradiction(stratum, task, factor * mean, "lognormal")
        assert f"predicts {factor * mean.sum():,.0f} " in finding
        assert f"expands to {mean.sum():,.0f}" in finding
    west = task.take(np.arange(1), (GRID["x"] < 55).to_numpy() & (GRID["y"] < 95).to_numpy())
    assert expansion.contradiction(stratum, west, 5 * mean[: len(west.cells)], "lognormal") is None


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The mesh's edges")
def test_the_level_is_as_unsure_as_the_sample_says():
    """A Tweedie's tail is too light for these counts, and its own error would be too small."""
    table = points()[0].assign(n=np.random.default_rng(0).negative_binomial(0.2, 0.2 / 10.2, 200))
    table.loc[0, "n"] = 400
    fixed = {"space_range": 40.0}
    model = stb.SpaceTimeModel("n ~ 1", table, **PLACE, family="tweedie", mesh=True, fixed=fixed)
    total = model.fit().total(frame=GRID, target="expected")
    assert total["se"] == near(400 * table["n"].sem(), rel=0.2)
