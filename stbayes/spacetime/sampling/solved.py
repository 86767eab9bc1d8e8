"""The smooths' weights and the flat coefficients, from standard scores.

They are few, and far from independent. So their whole covariance follows the smooths' variances,
where that of a field follows only on its diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from stbayes.covariance.parts import square_root
from stbayes.runtime import Array


class Solved(NamedTuple):
    """At θ̂ they are `mean` + `root` s, the smooths' k weights first, of prior variance 1."""

    mean: Array
    root: Array  # lower triangular
    whitener: Array  # the inverse of its first k rows and columns
    sd: Array  # (k,), that which multiplies those weights
    moves: Array  # how s lowers the fields' unknowns

    @classmethod
    def of(
        cls, mean: np.ndarray, root: np.ndarray, penalties: Array, moves: np.ndarray
    ) -> "Solved":
        """From a solver's solution, in which `root` and `moves` multiply the same scores."""
        sd = np.sqrt(np.asarray(penalties))
        units = np.append(np.maximum(sd, 1e-150), np.ones(len(mean) - len(sd)))
        # A weight of no variance has its prior alone.
        turn, upper = np.linalg.qr(np.vstack([root.T / units, np.diag(units == 1e-150)]))
        whitener = np.linalg.inv(upper.T[: len(sd), : len(sd)])
        return cls(mean / units, upper.T, whitener, units[: len(sd)], moves @ turn[: len(root.T)])

    def __call__(self, penalties: Array, scores: Array) -> tuple[Array, Array, Array]:
        """As a solver has them; their s; and their log prior density with the log Jacobian."""
        if not (count := len(self.sd)):
            return self.mean + self.root @ scores, scores, jnp.zeros(())
        growth, lower, centre = self._given(penalties)
        weights = solve_triangular(lower, centre + scores[:count], lower=True, trans=1)
        steps = jnp.append(self.whitener @ (growth * weights - self.mean[:count]), scores[count:])
        flat = self.mean[count:] + self.root[count:] @ steps
        density = -jnp.sum(weights**2) / 2 - jnp.log(jnp.diagonal(lower)).sum()
        return jnp.append(square_root(penalties) * weights, flat), steps, density

    def scores_of(self, penalties: Array, solved: Array) -> tuple[Array, Array]:
        """The inverse of a call, and s."""
        count = len(self.sd)
        units = jnp.append(self.sd, np.ones(len(solved) - count))
        steps = solve_triangular(self.root, solved / units - self.mean, lower=True)
        if not count:
            return steps, steps
        _, lower, centre = self._given(penalties)
        weights = solved[:count] / jnp.maximum(square_root(penalties), 1e-150)
        return steps.at[:count].set(lower.T @ weights - centre), steps

    def _given(self, penalties: Array) -> tuple[Array, Array, Array]:
        """The growth of their `sd`, their precision's root L, and L′ times their mean."""
        growth, eye = square_root(penalties) / self.sd, np.eye(len(self.sd))
        precision = self.whitener.T @ self.whitener
        lower = jnp.linalg.cholesky(jnp.outer(growth, growth) * (precision - eye) + eye)
        pull = growth * (precision @ self.mean[: len(eye)])
        return growth, lower, solve_triangular(lower, pull, lower=True)
