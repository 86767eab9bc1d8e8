"""The default priors, and the checks on those that a user gives instead."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from stbayes.covariance.structures import RANGES, VARIANCES, Structure
from stbayes.errors import InputError, quoted
from stbayes.priors import StandardDeviationPrior
from stbayes.runtime import Array
from stbayes.spacetime.mean import site_name
from stbayes.spacetime.parameters import Scales, check_name, limits


class FlatDirichlet(dist.Dirichlet):
    """Dirichlet(1, …, 1), whose gradient stays finite where a share is exactly zero."""

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        return jnp.full(jnp.shape(value)[:-1], math.lgamma(self.event_shape[0]))


def default_prior(name: str, scales: Scales, pooled: int) -> dist.Distribution:
    if name == "total_sd":
        return dist.LogNormal(jnp.log(scales.variance) / 2, 1.0, validate_args=False)
    if name == "shares":
        return FlatDirichlet(np.ones(pooled), validate_args=False)
    if name in RANGES:
        spread = getattr(scales, name)
        low, high = jnp.log(spread.spacing), jnp.log(spread.extent)
        width = jnp.maximum((high - low) / 3, 1.0)
        return dist.LogNormal((low + high) / 2, width, validate_args=False)
    return dist.Uniform(scales.least_ar1 if name == "time_ar1" else 0.0, 1.0, validate_args=False)


def support_limits(prior: dist.Distribution) -> tuple[float, float]:
    lower = getattr(prior.support, "lower_bound", -math.inf)
    return float(lower), float(getattr(prior.support, "upper_bound", math.inf))


def check_priors(
    priors: Mapping[str, Any],
    structure: Structure,
    fixed: Mapping[str, float],
    terms: Sequence[str],
) -> dict[str, dist.Distribution]:
    """The user's priors, by the name of their NumPyro site."""
    own = (*structure.parameters, "total_sd", "shares")
    pooled = [n for n in structure.parameters if n in VARIANCES and n not in {*fixed, *priors}]
    checked = {}
    for name, prior in priors.items():
        check_name("priors", name, (*own, *terms), structure)
        if not isinstance(prior, dist.Distribution):
            raise InputError(
                f"The prior for '{name}' must be a NumPyro distribution, such as "
                f"numpyro.distributions.LogNormal(0, 1), not {type(prior).__name__}."
            )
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
            _check_support(name, prior, limits(name) if name in own else (-math.inf, math.inf))
        if isinstance(prior, StandardDeviationPrior) and name in VARIANCES:
            prior = prior.on_variance()
        checked[name if name in own else site_name(name)] = prior
    return checked


def check_has_mode(priors: Mapping[str, dist.Distribution]) -> None:
    """MAP has no answer if a prior's density is unbounded at the edge of its support."""
    for name, prior in priors.items():
        if name == "shares":
            is_unbounded = bool((np.asarray(getattr(prior, "concentration", 1)) < 1).any())
        else:
            edges = [edge for edge in support_limits(prior) if math.isfinite(edge)]
            unchecked = copy.copy(prior)
            unchecked._validate_args = False  # NumPyro would mask an open edge.
            is_unbounded = any(unchecked.log_prob(edge) == np.inf for edge in edges)
        if is_unbounded:
            raise InputError(
                f"The prior for '{name}' has infinite density at the edge of its range, so the "
                "posterior has no mode. Use sample(), or a prior that is bounded."
            )


def _check_shares(prior: dist.Distribution, pooled: list[str]) -> None:
    if not isinstance(prior.support, type(constraints.simplex)) or prior.shape() != (len(pooled),):
        raise InputError(
            f"The prior for 'shares' must be a distribution, such as a Dirichlet, over "
            f"{len(pooled)} shares that add up to 1: those of {quoted(pooled)}, in that order."
        )


def _check_support(name: str, prior: dist.Distribution, allowed: tuple[float, float]) -> None:
    kind = type(prior).__name__
    if prior.shape() != () or prior.is_discrete:
        raise InputError(
            f"The prior for '{name}' must be a continuous distribution of one number; this "
            f"{kind} is {'discrete' if prior.is_discrete else f'of shape {prior.shape()}'}."
        )
    low, high = support_limits(prior)
    if isinstance(prior.support, constraints.interval) and math.isinf(high - low):
        raise InputError(
            f"The prior for '{name}' is truncated at infinity, which NumPyro cannot sample. Leave "
            "that bound out."
        )
    if low < allowed[0] or high > allowed[1]:
        example = "LogNormal or Gamma" if allowed[1] == math.inf else "Beta or Uniform"
        raise InputError(
            f"The prior for '{name}' has the wrong support: this {kind} runs from {low:g} to "
            f"{high:g}, but '{name}' lies from {allowed[0]:g} to {allowed[1]:g}. Use one such as "
            f"{example}, or truncate it."
        )
