"""Whether a total that comes through exp() rests on a few extreme draws or places."""

from collections.abc import Iterator

import numpy as np

from stbayes.totals.groups import Groups

# A prediction this many times the largest count has left the data behind.
FAR_ABOVE = 3.0
TEMPERED_ABOVE = 2.0
_MOST_IN_TAIL = 0.05


def tempered(surface: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """The log of exp(surface), with exp() continued as its tangent above the ceiling.

    Far above every count, the lognormal's tail is an assumption that no data can check.
    """
    return np.minimum(surface, ceiling) + np.log1p(np.maximum(surface - ceiling, 0))


def heavy_tails(groups: Groups, observed: np.ndarray, unobserved: np.ndarray) -> Iterator[str]:
    """For draws (draws, k) of the unobserved part: where the top 1% of them moves the mean."""
    sizes = np.sort(abs(unobserved), axis=0)
    tail = sizes[-max(len(sizes) // 100, 1) :]
    excess = (tail - sizes[-len(tail) - 1]).sum(axis=0) / len(sizes)
    # Less than one animal is no matter, however it comes about.
    is_heavy = ~(excess <= np.maximum(_MOST_IN_TAIL * (abs(observed) + sizes.mean(axis=0)), 1))
    if is_heavy.any():
        yield (
            f"The estimate for {groups.name(is_heavy)} is driven by the upper tail: a few extreme "
            "draws make up much of the mean and its standard error. Rely on the median and the "
            "interval, and try a simpler model or tighter priors."
        )
