import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density

from stbayes.inference.target import Target


def every_support():
    numpyro.sample("shares", dist.Dirichlet(np.array([2.0, 1, 3, 0.5])))
    numpyro.sample("interval", dist.TruncatedNormal(1, 2, low=-1, high=4))
    numpyro.sample("positive", dist.Gamma(2, 1))
    numpyro.sample("real", dist.StudentT(3))


@pytest.mark.long
def test_the_potential_has_the_right_jacobian_and_the_map_inverts(x64):
    target, constants = Target(every_support, {"real": 7.0}), []

    def free_values(position):
        return jax.numpy.hstack(list(target.values(position).values()))[1:]

    for position in np.random.default_rng(0).normal(size=(3, 6)):
        values = target.values(position)
        assert_allclose(target.position(values), position)
        log_jacobian = np.linalg.slogdet(jax.jacfwd(free_values)(position))[1]
        constants.append(
            target.potential(position)
            + log_density(every_support, (), {}, values)[0]
            + log_jacobian
        )
    assert np.ptp(constants) < 1e-9
