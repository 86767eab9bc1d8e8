"""The default priors, and the checks on those that a user gives instead."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from stbayes.covariance.parameters import limits
from stbayes.covariance.structures import RANGES, Structure
from stbayes.errors import InputError, quoted
from stbayes.families.base import Family
from stbayes.geometry.spread import Spread
from stbayes.inference.prior_checks import check_is_distribution, check_support
from stbayes.parameters import Priors, check_name, site_name
from stbayes.priors import StandardDeviationPrior
from stbayes.runtime import Array
from stbayes.survey.cells import Cells


class Scales(NamedTuple):
    """Starts, bounds and default priors are all set from these, so units change nothing."""

    variance: float  # of the least-squares residuals
    space_range: Spread
    time_range: Spread
    least_ar1: float
    # The angle's flat prior may span any 180°. Centred on the fit, its ends are out of the way.
    angle: float = 90.0
    # The standard deviation of the prior on log total_sd.
    vagueness: float = 1.0
    # For each slope of the log standard deviation: a first guess, and its unit.
    log_sd: Mapping[str, tuple[float, float]] = {}
    # First guesses at the family's parameters, where it makes them from the data.
    first: Mapping[str, float] = {}

    @classmethod
    def of(cls, cells: Cells, variance: float) -> "Scales":
        # If every lag is even, the data cannot tell the sign of an AR(1) coefficient.
        least_ar1 = -1.0 if (np.diff(cells.times) % 2).any() else 0.0
        return cls(variance, Spread.of(cells.sites), Spread.of(cells.times), least_ar1)

    @property
    def ar1_steps(self) -> float:
        """The least gap between times, if any usual AR(1) coefficient dies out over it; or 1."""
        return float(self.time_range.closest) if self.time_range.closest >= 10 else 1


class FlatDirichlet(dist.Dirichlet):
    """Dirichlet(1, …, 1), whose gradient stays finite where a share is exactly zero."""

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        return jnp.full(jnp.shape(value)[:-1], math.lgamma(self.event_shape[0]))


def default_prior(
    name: str, structure: Structure, family: Family, scales: Scales, pooled: int
) -> dist.Distribution:
    if name == "total_sd":
        return dist.LogNormal(jnp.log(scales.variance) / 2, scales.vagueness, validate_args=False)
    if name == "shares":
        return FlatDirichlet(np.ones(pooled), validate_args=False)
    if name in RANGES:
        spread = getattr(scales, name)
        near, far = jnp.log(spread.spacing), jnp.log(spread.extent)
        width = jnp.maximum((far - near) / 3, 1.0)
        return dist.LogNormal((near + far) / 2, width, validate_args=False)
    if name in structure.log_sd:
        return dist.Normal(0.0, 2 * scales.log_sd[name][1], validate_args=False)
    if name in structure.extra:
        return family.scaled_prior(name, scales.first)
    if name == "space_slope":
        return dist.ImproperUniform(constraints.positive, (), (), validate_args=False)
    low, high = map(float, limits(name, structure))
    if name.endswith("smoothness"):
        return dist.TruncatedNormal(1.0, 2.0, low=low, high=high, validate_args=False)
    if name == "space_angle":
        low, high = scales.angle - 90, scales.angle + 90
    return dist.Uniform(scales.least_ar1 if name == "time_ar1" else low, high, validate_args=False)


def check_priors(
    priors: Priors, structure: Structure, fixed: Mapping[str, float], terms: Sequence[str]
) -> dict[str, dist.Distribution]:
    """The user's priors, by the name of their NumPyro site."""
    own = (*structure.parameters, "total_sd", "shares")
    pooled = [n for n in structure.variances if n not in {*fixed, *priors}]
    checked = {}
    for name, prior in priors.items():
        check_name("priors", name, (*own, *terms), f"the {structure.name}")
        check_is_distribution(name, prior)
        if name in own and name in terms:
            raise InputError(f"'{name}' is both a parameter and a covariate. Rename the column.")
        if name in fixed:
            raise InputError(f"'{name}' is fixed and also has a prior. Remove one of the two.")
        if len(pooled) < {"total_sd": 1, "shares": 2}.get(name, 0):
            raise InputError(
                f"The prior for '{name}' would have nothing to act on, since too few variances "
                "are left that are not fixed and have no prior of their own. Remove it."
            )
        if name == "shares":
            _check_shares(prior, pooled)
        else:
            allowed = limits(name, structure) if name in own else (-math.inf, math.inf)
            check_support(name, prior, allowed)
        if isinstance(prior, StandardDeviationPrior) and name in structure.variances:
            prior = prior.on_variance()
        checked[name if name in own else site_name(name)] = prior
    return checked


def _check_shares(prior: dist.Distribution, pooled: list[str]) -> None:
    if not isinstance(prior.support, type(constraints.simplex)) or prior.shape() != (len(pooled),):
        raise InputError(
            f"The prior for 'shares' must be a distribution, such as a Dirichlet, over "
            f"{len(pooled)} shares that add up to 1: those of {quoted(pooled)}, in that order."
        )
