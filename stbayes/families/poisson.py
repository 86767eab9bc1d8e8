"""Counts with the variance μ."""

from stbayes.families.counts import CountFamily
from stbayes.runtime import Params


class Poisson(CountFamily):
    name = "poisson"

    def dispersion(self, params: Params) -> None:
        return None


FAMILY = Poisson()
