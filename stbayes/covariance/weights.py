"""Parts of the form σ Z u: a design, times weights that have a precision or a kernel."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from stbayes.covariance.correlations import Correlation
from stbayes.covariance.parts import Named, Sampler, Shapes, square_root
from stbayes.covariance.roots import colour_in_time, jittered_root, root_of
from stbayes.runtime import Array, Params, Scalar, bucket, pad
from stbayes.survey.cells import Cells
from stbayes.survey.loadings import Loadings

# Rows with more weights than this are multiplied as a dense matrix.
WIDE = 8
_BLOCK_ENTRIES = 2**22


class Prior(Protocol):
    """Weights with the precision Q(θ), in JAX. `host` is the same in NumPy: a `Gmrf`."""

    @property
    def host(self) -> Any: ...

    def padded(self, width: int) -> Self: ...

    def colour(self, theta: tuple[Scalar, ...], scores: Array) -> jax.Array:
        """LZ for Z (width, k), where LL′ = Q⁻¹."""

    def correlate(self, theta: tuple[Scalar, ...], columns: Array) -> jax.Array:
        """Q⁻¹B."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Weights(Named):
    """u has the correlation C, which is Q(θ)⁻¹ if its loadings have a prior, and otherwise I.

    With `time`, there are such weights at each time, and their correlation is R_t ⊗ C.
    """

    loadings: str = field(metadata={"static": True})  # their name among the cells'
    theta: tuple[Scalar, ...] = ()
    time: Correlation | None = None

    has_precision: ClassVar[bool] = True  # which the sparse solver needs

    @property
    def typical(self) -> Scalar:
        return self.variance * (self.time.typical if self.time else 1)

    def variances(self, cells: Cells) -> Array:
        own = cells.loadings[self.loadings]
        in_time = self.time.variances(cells.times)[cells.time_index] if self.time else 1
        return self.variance * self._unit_variances(own) * in_time

    def multiply(self, cells: Cells, columns: Array) -> Array:
        own, steps = cells.loadings[self.loadings], len(cells.times) if self.time else 1
        if own.index.shape[1] > WIDE and not self.time:
            design = jnp.zeros((len(cells), own.width))
            design = design.at[np.arange(len(cells))[:, None], own.index].add(own.values)
            return self.variance * (design @ self._correlate(own, design.T @ columns))
        grid = jnp.zeros((own.width, steps, columns.shape[1]))
        loads = own.values[..., None] * columns[:, None]
        grid = grid.at[own.index, self._step_of(cells)].add(loads, mode="drop")
        if self.time:
            grid = jnp.einsum(
                "st,vtk->vsk", self.time.between(*[jnp.asarray(cells.times)] * 2), grid
            )
        grid = self._correlate(own, grid.reshape(own.width, -1)).reshape(grid.shape)
        return self.variance * self._at_rows(cells, grid)

    def matrix(self, cells: Cells) -> Array:
        own = cells.loadings[self.loadings]
        if not own.has_levels or self.time:
            return super().matrix(cells)
        return self.variance * own.values * own.values.T * self._between_levels(own)

    def between(self, rows: Cells, columns: Cells, weights: sparse.sparray) -> Array:
        joined = rows.loadings[self.loadings].join(columns.loadings[self.loadings])
        design = joined.design()
        loads = (design[len(rows) :].T @ weights).toarray()
        return design[: len(rows)] @ self.covary(joined, loads)

    def covary(self, own: Loadings, columns: np.ndarray) -> np.ndarray:
        """σ²CB in NumPy, for B (width, k)."""
        solved = own.prior.host.solve(self.theta, columns) if own.prior else columns
        return float(self.variance) * solved

    def root(self, own: Loadings) -> Callable[[np.ndarray], np.ndarray]:
        """A function from Z (width, k) to σLZ in NumPy, where LL′ = C."""
        sd = float(self.variance) ** 0.5
        return lambda z: sd * (own.prior.host.colour(self.theta, z) if own.prior else z)

    def score_shapes(self, cells: Cells) -> Shapes:
        width = cells.loadings[self.loadings].width
        return {self.name: (width, len(cells.times) if self.time else 1)}

    def colour(self, cells: Cells, scores: Mapping[str, Array]) -> Array:
        if self.name not in scores:
            return jnp.zeros(len(cells))
        values = self._colour(cells.loadings[self.loadings], jnp.asarray(scores[self.name]))
        values = colour_in_time(self.time, cells.times, values) if self.time else values
        return (
            square_root(self.variance) * self._at_rows(cells, jnp.asarray(values)[..., None])[:, 0]
        )

    def sampler(self, cells: Cells) -> Sampler:
        own, shape = cells.loadings[self.loadings], self.score_shapes(cells)[self.name]
        root, in_time = self.root(own), self.time and root_of(self.time, cells.times)

        def draw(rng: np.random.Generator) -> np.ndarray:
            values = root(rng.normal(size=shape))
            values = in_time(values.T).T if in_time else values
            return np.sum(own.values * values[own.index, self._step_of(cells)], axis=1)

        return draw

    def _unit_variances(self, own: Loadings) -> Array:
        if own.prior:
            return own.prior.host.factor(self.theta).variances(own.design())
        return own.values[:, 0] ** 2

    def _between_levels(self, own: Loadings) -> Array:
        return own.index == own.index.T

    def _correlate(self, own: Loadings, columns: jax.Array) -> jax.Array:
        return own.prior.correlate(self.theta, columns) if own.prior else columns

    def _colour(self, own: Loadings, scores: jax.Array) -> Array:
        return own.prior.colour(self.theta, scores) if own.prior else scores

    def _step_of(self, cells: Cells) -> Array | int:
        return cells.time_index[:, None] if self.time else 0

    def _at_rows(self, cells: Cells, grid: jax.Array) -> jax.Array:
        """Z times weights (width, steps, k)."""
        own = cells.loadings[self.loadings]
        picked = grid.at[own.index, self._step_of(cells)].get(mode="fill", fill_value=0)
        return jnp.sum(own.values[..., None] * picked, axis=1)


# It gives the correlations between the features (m, 1, d) and (1, n, d), or row by row.
KernelFunction = Callable[[Array, Array, Params], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Kernel(Weights):
    """There is a weight for each distinct row of features, and C is a function of two such rows."""

    function: KernelFunction = field(metadata={"static": True})
    params: Params

    has_precision = False

    def covary(self, own: Loadings, columns: np.ndarray) -> np.ndarray:
        points, product = self._points(own), np.zeros(columns.shape)
        used = np.flatnonzero(columns.any(axis=1))
        for rows in np.array_split(
            np.arange(own.width), 1 + own.width * len(used) // _BLOCK_ENTRIES
        ):
            product[rows] = self._on_host(points[rows], points[used]) @ columns[used]
        return float(self.variance) * product

    def root(self, own: Loadings) -> Callable[[np.ndarray], np.ndarray]:
        matrix = self._on_host(*[self._points(own)] * 2)
        jitter = 1e-8 * matrix.diagonal().max() * np.eye(own.width)
        return (float(self.variance) ** 0.5 * np.linalg.cholesky(matrix + jitter)).__matmul__

    def _unit_variances(self, own: Loadings) -> Array:
        return np.asarray(self.function(own.features, own.features, self.params))

    def _between_levels(self, own: Loadings) -> Array:
        return self.function(own.features[:, None], own.features[None], self.params)

    def _correlate(self, own: Loadings, columns: jax.Array) -> jax.Array:
        return self._matrix(own) @ columns

    def _colour(self, own: Loadings, scores: jax.Array) -> Array:
        return jittered_root(self._matrix(own)) @ scores

    def _matrix(self, own: Loadings) -> jax.Array:
        """C (width, width). A level that no row has takes the first row's features."""
        points = jnp.tile(own.features[0], (own.width, 1)).at[own.index[:, 0]].set(own.features)
        return _kernel(self.function, points, points, self.params)

    def _points(self, own: Loadings) -> np.ndarray:
        points = np.tile(own.features[0], (own.width, 1))
        points[own.index[:, 0]] = own.features
        return points

    def _on_host(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if not len(a) or not len(b):
            return np.zeros((len(a), len(b)))
        padded = (each[pad(np.arange(len(each)), bucket(len(each)))] for each in (a, b))
        with jax.enable_x64():
            return np.asarray(_kernel(self.function, *padded, self.params))[: len(a), : len(b)]


def _between(function: KernelFunction, a: Array, b: Array, params: Params) -> Array:
    return function(a[:, None], b[None], params)


_kernel = jax.jit(_between, static_argnums=0)
