"""Parts of the form σ Z u: a design, times weights that have a precision or a kernel."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from stbayes.covariance.correlations import Correlation
from stbayes.covariance.parts import Named, Sampler, Shapes, square_root
from stbayes.covariance.roots import MOST_EXACT, colour_in_time, jittered_root, root_of
from stbayes.runtime import Array, Params, Scalar, bucket, pad
from stbayes.survey.cells import Cells
from stbayes.survey.loadings import Loadings, by_covariate, in_copies

# Rows with more weights than this are multiplied as a dense matrix.
WIDE = 8
_BLOCK_ENTRIES = 2**22
# A field is drawn for each set of parameters, so Vecchia's method takes over early where it suits.
_MOST_FACTORISED, _SCREENING = 1500, ("exponential", "spherical", "matern32")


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
    With `mixing` m, row i of Z is multiplied by xᵢ′m, where x are the loadings' covariates. So
    parts that share loadings give slopes the covariance Σ σ²mm′, which may be singular. The units
    are then in m, and σ² is a pure number.
    """

    loadings: str = field(metadata={"static": True})  # their name among the cells'
    theta: tuple[Scalar, ...] = ()
    time: Correlation | None = None
    mixing: tuple[Scalar, ...] = ()

    has_precision: ClassVar[bool] = True  # which the sparse solver needs

    @property
    def typical(self) -> Scalar:
        mixed = sum(each**2 for each in self.mixing) if self.mixing else 1
        return self.variance * mixed * (self.time.typical if self.time else 1)

    def mixed(self, own: Loadings) -> Loadings:
        """With any `mixing` taken into the values."""
        if not self.mixing:
            return own
        slope = sum(own.covariates[:, i, None] * each for i, each in enumerate(self.mixing))
        return replace(own, values=own.values * slope, covariates=None)

    def within(self, cells: Cells) -> Loadings:
        return self.mixed(cells.loadings[self.loadings])

    def variances(self, cells: Cells) -> Array:
        own = self.within(cells)
        in_time = self.time.variances(cells.times)[cells.time_index] if self.time else 1
        return self.variance * self._unit_variances(own) * in_time

    def multiply(self, cells: Cells, columns: Array) -> Array:
        own, steps = self.within(cells), len(cells.times) if self.time else 1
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
        own = self.within(cells)
        if not own.has_levels:
            return super().matrix(cells)
        matrix = self.variance * own.values * own.values.T * self._between_levels(own)
        if not self.time:
            return matrix
        steps = jax.nn.one_hot(cells.time_index, len(cells.times), dtype=float)
        return matrix * (steps @ self.time.between(*[jnp.asarray(cells.times)] * 2) @ steps.T)

    def between(self, rows: Cells, columns: Cells, weights: sparse.sparray) -> Array:
        every = Unrolled.over(self, rows, columns)
        loads = (every.design(columns).T @ weights).toarray()
        return every.design(rows) @ every.covary(self, loads)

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
        own, shape = self.within(cells), self.score_shapes(cells)[self.name]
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
        own = self.within(cells)
        picked = grid.at[own.index, self._step_of(cells)].get(mode="fill", fill_value=0)
        return jnp.sum(own.values[..., None] * picked, axis=1)


class Unrolled(NamedTuple):
    """All of a part's weights in one vector, in NumPy: by covariate, then time, then level.

    Their design is free of the parameters, and their covariance is σ² mm′ ⊗ R_t ⊗ C.
    """

    name: str
    loadings: Loadings
    times: np.ndarray | None

    @classmethod
    def over(cls, part: Weights, a: Cells, b: Cells) -> "Unrolled":
        """The weights that either set of cells has."""
        joined = a.loadings[part.loadings].join(b.loadings[part.loadings])
        return cls(part.loadings, joined, np.union1d(a.times, b.times) if part.time else None)

    def design(self, cells: Cells) -> sparse.csr_array:
        design = self.loadings.design(own := cells.loadings[self.name])
        if self.times is not None:
            steps = np.searchsorted(self.times, cells.times)[cells.time_index]
            design = in_copies(design, steps, len(self.times))
        return by_covariate(design, own.covariates)

    def covary(self, part: Weights, columns: np.ndarray) -> np.ndarray:
        mixing, width = np.array(part.mixing or [1.0], float), self.loadings.width
        grid = np.tensordot(mixing, columns.reshape(len(mixing), -1, width, columns.shape[1]), 1)
        if part.time and self.times is not None:
            grid = np.tensordot(part.time.between(self.times, self.times), grid, 1)
        product = np.vstack([part.covary(self.loadings, each) for each in grid])
        return np.vstack([each * product for each in mixing])

    def draw(self, part: Weights, scores: Callable[[int, int], np.ndarray]) -> np.ndarray:
        """From the prior. `scores` gives standard normal variates (steps, width, k)."""
        grid = scores(1 if self.times is None else len(self.times), self.loadings.width)
        if part.time and self.times is not None:
            grid = root_of(part.time, self.times)(grid.reshape(len(grid), -1)).reshape(grid.shape)
        drawn = np.vstack([*map(part.root(self.loadings), grid)])
        return np.vstack([float(each) * drawn for each in part.mixing or [1]])


@dataclass(frozen=True, kw_only=True)
class OfFeatures(Weights):
    """There is a weight for each distinct row of features, and C is a function of two such rows."""

    has_precision = False

    @abc.abstractmethod
    def _in_jax(self, a: Array, b: Array) -> Array:
        """C between the features (m, d) and (n, d)."""

    @abc.abstractmethod
    def _on_host(self, a: np.ndarray, b: np.ndarray) -> np.ndarray: ...

    def covary(self, own: Loadings, columns: np.ndarray) -> np.ndarray:
        points, product = self._points(own), np.zeros(columns.shape)
        used = np.flatnonzero(columns.any(axis=1))
        for rows in np.array_split(
            np.arange(own.width), 1 + own.width * len(used) // _BLOCK_ENTRIES
        ):
            if len(rows) and len(used):
                product[rows] = self._on_host(points[rows], points[used]) @ columns[used]
        return float(self.variance) * product

    def _between_levels(self, own: Loadings) -> Array:
        return self._in_jax(own.features, own.features)

    def _correlate(self, own: Loadings, columns: jax.Array) -> jax.Array:
        return jnp.matmul(self._matrix(own), columns)

    def _colour(self, own: Loadings, scores: jax.Array) -> Array:
        return jittered_root(self._matrix(own)) @ scores

    def _matrix(self, own: Loadings) -> Array:
        """C (width, width). A level that no row has takes the first row's features."""
        points = jnp.tile(own.features[0], (own.width, 1)).at[own.index[:, 0]].set(own.features)
        return self._in_jax(points, points)

    def _points(self, own: Loadings) -> np.ndarray:
        points = np.tile(own.features[0], (own.width, 1))
        points[own.index[:, 0]] = own.features
        return points


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Field(OfFeatures):
    """The features are sites, of which any number can be drawn."""

    space: Correlation

    def root(self, own: Loadings) -> Callable[[np.ndarray], np.ndarray]:
        most = _MOST_FACTORISED if self.space.name in _SCREENING else MOST_EXACT
        root, sd = root_of(self.space, self._points(own), most), float(self.variance) ** 0.5
        return lambda scores: sd * root(scores)

    def _in_jax(self, a: Array, b: Array) -> Array:
        return self.space.between(jnp.asarray(a), jnp.asarray(b))

    def _on_host(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.asarray(self.space.between(a, b))


# It gives the correlations between the features (m, 1, d) and (1, n, d), or row by row.
KernelFunction = Callable[[Array, Array, Params], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Kernel(OfFeatures):
    """C is any function in JAX."""

    function: KernelFunction = field(metadata={"static": True})
    params: Params

    def root(self, own: Loadings) -> Callable[[np.ndarray], np.ndarray]:
        matrix = self._on_host(*[self._points(own)] * 2)
        jitter = 1e-8 * matrix.diagonal().max() * np.eye(own.width)
        return (float(self.variance) ** 0.5 * np.linalg.cholesky(matrix + jitter)).__matmul__

    def _unit_variances(self, own: Loadings) -> Array:
        return np.asarray(self.function(own.features, own.features, self.params))

    def _in_jax(self, a: Array, b: Array) -> Array:
        return _kernel(self.function, a, b, self.params)

    def _on_host(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        padded = (each[pad(np.arange(len(each)), bucket(len(each)))] for each in (a, b))
        with jax.enable_x64():
            return np.asarray(self._in_jax(*padded))[: len(a), : len(b)]


def _between(function: KernelFunction, a: Array, b: Array, params: Params) -> Array:
    return function(a[:, None], b[None], params)


_kernel = jax.jit(_between, static_argnums=0)
