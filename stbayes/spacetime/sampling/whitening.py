"""The exact posterior under a latent family, in coordinates that NUTS can cross."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from stbayes.covariance import blocks
from stbayes.covariance.parts import Shapes, square_root
from stbayes.parameters import RESPONSE
from stbayes.runtime import Array, Params
from stbayes.solvers import likelihood
from stbayes.spacetime.marginal import Laplace
from stbayes.spacetime.parts.laplace import Observations

_PENALISED = "the weights beside the coefficients"


class Misfit(NamedTuple):
    """log p(z | η) − log p(y | η): what the working data z get wrong about the counts y."""

    seen: Observations
    working: likelihood.Working

    def __call__(self, surface: Array) -> jax.Array:
        response, noise = self.working
        squares = (response - surface) @ blocks.times(blocks.inverse(noise), response - surface)
        normal = -(squares + jnp.log(blocks.determinants(noise)).sum()) / 2
        return normal - self.seen.log_density(surface)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Whitened:
    """The declared model, with the surface drawn as if working data z were the observations.

    p(η | θ) p(y | η) = p(z | θ) p(η | z, θ) × p(y | η) / p(z | η) for any z. Matheron's rule turns
    standard normal scores into a draw of p(η | z, θ). The last ratio is nearly constant when z
    comes from the Laplace approximation, so the scores stay nearly standard normal.
    """

    declaration: Laplace
    around: Array  # the surface (n,) at which the working data are taken

    @property
    def size(self) -> int:
        """The number of scores."""
        return sum(map(math.prod, self._shapes.values())) + len(self.around)

    def __call__(self) -> None:
        evidence, surface_from, misfit = self.given(self.declaration.sample_parameters())
        numpyro.factor("working", evidence)
        scores = numpyro.sample("scores", dist.Normal().expand((self.size,)).to_event(1))
        numpyro.factor(RESPONSE, -misfit(numpyro.deterministic("surface", surface_from(scores))))

    def given(self, values: Params) -> tuple[jax.Array, Callable[[Array], jax.Array], Misfit]:
        """log p(z | θ); the surface, which is linear in the scores; and what is left."""
        solver, latent = self.declaration.solver, self.declaration.latent(values)
        response, noise = working = latent.seen.working(self.around)
        problem, is_real = latent.given(working), jnp.resize(solver.is_real, (len(response),))
        solution = likelihood.least_squares(solver, problem)

        def surface_from(scores: Array) -> jax.Array:
            variates, used, factor = {}, len(response), solution.factor
            for term, shape in self._shapes.items():
                variates[term] = scores[used : used + math.prod(shape)].reshape(shape)
                used += math.prod(shape)
            errors = blocks.times(blocks.root(noise), scores[: len(response)])
            drawn = latent.covariance.colour(solver.cells, variates)
            penalised = latent.design[:, : len(latent.variances)] * square_root(latent.variances)
            drawn += penalised @ variates[_PENALISED]
            missed = (problem.response - drawn - errors) * is_real
            solve = functools.partial(likelihood.solve_differentiably, solver, problem.covariance)
            # The design's solves are free of the scores, so that the surface stays linear in them.
            of_design = likelihood.solution_from(problem, factor, functools.partial(solve, factor))
            correction = of_design.correction
            weights = solve(factor, missed[:, None])[:, 0] - correction @ (missed @ correction)
            return (response - errors - blocks.times(noise, weights)) * is_real

        evidence = likelihood.log_likelihood(True, problem, solver, solution)
        return evidence, surface_from, Misfit(latent.seen, working)

    @property
    def _shapes(self) -> Shapes:
        structure, cells = self.declaration.structure, self.declaration.solver.cells
        count = sum(term.size for term in structure.penalised)
        return {**structure.like().score_shapes(cells), _PENALISED: (count,)}
