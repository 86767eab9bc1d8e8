"""The dense solver: one Cholesky factor of Σ, O(n³). It suits every structure."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from stbayes.covariance import blocks
from stbayes.covariance.total import Covariance
from stbayes.runtime import Array, bucket
from stbayes.solvers import dense_host
from stbayes.solvers.dense_host import Tables
from stbayes.solvers.host import call_host, like
from stbayes.solvers.interface import Cost, Factor, Size, Solver


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseSolver(Solver[jax.Array]):
    """Each step runs in `dense_host` where it can, and in plain JAX elsewhere."""

    name = "dense"

    @staticmethod
    def cost(size: Size) -> Cost:
        n, (_, sites, times, _) = float(size.observations), size
        tables = bucket(sites) ** 2 + 3 * bucket(times) ** 2
        return Cost(
            seconds=5e-4 + 1.1e-8 * n**2 + 1.3e-11 * n**3 + 1e-8 * tables,
            memory=8 * (3 * n**2 + 2 * n * max(sites, times) + 5 * tables),
            threaded=n >= dense_host.THREADED_ORDER,
            holds_gil=n < 200,
        )

    @staticmethod
    def objection(like: Covariance) -> str | None:
        return None if like.has_kronecker else "it takes no mesh"

    def factor(self, covariance: Covariance) -> Factor[jax.Array]:
        n = len(self.cells)
        if self._is_on_host(n * covariance.predictors):
            shapes, tables = (like(()), like((n, n))), self._tables(covariance)
            return Factor(*call_host(dense_host.factor, shapes, tables, *self._rows))
        if covariance.predictors > 1:
            # N need not be positive definite. But if η's precision is, |Σ + N| has the sign of |N|.
            sign, log_det = jnp.linalg.slogdet(matrix := self.matrix(covariance))
            if covariance.noise is not None:
                sign *= jnp.prod(jnp.sign(blocks.determinants(covariance.noise)))
            return Factor(jnp.where(sign > 0, log_det, jnp.nan), jnp.linalg.inv(matrix))
        upper = jnp.linalg.cholesky(self.matrix(covariance), upper=True)
        return Factor(2 * jnp.log(jnp.diagonal(upper)).sum(), upper)

    def solve(self, factor: Factor[jax.Array], columns: Array) -> jax.Array:
        if self._is_on_host(len(factor.parts)):
            rows = columns.T.astype(factor.parts.dtype)
            return call_host(dense_host.solve, like(rows.shape), factor.parts, self.size, rows).T
        if len(factor.parts) > len(self.cells):
            return factor.parts @ columns
        return cho_solve((factor.parts, False), columns)

    def inverse_diagonal(self, factor: Factor[jax.Array]) -> jax.Array:
        n, order = len(self.cells), len(factor.parts)
        if self._is_on_host(order):
            return call_host(dense_host.inverse_diagonal, like((n,)), factor.parts, self.size)
        return self.is_real * blocks.of_matrix(self.solve(factor, jnp.eye(order)), order // n)

    def gradient(
        self, covariance: Covariance, factor: Factor[jax.Array], columns: Array
    ) -> Covariance:
        if not self._is_on_host(len(columns)):
            weight = self.solve(factor, jnp.eye(len(columns))) - columns @ columns.T
            return jax.vjp(self.matrix, covariance)[1](weight)[0]
        tables, pull_back = jax.vjp(self._tables, covariance)
        shapes = jax.tree.map(lambda table: like(table.shape), tables)
        arguments = (factor.parts, tables._replace(added=None), *self._rows, columns.T)
        return pull_back(call_host(dense_host.gradient, shapes, *arguments))[0]

    @property
    def _rows(self) -> tuple[Array, Array, Array]:
        return self.cells.site_index, self.cells.time_index, self.size

    def _tables(self, covariance: Covariance) -> Tables:
        noise = 0.0 if covariance.noise is None else covariance.noise
        others = [part.matrix(self.cells) for part in covariance.weighted]
        space, shared, correlated, independent = covariance.kronecker.tables(self.cells)
        diagonal = self.is_real * jnp.asarray(covariance.diagonal + noise, float)
        return Tables(
            space, shared, correlated, independent, diagonal, sum(others) if others else None
        )

    def _is_on_host(self, order: int) -> bool:
        """With one linear predictor, in float64 on the CPU."""
        return order == len(self.cells) and _on_host(like(()))


def _on_host(array: jax.ShapeDtypeStruct) -> bool:
    return array.dtype == jnp.float64 and jax.default_backend() == "cpu"
