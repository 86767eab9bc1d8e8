"""A Matérn field of smoothness 1 and variance 1 on a mesh: Lindgren et al. (2011), equation 10.

With the lumped masses C and the stiffness G, let K = κ²C + G. The precision at the vertices is
Q = K C⁻¹ K / 4πκ². θ is the range alone, and as for space_corr="matern", κ = √2 / range.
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
from stbayes.runtime import Array, Scalar, pad
from stbayes.solvers.sparse.gmrf import Gmrf, Theta, solve_on_host
from stbayes.solvers.sparse.precision import Pattern, Precision, keys_of
from stbayes.solvers.sparse.registry import Keeper


class Spde(Gmrf):
    """Cells measure their sites from `origin`."""

    def __init__(self, mesh: Mesh, origin: np.ndarray) -> None:
        self.mesh, self.origin, size = mesh, origin, len(mesh.vertices)
        corners, ones = mesh.triangles.astype(np.int64), np.ones(9 * len(mesh.triangles))
        # The stiffness is zero across a right angle, so the triangles must give the pattern.
        pairs = np.repeat(corners, 3, axis=1).ravel(), np.tile(corners, 3).ravel()
        self._touching = sparse.csr_array((ones, pairs), shape=(size, size))
        mass, stiffness = sparse.diags_array(mesh.mass), mesh.stiffness
        squared = stiffness @ sparse.diags_array(1 / mesh.mass) @ stiffness
        places = np.column_stack([mesh.vertices - origin, np.full(size, np.nan)])
        super().__init__("mesh", [mass, stiffness, squared], places)
        self.neighbours = Pattern(keys_of(self._touching), places)
        self._of_k = np.array([self.neighbours.values_of(each) for each in (mass, stiffness)])

    def pattern_of(self, matrices: object) -> Pattern:
        return Pattern(keys_of(self._touching @ self._touching), self.places)

    def on_mesh(self) -> "MeshPrior":
        return MeshPrior(self.mesh.mass, self.token, Keeper(self))

    def values(self, theta: Theta) -> np.ndarray:
        k2 = 2 / theta[0] ** 2
        return np.array([k2, 2, 1 / k2]) @ self.entries / (4 * math.pi)

    def slopes(self, theta: Theta) -> np.ndarray:
        k2 = 2 / theta[0] ** 2
        return np.array([[-k2, 0, 1 / k2]]) @ self.entries / (2 * math.pi * theta[0])

    def log_det(self, theta: Theta) -> float:
        """Through K, which is the smaller and the better conditioned."""
        if (k := self._k(scale := float(theta[0]))) is None:
            return math.nan
        constant = np.log(self.mesh.mass).sum() + self.size * math.log(8 * math.pi / scale**2)
        return 2 * k.cholesky.log_det - float(constant)

    def log_det_slopes(self, theta: Theta) -> np.ndarray:
        k = self._k(scale := float(theta[0]))
        trace = math.nan if k is None else k.inverse @ self._of_k[0]
        return np.array([2 * self.size - 8 / scale**2 * trace]) / scale

    def why_singular(self, theta: Theta) -> str:
        return f"A space_range of {theta[0]:.4g} is too long for so fine a mesh."

    def colour(self, theta: Theta, scores: np.ndarray) -> np.ndarray:
        solved = self.solve_for_jax(theta, np.sqrt(self.mesh.mass)[:, None] * scores)
        assert solved is not None
        return math.sqrt(8 * math.pi) / float(theta[0]) * solved

    def solve_for_jax(self, theta: Theta, columns: np.ndarray) -> np.ndarray | None:
        k = self._k(float(theta[0]))
        return None if k is None else k.cholesky.solve(columns)

    @functools.cached_property
    def _k(self) -> Callable[[float], Precision | None]:
        def factor(scale: float) -> Precision | None:
            if not 0 < scale < math.inf:
                return None
            return self.neighbours.factor(np.array([2 / scale**2, 1]) @ self._of_k)

        return functools.lru_cache(8)(factor)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeshPrior:
    """An `Spde` in JAX, where it can be differentiated in the range."""

    mass: np.ndarray  # (vertices,)
    token: np.int32
    keeper: Keeper = field(metadata={"static": True})

    @property
    def host(self) -> Spde:
        return Spde.find(self.token)

    def padded(self, width: int) -> Self:
        return replace(self, mass=pad(self.mass, width))

    def colour(self, theta: tuple[Scalar, ...], scores: Array) -> jax.Array:
        """Q⁻¹ = LL′ with L = √(4π) κ K⁻¹ √C."""
        loads = jnp.sqrt(self.mass)[:, None] * scores
        return self._solve(theta, loads) * math.sqrt(8 * math.pi) / theta[0]

    def correlate(self, theta: tuple[Scalar, ...], columns: Array) -> jax.Array:
        half = self.mass[:, None] * self._solve(theta, columns)
        return self._solve(theta, half) * 8 * math.pi / theta[0] ** 2

    def _solve(self, theta: tuple[Scalar, ...], columns: Array) -> jax.Array:
        """K⁻¹B."""
        diagonal = 2 / theta[0] ** 2 * self.mass[:, None]
        return solve_on_host(self.token, theta, lambda x: diagonal * x, columns)
