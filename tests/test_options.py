"""An option is used, or says that it was not; and a size past its limit is refused at once."""

import pickle

import numpyro.distributions as dist
import pandas as pd
import pytest

import stbayes as stb
from tests import photos
from tests.surveys import SPATIAL, model, simulate

TABLE = simulate()
ONCE = TABLE[TABLE["t"] == 0]
PLAIN = {"covariance": "independent", "fixed": {"nugget": 2.0}}
PRIORS = {"cover": dist.Normal(0, 0.01)}


def says(option):
    return pytest.warns(stb.StbayesWarning, match=f"^{option}= has no effect")


def idle(result):
    return [note.partition("=")[0] for note in result.notes if "has no effect" in note]


@pytest.mark.parametrize(
    ("table", "settings", "option"),
    [
        (TABLE, PLAIN, {"anisotropy": True}),
        (TABLE, PLAIN, {"space_corr": "gaussian"}),
        (TABLE, PLAIN, {"time_corr": "ar1"}),
        (ONCE, {"time": None, "fixed": SPATIAL}, {"time_corr": "ar1"}),
        (ONCE, {"time": None, "fixed": SPATIAL}, {"covariance": "separable"}),
    ],
)
def test_an_idle_option_of_the_model_is_noted_and_casts_no_doubt(table, settings, option):
    with says(*option):
        fit = model(table, **settings, **option).fit()
    assert idle(fit) == [*option]
    assert fit.total().equals(model(table, **settings).fit().total())
    assert "warning" not in fit.total().attrs


def test_two_fields_without_time_still_take_the_nugget_from_counts():
    counts = ONCE.assign(count=ONCE["count"].round())
    declared = model(counts, time=None, covariance="two_field", family="poisson")
    assert "nugget" not in declared.spec.structure.parameters and not idle(declared)


@pytest.mark.parametrize("option", [{"draws": 100}, {"seed": 1}, {"starts": 3}])
def test_a_note_stays_with_its_own_fit(option):
    declared = model(TABLE, **PLAIN)
    with says(*option):
        fit = declared.fit(**option)
    assert idle(fit) == [*option] and not idle(declared) and not idle(declared.fit())


def test_priors_are_idle_except_under_map():
    declared = model(TABLE, **PLAIN, priors=PRIORS)
    for method in (None, "ml"):
        with says("priors"):
            assert idle(declared.fit(method)) == ["priors"]
    assert not idle(declared.fit("map"))


def test_saving_refitting_and_planning_keep_the_notes_and_warn_no_more(tmp_path):
    with says("anisotropy"), says("priors"):
        fit = model(TABLE, **PLAIN, anisotropy=True, priors=PRIORS).fit()
    fit.save(tmp_path / "fit.nc")
    fit.cross_validate("time", 2, refit=True)
    stb.planned_se(fit, TABLE["count"].notna())
    for each in (fit, stb.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert idle(each) == ["anisotropy", "priors"]


def test_laplace_takes_no_tuning():
    declared = model(TABLE, **PLAIN)
    with says("warmup"), says("target_accept"):
        posterior = declared.sample("laplace", draws=50, warmup=500, target_accept=0.99)
    assert idle(posterior) == ["warmup", "target_accept"]
    # A report's script writes the defaults out.
    assert not idle(declared.sample("laplace", draws=50, warmup=100, target_accept=0.95))


def test_a_comparison_notes_only_what_none_of_its_models_uses():
    declared = model(ONCE, time=None, space_corr="gaussian", fixed=SPATIAL)
    assert declared.compare(covariance=["sum", "independent"]).sizes["model"] == 2
    with says("time_corr"):
        assert declared.compare(time_corr=["ar1", "tent"]).sizes["model"] == 1
    with says("by"):
        stb.compare_models([model(TABLE, "log(count) ~ 1", **PLAIN).fit()], by="zone")


def test_a_composition_takes_no_priors():
    classes = ONCE.assign(a=ONCE["count"].round(), b=(ONCE["count"] ** 2).round())
    priors = {"Intercept": dist.Normal()}
    with says("priors"):
        stb.composition(classes, "a", "b", x="x", y="y", priors=priors, **PLAIN)


def test_idle_options_in_simulating_and_planning():
    place = {"x": "x", "y": "y"}
    with says("time_corr"):
        stb.simulate_field(ONCE, SPATIAL, time_corr="ar1", **place)
    with says("time_corr"):
        stb.SpaceTimeLayout(ONCE, time_corr="ar1", **place)
    with says("nugget"):
        stb.SpaceTimeLayout(TABLE, time="t", covariance="separable", nugget=False, **place)
    with pytest.raises(stb.InputError, match="for the binomial family"):
        stb.simulate_field(ONCE, SPATIAL, trials=5, **place)
    fit, shares = model(TABLE, **PLAIN).fit(), {"east": 1, "west": 1, "north": 1}
    with says("allocation"):
        stb.sample_size(fit, ONCE.assign(t=9), cv=0.5, strata="zone", allocation=shares)


@pytest.mark.long
def test_idle_options_of_the_intensity_model():
    plots = photos.simulate()
    with says("seed"):
        photos.model(plots, seed=1)
    with says("covariates"):
        layer = pd.DataFrame({"x": [1, 9], "y": [1, 9], "depth": [3, 4]})
        declared = photos.model(plots, covariates=layer, priors={"Intercept": dist.Normal()})
    with says("priors"):
        fit = declared.fit("ml")
    assert idle(fit) == ["covariates", "priors"] and idle(declared) == ["covariates"]
    assert "warning" not in declared.design_total().attrs
    with pytest.raises(stb.InputError, match="for a space-time fit"):
        stb.scenario_from(fit, plots["count"] > 0)


def test_idle_options_in_checking():
    fit = model(ONCE, time=None, fixed=SPATIAL).fit()
    with says("lags"):
        fit.variogram(lags=3)
    with says("folds"), says("seed"):
        fit.cross_validate(folds=5, seed=1)
    with says("seed"):
        fit.residuals(seed=1)


@pytest.mark.long
def test_only_the_trimmed_estimators_trim():
    fit = photos.model(photos.simulate()).fit()
    for ask in (fit.total, fit.mean, fit.predict):
        with says("trim"):
            ask(overdispersion="classic", trim=0.5)


def study(**sizes):
    return stb.run_study(lambda rng: (0, 0), {"none": lambda data: data}, **sizes)


@pytest.mark.parametrize(
    ("call", "limit"),
    [
        (lambda m: m.fit(starts=10**9), "1,000"),
        (lambda m: m.compare(formula=["count ~ 1"] * 40, variance=[None] * 40), "1,000"),
        (lambda m: stb.simulate(m, draws=10**9), "100,000"),
        (
            lambda m: stb.simulate(
                m, stb.datasets.simulated_survey().assign(t=lambda t: t["year"]), draws=10**5
            ),
            "100,000,000",
        ),
        (lambda m: stb.simulate_field(ONCE, SPATIAL, x="x", y="y", draws=10**9), "100,000"),
        (
            lambda m: stb.simulate_field(ONCE, SPATIAL, family="binomial", trials=10**30),
            "1,000,000,000",
        ),
        (lambda m: stb.next_sites(m.fit(), 10**9), "4,000"),
        (lambda m: study(replicates=10**9), "100,000"),
        (lambda m: study(workers=10**9), "256"),
        (lambda m: stb.fit_surveys({"a": 1}, print, workers=10**9), "256"),
    ],
)
def test_a_size_past_its_limit_is_refused(call, limit):
    with pytest.raises(stb.InputError, match=rf"the limit is {limit}\.$"):
        call(model(TABLE, **PLAIN))
