"""A Matérn field of smoothness 1 and variance 1 on a mesh: Lindgren et al. (2011), equation 10.

With the lumped masses C and the stiffness G, let K = κ²C + G. The precision at the vertices is
Q = K C⁻¹ K / 4πκ². As for space_corr="matern", κ = √2 / range.
"""

import math
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from stbayes.errors import InputError
from stbayes.geometry.mesh import Mesh
from stbayes.runtime import Array, Scalar, bucket, pad, serial_blas
from stbayes.solvers.host import call_host, like
from stbayes.solvers.mesh.precision import Pattern, Precision, keys_of
from stbayes.solvers.mesh.registry import Keeper, Recent, Registered
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.tables.checks import name_rows

# Correlation falls to about 0.14 at this many ranges, which sdmTMB and INLA call the range.
PRACTICAL = 2.0


class Spde(Registered):
    """The field's matrices in NumPy. Cells measure their sites from `origin`."""

    def __init__(self, mesh: Mesh, origin: np.ndarray) -> None:
        super().__init__()
        self.mesh, self._origin, self.size = mesh, origin, len(mesh.vertices)
        self.places = np.column_stack([mesh.vertices - origin, np.full(self.size, np.nan)])
        corners, ones = mesh.triangles.astype(np.int64), np.ones(9 * len(mesh.triangles))
        # The stiffness is zero across a right angle, so the triangles must give the pattern.
        pairs = np.repeat(corners, 3, axis=1).ravel(), np.tile(corners, 3).ravel()
        touching = sparse.csr_array((ones, pairs), shape=(self.size,) * 2)
        self.neighbours = Pattern(keys_of(touching), self.places)
        self.pattern = Pattern(keys_of(touching @ touching), self.places)
        mass, stiffness = sparse.diags_array(mesh.mass), mesh.stiffness
        squared = stiffness @ sparse.diags_array(1 / mesh.mass) @ stiffness
        self._of_k = np.array([self.neighbours.values_of(each) for each in (mass, stiffness)])
        self._of_q = np.array([self.pattern.values_of(each) for each in (mass, stiffness, squared)])
        self._factors: Recent[Precision | None] = Recent(8)

    def place(self, frame: Frame, rows: np.ndarray) -> Cells:
        """These rows' cells, on the mesh."""
        cells = frame.cells.take(rows)
        if not (is_inside := self.reaches(cells.sites)).all():
            outside = rows[~is_inside[cells.site_index]]
            raise InputError(
                f"The mesh does not reach {name_rows(frame.table, outside)}."
                f"{self._whereabouts(frame, outside[0])} Correct those coordinates, or fit with a "
                "mesh that covers them: see margin= and boundary= of stb.make_mesh."
            )
        return self.placed(cells)

    def reaches(self, sites: np.ndarray) -> np.ndarray:
        return self.mesh.project(sites + self._origin)[2]

    def placed(self, cells: Cells) -> Cells:
        corners, weights, _ = self.mesh.project(cells.sites + self._origin)
        by_row = corners[cells.site_index], weights[cells.site_index]
        return replace(cells, basis=OnMesh(*by_row, self.mesh.mass, self.token, Keeper(self)))

    def _whereabouts(self, frame: Frame, row: int) -> str:
        """A row's place in the user's own coordinates, and the mesh's if it has the same."""
        table, place = frame.table, frame.cells.sites[frame.cells.site_index[row]] + self._origin
        if frame.columns and all(name in table.columns for name in frame.columns):
            given = np.array([table[name].iloc[row] for name in frame.columns], dtype=float)
            parts = [
                f"{name} {value:.8g}" for name, value in zip(frame.columns, given, strict=True)
            ]
        elif shapes := [name for name, kind in table.dtypes.items() if str(kind) == "geometry"]:
            given = np.array(table[shapes[0]].iloc[row].centroid.coords[0][:2])
            parts = [f"{name} {value:.8g}" for name, value in zip("xy", given, strict=True)]
        else:
            return ""
        text = f" The first is at {', '.join(parts)}"
        if not np.allclose(given, place, rtol=1e-3):
            return f"{text}."
        (left, bottom), (right, top) = (
            self.mesh.vertices.min(axis=0),
            self.mesh.vertices.max(axis=0),
        )
        return f"{text}, and the mesh spans {left:.6g} to {right:.6g} by {bottom:.6g} to {top:.6g}."

    def edge_near(self, cells: Cells) -> float:
        return self.mesh.edge_near(cells.sites + self._origin)

    def design(self, cells: Cells) -> sparse.csr_array:
        """A (n, vertices), the barycentric weights of rows that are on the mesh."""
        assert cells.basis is not None
        entries = (
            cells.basis.weights.ravel(),
            cells.basis.corners.ravel(),
            3 * np.arange(len(cells) + 1),
        )
        return sparse.csr_array(entries, shape=(len(cells), self.size), copy=True)

    def values(self, scale: float) -> np.ndarray:
        """Q on `pattern`."""
        k2 = 2 / scale**2
        return np.array([k2, 2, 1 / k2]) @ self._of_q / (4 * math.pi)

    def slopes(self, scale: float) -> np.ndarray:
        """∂Q/∂range on `pattern`."""
        k2 = 2 / scale**2
        return np.array([-k2, 0, 1 / k2]) @ self._of_q / (2 * math.pi * scale)

    def k(self, scale: float) -> Precision | None:
        def work() -> Precision | None:
            return self.neighbours.factor(np.array([2 / scale**2, 1]) @ self._of_k)

        return self._factors.get(("k", scale), work) if 0 < scale < math.inf else None

    def q(self, scale: float) -> Precision:
        found = self._factors.get(("q", scale), lambda: self.pattern.factor(self.values(scale)))
        if found is None:
            raise InputError(f"A space_range of {scale:.4g} is too long for so fine a mesh.")
        return found

    def colour(self, scale: float, scores: np.ndarray) -> np.ndarray:
        """Draws (vertices, k) of the field, from standard normal scores."""
        k, loads = self.k(scale), np.sqrt(self.mesh.mass)[:, None] * scores
        assert k is not None
        return math.sqrt(8 * math.pi) / scale * k.cholesky.solve(loads)

    def log_det(self, scale: float) -> float:
        """log|Q|, through K, which is the better conditioned."""
        if (k := self.k(scale)) is None:
            return math.nan
        constant = np.log(self.mesh.mass).sum() + self.size * math.log(8 * math.pi / scale**2)
        return 2 * k.cholesky.log_det - float(constant)

    def log_det_slope(self, scale: float) -> float:
        if (k := self.k(scale)) is None:
            return math.nan
        return float(2 * self.size - 8 / scale**2 * (k.inverse @ self._of_k[0])) / scale

    def variances(self, scale: float, cells: Cells) -> np.ndarray:
        """At each row. It is near 1 only where the mesh is fine, and far from its edge."""
        return self.q(scale).variances(self.design(cells))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OnMesh:
    """The `Basis` of some cells, in JAX. It can be differentiated in the range."""

    corners: np.ndarray  # (n, 3)
    weights: np.ndarray  # (n, 3)
    mass: np.ndarray  # (vertices,)
    token: np.int32
    keeper: Keeper = field(metadata={"static": True})

    def __len__(self) -> int:
        return len(self.mass)

    def take(self, rows: np.ndarray) -> "OnMesh":
        return replace(self, corners=self.corners[rows], weights=self.weights[rows])

    def padded(self, rows: int) -> "OnMesh":
        corners, weights = pad(self.corners, rows), pad(self.weights, rows)
        return replace(
            self, corners=corners, weights=weights, mass=pad(self.mass, bucket(len(self)))
        )

    def colour(self, scale: Scalar, scores: Array) -> jax.Array:
        """Q⁻¹ = LL′ with L = √(4π) κ K⁻¹ √C."""
        loads = jnp.sqrt(self.mass)[:, None] * scores
        return self._solve(scale, loads) * math.sqrt(8 * math.pi) / scale

    def correlate(self, scale: Scalar, columns: Array) -> jax.Array:
        half = self.mass[:, None] * self._solve(scale, columns)
        return self._solve(scale, half) * 8 * math.pi / scale**2

    def _solve(self, scale: Scalar, columns: Array) -> jax.Array:
        """K⁻¹B. JAX uses the product only for its derivative, in which G has no part."""
        known = jax.lax.stop_gradient(jnp.asarray(scale, float))
        return jax.lax.custom_linear_solve(
            lambda x: 2 / scale**2 * self.mass[:, None] * x,
            jnp.asarray(columns, float),
            lambda _, b: call_host(_solve_k, like(b.shape), self.token, known, b),
            symmetric=True,
        )


@serial_blas()
def _solve_k(output: np.ndarray, token: np.ndarray, scale: np.ndarray, columns: np.ndarray) -> None:
    spde = Spde.find(token)
    k, output[spde.size :] = spde.k(float(scale)), 0
    output[: spde.size] = (
        np.nan if k is None else k.cholesky.solve(columns[: spde.size].astype(float))
    )
