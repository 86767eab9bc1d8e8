"""A Matérn field of smoothness 1 and variance 1 on a mesh: Lindgren et al. (2011), equation 10.

With the lumped masses C and the stiffness G, its precision at the vertices is Q = K D⁻¹ K, where
K = (C + r²G / 2) / √(2π) r and D = C. The range r is that of space_corr="matern".

In a barrier's triangles the range is shorter (Bakka et al. 2019), and their shares of G and of D
shrink by the square of that factor.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from stbayes.geometry.mesh import Mesh
from stbayes.runtime import Array, Scalar, namespace, pad
from stbayes.solvers.sparse.gmrf import Gmrf, Theta, solve_on_host
from stbayes.solvers.sparse.precision import Pattern, Precision, keys_of
from stbayes.solvers.sparse.registry import Keeper

RANGE_ON_LAND = 0.1  # as a share of that in the water


class Spde(Gmrf):
    """θ is the range alone. Cells measure their sites from `origin`.

    K on the pattern `neighbours` is `k_weights(θ) @ k_entries`, and D is diag(`mass`). So
    u′Qu = Σ (Ku)² / D and log|Q| = 2 log|K| − Σ log D.
    """

    # Each tensor H gives K a stiffness matrix, ∫ ∇φᵢ′ H ∇φⱼ.
    tensors: tuple[np.ndarray, ...] = (np.eye(2),)

    def __init__(self, mesh: Mesh, origin: np.ndarray) -> None:
        self.mesh, self.origin, size = mesh, origin, len(mesh.vertices)
        corners, ones = mesh.triangles.astype(np.int64), np.ones(9 * len(mesh.triangles))
        # The stiffness is zero across a right angle, so the triangles must give the pattern.
        pairs = np.repeat(corners, 3, axis=1).ravel(), np.tile(corners, 3).ravel()
        self._touching = sparse.csr_array((ones, pairs), shape=(size, size))
        shares = np.where(mesh.barrier, RANGE_ON_LAND**2, 1.0)
        self.mass = mesh.mass_with(shares)
        in_k = [sparse.diags_array(mesh.mass)]
        in_k += [mesh.stiffness_with(shares, tensor) for tensor in self.tensors]
        inverse = sparse.diags_array(1 / self.mass)
        in_q = []
        for i, j in zip(*np.triu_indices(len(in_k)), strict=True):
            product = in_k[i] @ inverse @ in_k[j]
            in_q.append(product if i == j else product + product.T)
        places = np.column_stack([mesh.vertices - origin, np.full(size, np.nan)])
        super().__init__("mesh", in_q, places)
        self.neighbours = Pattern(keys_of(self._touching), places)
        self.k_entries = np.array([self.neighbours.values_of(each) for each in in_k])

    @staticmethod
    def k_weights(theta: Theta) -> Array:
        """Of C and each stiffness in K, for NumPy and JAX alike. θ may be complex."""
        return namespace(*theta).array([1 / theta[0], theta[0] / 2]) / math.sqrt(2 * math.pi)

    @classmethod
    def q_weights(cls, theta: Theta) -> Array:
        weights = cls.k_weights(theta)
        first, second = np.triu_indices(len(weights))
        return weights[first] * weights[second]

    def pattern_of(self, matrices: object) -> Pattern:
        return Pattern(keys_of(self._touching @ self._touching), self.places)

    def on_mesh(self) -> "MeshPrior":
        k = self.neighbours.rows, self.neighbours.columns, self.k_entries.T
        return MeshPrior(self.mass, *k, self.token, Keeper(self), self.k_weights)

    def slopes(self, theta: Theta) -> np.ndarray:
        return _slopes(self.q_weights, theta) @ self.entries

    def log_det(self, theta: Theta) -> float:
        """Through K, which is the smaller and the better conditioned."""
        k = self._k(*map(float, theta))
        return math.nan if k is None else 2 * k.cholesky.log_det - float(np.log(self.mass).sum())

    def log_det_slopes(self, theta: Theta) -> np.ndarray:
        if (k := self._k(*map(float, theta))) is None:
            return np.full(len(theta), np.nan)
        return 2 * _slopes(self.k_weights, theta) @ (self.k_entries @ k.inverse)

    def why_singular(self, theta: Theta) -> str:
        return f"A range of {theta[0]:.4g} is too long for so fine a mesh."

    def colour(self, theta: Theta, scores: np.ndarray) -> np.ndarray:
        solved = self.solve_for_jax(theta, np.sqrt(self.mass)[:, None] * scores)
        assert solved is not None
        return solved

    def solve_for_jax(self, theta: Theta, columns: np.ndarray) -> np.ndarray | None:
        k = self._k(*map(float, theta))
        return None if k is None else k.cholesky.solve(columns)

    @functools.cached_property
    def _k(self) -> Callable[..., Precision | None]:
        def factor(*theta: float) -> Precision | None:
            with np.errstate(all="ignore"):
                weights = np.asarray(self.k_weights(np.array(theta)))
            is_valid = weights[0] > 0 and np.isfinite(weights).all()
            return self.neighbours.factor(weights @ self.k_entries) if is_valid else None

        return functools.lru_cache(8)(factor)


def _slopes(weights: Callable[[Theta], Array], theta: Theta) -> np.ndarray:
    """(θ, weights), by complex steps: they are exact, and a callback may not use JAX."""
    steps = np.asarray(theta, float) + 1e-30j * np.eye(len(theta))
    return 1e30 * np.array([weights(each).imag for each in steps])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeshPrior:
    """An `Spde` in JAX, where it can be differentiated in θ."""

    mass: np.ndarray  # D (vertices,)
    rows: np.ndarray  # of K's entries
    columns: np.ndarray
    entries: np.ndarray  # (entries, weights)
    token: np.int32
    keeper: Keeper = field(metadata={"static": True})
    k_weights: Callable[[Theta], Array] = field(metadata={"static": True})

    @property
    def host(self) -> Spde:
        return Spde.find(self.token)

    def padded(self, width: int) -> Self:
        # In a plane, a vertex has fewer than six neighbours on average.
        count = max(7 * width, len(self.rows))
        rows, columns, entries = (pad(x, count) for x in (self.rows, self.columns, self.entries))
        return replace(
            self, mass=pad(self.mass, width), rows=rows, columns=columns, entries=entries
        )

    def colour(self, theta: tuple[Scalar, ...], scores: Array) -> jax.Array:
        """Q⁻¹ = LL′ with L = K⁻¹ √D."""
        return self._solve(theta, jnp.sqrt(self.mass)[:, None] * scores)

    @jax.jit  # Traced once, for its many uses.
    def correlate(self, theta: tuple[Scalar, ...], columns: Array) -> jax.Array:
        return self._solve(theta, self.mass[:, None] * self._solve(theta, columns))

    def multiply(self, theta: tuple[Scalar, ...], columns: Array) -> jax.Array:
        """KB, with no callback."""
        values = self.entries @ self.k_weights(theta)
        terms = values[:, None] * jnp.asarray(columns)[self.columns]
        return jax.ops.segment_sum(terms, self.rows, len(columns))

    def _solve(self, theta: tuple[Scalar, ...], columns: Array) -> jax.Array:
        """K⁻¹B."""
        return solve_on_host(self.token, theta, functools.partial(self.multiply, theta), columns)
