"""The posterior in coordinates that NUTS can cross in a few steps."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from numpyro import handlers
from numpyro.distributions import constraints

from stbayes.effects.model import Effects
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
        def likelihood(surface: Array) -> Array:
            counts = declaration.family.given(surface, declaration.log_areas, values)
            return counts.mask(declaration.rows.is_real).log_prob(declaration.observed).sum()

        def prior(effects: Array) -> Array:
            return declaration.log_densities(values, effects)[1]

        surface = declaration.matrix({**declaration.fixed, **values}) @ effects
        expansions = []
        for density, at in ((likelihood, surface), (prior, effects)):
            slope, bend = jax.jvp(jax.grad(density), (at,), (jnp.ones_like(at),))
            curvature = jnp.maximum(-bend, 0)
            expansions += [curvature, curvature * at + slope]
        return Whitened(declaration, *expansions)

    def __call__(self) -> None:
        declaration = self.declaration
        values = declaration.sample_parameters()
        matrix = declaration.matrix({**declaration.fixed, **values})
        information = (matrix.T * self.curvature) @ matrix + jnp.diag(self.prior_curvature)
        lower = jnp.linalg.cholesky(information)
        centre = solve_triangular(lower, self.shift @ matrix + self.prior_shift, lower=True)
        scores = numpyro.sample("scores", dist.ImproperUniform(constraints.real, (), centre.shape))
        effects = solve_triangular(lower, centre + scores, lower=True, trans="T")
        numpyro.factor("jacobian", -jnp.log(jnp.diagonal(lower)).sum())
        numpyro.deterministic("effects", effects)
        handlers.condition(declaration.observe, declaration.sites(effects))(values)
