"""What every family offers. Code elsewhere asks a family, and never tests its name."""

import abc
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from stbayes.errors import InputError
from stbayes.parameters import Extra
from stbayes.runtime import Array, Params, Scalar
from stbayes.tables.checks import name_rows


class Surface(NamedTuple):
    """A normal distribution of η at each of n sites."""

    mean: np.ndarray
    variance: np.ndarray | float
    areas: np.ndarray

    @property
    def lognormal_mean(self) -> np.ndarray:
        return self.areas * np.exp(self.mean + self.variance / 2)

    def interval(self, level: float) -> np.ndarray:
        return self.mean + ndtri((1 + level) / 2) * np.sqrt(self.variance) * np.array([[-1], [1]])


class Family(abc.ABC):
    """How the Gaussian surface η becomes the response of a site with some area.

    The defaults suit a log link, and a response that is a function of η alone, which the exact
    solvers can fit. One that scatters about such a function is a `LatentFamily`.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[Extra, ...]] = ()
    modelled: ClassVar[str] = "log({})"  # what the covariance is of
    is_linear: ClassVar[bool] = False  # whether totals are linear in η, and so can be kriged
    is_latent: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False

    def check(self, table: pd.DataFrame, name: str, values: np.ndarray) -> None:
        """Refuse values that the response cannot have. Unsurveyed rows are NaN."""
        if (bad := values <= 0).any():
            are_counts = np.nanmin(values) == 0 and not (values % 1 > 0).any()
            raise InputError(
                f"Column '{name}' (the response) is zero or negative on {name_rows(table, bad)}, "
                f"which the {self.name} family cannot be. Use "
                f"family='{'negative_binomial' if are_counts else 'gaussian'}'."
            )

    def has_short_tail(self, values: np.ndarray) -> bool:
        """Whether, for these values, the upper quantile of a total's draws is too low."""
        return False

    def link(self, values: np.ndarray, areas: np.ndarray) -> np.ndarray:
        """The response on the scale of η. For a latent family it is only a first guess."""
        return np.log(values / areas)

    def log_jacobian(self, surface: Array) -> Scalar:
        """From the density of `link` to that of the response for each unit of area."""
        return 0.0

    def mean(self, surface: np.ndarray, areas: np.ndarray) -> np.ndarray:
        # Anything near the cap is absurd and is warned of, but its square must not overflow.
        return areas * np.exp(np.minimum(surface, 200))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, params: Params) -> np.ndarray:
        return mean

    @abc.abstractmethod
    def predict(
        self, rng: np.random.Generator, surface: Surface, params: Params, level: float
    ) -> np.ndarray:
        """The response's mean, standard deviation and interval (4, n)."""

    def residuals(self, values: np.ndarray, surface: Surface) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and the fitted values, on the scale that suits checking."""
        return self.link(values, surface.areas) - surface.mean, surface.mean

    def residual_variance(self, surface: Surface, params: Params) -> Scalar:
        return surface.variance

    def quantile_residuals(
        self, rng: np.random.Generator, values: np.ndarray, surface: Surface, params: Params
    ) -> np.ndarray:
        return self.residuals(values, surface)[0] / np.sqrt(surface.variance)
