"""The delta families' two parts, and the whole response that they make."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from stbayes.errors import InputError
from stbayes.families.registry import FAMILIES
from tests.families import laws

VALUES, AREAS = np.array([0, 0, 0.5, 8.0]), np.array([3, 1, 0.5, 2.0])
PARAMS = {"delta_gamma": {"dispersion": 2.5}, "delta_lognormal": {"sigma": 0.6}}
LAWS = {
    "delta_gamma": lambda mean: stats.gamma(2.5, scale=mean / 2.5),
    "delta_lognormal": lambda mean: stats.lognorm(0.6, scale=mean * np.exp(-0.18)),
}
each_family = pytest.mark.parametrize("name", PARAMS)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_presence_is_one_trial_on_each_row():
    presence = FAMILIES["delta_gamma"].parts["presence"]
    assert_allclose(presence.observe(np.array([0, 0.2, np.nan, 9])), [0, 1, np.nan, 1])
    assert presence.link_name == "logit" and not (presence.has_exposure or presence.has_trials)
    presence.check(pd.DataFrame(index=range(4)), "y", VALUES)


@each_family
def test_the_positive_density_skips_zeros(x64, name):
    positive, at = FAMILIES[name].parts["positive"], np.array([-200, 200, 0.3, 1])

    def kernel(at, params):
        return positive.kernel(VALUES, at, np.log(AREAS), params)

    def density(at, params):
        return positive.given(at, np.log(AREAS), params).log_prob(VALUES)

    expected = LAWS[name](AREAS[2:] * np.exp(at[2:])).logpdf(VALUES[2:])
    assert_allclose(jax.jit(density)(at, PARAMS[name]), [0, 0, *expected])
    for function in (kernel, density):
        both = jax.jit(lambda *given, f=function: (f(*given), jax.jacrev(f, (0, 1))(*given)))
        for each in jax.tree.leaves(both(at, PARAMS[name])):
            assert np.isfinite(each).all() and not each[:2].any()


@each_family
def test_the_kernel_and_the_draws(x64, name):
    laws.check_kernel(FAMILIES[name].parts["positive"], VALUES, AREAS, PARAMS[name])
    laws.check_draws(FAMILIES[name].parts["positive"], 2.0, PARAMS[name])


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "gamma"])
def test_the_kernels_of_the_one_part_families(x64, name):
    laws.check_kernel(FAMILIES[name], [0.25, 3], [1, 2], {"dispersion": 2.5})


@pytest.mark.parametrize("name", ["negative_binomial", "gamma"])
def test_residuals_of_the_one_part_families_under_the_true_model(name):
    rng, family, params = np.random.default_rng(0), FAMILIES[name], {"dispersion": 2.5}
    surface = laws.some_surface(rng, rng.uniform(1, 5, 400), 0.4)
    laws.check_residuals(family, rng, laws.respond(family, rng, surface, params), surface, params)


@each_family
def test_zeros_borrow_the_typical_density(name):
    positive = FAMILIES[name].parts["positive"]
    assert_allclose(np.exp(positive.link(VALUES, AREAS)), [2, 2, 1, 4])
    assert (positive.informs(VALUES) == (VALUES > 0)).all()
    assert not positive.extremes(VALUES, AREAS).any()
    assert_allclose(positive.pseudo_counts(VALUES, AREAS, VALUES == 0), [6, 0])
    assert positive.pseudo_counts(VALUES, AREAS, VALUES < 1) is None
    with pytest.raises(InputError, match=f"negative on rows 0 and 1, which the {name}"):
        FAMILIES[name].check(pd.DataFrame(index=range(4)), "y", VALUES - 0.1)


@each_family
def test_residuals_of_the_whole_response_under_the_true_model(name):
    rng, family, params = np.random.default_rng(0), FAMILIES[name], PARAMS[name]
    odds = laws.some_surface(rng, np.ones(400), 1.5)
    surface = laws.some_surface(rng, rng.uniform(1, 5, 400), 0.4)
    values = laws.respond(family.parts["presence"], rng, odds, {})
    values *= laws.respond(family.parts["positive"], rng, surface, params)
    laws.check_residuals(family.with_presence(odds), rng, values, surface, params)
