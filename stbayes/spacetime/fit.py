"""A space-time model fitted by REML, ML, MAP or WLS."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from stbayes.errors import check_choice
from stbayes.inference.sampling import Sampler
from stbayes.inference.wald import joint_tests, wald_tests
from stbayes.progress import progress
from stbayes.runtime import float64, generator, serial_blas
from stbayes.spacetime.checks import health, residuals, validation, variogram
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.prediction.predictive import Predictive
from stbayes.spacetime.result import Predictor, Task
from stbayes.spacetime.sampling.ensemble import Ensemble
from stbayes.totals.groups import Groups
from stbayes.totals.results import from_moments

if TYPE_CHECKING:
    from stbayes.spacetime.model import SpaceTimeModel


class SpaceTimeFit(Predictor):
    """The result of `SpaceTimeModel.fit`.

    Gaussian totals take the covariance parameters as known. Those of a family with a log link come
    from draws, which allow for the parameters' uncertainty unless the fit is by WLS.

    With `strata`, the parameters and coefficients gain that column as a dimension, and are NaN
    where a stratum's model has no such term.
    """

    def __init__(
        self, model: "SpaceTimeModel", method: str, optima: dict[Any, Optimum], sampler: Sampler
    ) -> None:
        self._sampler = sampler
        self.model, self._spec, self.method, self._optima = model, model._spec, method, optima

    @property
    def params(self) -> xr.Dataset:
        """The covariance parameters, fixed ones included."""
        return self._spec.join([xr.Dataset(each.params) for each in self._optima.values()])

    @property
    def params_se(self) -> xr.Dataset:
        """Their standard errors: NaN for one that is fixed, on a boundary or not identified, and
        for WLS.
        """
        errors = [xr.Dataset(each.standard_errors) for each in self._optima.values()]
        return self._spec.join(errors)

    @property
    def coefficients(self) -> xr.Dataset:
        """`estimate`, `se`, and the Wald test's `z` and two-sided `p_value`, over `term`."""
        return self._spec.join([_wald_tests(each) for each in self._optima.values()])

    @property
    def loglik(self) -> float:
        """The log-likelihood with all its constants: the restricted one, unless fitted by ML."""
        return sum(each.conditional.log_likelihood for each in self._optima.values())

    @property
    def aic(self) -> float:
        """−2 loglik + 2k. k counts the free covariance parameters, and for ML the coefficients."""
        return 2 * self._parameter_count - 2 * self.loglik

    @property
    def bic(self) -> float:
        """−2 loglik + k log n, where n is less the number of coefficients unless fitted by ML."""
        strata = self._spec.strata.values()
        size = sum(len(s.rows) - (self.method != "ml") * len(s.design.terms) for s in strata)
        return self._parameter_count * math.log(max(size, 1)) - 2 * self.loglik

    @property
    def converged(self) -> bool:
        return all(each.converged for each in self._optima.values())

    @functools.cached_property
    def notes(self) -> list[str]:
        """In plain words: a failure to converge, boundaries, and parameters not identified."""
        return [
            self._spec.in_stratum(label, note)
            for label, optimum in self._optima.items()
            for note in health.notes(optimum)
        ]

    def anova(self) -> xr.Dataset:
        """`chi2`, `df` and `p_value` of a joint Wald test for each `term`, given all the others."""
        return self._spec.join([_joint_tests(each) for each in self._optima.values()])

    def fitted(self) -> xr.DataArray:
        """The mean that the covariates give each surveyed `row`, on the scale of the residuals."""
        return self._over_rows(residuals.fitted).rename("fitted")

    def residuals(self, kind: str = "response", seed: int = 0) -> xr.DataArray:
        """A residual for each surveyed `row`, per unit of area if the model has one.

        For the lognormal family they are on the log scale. For counts they are on the counts'.

        Args:
            kind: "response" is y − Xβ̂, and "pearson" divides that by its standard deviation.
                "normalised" multiplies it by Σ^(−1/2), which takes the correlation out.
                "quantile" is each row's normal score in its distribution given the other rows.
            seed: For the quantile residuals of counts, which are randomised.
        """
        kind = "normalised" if kind == "normalized" else kind
        check_choice("kind", kind, residuals.KINDS)
        rng = generator(seed)
        return self._over_rows(lambda each: residuals.KINDS[kind](each, rng)).rename("residual")

    def variogram(
        self,
        distances: Any = 15,
        lags: Any = None,
        *,
        robust: bool = False,
        angle: float | None = None,
    ) -> xr.Dataset:
        """As `SpaceTimeModel.variogram`, but of this fit's residuals and with its `fitted` one."""
        classes = variogram.Classes.of(
            self._spec.surveyed_cells, distances, lags, angle, self._spec.structure.swings
        )
        values = {label: residuals.for_variogram(each) for label, each in self._optima.items()}
        curves = {
            label: functools.partial(residuals.semivariance, each, angle)
            for label, each in self._optima.items()
        }
        return variogram.of_strata(self._spec, values, classes, robust, curves)

    def cross_validate(
        self,
        by: Any = None,
        folds: int = 10,
        *,
        refit: bool = False,
        level: float = 0.90,
        seed: int = 0,
    ) -> xr.Dataset:
        """Predict each surveyed row from the others.

        Args:
            by: What is left out together: "site", "time", or the levels of a column. The default
                leaves out one row at a time.
            folds: The sites, times or levels are dealt at random into at most this many folds.
            refit: Estimate the covariance parameters again for each fold. Without it they stay
                as fitted, and the answer comes in closed form.
            level: The coverage of the intervals.
            seed: For dealing the folds.

        Returns:
            `bias`, `rmspe` and `coverage`, and over `row` the `observed` value and its
            `estimate`, `se`, `lower`, `upper` and `fold`.
        """
        return validation.cross_validate(self, by, folds, refit, level, seed)

    def plot_variogram(self, ax: Any = None, **classes: Any) -> Any:
        """The empirical semivariogram under the fitted one. It takes `variogram`'s arguments."""
        from stbayes.output.dependence_plots import plot_variogram

        return plot_variogram(self.variogram(**classes), ax)

    def plot_covariance(self, ax: Any = None, *, lags: Any = None) -> Any:
        """The fitted covariance against distance, for each time lag. Returns the axes."""
        from stbayes.output.dependence_plots import plot_covariance

        return plot_covariance(self._spec, self._optima, lags, ax)

    def plot_residuals(self, axes: Any = None) -> Any:
        """Four diagnostic plots. Returns their axes."""
        from stbayes.output.site_plots import plot_residuals

        return plot_residuals(self, axes)

    def summary(self) -> str:
        """The model, its estimates and its notes, as text."""
        from stbayes.spacetime.description import summarise_fit

        return summarise_fit(self, self._spec)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<SpaceTimeFit '{self._spec.formula.text}' by {self.method.upper()}{state}>"

    def _state(self) -> dict[str, Any]:
        strata = [optimum.state for optimum in self._optima.values()]
        return {"method": self.method, "sampler": asdict(self._sampler), "strata": strata}

    @classmethod
    @float64
    def _restore(cls, model: "SpaceTimeModel", state: Mapping[str, Any]) -> "SpaceTimeFit":
        optima = {
            label: Optimum(stratum, state["method"], None, lambda _: None, saved)
            for (label, stratum), saved in zip(
                model._spec.strata.items(), state["strata"], strict=True
            )
        }
        return cls(model, state["method"], optima, Sampler(**state["sampler"]))

    @functools.cached_property
    def _predictive(self) -> Predictive:
        ensembles = {
            label: Ensemble.around(
                optimum, self._spec.unsurveyed_cells(label), self._sampler, number
            )
            for number, (label, optimum) in enumerate(self._optima.items())
        }
        return Predictive(self._spec, self._sampler, ensembles)

    @property
    def _parameter_count(self) -> int:
        strata = self._spec.strata.values()
        return sum(len(s.free) + (self.method == "ml") * len(s.design.terms) for s in strata)

    @float64
    def _over_rows(self, function: Callable[[Optimum], np.ndarray]) -> xr.DataArray:
        frame = self._spec.survey.frame
        values = np.zeros(len(frame.table))
        for optimum in self._optima.values():
            with serial_blas(not optimum.stratum.cost.threaded):
                values[optimum.stratum.rows] = function(optimum)
        return Groups.each_row(frame.table).label(values)[frame.surveyed]

    @property
    def _caveat(self) -> str | None:
        return None if self.converged else health.NOT_CONVERGED

    def _combine(
        self, tasks: list[Task], groups: Groups, observed: np.ndarray, level: float, joint: bool
    ) -> xr.Dataset:
        if self._spec.family != "gaussian":
            return self._predictive.totals(tasks, groups, observed, level, joint)
        mean = np.zeros(groups.count)
        spread = np.zeros((groups.count, groups.count) if joint else groups.count)
        with progress("Kriging", len(tasks)) as advance:
            for task in tasks:
                stratum, optimum = self._spec.strata[task.stratum], self._optima[task.stratum]
                with serial_blas(not stratum.cost.threaded):
                    moments = task.kriging(stratum.cells, joint)(optimum.conditional, advance)
                mean[task.totals] += moments.mean
                spread[np.ix_(*[task.totals] * spread.ndim)] += moments.spread
        labelled = groups.label_pairs(spread) if joint else groups.label(spread)
        return from_moments(groups.label(observed), groups.label(mean), labelled, level)


def _wald_tests(optimum: Optimum) -> xr.Dataset:
    given, is_level = optimum.conditional, _is_level(optimum)
    root = np.where(is_level[:, None], np.nan, given.root)
    return wald_tests(optimum.stratum.design.terms, given.coefficients, root)


def _joint_tests(optimum: Optimum) -> xr.Dataset:
    given, is_level = optimum.conditional, _is_level(optimum)
    terms = {t: c for t, c in optimum.stratum.design.columns_of.items() if not is_level[c].any()}
    return joint_tests(terms, given.coefficients, given.root)


def _is_level(optimum: Optimum) -> np.ndarray:
    """The coefficients that carry the overall level, if the variogram leaves that undefined."""
    design = optimum.stratum.design.matrix
    if not optimum.stratum.structure.is_intrinsic:
        return np.zeros(design.shape[1], dtype=bool)
    return abs(np.linalg.lstsq(design / abs(design).max(axis=0), np.ones(len(design)))[0]) > 1e-6
