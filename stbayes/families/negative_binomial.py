"""Counts with the variance μ + μ² / dispersion."""

from stbayes.families.counts import CountFamily
from stbayes.families.latent import dispersion
from stbayes.runtime import Params, Scalar


class NegativeBinomial(CountFamily):
    name = "negative_binomial"
    parameters = (dispersion("The counts vary no more than a Poisson allows"),)

    def dispersion(self, params: Params) -> Scalar:
        return params["dispersion"]


FAMILY = NegativeBinomial()
