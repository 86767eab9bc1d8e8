"""Multiplying by Σ through its Kronecker structure, in differentiable JAX."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from stbayes.covariance.correlations import MARKOV, Correlation
from stbayes.covariance.kronecker import CORRELATED, INDEPENDENT, KINDS, NUGGET, SHARED, Covariance
from stbayes.runtime import Array
from stbayes.survey.cells import Cells

# A Markov series longer than this is multiplied by recursion, and R_t is never formed.
LONG_SERIES = 128


def multiply(covariance: Covariance, cells: Cells, columns: Array) -> jax.Array:
    """ΣB for B (n, k)."""
    through = _on_grid if cells.basis is None else _on_mesh
    product = through(covariance, cells, columns)
    for variance, codes, count in zip(covariance.effects, cells.groups, cells.levels, strict=False):
        product += variance * _sum_within(jnp.where(codes < 0, count, codes), count, columns)
    return product if covariance.own is None else product + covariance.own * columns


def _on_grid(covariance: Covariance, cells: Cells, columns: Array) -> jax.Array:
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


def _on_mesh(covariance: Covariance, cells: Cells, columns: Array) -> jax.Array:
    """Each term passes through the vertices or its own levels, and no array is sites × times."""
    assert cells.basis is not None
    basis, (sites, times), product = cells.basis, cells.shape, jnp.zeros(columns.shape)
    moments, time = jnp.asarray(cells.times), cells.time_index[:, None]
    shared, correlated = (covariance.between_times(i, moments, moments) for i in KINDS[:2])
    if any(in_space == CORRELATED for in_space, _ in covariance.weights):
        grid = jnp.zeros((len(basis), times, columns.shape[1]))
        grid = grid.at[basis.corners, time].add(
            basis.weights[..., None] * columns[:, None], mode="drop"
        )
        grid = jnp.einsum("st,vtk->vsk", correlated, grid).reshape(len(basis), -1)
        grid = basis.correlate(covariance.space.parameter, grid).reshape(len(basis), times, -1)
        at_corners = grid.at[basis.corners, time].get(mode="fill", fill_value=0)
        product += jnp.sum(basis.weights[..., None] * at_corners, axis=1)
    if any(in_space == SHARED for in_space, _ in covariance.weights):
        by_time = jnp.matmul(shared, jax.ops.segment_sum(columns, cells.time_index, times))
        product += by_time.at[cells.time_index].get(mode="fill", fill_value=0)
    if (INDEPENDENT, SHARED) in covariance.weights:
        product += covariance.weight(INDEPENDENT, SHARED) * _sum_within(
            cells.site_index, sites, columns
        )
    if NUGGET in covariance.weights:
        # Visits to one cell share its nugget.
        within = columns if covariance.own is None else from_grid(cells, to_grid(cells, columns))
        product += covariance.weight(*NUGGET) * within
    return product


def _sum_within(codes: Array, count: int, columns: Array) -> jax.Array:
    """For each row, the sum of the rows with its code. A code of `count` or more gives zero."""
    sums = jax.ops.segment_sum(columns, codes, count)
    return sums.at[codes].get(mode="fill", fill_value=0)


def to_grid(cells: Cells, columns: Array) -> jax.Array:
    """Columns (n, k) as grids (S, k, T), with zeros in the cells that have no row."""
    grid = jnp.zeros((len(cells.sites), columns.shape[1], len(cells.times)))
    return grid.at[cells.site_index, :, cells.time_index].add(columns, mode="drop")


def from_grid(cells: Cells, grid: jax.Array) -> jax.Array:
    return grid.at[cells.site_index, :, cells.time_index].get(mode="fill", fill_value=0)


def decays(correlation: Correlation, times: Array) -> jax.Array:
    """The correlation (T,) of each time with the next, and zero for the last."""
    return jnp.append(correlation(jnp.abs(jnp.diff(times))), 0)


def _correlate_in_time(correlation: Correlation, times: Array, grid: jax.Array) -> jax.Array:
    if correlation.name not in MARKOV or len(times) <= LONG_SERIES:
        return grid @ correlation.between(times, times)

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
