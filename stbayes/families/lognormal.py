"""Positive amounts, whose log for each unit of area is the surface."""

import numpy as np

from stbayes.families.base import Family, Surface
from stbayes.runtime import Array, Params, Scalar


class Lognormal(Family):
    name = "lognormal"

    def log_jacobian(self, surface: Array) -> Scalar:
        return -surface.sum()

    def predict(
        self, rng: np.random.Generator, surface: Surface, params: Params, level: float
    ) -> np.ndarray:
        mean, ends = surface.lognormal_mean, surface.areas * np.exp(surface.interval(level))
        return np.array([mean, mean * np.sqrt(np.expm1(surface.variance)), *ends])


FAMILY = Lognormal()
