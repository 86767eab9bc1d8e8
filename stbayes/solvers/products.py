"""Multiplying by Σ through its Kronecker structure, in differentiable JAX."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from stbayes.covariance.correlations import MARKOV, Correlation, distances
from stbayes.covariance.kronecker import CORRELATED, INDEPENDENT, SHARED, Covariance
from stbayes.runtime import Array
from stbayes.survey.cells import Cells

# A Markov series longer than this is multiplied by recursion, and R_t is never formed.
LONG_SERIES = 128


def multiply(covariance: Covariance, cells: Cells, columns: Array) -> jax.Array:
    """ΣB for B (n, k)."""
    sites = jnp.asarray(cells.sites)
    in_space = covariance.space.between(sites, sites)
    space: dict[str, Callable[[jax.Array], jax.Array]] = {
        SHARED: lambda grid: grid.sum(axis=0, keepdims=True),
        CORRELATED: lambda grid: jnp.tensordot(in_space, grid, axes=1),
        INDEPENDENT: lambda grid: grid,
    }
    grid = to_grid(cells, columns)
    time = {
        SHARED: grid.sum(axis=2, keepdims=True),
        CORRELATED: _correlate_in_time(covariance.time, jnp.asarray(cells.times), grid),
        INDEPENDENT: grid,
    }
    product = sum(w * space[i](time[j]) for (i, j), w in covariance.weights.items())
    return from_grid(cells, jnp.broadcast_to(product, grid.shape))


def to_grid(cells: Cells, columns: Array) -> jax.Array:
    """Columns (n, k) as grids (S, k, T), with zeros in the cells that have no row."""
    grid = jnp.zeros((len(cells.sites), columns.shape[1], len(cells.times)))
    return grid.at[cells.site_index, :, cells.time_index].set(columns, mode="drop")


def from_grid(cells: Cells, grid: jax.Array) -> jax.Array:
    return grid.at[cells.site_index, :, cells.time_index].get(mode="fill", fill_value=0)


def decays(correlation: Correlation, times: Array) -> jax.Array:
    """The correlation (T,) of each time with the next, and zero for the last."""
    return jnp.append(correlation(jnp.abs(jnp.diff(times))), 0)


def _correlate_in_time(correlation: Correlation, times: Array, grid: jax.Array) -> jax.Array:
    if correlation.name not in MARKOV or len(times) <= LONG_SERIES:
        return grid @ correlation(distances(times, times))

    def accumulate(
        total: jax.Array, inputs: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        decay, values = inputs
        return (decay * total + values,) * 2

    # A running sum in each direction gives the two triangles of R_t.
    series, decay = jnp.moveaxis(grid, 2, 0), decays(correlation, times)
    start = jnp.zeros_like(series[0])
    earlier = jax.lax.scan(accumulate, start, (jnp.roll(decay, 1), series))[1]
    later = jax.lax.scan(accumulate, start, (decay, series), reverse=True)[1]
    return jnp.moveaxis(earlier + later - series, 0, 2)
