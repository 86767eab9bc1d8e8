import contextlib

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from pytest import approx
from scipy.integrate import quad

import stbayes as stb
from stbayes.inference.prior_checks import check_has_mode
from tests.surveys import model


@pytest.mark.parametrize(
    ("prior", "tail"),
    [
        (lambda: stb.priors.pc_sd(3, 0.1), (3, np.inf)),
        (lambda: stb.priors.pc_sd(3, 0.1).on_variance(), (9, np.inf)),
        (lambda: stb.priors.pc_range(3, 0.1), (0, 3)),
        (lambda: stb.priors.pc_range(3, 0.1, dimensions=1), (0, 3)),
    ],
)
def test_each_has_the_tail_that_was_asked_for(x64, prior, tail):
    density = jax.jit(lambda value, prior=prior(): jax.numpy.exp(prior.log_prob(value)))  # noqa: B008
    assert quad(density, *tail)[0] == approx(0.1, rel=1e-5)


@pytest.mark.long
def test_they_serve_as_a_models_priors(table):
    priors = {"space_range": stb.priors.pc_range(30, 0.01), "total_sd": stb.priors.pc_sd(5, 0.1)}
    assert model(table, priors=priors).sample("laplace").params["space_range"] > 20
    assert model(table, priors=priors).fit("map").params["space_range"] > 20


def test_mistakes(table):
    with pytest.raises(stb.InputError, match="probability"):
        stb.priors.pc_sd(1, 5)
    with pytest.raises(stb.InputError, match="above zero"):
        stb.priors.pc_range(0, 0.5)
    with pytest.raises(stb.InputError, match="no mode"):
        model(table, priors={"nugget": stb.priors.pc_sd(1, 0.1)}).fit("map")


@pytest.mark.parametrize(
    ("make", "has_mode"),
    [
        (lambda: dist.Gamma(0.99, 1), False),
        (lambda: dist.Beta(2, 0.5), False),
        (lambda: dist.Beta(0.5, 2), False),
        (lambda: dist.Gamma(1, 1e6), True),
        (lambda: dist.Beta(1, 1), True),
        (lambda: dist.LogNormal(0, 10), True),
        (lambda: dist.Uniform(-3, 1e6), True),
        (lambda: stb.priors.pc_range(30, 0.01), True),
    ],
)
def test_only_a_pole_at_an_edge_leaves_no_mode(make, has_mode, x64):
    with contextlib.nullcontext() if has_mode else pytest.raises(stb.InputError, match="no mode"):
        check_has_mode({"nugget": make()})
