"""Importance sampling where each value of the density is dear. It checks itself, and adapts."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from stbayes.inference.mixing import smoothed

# Points in each round, of which the first is usually enough.
_ROUNDS = (64, 64, 128)
_FREEDOM = 12
# The points must be worth this many, and this share of themselves, and have no higher Pareto k.
_LEAST, _LEAST_SHARE, MOST_K = 40, 0.25, 0.7


class Weighed(NamedTuple):
    positions: np.ndarray  # (m, d)
    weights: np.ndarray  # (m,), which add up to 1
    shape: float  # Pareto's k of the weights' tail (Vehtari et al. 2024)

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.weights**2))

    @property
    def is_sound(self) -> bool:
        """Weights that hardly differ have no tail that could matter, whatever its shape."""
        share = self.effective / len(self.weights)
        return self.effective >= _LEAST and (
            share > 0.6 or (share >= _LEAST_SHARE and self.shape < MOST_K)
        )

    def chosen(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Which points stand for the whole with equal weights, in order."""
        places = (np.arange(count) + rng.uniform()) / count
        return np.minimum(np.searchsorted(np.cumsum(self.weights), places), len(self.weights) - 1)


def weigh(
    potentials: Callable[[np.ndarray], Sequence[float]],
    centre: np.ndarray,
    root: np.ndarray,
    rng: np.random.Generator,
) -> Weighed:
    """From a Student t about a normal approximation, which each round fits to the points so far.

    A point's proposal is the mixture of every round's (Cornuet et al. 2012).
    """
    from scipy.stats import multivariate_t, qmc

    size, proposals = len(centre), []
    positions, heights = np.zeros((0, size)), np.zeros(0)
    for count in _ROUNDS:
        cube = np.clip(qmc.Sobol(size + 1, seed=rng).random(count), 1e-6, 1 - 1e-6)
        scores = special.ndtri(cube[:, 1:]) / np.sqrt(
            special.chdtri(_FREEDOM, cube[:, :1]) / _FREEDOM
        )
        positions = np.vstack([positions, fresh := centre + scores @ root.T])
        heights = np.append(
            heights, np.nan_to_num(np.negative(potentials(fresh)), nan=-1e300, neginf=-1e300)
        )
        proposals.append((count, centre, root))
        standard = multivariate_t(np.zeros(size), df=_FREEDOM)
        mixed = [
            np.log(n)
            + standard.logpdf(np.linalg.solve(r, (positions - c).T).T)
            - np.linalg.slogdet(r)[1]
            for n, c, r in proposals
        ]
        ratios = heights - special.logsumexp(mixed, axis=0)
        logs, shape = smoothed(np.maximum(ratios - ratios.max(), -50))
        if (found := Weighed(positions, special.softmax(logs), float(shape))).is_sound:
            break
        trust = found.effective / (found.effective + size)
        scores = np.linalg.solve(root, (positions - centre).T).T
        shift = found.weights @ scores
        spread = (scores - shift).T * found.weights @ (scores - shift)
        centre = centre + root @ (trust * shift)
        root = root @ np.linalg.cholesky(trust * spread + (1 - trust) * np.eye(size))
    return found
