"""Checks on the priors that a user gives, whatever the model."""

import math
from collections.abc import Mapping

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from stbayes.errors import InputError


def check_is_distribution(name: str, prior: object) -> None:
    if not isinstance(prior, dist.Distribution):
        raise InputError(
            f"The prior for '{name}' must be a NumPyro distribution, such as "
            f"numpyro.distributions.LogNormal(0, 1), not {type(prior).__name__}."
        )


def check_support(name: str, prior: dist.Distribution, allowed: tuple[float, float]) -> None:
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


def check_has_mode(priors: Mapping[str, dist.Distribution]) -> None:
    """MAP has no answer if a prior's density is unbounded at the edge of its support."""
    for name, prior in priors.items():
        if name == "shares":
            is_unbounded = bool((np.asarray(getattr(prior, "concentration", 1)) < 1).any())
        else:
            edges = zip(support_limits(prior), (1, -1), strict=True)
            is_unbounded = any(_has_pole(prior, *each) for each in edges if math.isfinite(each[0]))
        if is_unbounded:
            raise InputError(
                f"The prior for '{name}' has infinite density at the edge of its range, so the "
                "posterior has no mode. Use sample(), or a prior that is bounded."
            )


def _has_pole(prior: dist.Distribution, edge: float, inwards: int) -> bool:
    """Whether the density still rises within rounding of an edge, where NumPyro may mask it."""
    gap = inwards * max(4 * math.ulp(edge), 1e-300)
    return bool(prior.log_prob(edge + gap) > prior.log_prob(edge + 1024 * gap) + 1e-3)


def support_limits(prior: dist.Distribution) -> tuple[float, float]:
    lower = getattr(prior.support, "lower_bound", -math.inf)
    return float(lower), float(getattr(prior.support, "upper_bound", math.inf))
