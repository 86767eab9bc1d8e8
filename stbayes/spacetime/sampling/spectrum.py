"""One part's weights in the eigenvectors of their prior, where they are nearly independent."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy import sparse

from stbayes.covariance.weights import Weights
from stbayes.runtime import Array, Scalar
from stbayes.solvers.sparse.gmrf import Gmrf, log_det_on_host
from stbayes.solvers.sparse.system import Block

# Beyond this many weights at one time, products with their eigenvectors cost more than they save.
_MOST_ROTATED = 2000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectrum:
    """The weights (steps, width) are F S E′, and their precision is Q_t ⊗ Σ wⱼ(θ) Mⱼ.

    F and E make that diagonal at one θ. For a plain mesh E does so at every θ, and then the density
    needs no factorisation at all.
    """

    in_time: Any  # F, or None for the identity
    in_space: Any  # E, likewise
    from_space: Any  # its inverse
    diagonals: Any  # of each E′MⱼE (j, width), or None if the weights are independent
    matrices: Any  # rows, columns and each Mⱼ's entries, unless those diagonals are all of them
    token: Any
    weights_of: Any = field(metadata={"static": True})  # w(θ)

    @classmethod
    def _of_prior(cls, prior: Gmrf | None, theta: tuple[float, ...]) -> Self:
        if prior is None:
            return cls(*[None] * 7)
        places = prior.pattern.rows, prior.pattern.columns
        every = [sparse.csr_array((entries, places)) for entries in prior.entries]
        diagonals, vectors, is_diagonal = np.array([m.diagonal() for m in every]), None, False
        if prior.size <= _MOST_ROTATED:
            mass = diagonals[0] if (diagonals[0] > 0).all() else np.ones(prior.size)
            precision = sparse.csr_array((prior.values(theta), places)).toarray()
            vectors = scipy.linalg.eigh(precision, np.diag(mass))[1]
            turned = [vectors.T @ (matrix @ vectors) for matrix in every]
            diagonals = np.array([each.diagonal() for each in turned])
            rests = (each - np.diag(each.diagonal()) for each in turned)
            is_diagonal = all(
                abs(r).max() < 1e-9 * abs(d).max() for r, d in zip(rests, diagonals, strict=True)
            )
        matrices = None if is_diagonal else (*places, prior.entries)
        inverse = None if vectors is None else vectors.T * mass
        return cls(None, vectors, inverse, diagonals, matrices, prior.token, prior.q_weights)

    @classmethod
    def of(cls, block: Block, part: Weights, times: np.ndarray) -> Self:
        found = cls._of_prior(block.prior, tuple(map(float, part.theta)))
        if not _is_correlated(part):
            return found
        return replace(found, in_time=np.linalg.eigh(part.time.between(times, times))[1])  # type: ignore[union-attr]

    def turned(self, weights: Array) -> Array:
        """S, from weights (..., steps, width)."""
        weights = weights if self.in_time is None else self.in_time.T @ weights
        return weights if self.in_space is None else weights @ self.from_space.T

    def weights(self, turned: Array) -> Array:
        turned = turned if self.in_time is None else self.in_time @ turned
        return turned if self.in_space is None else turned @ self.in_space.T

    def precisions(self, part: Weights, times: Array) -> Scalar:
        """The diagonal of the precision of S."""
        found = 1.0 if self.diagonals is None else self.weights_of(part.theta) @ self.diagonals
        if self.in_time is None:
            return found
        return jnp.diagonal(self._of_time(part, times)[0])[:, None] * found

    def log_density(self, part: Weights, times: Array, turned: Array) -> jax.Array:
        """Up to a constant that no θ changes."""
        (steps, width), mixed = turned.shape, turned
        log_det: Scalar = 0.0
        if self.in_time is not None:
            in_time, log_det = self._of_time(part, times)
            mixed, log_det = in_time @ turned, width * log_det
        if self.diagonals is None:
            return (log_det - jnp.sum(turned * mixed)) / 2
        if self.matrices is None:
            own = self.weights_of(part.theta) @ self.diagonals
            return (log_det + steps * jnp.log(own).sum() - jnp.sum(turned * mixed * own)) / 2
        (rows, columns, entries), plain = self.matrices, replace(self, in_time=None)
        pairs = jnp.sum(plain.weights(turned).T[rows] * plain.weights(mixed).T[columns], axis=1)
        log_det += steps * log_det_on_host(self.token, jnp.array(part.theta, float))
        return (log_det - self.weights_of(part.theta) @ (entries @ pairs)) / 2

    def _of_time(self, part: Weights, times: Array) -> tuple[jax.Array, jax.Array]:
        """F′Q_t F, and its log determinant."""
        assert part.time
        lower = jnp.linalg.cholesky(part.time.between(*[jnp.asarray(times)] * 2))
        half = jax.scipy.linalg.solve_triangular(lower, self.in_time, lower=True)
        return half.T @ half, -2 * jnp.log(jnp.diagonal(lower)).sum()


def _is_correlated(part: Weights) -> bool:
    return part.time is not None and part.time.name != "independent"
