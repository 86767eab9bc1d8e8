"""The Poisson link, with gamma amounts."""

from stbayes.families.delta_gamma import PositiveGamma
from stbayes.families.poisson_link import PoissonLink


class DeltaGammaPoissonLink(PoissonLink):
    name, positive = "delta_gamma_poisson_link", PositiveGamma()


FAMILY = DeltaGammaPoissonLink()
