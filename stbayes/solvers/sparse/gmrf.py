"""Weights with a sparse precision Q(θ) = Σ wⱼ(θ) Mⱼ: a Gaussian Markov random field."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy import sparse

from stbayes.errors import InputError
from stbayes.runtime import Array, Scalar, namespace, serial_blas
from stbayes.solvers.host import call_host, like
from stbayes.solvers.sparse.precision import Pattern, Precision, keys_of
from stbayes.solvers.sparse.registry import Keeper, Registered

Theta: TypeAlias = Sequence[Scalar] | np.ndarray
# Drawing the weights in JAX takes a dense factor of Q.
MOST_DENSE = 3000


class Gmrf(Registered):
    """In NumPy. Here θ is w itself. A subclass may have another, and quicker ways."""

    def __init__(
        self, name: str, matrices: Sequence[sparse.sparray], places: np.ndarray | None = None
    ) -> None:
        super().__init__()
        self.name, self.size = name, matrices[0].shape[0]
        self.places = np.full((self.size, 3), np.nan) if places is None else places
        self.pattern = self.pattern_of(matrices)
        # The pairs of weights that one row may load on.
        self.neighbours = self.pattern
        self.entries = np.array([self.pattern.values_of(each) for each in matrices])

    def pattern_of(self, matrices: Sequence[sparse.sparray]) -> Pattern:
        every = [sparse.eye_array(self.size), *matrices, *(each.T for each in matrices)]
        return Pattern(np.concatenate([keys_of(each) for each in every]), self.places)

    def in_jax(self) -> "SparsePrior":
        pattern = self.pattern.rows, self.pattern.columns
        return SparsePrior(*pattern, self.entries, self.token, Keeper(self), self.size)

    @classmethod
    def q_weights(cls, theta: Theta) -> Array:
        """w(θ), for NumPy and JAX alike. Q on `pattern` is these times `entries`."""
        return namespace(*theta).array(theta)

    def values(self, theta: Theta) -> np.ndarray:
        """Q on `pattern`."""
        return np.asarray(self.q_weights(np.asarray(theta, float))) @ self.entries

    def slopes(self, theta: Theta) -> np.ndarray:
        """∂Q/∂θ (θ, pattern)."""
        return self.entries

    def log_det(self, theta: Theta) -> float:
        found = self._factors(*map(float, theta))
        return math.nan if found is None else found.cholesky.log_det

    def log_det_slopes(self, theta: Theta) -> np.ndarray:
        return self.slopes(theta) @ self.factor(theta).inverse

    def factor(self, theta: Theta) -> Precision:
        if (found := self._factors(*map(float, theta))) is None:
            raise InputError(self.why_singular(theta))
        return found

    def why_singular(self, theta: Theta) -> str:
        return (
            f"The precision of the term '{self.name}' is not positive definite at these values. "
            "Narrow the priors of its parameters to where it is."
        )

    def solve(self, theta: Theta, columns: np.ndarray) -> np.ndarray:
        return self.factor(theta).cholesky.solve(columns)

    def colour(self, theta: Theta, scores: np.ndarray) -> np.ndarray:
        """Draws (size, k) of the weights, from standard normal scores."""
        return self.factor(theta).cholesky.draw(scores)

    def solve_for_jax(self, theta: Theta, columns: np.ndarray) -> np.ndarray | None:
        """With the matrix that its form in JAX solves with. None if that is singular."""
        found = self._factors(*map(float, theta))
        return None if found is None else found.cholesky.solve(columns)

    @functools.cached_property
    def _factors(self) -> Callable[..., Precision | None]:
        return functools.lru_cache(8)(lambda *theta: self.pattern.factor(self.values(theta)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparsePrior:
    """A `Gmrf` in JAX, where it can be differentiated in θ."""

    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray  # of each Mⱼ
    token: np.int32
    keeper: Keeper = field(metadata={"static": True})
    size: int = field(metadata={"static": True})

    @property
    def host(self) -> Gmrf:
        return Gmrf.find(self.token)

    def padded(self, width: int) -> Self:
        return replace(self)

    def colour(self, theta: tuple[Scalar, ...], scores: Array) -> jax.Array:
        if self.size > MOST_DENSE:
            raise InputError(
                f"A term has {self.size:,} weights, and this can draw {MOST_DENSE:,} at most. Use "
                "fit(), or sample('laplace')."
            )
        matrix = jnp.zeros((self.size,) * 2).at[self.rows, self.columns].set(self._values(theta))
        drawn = solve_triangular(jnp.linalg.cholesky(matrix).T, scores[: self.size])
        return jnp.zeros(scores.shape).at[: self.size].set(drawn)

    def correlate(self, theta: tuple[Scalar, ...], columns: Array) -> jax.Array:
        def multiply(x: Array) -> jax.Array:
            terms = self._values(theta)[:, None] * x[self.columns]
            return jax.ops.segment_sum(terms, self.rows, len(x))

        return solve_on_host(self.token, theta, multiply, columns)

    def _values(self, theta: tuple[Scalar, ...]) -> jax.Array:
        return jnp.array(theta, float) @ self.entries


def solve_on_host(
    token: np.int32, theta: Theta, multiply: Callable[[Array], Array], columns: Array
) -> jax.Array:
    """JAX uses the product only for the derivative, so it may leave out what is free of θ."""
    known = jax.lax.stop_gradient(jnp.array(theta, float))
    return jax.lax.custom_linear_solve(
        multiply,
        jnp.asarray(columns, float),
        lambda _, b: call_host(_solve, like(b.shape), token, known, b),
        symmetric=True,
    )


@serial_blas()
def _solve(output: np.ndarray, token: np.ndarray, theta: np.ndarray, columns: np.ndarray) -> None:
    gmrf = Gmrf.find(token)
    found, output[gmrf.size :] = gmrf.solve_for_jax(theta, columns[: gmrf.size].astype(float)), 0
    output[: gmrf.size] = np.nan if found is None else found


@jax.custom_jvp
def log_det_on_host(token: np.int32, theta: Array) -> jax.Array:
    """log|Q(θ)|, or NaN."""
    return _log_det_and_slopes(token, theta)[0]


@log_det_on_host.defjvp
def _tangent(
    primals: tuple[np.int32, Array], tangents: tuple[object, Array]
) -> tuple[jax.Array, jax.Array]:
    value, slopes = _log_det_and_slopes(*primals)
    return value, slopes @ tangents[1]


def _log_det_and_slopes(token: np.int32, theta: Array) -> tuple[jax.Array, jax.Array]:
    return call_host(_log_det, (like(()), like(theta.shape)), token, theta)


@serial_blas()
def _log_det(outputs: tuple[np.ndarray, np.ndarray], token: np.ndarray, theta: np.ndarray) -> None:
    gmrf = Gmrf.find(token)
    outputs[0][...] = value = gmrf.log_det(theta)
    outputs[1][...] = gmrf.log_det_slopes(theta) if math.isfinite(value) else np.nan
