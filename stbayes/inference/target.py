"""A NumPyro model's posterior as a density over one unconstrained vector."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.scipy.stats import norm
from numpyro import handlers
from numpyro.distributions import Distribution, biject_to, constraints

from stbayes.runtime import Array, Params, Scalar, running_model


class _Site(TypedDict):
    type: str
    name: str
    fn: Distribution
    value: jax.Array
    is_observed: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """Bounded sites and shares map to their normal scores under a flat prior, others as in NumPyro.

    A share that the data allow to be zero then has a Gaussian tail. On the logit scale its tail
    would be exponential, which lengthens NUTS's paths and defeats a Gaussian approximation.
    """

    model: Callable[[], object]  # a pytree, so that its data are arguments under `jit`
    units: Params  # typical sizes of sites that range over all real numbers

    def potential(self, position: Array) -> jax.Array:
        """Minus the log posterior density, up to a constant."""
        trace, log_jacobian = self._run(position)
        sites = (site for site in trace.values() if site["type"] == "sample")
        density = log_jacobian + sum(jnp.sum(site["fn"].log_prob(site["value"])) for site in sites)
        return jnp.where(jnp.isnan(density), jnp.inf, -density)

    def values(self, position: Array) -> dict[str, jax.Array]:
        """The value of each latent and deterministic site."""
        trace = self._run(position)[0]
        return {name: site["value"] for name, site in trace.items() if not site.get("is_observed")}

    def position(self, values: Params) -> jax.Array:
        """The inverse of `values`."""
        with running_model:
            trace = handlers.trace(handlers.substitute(self.model, dict(values))).get_trace()
        parts = [
            jnp.ravel(_unconstrain(site["fn"].support, site["value"], self.units.get(name, 1.0)))
            for name, site in trace.items()
            if _is_latent(site)
        ]
        return jnp.concatenate(parts)

    def _run(self, position: Array) -> tuple[dict[str, _Site], Scalar]:
        used, log_jacobians = 0, []

        def substitute(site: _Site) -> Array | None:
            nonlocal used
            if not _is_latent(site):
                return None
            support = site["fn"].support
            shape = biject_to(support).inverse_shape(site["fn"].shape())
            part = position[used : used + math.prod(shape)].reshape(shape)
            used += math.prod(shape)
            value, log_jacobian = _constrain(support, part, self.units.get(site["name"], 1.0))
            log_jacobians.append(jnp.sum(log_jacobian))
            return value

        with running_model:
            model = handlers.substitute(self.model, substitute_fn=substitute)
            trace = handlers.trace(model).get_trace()
        return trace, sum(log_jacobians)


def _is_latent(site: _Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _constrain(support: constraints.Constraint, score: Array, unit: Scalar) -> tuple[Array, Array]:
    """A site's value, and the log Jacobian up to a constant."""
    if isinstance(support, type(constraints.simplex)):
        # Stick-breaking: under a flat Dirichlet, break k takes a Beta(1, K − k) share of the rest.
        log_kept = log_ndtr(-score) / jnp.arange(len(score), 0, -1)
        left = jnp.exp(jnp.append(0, jnp.cumsum(log_kept)))
        return left * jnp.append(-jnp.expm1(log_kept), 1), norm.logpdf(score)
    if isinstance(support, constraints.interval):
        width = support.upper_bound - support.lower_bound
        return support.lower_bound + width * ndtr(score), norm.logpdf(score) + jnp.log(width)
    if isinstance(support, type(constraints.real)):
        return unit * score, jnp.zeros(())
    value = biject_to(support)(score)
    return value, biject_to(support).log_abs_det_jacobian(score, value)


def _unconstrain(support: constraints.Constraint, value: Array, unit: Scalar) -> Array:
    if isinstance(support, type(constraints.simplex)):
        left = jnp.cumsum(value[::-1])[::-1]
        return -ndtri((left[1:] / left[:-1]) ** jnp.arange(len(value) - 1, 0, -1))
    if isinstance(support, constraints.interval):
        return ndtri((value - support.lower_bound) / (support.upper_bound - support.lower_bound))
    if isinstance(support, type(constraints.real)):
        return value / unit
    return biject_to(support).inv(value)
