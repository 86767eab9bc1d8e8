"""Penalised-complexity priors. Each is set by one statement about a tail."""

import math

import numpyro.distributions as dist
from numpyro.distributions.transforms import PowerTransform

from stbayes.errors import InputError, check_positive, check_probability

__all__ = ["pc_range", "pc_sd"]


class StandardDeviationPrior(dist.Exponential):
    """An exponential prior that knows it is meant for a standard deviation."""

    def on_variance(self) -> dist.Distribution:
        return dist.Weibull(self.rate**-2.0, 0.5)


def pc_sd(above: float, probability: float) -> dist.Distribution:
    """A standard deviation that exceeds `above` with this probability. It shrinks toward zero.

    This is an exponential distribution. Given in `priors=` for a variance such as "nugget", it
    applies to that variance's square root.
    """
    check_positive("above", above)
    check_probability("probability", probability, "0.05")
    return StandardDeviationPrior(-math.log(probability) / above)


def pc_range(below: float, probability: float, dimensions: int = 2) -> dist.Distribution:
    """A range that is less than `below` with this probability. It shrinks toward long ranges.

    range^(−d/2) is exponential. Use `dimensions=2` in space and 1 in time.
    """
    check_positive("below", below)
    check_probability("probability", probability, "0.05")
    if dimensions not in (1, 2):
        raise InputError(f"dimensions must be 2 in space or 1 in time, not {dimensions!r}.")
    rate = -math.log(probability) * below ** (dimensions / 2)
    return dist.TransformedDistribution(dist.Exponential(rate), PowerTransform(-2 / dimensions))
