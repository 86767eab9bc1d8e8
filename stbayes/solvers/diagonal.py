"""The solver for independent errors, Σ = σ²ν I, which needs no factorisation."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from stbayes.covariance.total import Covariance
from stbayes.runtime import Array
from stbayes.solvers.interface import Cost, Factor, Size, Solver


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DiagonalSolver(Solver[jax.Array]):
    name = "diagonal"

    # Some JAX versions take dataclasses with like fields for one type, and would then run the
    # dense solver's compiled code for this one.
    tag: str = field(default="diagonal", metadata={"static": True})

    @staticmethod
    def cost(size: Size) -> Cost:
        return Cost(seconds=1e-4 + 3e-8 * size.observations, memory=100.0 * size.observations)

    @staticmethod
    def objection(like: Covariance) -> str | None:
        if not like.has_kronecker or not like.kronecker.is_independent:
            return 'it needs covariance="independent"'
        if like.weighted or (like.kronecker.has_repeats and like.kronecker.weights):
            return "it takes no random intercepts, terms of your own or visits"
        return None

    def factor(self, covariance: Covariance) -> Factor[jax.Array]:
        variances = self._variances(covariance)
        return Factor(jnp.sum(self.is_real * jnp.log(variances)), variances)

    def solve(self, factor: Factor[jax.Array], columns: Array) -> jax.Array:
        return jnp.divide(columns, factor.parts[:, None])

    def inverse_diagonal(self, factor: Factor[jax.Array]) -> jax.Array:
        return self.is_real / factor.parts

    def gradient(
        self, covariance: Covariance, factor: Factor[jax.Array], columns: Array
    ) -> Covariance:
        slope = self.inverse_diagonal(factor) - jnp.sum(columns**2, axis=1)
        return jax.grad(lambda covariance: slope @ self._variances(covariance))(covariance)

    def multiply(self, covariance: Covariance, columns: Array) -> jax.Array:
        return self._variances(covariance)[:, None] * columns

    def _variances(self, covariance: Covariance) -> jax.Array:
        noise = jnp.zeros(len(self.cells)) if covariance.noise is None else covariance.noise
        return jnp.add(covariance.typical, noise)
