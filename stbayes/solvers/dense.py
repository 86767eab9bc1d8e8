"""The dense solver: one Cholesky factor of Σ, O(n³). It suits every structure."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.scipy.linalg import cho_solve

from stbayes.covariance.correlations import distances
from stbayes.covariance.kronecker import KINDS, Covariance
from stbayes.runtime import Array, bucket
from stbayes.solvers import dense_host
from stbayes.solvers.dense_host import Tables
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

    def factor(self, covariance: Covariance) -> Factor[jax.Array]:
        tables, n = self._tables(covariance), len(self.cells)
        noise = jnp.zeros(n) if covariance.noise is None else covariance.noise * self.is_real
        if _on_host(tables.space):
            shapes = (_like(()), _like((n, n)))
            return Factor(*_call_host(dense_host.factor, shapes, tables, noise, *self._rows))
        upper = jnp.linalg.cholesky(self._matrix(tables) + jnp.diag(noise), upper=True)
        return Factor(2 * jnp.log(jnp.diagonal(upper)).sum(), upper)

    def solve(self, factor: Factor[jax.Array], columns: Array) -> jax.Array:
        if _on_host(factor.parts):
            rows = columns.T.astype(factor.parts.dtype)
            return _call_host(dense_host.solve, _like(rows.shape), factor.parts, self.size, rows).T
        return cho_solve((factor.parts, False), columns)

    def inverse_diagonal(self, factor: Factor[jax.Array]) -> jax.Array:
        n = len(self.cells)
        if _on_host(factor.parts):
            return _call_host(dense_host.inverse_diagonal, _like((n,)), factor.parts, self.size)
        return jnp.diagonal(self.solve(factor, jnp.eye(n))) * self.is_real

    def gradient(
        self, covariance: Covariance, factor: Factor[jax.Array], columns: Array
    ) -> Covariance:
        tables, pull_back = jax.vjp(self._tables, covariance)
        if _on_host(factor.parts):
            shapes = (Tables(*(_like(table.shape) for table in tables)), _like((len(self.cells),)))
            arguments = (factor.parts, tables, *self._rows, columns.T)
            in_tables, in_noise = _call_host(dense_host.gradient, shapes, *arguments)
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
    def _rows(self) -> tuple[Array, Array, Array]:
        return self.cells.site_index, self.cells.time_index, self.size

    def _tables(self, covariance: Covariance) -> Tables[Array]:
        sites, times = jnp.asarray(self.cells.sites), jnp.asarray(self.cells.times)
        lag = distances(times, times)
        in_time = (covariance.across_time(kind, lag) for kind in KINDS)
        return Tables(covariance.space.between(sites, sites), *in_time)

    def _matrix(self, tables: Tables[Array]) -> jax.Array:
        site, time = self.cells.site_index, self.cells.time_index
        shared, correlated, independent = (table[time][:, time] for table in tables[1:])
        matrix = shared + correlated * tables.space[site][:, site]
        matrix += independent * (site[:, None] == site)
        return jnp.where(self.is_real[:, None] & self.is_real, matrix, jnp.eye(len(site)))


def _on_host(array: Array) -> bool:
    return array.dtype == jnp.float64 and jax.default_backend() == "cpu"


def _like(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float64)


def _call_host(step: Callable[..., None], shapes: object, *arguments: object) -> Any:
    return buffer_callback(_on_buffers(step), shapes, vmap_method="sequential")(*arguments)


@functools.cache  # JAX recognises a callback, and reuses its compiled code, by identity.
def _on_buffers(step: Callable[..., None]) -> Callable[..., None]:
    def callback(_context: object, *buffers: object) -> None:
        step(*jax.tree.map(np.asarray, buffers))

    return callback
