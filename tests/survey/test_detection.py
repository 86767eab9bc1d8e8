"""The detection model by itself."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import stbayes as stb

RNG = np.random.default_rng(0)
TRIALS = pd.DataFrame({"cover": RNG.uniform(0, 100, 80), "kind": np.resize(["open", "wood"], 80)})
TRIALS["seen"] = RNG.random(80) < special.expit(2.5 - 0.03 * TRIALS["cover"])


def collars(seen, missed):
    return stb.Detection.from_trials("seen ~ 1", pd.DataFrame({"seen": [1] * seen + [0] * missed}))


def test_the_coefficients_maximise_firths_likelihood():
    design = np.column_stack([np.ones(80), TRIALS["cover"]])

    def information(gamma):
        chances = special.expit(design @ gamma)
        return design.T @ ((chances * (1 - chances))[:, None] * design)

    def objective(gamma):
        fit = stats.bernoulli.logpmf(TRIALS["seen"], special.expit(design @ gamma)).sum()
        return -fit - np.linalg.slogdet(information(gamma))[1] / 2

    best = optimize.minimize(objective, [1, 0], method="Nelder-Mead", tol=1e-10).x
    found = stb.Detection.from_trials("seen ~ cover", TRIALS).coefficients
    np.testing.assert_allclose(found["estimate"], best, rtol=1e-5)
    np.testing.assert_allclose(found["se"] ** 2, np.diag(np.linalg.inv(information(best))), 1e-4)


@pytest.mark.parametrize("chance", [0.4, 0.84])
def test_the_expansion_is_unbiased(chance):
    outcomes, row = np.arange(5, 41), TRIALS[:1]
    factors = [1 / collars(seen, 40 - seen).probabilities(row)[0] for seen in outcomes]
    assert stats.binom.pmf(outcomes, 40, chance) @ factors == pytest.approx(1 / chance, rel=0.004)


def test_a_class_that_was_always_seen_keeps_an_error():
    assert collars(20, 0).probability == pytest.approx(20.5 / 21)
    assert 0.02 < collars(20, 0).se < 0.05
    lone = pd.DataFrame({"seen": [1, 1, 0, 1, 1], "kind": list("aaaab")})
    estimate = stb.Detection.from_trials("seen ~ 0 + kind", lone).coefficients["estimate"]
    np.testing.assert_allclose(special.expit(estimate), [3.5 / 5, 1.5 / 2], rtol=1e-5)


def test_any_spelling_of_the_outcome_and_a_pickle_give_the_same_model():
    first = stb.Detection.from_trials("seen ~ cover + kind", TRIALS, group_size=2)
    words = TRIALS.assign(seen=TRIALS["seen"].map({True: "Yes", False: "no"}))
    second = stb.Detection.from_trials("seen ~ cover + kind", words, group_size=2)
    for other in (second, pickle.loads(pickle.dumps(first))):
        assert str(other) == str(first)
        np.testing.assert_array_equal(other.probabilities(TRIALS), first.probabilities(TRIALS))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((84, 5), "percentage"),
        ((0, 0), "above 0"),
        (("0.8", 0), "above 0"),
        ((0.84, 5), "below 0.367"),
        ((0.84, -0.1), "from 0"),
        ((0.84, np.nan), "from 0"),
        ((1, 0.02), "must be 0"),
    ],
)
def test_a_bad_constant(arguments, message):
    with pytest.raises(stb.InputError, match=message):
        stb.Detection(*arguments)


@pytest.mark.parametrize(
    ("formula", "trials", "message"),
    [
        ("seen ~ covr", TRIALS, "trials.*'cover'"),
        ("seen ~ 1", TRIALS.assign(seen=np.arange(80)), "'2', '3'.* rows 2, 3"),
        ("seen ~ 1", TRIALS.assign(seen=[1.0, np.nan] * 40), "blank on rows 1, 3"),
        ("seen ~ 1", TRIALS.assign(seen=0), "nothing was ever seen"),
        ("seen ~ cover", TRIALS.assign(cover=TRIALS["cover"].shift()), "missing on row 0"),
        ("seen ~ cover + I(2 * cover)", TRIALS, "collinear"),
        ("seen ~ cover", TRIALS[:2], "one row for each trial"),
    ],
)
def test_bad_trials(formula, trials, message):
    with pytest.raises(stb.InputError, match=message):
        stb.Detection.from_trials(formula, trials)


SURVEY = pd.DataFrame({"count": [3, 0, 5, np.nan], "cover": [10, 50, 80, np.nan], "kind": "open"})


def total(survey):
    detection = stb.Detection.from_trials("seen ~ cover + kind", TRIALS)
    return stb.design_total(survey, "count", detection=detection)


@pytest.mark.parametrize(
    ("survey", "message"),
    [
        (SURVEY.drop(columns="cover"), "'cover'"),
        (SURVEY.assign(cover=[10, np.nan, 80, 5]), "missing on row 1, and the chance"),
        (SURVEY.assign(kind="marsh"), "trials have only 'open' and 'wood'"),
        (SURVEY.assign(count=[3, -1, 5, np.nan]), "negative on row 1"),
    ],
)
def test_a_survey_that_does_not_suit_the_trials(survey, message):
    with pytest.raises(stb.InputError, match=message):
        total(survey)


def test_covariates_in_another_unit_and_slight_chances_are_warned_of():
    with pytest.warns(stb.StbayesWarning, match="same unit"):
        total(SURVEY.assign(cover=SURVEY["cover"] / 100))
    with pytest.warns(stb.StbayesWarning, match="stands for up to 20"):
        stb.design_total(SURVEY, "count", detection=stb.Detection(0.05, 0.01))
    with pytest.raises(stb.InputError, match=r"must be a stb\.Detection"):
        stb.design_total(SURVEY, "count", detection=0.84)
