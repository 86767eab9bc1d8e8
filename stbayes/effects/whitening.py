"""The posterior in coordinates that NUTS can cross in a few steps."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import constraints

from stbayes.effects.model import Effects
from stbayes.effects.objective import Potential
from stbayes.runtime import Array, Params


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Whitened:
    """The declared model, with the effects written as θ = m(ρ) + L(ρ)⁻ᵀ z.

    When a range changes, the weights must all move together to keep the surface on the data. m
    and L come from the weighted least squares of the fitted surface on the basis at ρ, which
    makes z nearly standard normal at any ρ. The change of variables is exact.
    """

    declaration: Effects
    curvature: Array  # W (n,), of the log-likelihood in each plot's log mean
    shift: Array  # W × the working response (n,)
    prior_curvature: Array  # (q,)
    prior_shift: Array  # (q,)

    @staticmethod
    @jax.jit
    def around(declaration: Effects, values: Params, effects: Array) -> "Whitened":
        surface, slope, curvature = Potential(declaration, values, True).by_row(effects)
        of_prior = jax.grad(functools.partial(declaration.log_prior, values))
        prior_slope, bend = jax.jvp(of_prior, (effects,), (jnp.ones_like(effects),))
        curvature, bend = jnp.maximum(curvature, 0), jnp.maximum(-bend, 0)
        shifts = curvature * surface + slope, bend * effects + prior_slope
        return Whitened(declaration, curvature, shifts[0], bend, shifts[1])

    def __call__(self) -> None:
        declaration = self.declaration
        values = declaration.sample_parameters()
        matrix = declaration.matrix(values)
        information = declaration.gram(matrix, self.curvature) + jnp.diag(self.prior_curvature)
        lower = jnp.linalg.cholesky(information)
        shift = declaration.across(matrix, self.shift) + self.prior_shift
        centre = solve_triangular(lower, shift, lower=True)
        scores = numpyro.sample("scores", dist.ImproperUniform(constraints.real, (), centre.shape))
        effects = solve_triangular(lower, centre + scores, lower=True, trans="T")
        numpyro.factor("jacobian", -jnp.log(jnp.diagonal(lower)).sum())
        numpyro.deterministic("effects", effects)
        likelihood = declaration.log_likelihood(values, declaration.times(matrix, effects))
        numpyro.factor("declared", likelihood + declaration.log_prior(values, effects))
