"""The exact posterior under a latent family, in coordinates that NUTS can cross."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from stbayes.parameters import RESPONSE
from stbayes.runtime import Array
from stbayes.solvers import likelihood
from stbayes.spacetime.declaration import Declaration
from stbayes.spacetime.parts import field


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Whitened:
    """The declared model, with the surface drawn as if working data z were the observations.

    p(η | θ) p(y | η) = p(z | θ) p(η | z, θ) × p(y | η) / p(z | η) for any z. Matheron's rule turns
    standard normal scores into a draw of p(η | z, θ). The last ratio is nearly constant when z
    comes from the Laplace approximation, so the scores stay nearly standard normal.
    """

    declaration: Declaration
    around: Array  # the surface (n,) at which the working data are taken

    @property
    def size(self) -> int:
        """The number of scores."""
        return sum(map(math.prod, self._shapes.values())) + len(self.around)

    def __call__(self) -> None:
        solver = self.declaration.solver
        latent = self.declaration.latent(self.declaration.sample_parameters())
        response, noise = working = latent.layer.working(self.around)
        problem = latent.given(working)
        solution = likelihood.least_squares(solver, problem)
        numpyro.factor("working", likelihood.log_likelihood(True, problem, solver, solution))

        scores = numpyro.sample("scores", dist.Normal().expand((self.size,)).to_event(1))
        variates, used = {}, len(noise)
        for term, shape in self._shapes.items():
            variates[term] = scores[used : used + math.prod(shape)].reshape(shape)
            used += math.prod(shape)
        errors = jnp.sqrt(noise) * scores[: len(noise)]
        missed = problem.response - field.colour(latent.covariance, solver.cells, variates) - errors
        columns = jnp.column_stack([problem.design, missed * solver.is_real])
        factor = solution.factor
        solved = likelihood.solve_differentiably(solver, problem.covariance, factor, columns)
        weights = likelihood.from_solves(factor, problem.design, columns[:, -1], solved).weights
        surface = (response - errors - noise * weights) * solver.is_real
        numpyro.deterministic("surface", surface)
        misfit = (response - surface) ** 2 / noise + jnp.log(noise)
        numpyro.factor("less_working", misfit.sum() / 2)
        numpyro.sample(RESPONSE, latent.layer.distribution(surface), obs=latent.layer.counts)

    @property
    def _shapes(self) -> dict[field.Term, tuple[int, ...]]:
        structure = self.declaration.structure
        terms = dict.fromkeys(structure.parameters, 1.0)
        return field.noise_shapes(structure.covariance(terms), self.declaration.solver.cells)
