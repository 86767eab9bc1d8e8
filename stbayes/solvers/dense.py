"""The dense solver: one Cholesky factor of Σ, O(n³). It suits every structure."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from stbayes.covariance.kronecker import KINDS, Covariance
from stbayes.covariance.structures import Structure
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
    def objection(structure: Structure) -> str | None:
        return "it takes no mesh" if structure.on_mesh else None

    def factor(self, covariance: Covariance) -> Factor[jax.Array]:
        tables, n = self._tables(covariance), len(self.cells)
        noise = jnp.zeros(n) if covariance.noise is None else covariance.noise * self.is_real
        if _on_host(tables.space):
            shapes = (like(()), like((n, n)))
            return Factor(*call_host(dense_host.factor, shapes, tables, noise, *self._rows))
        upper = jnp.linalg.cholesky(self._matrix(tables) + jnp.diag(noise), upper=True)
        return Factor(2 * jnp.log(jnp.diagonal(upper)).sum(), upper)

    def solve(self, factor: Factor[jax.Array], columns: Array) -> jax.Array:
        if _on_host(factor.parts):
            rows = columns.T.astype(factor.parts.dtype)
            return call_host(dense_host.solve, like(rows.shape), factor.parts, self.size, rows).T
        return cho_solve((factor.parts, False), columns)

    def inverse_diagonal(self, factor: Factor[jax.Array]) -> jax.Array:
        n = len(self.cells)
        if _on_host(factor.parts):
            return call_host(dense_host.inverse_diagonal, like((n,)), factor.parts, self.size)
        return jnp.diagonal(self.solve(factor, jnp.eye(n))) * self.is_real

    def gradient(
        self, covariance: Covariance, factor: Factor[jax.Array], columns: Array
    ) -> Covariance:
        tables, pull_back = jax.vjp(self._tables, covariance)
        if _on_host(factor.parts):
            shapes = (Tables(*(like(table.shape) for table in tables)), like((len(self.cells),)))
            arguments = (factor.parts, tables, *self._rows, columns.T)
            in_tables, in_noise = call_host(dense_host.gradient, shapes, *arguments)
        else:
            weight = self.solve(factor, jnp.eye(len(self.cells))) - columns @ columns.T
            in_tables = jax.vjp(self._matrix, tables)[1](weight)[0]
            in_noise = jnp.diagonal(weight) * self.is_real
        gradient = pull_back(in_tables)[0]
        return gradient if covariance.noise is None else replace(gradient, noise=in_noise)

    def matrix(self, covariance: Covariance) -> jax.Array:
        """Σ (n, n) in plain JAX, with an identity matrix in the padding."""
        matrix, scale = self._matrix(self._tables(covariance)), covariance.scale
        return matrix if scale is None else matrix * scale * scale[:, None]

    @property
    def _rows(self) -> tuple[Array, Array, tuple[Array, ...], Array]:
        return self.cells.site_index, self.cells.time_index, self.cells.groups, self.size

    def _tables(self, covariance: Covariance) -> Tables[Array]:
        sites, times = jnp.asarray(self.cells.sites), jnp.asarray(self.cells.times)
        shared, correlated, independent = (covariance.between_times(i, times, times) for i in KINDS)
        added = jnp.array([0.0 if covariance.own is None else covariance.own, *covariance.effects])
        space = covariance.space.between(sites, sites)
        return Tables(space, shared, correlated, independent, added.astype(space.dtype))

    def _matrix(self, tables: Tables[Array]) -> jax.Array:
        site, time = self.cells.site_index, self.cells.time_index
        shared, correlated, independent = (table[time][:, time] for table in tables[1:4])
        matrix = shared + correlated * tables.space[site][:, site]
        matrix += independent * (site[:, None] == site) + tables.added[0] * jnp.eye(len(site))
        for variance, codes in zip(tables.added[1:], self.cells.groups, strict=False):
            matrix += variance * ((codes[:, None] == codes) & (codes >= 0))
        return jnp.where(self.is_real[:, None] & self.is_real, matrix, jnp.eye(len(site)))


def _on_host(array: Array) -> bool:
    return array.dtype == jnp.float64 and jax.default_backend() == "cpu"
