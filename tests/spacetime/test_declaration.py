"""A model's own declaration, inside a user's NumPyro program."""

import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import Predictive

import stbayes as stb
from tests.spacetime.parts.test_plates import KEY, check_members_add_up
from tests.surveys import model, simulate

pytestmark = pytest.mark.usefixtures("x64")
TABLE = simulate(sites=9, times=(0, 1), missing=2).round({"count": 0})
POISSON = {"family": "poisson", "covariance": "independent"}


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        {"time": None, "table": TABLE[TABLE["t"] == 0]},
        {"family": "negative_binomial", "covariance": "independent"},
    ],
)
def test_in_a_plate_each_member_is_the_whole_model(settings):
    check_members_add_up(model(**{"table": TABLE, **settings}).numpyro_model)


def test_predictive_draws_new_counts_once_the_coefficients_have_priors():
    with pytest.raises(stb.InputError, match="flat prior cannot be drawn from"):
        Predictive(model(TABLE, "count ~ 1", **POISSON).numpyro_model, num_samples=2)(KEY)
    counts = model(TABLE, "count ~ 1", **POISSON, priors={"Intercept": dist.Normal(2, 1)})
    drawn = Predictive(handlers.uncondition(counts.numpyro_model), num_samples=2)(KEY)["response"]
    assert drawn.shape == (2, 16) and (drawn[0] != drawn[1]).any()
