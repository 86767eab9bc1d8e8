"""What every family offers. Code elsewhere asks a family, and never tests its name."""

import abc
from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpyro.distributions import Distribution, Normal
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

    def blocks(self, size: int) -> Iterator[tuple[slice, "Surface"]]:
        """At most `size` rows at a time, for work whose memory is many times the rows'."""
        whole = np.broadcast_arrays(*self)
        for start in range(0, max(len(whole[0]), 1), size):
            rows = slice(start, start + size)
            yield rows, Surface(*(each[rows] for each in whole))


def scaled(fresh: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The product in the first's precision, and in its memory if it has the product's shape."""
    factor = np.asarray(factor, fresh.dtype)
    fits = np.broadcast_shapes(fresh.shape, factor.shape) == fresh.shape
    if fits and (factor == 1).all():
        return fresh
    return np.multiply(fresh, factor, out=fresh if fits else None)


def as_floats(values: Scalar) -> np.ndarray:
    """Single precision stays so, and anything else becomes double."""
    array = np.asarray(values)
    return array if array.dtype == np.float32 else array.astype(float, copy=False)


def check_not_negative(table: pd.DataFrame, name: str, values: np.ndarray, family: str) -> None:
    if (bad := values < 0).any():
        raise InputError(
            f"Column '{name}' (the response) is negative on {name_rows(table, bad)}, which the "
            f"{family} family cannot be. Correct those values, or use family='gaussian'."
        )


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
    link_name: ClassVar[str] = "log"
    has_dear_density: ClassVar[bool] = False  # beside its kernel, as where it is a series
    has_trials: ClassVar[bool] = False  # whether `areas` are numbers of trials
    has_exposure: ClassVar[bool] = True  # whether areas and offsets apply at all
    # With two, η is (2, n) in `given` and `kernel`.
    predictors: ClassVar[int] = 1
    # Models of the same rows, whose responses multiply to give this one's. They are fitted
    # separately, unless each is one of two predictors.
    parts: ClassVar[Mapping[str, "Family"]] = {}

    def check(self, table: pd.DataFrame, name: str, values: np.ndarray) -> None:
        """Refuse values that the response cannot have. Unsurveyed rows are NaN."""
        if (bad := values <= 0).any():
            with_zeros = "tweedie" if (values % 1 > 0).any() else "negative_binomial"
            raise InputError(
                f"Column '{name}' (the response) is zero or negative on {name_rows(table, bad)}, "
                f"which the {self.name} family cannot be. Use "
                f"family='{with_zeros if np.nanmin(values) == 0 else 'gaussian'}'."
            )

    def check_areas(  # noqa: B027
        self, table: pd.DataFrame, name: str, values: np.ndarray, areas: np.ndarray
    ) -> None:
        """Refuse areas that do not suit these values."""

    def observe(self, values: np.ndarray) -> np.ndarray:
        """What this family models of the raw response."""
        return values

    def informs(self, values: np.ndarray) -> np.ndarray:
        """Which rows enter the likelihood."""
        return np.ones(np.shape(values), dtype=bool)

    def with_presence(self, surface: Surface) -> "Family":
        """The whole response's family, given the surface of its presence part if it has one."""
        return self

    def as_one(self, surface: np.ndarray, params: Params) -> tuple[np.ndarray, Params]:
        """The surface and the parameters that `respond` takes, from every predictor's (..., pn)."""
        return surface, params

    def at_rows(self, surface: Surface) -> tuple["Family", Surface]:
        """A family of one predictor that stands for this on some rows, with its surface."""
        return self, surface

    def first_params(self, values: np.ndarray, areas: np.ndarray) -> dict[str, float]:
        """Starting values from the data, which take the place of an `Extra`'s own."""
        return {}

    def given(self, surface: Array, log_areas: Array, params: Params) -> Distribution:
        """The distribution of `link`, given η but for each row's own error of sd `row_sd`."""
        return Normal(surface, params["row_sd"], validate_args=False)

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

    def respond(
        self, rng: np.random.Generator, surface: np.ndarray, areas: np.ndarray, params: Params
    ) -> np.ndarray:
        """A draw of the response, given η."""
        return self.draw(rng, self.mean(surface, areas), params)

    def expected(
        self, surface: np.ndarray, areas: np.ndarray, variance: Scalar = 0.0
    ) -> np.ndarray:
        """The mean once normal noise with this variance is added to η, in η's own precision."""
        surface = as_floats(surface)
        cap = 40 if surface.dtype == np.float32 else 200
        if np.ndim(variance) == 0 and variance == 0:
            exponent = np.asarray(np.clip(surface, -np.inf, cap))  # quicker than `minimum`
        else:
            exponent = np.asarray(surface + np.asarray(variance, surface.dtype) / 2)
            np.minimum(exponent, cap, out=exponent)
        return scaled(np.exp(exponent, out=exponent), areas)

    def scatter(self, mean: np.ndarray, areas: np.ndarray, params: Params) -> np.ndarray:
        """Var(y | η) where the response has this mean, in the mean's own precision."""
        return np.zeros_like(mean)

    def relative_covariance(self, covariance: Array, surface: Surface) -> np.ndarray:
        """The covariance of y / E[y] between two typical rows whose η have this covariance."""
        return np.expm1(covariance)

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
