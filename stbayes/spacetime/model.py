"""The user's entry point to the space-time model."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import xarray as xr
from numpyro import handlers

from stbayes.errors import (
    ConvergenceWarning,
    InputError,
    check_choice,
    check_count,
    listening,
    warn,
)
from stbayes.families.base import structure_for
from stbayes.families.counts import COUNT_FAMILIES
from stbayes.formulas.formula import Formula
from stbayes.inference.sampling import Sampler
from stbayes.progress import progress
from stbayes.result import Model
from stbayes.runtime import Array, float64
from stbayes.spacetime.checks import health
from stbayes.spacetime.checks.comparison import compare_models, fit_grid
from stbayes.spacetime.checks.variogram import Classes, of_strata
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.estimation.profile import log_likelihood_at
from stbayes.spacetime.fit import SpaceTimeFit
from stbayes.spacetime.posterior import SpaceTimePosterior
from stbayes.spacetime.sampling.ensemble import Ensemble, check_can_draw
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.stratum import Settings
from stbayes.survey.frame import Survey
from stbayes.survey.intake import Intake
from stbayes.tables import checks, names


class SpaceTimeModel(Model):
    """A linear mixed model for sites that are surveyed over time (Higham et al. 2023).

    Args:
        formula: Such as "count ~ stratum + log(elevation)".
        data: One row for each site and time, from pandas, GeoPandas or xarray. A missing response
            means "not surveyed".
        x, y: The columns of coordinates. Leave them out to use a GeoDataFrame's geometry.
        time: The column of times, as numbers or dates. Without it the model is purely spatial.
        covariance: "product_sum", "sum", "separable" or "independent".
        space_corr, time_corr: "exponential", "spherical", "gaussian", "matern", "matern32",
            "matern52", "powered_exponential", "rational_quadratic", "wave", or a function of
            distance and range in `jax.numpy`. In time also "tent" and "ar1"; in a purely spatial
            model also the "linear" and "power" variograms.
        anisotropy: Whether the spatial range differs by direction.
        family: "gaussian"; "poisson" or "negative_binomial", for counts whose log mean is the
            Gaussian field; or "lognormal", for positive amounts.
        area: The column of site areas. The model is then of count / area. Polygons bring their
            own areas, unless this is False.
        strata: A column whose levels are fitted separately and taken as independent.
        fixed: Values of covariance parameters. With strata, a value may be {stratum: value}.
        priors: NumPyro distributions for parameters or coefficients, used by MAP and `sample`.
        crs: The coordinate system, if the data declare none. Longitude and latitude are projected
            to km; columns are taken as such by their names and values, unless this is "planar".
        solver: "auto", "dense", "grid" or "filter". All are exact.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        x: str | None = None,
        y: str | None = None,
        time: str | None = None,
        covariance: str = "product_sum",
        space_corr: Any = "exponential",
        time_corr: Any = "exponential",
        anisotropy: bool = False,
        family: str = "gaussian",
        area: str | bool | None = None,
        strata: str | None = None,
        fixed: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        crs: Any = None,
        solver: str = "auto",
    ) -> None:
        table = checks.as_table(data, "data", keep_geometry=True)
        self._arguments = {
            "formula": formula,
            "data": table,
            "x": x,
            "y": y,
            "time": time,
            "covariance": covariance,
            "space_corr": space_corr,
            "time_corr": time_corr,
            "anisotropy": anisotropy,
            "family": family,
            "area": area,
            "strata": strata,
            "fixed": copy.copy(fixed),
            "priors": copy.copy(priors),
            "crs": crs,
            "solver": solver,
        }
        structure = structure_for(self._arguments)
        with listening() as self._warnings:
            parsed = Formula(formula, table)
            intake = Intake(table, x, y, time, area, crs, [strata, *parsed.columns])
            self._arguments["data"] = names.as_asked(table, parsed.response_columns)
            table = intake(table)
            survey = Survey(table, parsed.response_values(table), intake.x, intake.y, time, intake)
            fixed, priors = ({} if values is None else values for values in (fixed, priors))
            settings = Settings(parsed, structure, solver, fixed, priors, family)
            self._spec = Specification(survey, settings, intake.area, strata)
            for label, stratum in self._spec.strata.items():
                if stratum.is_snapshot:
                    warn(self._spec.in_stratum(label, health.SINGLE_TIME))

    @float64
    def fit(
        self,
        method: str | None = None,
        *,
        starts: int | None = None,
        draws: int = 4000,
        seed: int = 0,
    ) -> SpaceTimeFit:
        """Estimate the parameters.

        Args:
            method: "reml", "ml", "map" for the mode of the posterior, or "wls" for weighted least
                squares on the semivariogram. The default is "reml", or for counts "ml".
            starts: How many starting points to search from. The default is 2 to 16, by the size
                of the problem and the correlation functions.
            draws, seed: For the totals of a family with a log link, which come from draws.
        """
        method = self._default_method if method is None else method
        check_choice("method", method, ["reml", "ml", "map", "wls"])
        if starts is not None:
            check_count("starts", starts, 1)
        if method == "wls" and self._spec.family in COUNT_FAMILIES:
            raise InputError("fit('wls') is for the gaussian and lognormal families. Use 'ml'.")
        sampler, optima = Sampler("laplace", draws, 0, 1, seed, 0.5), {}
        self._check_size(draws, 1)
        with progress("Fitting", len(self._spec.strata)) as advance:
            for label, stratum in self._spec.strata.items():
                with self._spec.naming(label):
                    optima[label] = Optimum(stratum, method, starts, advance)
        for label, optimum in optima.items():
            if not optimum.converged:
                warn(self._spec.in_stratum(label, health.NOT_CONVERGED), ConvergenceWarning)
        return SpaceTimeFit(self, method, optima, sampler)

    @float64
    def sample(
        self,
        method: str = "nuts",
        *,
        draws: int = 1000,
        warmup: int = 100,
        chains: int = 2,
        seed: int = 0,
        target_accept: float | None = None,
    ) -> SpaceTimePosterior:
        """Draw from the posterior. The same seed gives the same draws.

        Args:
            method: "nuts", or "laplace" for a quick approximation.
            draws: For each chain.
            warmup: Steps for each chain that tune NUTS and are then discarded. From 400 up they
                tune the mass matrix as well as the step size.
            chains: They run side by side.
            seed: Any whole number, zero or more.
            target_accept: NUTS's acceptance rate. Higher means smaller steps. The default is
                0.95, or 0.8 for counts, where NUTS also draws the latent field.
        """
        if target_accept is None:
            target_accept = 0.8 if self._spec.family in COUNT_FAMILIES else 0.95
        sampler, ensembles = Sampler(method, draws, warmup, chains, seed, target_accept), {}
        self._check_size(draws * chains, draws * chains)
        with progress("Sampling", len(self._spec.strata)) as advance:
            for number, (label, stratum) in enumerate(self._spec.strata.items()):
                with self._spec.naming(label):
                    ensembles[label] = Ensemble.sampled(stratum, sampler, number, advance)
        posterior = SpaceTimePosterior(self, sampler, ensembles)
        for problem in posterior._problems:
            warn(problem)
        return posterior

    def variogram(
        self,
        distances: Any = 15,
        lags: Any = None,
        *,
        robust: bool = False,
        angle: float | None = None,
    ) -> xr.Dataset:
        """The empirical semivariogram of the least-squares residuals.

        Args:
            distances: The number of equal classes up to half the extent, or their upper edges.
            lags: The same in time. By default the classes widen from one step to half the span.
            robust: Use Cressie and Hawkins's estimator.
            angle: Use only the pairs within 22.5° of this direction, anticlockwise from x.

        Returns:
            `semivariance`, `pairs`, `mean_distance` and `mean_lag` over `lag` and `distance`,
            which are the classes' upper edges. Each starts with a class for exactly zero.
        """
        residuals = {label: s.first_residuals for label, s in self._spec.strata.items()}
        classes = Classes.of(
            self._spec.surveyed_cells, distances, lags, angle, self._spec.structure.swings
        )
        return of_strata(self._spec, residuals, classes, robust)

    def compare(
        self, method: str | None = None, *, by: Any = None, level: float = 0.90, **options: Any
    ) -> xr.Dataset:
        """Fit every combination of some settings, and rank the fits as `compare_models` does.

        Args:
            method: "reml" or "ml". The default is that of `fit`, or "ml" if the family, the
                formula or the strata vary.
            by, level: For each model's totals.
            options: Lists of values for the model's arguments, as in
                `space_corr=["exponential", "gaussian"]`. Others stay as they are in this model.
        """
        return compare_models(fit_grid(self, method, options), by=by, level=level)

    @property
    def _default_method(self) -> str:
        return "ml" if self._spec.family in COUNT_FAMILIES else "reml"

    def _check_size(self, draws: int, nodes: int) -> None:
        for label, stratum in self._spec.strata.items():
            if stratum.has_counts:
                with self._spec.naming(label):
                    check_can_draw(stratum, self._spec.unsurveyed_cells(label), draws, nodes)

    def log_likelihood(self, params: Mapping[str, Any], method: str = "reml") -> Array:
        """The restricted ("reml") or profile ("ml") log-likelihood, with all its constants.

        For counts it is Laplace's approximation.
        It is computed in float64, works under `jax.jit` and `jax.grad`, and is −∞ where the
        covariance is singular. `params` needs every parameter that is not fixed. With strata, a
        value is one number for all, {stratum: value}, or an array in the strata's sorted order.
        """
        check_choice("method", method, ["reml", "ml"])
        terms = []
        for label, stratum in self._spec.strata.items():
            with self._spec.naming(label):
                terms.append(
                    log_likelihood_at(stratum, self._spec.select(label, "params", params), method)
                )
        return sum(terms[1:], terms[0])

    @property
    def numpyro_model(self) -> Callable[[], None]:
        """The declaration that every method uses, as a NumPyro model that takes no arguments.

        The data are observed at the site "response". With strata, each one's site names start
        with its label and a slash.
        """
        for stratum in self._spec.strata.values():
            stratum.require_covariance("a NumPyro model")
        parts = {
            k: s.declare(with_priors=True, padded=False, every_coefficient=s.has_counts)
            for k, s in self._spec.strata.items()
        }

        def model() -> None:
            for label, declaration in parts.items():
                if label is None:
                    declaration()
                else:
                    handlers.scope(declaration, prefix=str(label))()

        return model

    def __repr__(self) -> str:
        frame = self._spec.survey.frame
        return (
            f"<SpaceTimeModel '{self._spec.formula.text}', {self._spec.structure.name} covariance, "
            f"{frame.surveyed.sum():,} of {len(frame.table):,} rows surveyed>"
        )


def variogram(
    formula: str,
    data: pd.DataFrame,
    *,
    x: str | None = None,
    y: str | None = None,
    time: str | None = None,
    area: str | None = None,
    strata: str | None = None,
    crs: Any = None,
    **classes: Any,
) -> xr.Dataset:
    """`SpaceTimeModel.variogram`, with its arguments, for data of any size and without a model."""
    columns = {"x": x, "y": y, "time": time, "area": area, "strata": strata, "crs": crs}
    arguments: dict[str, Any] = {**columns, "covariance": "independent"}
    return SpaceTimeModel(formula, data, **arguments).variogram(**classes)
