"""The covariance of a complete S × T grid, in the eigenbasis U_s ⊗ U_t of its correlations.

There it is diag(V) + diag(a) ⊗ vv′ + uu′ ⊗ diag(b), with u = U_s′1 and v = U_t′1 (Dumelle et
al. 2021, section 3.1). Call the first two terms D. Its block for eigenvector i inverts by
Sherman–Morrison,

    Dᵢ⁻¹ = diag(gᵢ) − κᵢ wᵢwᵢ′,  g = 1/V,  wᵢ = gᵢ ∘ v,  κᵢ = aᵢ / (1 + aᵢ v′wᵢ),

and the third term is a Woodbury update of rank T,

    Q = D⁻¹ − D⁻¹ (uu′ ⊗ C) D⁻¹,  C = √b (I + √b H √b)⁻¹ √b,  H = Σᵢ uᵢ² Dᵢ⁻¹.

No step divides by a or b, so variances of zero are safe. Nothing has ST × ST entries, and sets of
k grids are held as (S, k, T) so that both rotations are single matrix products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from stbayes.covariance.kronecker import CORRELATED, INDEPENDENT, KINDS, SHARED, Kronecker
from stbayes.runtime import Array


class Axis(NamedTuple):
    """A correlation matrix's eigenvectors and eigenvalues, and the vector of ones among them."""

    vectors: jax.Array
    values: jax.Array
    ones: jax.Array

    @classmethod
    def of(cls, correlation: Array) -> "Axis":
        values, vectors = jnp.linalg.eigh(correlation, symmetrize_input=False)
        return cls(vectors, jnp.maximum(values, 0), vectors.sum(axis=0))

    def rotate_back(self, matrix: jax.Array) -> jax.Array:
        return self.vectors @ matrix @ self.vectors.T


class Traces(NamedTuple):
    """tr(GΣ) for a symmetric G, split up so that its derivative can be read off.

    Write Σ = Σᵢ Mᵢ ⊗ Aᵢ over the three kinds of space matrix. Then `space` (S, S) is the
    derivative in R_s, and `time` (3, T, T) that in each Aᵢ, both in the eigenbasis.
    """

    space: jax.Array
    time: jax.Array

    def minus(self, other: "Traces") -> "Traces":
        return Traces(self.space - other.space, self.time - other.time)


class Precision(NamedTuple):
    """Q, in the symbols of this module's description."""

    space: Axis
    time: Axis
    g: jax.Array  # (S, T)
    w: jax.Array  # (S, T)
    kappa: jax.Array  # (S,)
    damping: jax.Array  # 1 / (1 + aᵢ v′wᵢ), so that Dᵢ⁻¹v = dampingᵢ wᵢ
    h: jax.Array  # (T, T)
    c: jax.Array  # (T, T)
    log_det: jax.Array  # of the covariance

    @classmethod
    def of(cls, covariance: Kronecker, space: Axis, time: Axis) -> "Precision":
        a = covariance.weight(CORRELATED, SHARED) * space.values
        a += covariance.weight(INDEPENDENT, SHARED)
        b, correlated, independent = (_spectrum(covariance, kind, time) for kind in KINDS)
        diagonal = space.values[:, None] * correlated + independent
        g = 1 / diagonal
        w = g * time.ones
        growth = a * (w @ time.ones)
        kappa = a / (1 + growth)
        h = _sum_blocks(g, w, kappa, space.ones**2)
        root_b = jnp.sqrt(b)
        lower = jnp.linalg.cholesky(jnp.eye(len(b)) + root_b[:, None] * h * root_b)
        half = solve_triangular(lower, jnp.diag(root_b), lower=True)
        log_det = jnp.log(diagonal).sum() + jnp.log1p(growth).sum()
        log_det += 2 * jnp.log(jnp.diagonal(lower)).sum()
        # Entries of V at the level of the eigenvalues' rounding error carry no information.
        noise = 8 * jnp.finfo(g.dtype).eps * jnp.maximum(diagonal.max(), covariance.typical)
        log_det = jnp.where(diagonal.min() > noise, log_det, jnp.nan)
        return cls(space, time, g, w, kappa, 1 / (1 + growth), h, _transposed(half) @ half, log_det)

    def rotate(self, grids: jax.Array) -> jax.Array:
        """Grids (S, k, T) from sites and times into the eigenbasis."""
        return jnp.tensordot(_transposed(self.space.vectors), grids @ self.time.vectors, axes=1)

    def rotate_back(self, grids: jax.Array) -> jax.Array:
        return jnp.tensordot(self.space.vectors, grids, axes=1) @ self.time.vectors.T

    def apply(self, grids: jax.Array) -> jax.Array:
        """Q times each grid (S, k, T)."""
        u, g, w, kappa = self.space.ones, self.g, self.w, self.kappa[:, None]
        scaled = g[:, None] * grids
        along_v = kappa * (scaled @ self.time.ones)
        shift = (jnp.tensordot(u, scaled, axes=1) - (u[:, None] * along_v).T @ w) @ self.c
        along_v -= kappa * u[:, None] * (w @ shift.T)
        return scaled - (u[:, None] * g)[:, None] * shift - along_v[:, :, None] * w[:, None]

    def sum_blocks(self, weights: jax.Array) -> jax.Array:
        """Σᵢ weightsᵢ Dᵢ⁻¹ (T, T)."""
        return _sum_blocks(self.g, self.w, self.kappa, weights)

    def traces(self, covariance: Kronecker) -> Traces:
        """The traces for G = Q, which give the derivative of the log-determinant."""
        u, g, w, kappa = self.space.ones, self.g, self.w, self.kappa
        wc = w @ self.c
        wcw = wc @ w.T

        # In space, entry (i, k) is tr(Qᵢₖ A), with A = flat vv′ + diag(n) what multiplies R_s.
        flat = covariance.weight(CORRELATED, SHARED)
        n = _spectrum(covariance, CORRELATED, self.time)
        wnw = (w * n) @ w.T
        cross = (g * n) @ (w * wc).T * kappa
        coupled = (g * (n * jnp.diagonal(self.c))) @ g.T - cross - cross.T
        coupled += wcw * (jnp.outer(kappa, kappa) * wnw + flat * jnp.outer(*(self.damping,) * 2))
        own = g @ n - kappa * jnp.diagonal(wnw) + flat * self.damping * (w @ self.time.ones)
        space = jnp.diag(own) - jnp.outer(u, u) * coupled

        def diagonal_in_space(m: jax.Array) -> jax.Array:
            """Σᵢ mᵢ Qᵢᵢ = Σᵢ mᵢ Dᵢ⁻¹ − Σᵢ mᵢuᵢ² Dᵢ⁻¹ C Dᵢ⁻¹."""
            z = (m * u**2)[:, None]
            left = z * kappa[:, None] * (g * wc - (kappa * jnp.diagonal(wcw))[:, None] * w / 2)
            cross = _transposed(left) @ w
            return self.sum_blocks(m) - self.c * (_transposed(z * g) @ g) + cross + cross.T

        shared = self.h - self.h @ self.c @ self.h
        others = (diagonal_in_space(m) for m in (self.space.values, jnp.ones_like(u)))
        return Traces(space, jnp.stack([shared, *others]))

    def traces_of(self, covariance: Kronecker, grids: jax.Array) -> Traces:
        """The traces for G = BB′, with the columns of B given as grids (S, k, T)."""
        along_u, along_v = jnp.tensordot(self.space.ones, grids, axes=1), grids @ self.time.ones
        scaled = (grids * _spectrum(covariance, CORRELATED, self.time)).reshape(len(grids), -1)
        space = scaled @ grids.reshape(len(grids), -1).T
        space += covariance.weight(CORRELATED, SHARED) * along_v @ along_v.T
        rows = grids.reshape(-1, grids.shape[2])
        columns = _transposed(rows)
        weighted = columns * jnp.repeat(self.space.values, grids.shape[1])
        return Traces(space, jnp.stack([along_u.T @ along_u, weighted @ rows, columns @ rows]))


def _transposed(matrix: jax.Array) -> jax.Array:
    """A real copy: XLA's product of a transposed left factor takes over twice as long."""
    return jax.lax.optimization_barrier(matrix.T)


def _spectrum(covariance: Kronecker, in_space: str, time: Axis) -> jax.Array:
    """The diagonal part (T,) of the time matrix that goes with one kind of space matrix."""
    correlated = covariance.weight(in_space, CORRELATED)
    return correlated * time.values + covariance.weight(in_space, INDEPENDENT)


def _sum_blocks(g: jax.Array, w: jax.Array, kappa: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.diag(weights @ g) - (_transposed(w) * (weights * kappa)) @ w
