"""The Poisson link, with lognormal amounts."""

from stbayes.families.delta_lognormal import PositiveLognormal
from stbayes.families.poisson_link import PoissonLink


class DeltaLognormalPoissonLink(PoissonLink):
    name, positive = "delta_lognormal_poisson_link", PositiveLognormal()


FAMILY = DeltaLognormalPoissonLink()
