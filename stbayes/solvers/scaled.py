"""Σ = D Σ₀ D for a diagonal D, on any solver for Σ₀."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from stbayes.covariance.total import Covariance
from stbayes.runtime import Array
from stbayes.solvers.interface import Cost, Factor, Size, Solver


class _Parts(NamedTuple):
    inner: Factor
    scale: jax.Array  # d (n, 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScaledSolver(Solver[_Parts]):
    """The padding's scale must be 1."""

    name = "scaled"

    inner: Solver

    @property
    def is_sparse(self) -> bool:  # type: ignore[override]
        return self.inner.is_sparse

    @staticmethod
    def cost(size: Size) -> Cost:
        """Beyond the inner solver's."""
        return Cost(seconds=1e-8 * size.observations, memory=32.0 * size.observations)

    def factor(self, covariance: Covariance) -> Factor[_Parts]:
        inner, scale = self.inner.factor(_unscaled(covariance)), _column(covariance)
        return Factor(inner.log_det + 2 * jnp.log(scale).sum(), _Parts(inner, scale))

    def solve(self, factor: Factor[_Parts], columns: Array) -> jax.Array:
        inner, scale = factor.parts
        return self.inner.solve(inner, columns / scale) / scale

    def solve_precisely(
        self, covariance: Covariance, factor: Factor[_Parts], columns: Array
    ) -> jax.Array:
        inner, scale = factor.parts
        return self.inner.solve_precisely(_unscaled(covariance), inner, columns / scale) / scale

    def inverse_diagonal(self, factor: Factor[_Parts]) -> jax.Array:
        return self.inner.inverse_diagonal(factor.parts.inner) / factor.parts.scale[:, 0] ** 2

    def gradient(
        self, covariance: Covariance, factor: Factor[_Parts], columns: Array
    ) -> Covariance:
        """Of log|Σ₀| + 2 Σ log d − tr((DB)′ Σ₀ (DB))."""
        (inner, scale), (unscaled, pull_back) = factor.parts, jax.vjp(_unscaled, covariance)
        gradient = pull_back(self.inner.gradient(unscaled, inner, scale * columns))[0]
        quadratic = jnp.sum(columns * self.inner.multiply(unscaled, scale * columns), axis=1)
        direct = 2 * (self.is_real / scale[:, 0] - quadratic)
        return replace(gradient, scale=gradient.scale + direct)

    def multiply(self, covariance: Covariance, columns: Array) -> jax.Array:
        scale = _column(covariance)
        return scale * self.inner.multiply(_unscaled(covariance), scale * columns)


def _column(covariance: Covariance) -> jax.Array:
    return jnp.asarray(covariance.scale)[:, None]


def _unscaled(covariance: Covariance) -> Covariance:
    """Σ₀. Any noise N is not scaled, since D Σ₀ D + N = D (Σ₀ + D⁻² N) D."""
    noise = None if covariance.noise is None else covariance.noise / _column(covariance)[:, 0] ** 2
    return replace(covariance, noise=noise, scale=None)
