"""The smooths' weights and the flat coefficients, from standard scores.

They are few, and far from independent. So the weights' whole covariance follows the smooths'
variances, where that of a field follows only on its diagonal. And the coefficients make up for
whatever the parameters do to the fields, since the data know only the sum of the two.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from stbayes.covariance.parts import square_root
from stbayes.runtime import Array
from stbayes.spacetime.estimation.unknowns import Unknowns

_LEAST = 1e-150


class Solved(NamedTuple):
    """At θ̂ they are `mean` + `root` s, the smooths' k weights first, of prior variance 1."""

    mean: Array
    root: Array  # lower triangular
    whitener: Array  # the inverse of its first k rows and columns
    sd: Array  # (k,), that which multiplies those weights
    moves: Array  # how s lowers the fields' unknowns
    follows: Array  # how those, were they given, would lower the coefficients' s
    fields: Array  # their mean

    @classmethod
    def of(cls, mean: np.ndarray, root: np.ndarray, penalties: Array, at: Unknowns) -> "Solved":
        """From a solver's solution at θ̂."""
        sd = np.sqrt(np.asarray(penalties))
        units, k = np.append(np.maximum(sd, _LEAST), np.ones(len(mean) - len(sd))), len(sd)
        # A weight of no variance has its prior alone.
        turn, upper = np.linalg.qr(np.vstack([root.T / units, np.diag(units == _LEAST)]))
        moves, loads = at.slopes @ turn[: len(root.T)], (at.loads @ turn[: len(root.T), k:]).T
        follows = np.linalg.solve(np.eye(len(loads)) + loads @ moves[:, k:], loads)
        whitener = np.linalg.inv(upper.T[:k, :k])
        return cls(mean / units, upper.T, whitener, units[:k], moves, follows, at.mean)

    def smooths(self, penalties: Array, scores: Array) -> tuple[Array, Array, Array]:
        """Their weights and their s, from (k,); and their log density with the log Jacobian."""
        if not len(scores):
            return scores, scores, jnp.zeros(())
        growth, lower, centre = self._given(penalties)
        weights = solve_triangular(lower, centre + scores, lower=True, trans=1)
        steps = self.whitener @ (growth * weights - self.mean[: len(scores)])
        density = -jnp.sum(weights**2) / 2 - jnp.log(jnp.diagonal(lower)).sum()
        return square_root(penalties) * weights, steps, density

    def coefficients(self, steps: Array, unknowns: Array) -> Array:
        """From all of s, and the fields' unknowns less their deviations at θ̂."""
        k = len(self.sd)
        steps = jnp.append(steps[:k], steps[k:] - self.follows @ (unknowns - self.fields))
        return self.mean[k:] + self.root[k:] @ steps

    def scores_of(self, penalties: Array, solved: Array, unknowns: Array) -> tuple[Array, Array]:
        """Those that give a solver's solution, and how the smooths' then lower the unknowns."""
        k = len(self.sd)
        units = jnp.append(self.sd, np.ones(len(solved) - k))
        steps = solve_triangular(self.root, solved / units - self.mean, lower=True)
        scores, moved = steps[:k], self.moves[:, :k] @ steps[:k]
        if k:
            _, lower, centre = self._given(penalties)
            scores = lower.T @ (solved[:k] / jnp.maximum(square_root(penalties), _LEAST)) - centre
        return jnp.append(
            scores, steps[k:] + self.follows @ (unknowns + moved - self.fields)
        ), moved

    def _given(self, penalties: Array) -> tuple[Array, Array, Array]:
        """The growth of their `sd`, their precision's root L, and L′ times their mean."""
        growth, eye = square_root(penalties) / self.sd, np.eye(len(self.sd))
        precision = self.whitener.T @ self.whitener
        lower = jnp.linalg.cholesky(jnp.outer(growth, growth) * (precision - eye) + eye)
        pull = growth * (precision @ self.mean[: len(eye)])
        return growth, lower, solve_triangular(lower, pull, lower=True)
