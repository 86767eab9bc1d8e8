"""How well draws (chains, draws) have mixed, by ArviZ's measures (Vehtari et al. 2021)."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

MOST_R_HAT = 1.01
LEAST_ESS = 400


def _statistics() -> Any:
    # Importing all of ArviZ would load Matplotlib, and in 0.23 also warn and write a file.
    from arviz_stats.base import array_stats

    return array_stats


def r_hat(draws: np.ndarray) -> float:
    """The rank-normalised split R-hat: the worse of bulk and tails."""
    if len(draws) == 1:  # ArviZ needs two chains, so a lone one is judged by its halves.
        draws = draws[:, draws.size % 2 :].reshape(2, -1)
    return float(_statistics().rhat(draws))


def ess(draws: np.ndarray) -> float:
    """The bulk effective sample size."""
    return float(_statistics().ess(draws))


def monte_carlo_error(draws: np.ndarray) -> float:
    """Of the mean."""
    return float(_statistics().mcse(draws)) if np.ptp(draws) else 0.0


class Mixing(NamedTuple):
    r_hat: float
    ess_bulk: float
    ess_tail: float  # at the ends of a 90% interval

    @classmethod
    def of(cls, draws: np.ndarray) -> Self:
        if not np.ptp(draws):  # A total that was counted in full has nothing to mix.
            return cls(1.0, draws.size, draws.size)
        tail = _statistics().ess(draws, method="tail", prob=(0.05, 0.95))
        return cls(r_hat(draws), ess(draws), float(tail))

    @property
    def effective(self) -> float:
        return float(np.minimum(self.ess_bulk, self.ess_tail))

    @property
    def is_enough(self) -> bool:
        return self.r_hat <= MOST_R_HAT and self.effective >= LEAST_ESS


def left_out_scores(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's log density given the others, and its Pareto k, from (draws, n).

    Vehtari, Gelman and Gabry (2017), equation 10.
    """
    from scipy.special import logsumexp

    scores, shapes = log_likelihood[0].copy(), np.zeros(log_likelihood.shape[1])
    if (varies := np.ptp(log_likelihood, axis=0) > 1e-9).any():
        by_row = log_likelihood.T[varies]
        weights, shapes[varies] = smoothed(-by_row)
        scores[varies] = logsumexp(weights + by_row, axis=1)
    return scores, shapes


def untied(logs: np.ndarray) -> np.ndarray:
    """ArviZ 1.x refuses a tail of equal weights, which draws that share their parameters give."""
    return logs + 1e-10 * np.random.default_rng(0).random(logs.shape)


def smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed log weights that add up to 1 along the last axis, and their k."""
    with np.errstate(all="ignore"):  # A tail that has no shape stays as it is.
        logs, shape = _statistics().psislw(-untied(log_ratios))  # It negates what it takes.
    return np.where(np.isnan(logs), special.log_softmax(log_ratios, axis=-1), logs), shape
