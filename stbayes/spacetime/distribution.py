"""The space-time model's likelihood as a NumPyro distribution."""

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, constraints

from stbayes.covariance.kronecker import Covariance
from stbayes.runtime import Array
from stbayes.solvers import likelihood
from stbayes.solvers.interface import Solver
from stbayes.solvers.likelihood import Problem, Solution


class SpaceTimeNormal(Distribution):
    support = constraints.real_vector
    pytree_data_fields = ("_solver", "_covariance", "loc", "design")

    @classmethod
    def from_solver(
        cls, solver: Solver, covariance: Covariance, loc: Array, design: Array
    ) -> "SpaceTimeNormal":
        self = cls.__new__(cls)
        self._solver, self._covariance, self.loc, self.design = solver, covariance, loc, design
        Distribution.__init__(self, event_shape=(len(solver.cells),), validate_args=False)
        return self

    def log_prob(self, value: Array) -> Array:
        return self.evaluate(value)[0]

    def evaluate(self, value: Array, restricted: bool = True) -> tuple[Array, Solution]:
        covariance = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self._covariance)
        problem = Problem(
            covariance, jnp.asarray(self.design, float), jnp.asarray(value - self.loc)
        )
        solution = likelihood.least_squares(self._solver, problem)
        return likelihood.log_likelihood(restricted, problem, self._solver, solution), solution
