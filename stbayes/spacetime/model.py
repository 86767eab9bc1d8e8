"""The user's entry point to the space-time model."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
from numpyro import handlers

from stbayes.covariance.structures import Structure
from stbayes.errors import check_choice, check_count, warn
from stbayes.inference.sampling import Sampler
from stbayes.progress import progress
from stbayes.runtime import Array, float64
from stbayes.spacetime import health
from stbayes.spacetime.ensemble import Ensemble
from stbayes.spacetime.fit import SpaceTimeFit
from stbayes.spacetime.optimum import Optimum
from stbayes.spacetime.posterior import SpaceTimePosterior
from stbayes.spacetime.profile import log_likelihood_at
from stbayes.spacetime.specification import Specification
from stbayes.spacetime.stratum import Settings
from stbayes.survey import checks
from stbayes.survey.formula import Formula
from stbayes.survey.frame import Survey


class SpaceTimeModel:
    """A linear mixed model for sites that are surveyed over time (Higham et al. 2023).

    Args:
        formula: Such as "count ~ stratum + log(elevation)".
        data: One row for each site and time. A missing response means "not surveyed".
        x, y: The columns of planar coordinates.
        time: The column of times, as numbers or dates. Without it the model is purely spatial.
        covariance: "product_sum", "sum", "separable" or "independent".
        space_corr, time_corr: "exponential", "spherical", "gaussian", "matern32" or "matern52",
            and in time also "ar1".
        area: The column of site areas. The model is then of count / area.
        strata: A column whose levels are fitted separately and taken as independent.
        fixed: Values of covariance parameters. With strata, a value may be {stratum: value}.
        priors: NumPyro distributions for parameters or coefficients, used by MAP and `sample`.
        solver: "auto", "dense", "grid" or "filter". All are exact.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        x: str,
        y: str,
        time: str | None = None,
        covariance: str = "product_sum",
        space_corr: str = "exponential",
        time_corr: str = "exponential",
        area: str | None = None,
        strata: str | None = None,
        fixed: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        solver: str = "auto",
    ) -> None:
        structure = Structure.choose(covariance, space_corr, time_corr, time is not None)
        table = checks.as_table(data, "data")
        parsed = Formula(formula, table)
        survey = Survey(table, parsed.response_values(table), x, y, time)
        given = ({} if values is None else values for values in (fixed, priors))
        settings = Settings(parsed, structure, solver, *given)
        self._spec = Specification(survey, settings, area, strata)
        for label, stratum in self._spec.strata.items():
            if stratum.is_snapshot:
                warn(self._spec.in_stratum(label, health.SINGLE_TIME))

    @float64
    def fit(self, method: str = "reml", *, starts: int | None = None) -> SpaceTimeFit:
        """Estimate the parameters.

        Args:
            method: "reml", "ml", or "map" for the mode of the posterior.
            starts: How many starting points to search from. The default is 2 to 8, by the size
                of the problem and the correlation functions.
        """
        check_choice("method", method, ["reml", "ml", "map"])
        if starts is not None:
            check_count("starts", starts, 1)
        optima = {}
        with progress("Fitting", len(self._spec.strata)) as advance:
            for label, stratum in self._spec.strata.items():
                with self._spec.naming(label):
                    optima[label] = Optimum(stratum, method, starts, advance)
        for label, optimum in optima.items():
            if not optimum.converged:
                warn(self._spec.in_stratum(label, health.NOT_CONVERGED))
        return SpaceTimeFit(self._spec, method, optima)

    @float64
    def sample(
        self,
        method: str = "nuts",
        *,
        draws: int = 1000,
        warmup: int = 100,
        chains: int = 2,
        seed: int = 0,
        target_accept: float = 0.95,
    ) -> SpaceTimePosterior:
        """Draw from the posterior. The same seed gives the same draws.

        Args:
            method: "nuts", or "laplace" for a quick approximation.
            draws: For each chain.
            warmup: Steps for each chain that tune NUTS and are then discarded. From 400 up they
                tune the mass matrix as well as the step size.
            chains: They run side by side.
            seed: Any whole number, zero or more.
            target_accept: NUTS's acceptance rate. Higher means smaller steps.
        """
        sampler, ensembles = Sampler(method, draws, warmup, chains, seed, target_accept), {}
        with progress("Sampling", len(self._spec.strata)) as advance:
            for number, (label, stratum) in enumerate(self._spec.strata.items()):
                with self._spec.naming(label):
                    ensembles[label] = Ensemble(stratum, sampler, number, advance)
        posterior = SpaceTimePosterior(self._spec, sampler, ensembles)
        for problem in posterior._problems:
            warn(problem)
        return posterior

    def log_likelihood(self, params: Mapping[str, Any], method: str = "reml") -> Array:
        """The restricted ("reml") or profile ("ml") log-likelihood, with all its constants.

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
        parts = {k: s.declare(with_priors=True, padded=False) for k, s in self._spec.strata.items()}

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
