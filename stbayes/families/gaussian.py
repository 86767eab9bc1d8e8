"""The response for each unit of area is the surface itself."""

import numpy as np
import pandas as pd

from stbayes.families.base import Family, Surface, as_floats
from stbayes.runtime import Params, Scalar


class Gaussian(Family):
    name, modelled, is_linear = "gaussian", "{}", True
    link_name = "identity"

    def check(self, table: pd.DataFrame, name: str, values: np.ndarray) -> None:
        """Any number will do."""

    def link(self, values: np.ndarray, areas: np.ndarray) -> np.ndarray:
        return values / areas

    def mean(self, surface: np.ndarray, areas: np.ndarray) -> np.ndarray:
        return areas * surface

    def expected(
        self, surface: np.ndarray, areas: np.ndarray, variance: Scalar = 0.0
    ) -> np.ndarray:
        surface = as_floats(surface)
        return np.asarray(areas, surface.dtype) * surface

    def predict(
        self, rng: np.random.Generator, surface: Surface, params: Params, level: float
    ) -> np.ndarray:
        ends = surface.interval(level)
        return surface.areas * np.array([surface.mean, np.sqrt(surface.variance), *ends])


FAMILY = Gaussian()
