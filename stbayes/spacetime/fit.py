"""A space-time model fitted by REML, ML, MAP or WLS."""

import functools
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stbayes.errors import warn, warn_of_idle
from stbayes.inference.sampling import Sampler
from stbayes.inference.wald import joint_tests, wald_tests
from stbayes.output.contents import Chart, Contents, estimation
from stbayes.output.report.provenance import call
from stbayes.output.tables import how_fitted
from stbayes.output.text import Text
from stbayes.result import Fit, Model
from stbayes.runtime import float64, own_settings_throughout
from stbayes.spacetime import description
from stbayes.spacetime.checking import CheckedResult
from stbayes.spacetime.checks import health, variogram
from stbayes.spacetime.checks.comparison import parameter_count
from stbayes.spacetime.estimation.conditional import AtValues
from stbayes.spacetime.estimation.optimum import Optimum
from stbayes.spacetime.prediction.kriged import kriged_totals
from stbayes.spacetime.prediction.predictive import Predictive
from stbayes.spacetime.prediction.requests import Request
from stbayes.spacetime.sampling.parameter_draws import around
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.tables.checks import Table

if TYPE_CHECKING:
    from stbayes.output.style import Panels


@own_settings_throughout
class SpaceTimeFit(CheckedResult, Fit[Specification]):
    """The result of `SpaceTimeModel.fit`.

    A Gaussian total's `se` takes the covariance parameters as known. Its interval, and the draws of
    a family with a log link, allow for their uncertainty unless the fit is by WLS.

    With `strata`, the parameters and coefficients gain that column as a dimension, and are NaN
    where a stratum's model has no such term.
    """

    def __init__(
        self,
        model: Model,
        method: str,
        optima: dict[Label, Optimum],
        reason: str,
        sampler: Sampler,
    ) -> None:
        self.optima, self._reason, self._sampler = optima, reason, sampler
        self._doubts = health.doubts(model.spec)
        self._doubts += health.doubts_at(model.spec, {k: o.params for k, o in optima.items()})
        super().__init__(model, method)
        for doubt in self._doubts:
            warn(doubt)

    @property
    def params(self) -> xr.Dataset:
        """The covariance parameters, fixed ones included."""
        return self.spec.join([xr.Dataset(each.params) for each in self.optima.values()])

    @property
    def params_se(self) -> xr.Dataset:
        """Their standard errors: NaN for one that is fixed, on a boundary or not identified, and
        for WLS.
        """
        errors = [xr.Dataset(each.standard_errors) for each in self.optima.values()]
        return self.spec.join(errors)

    @property
    def coefficients(self) -> xr.Dataset:
        """`estimate`, `se`, and the Wald test's `z` and two-sided `p_value`, over `term`."""
        return self.spec.join([_wald_tests(each) for each in self.optima.values()])

    @property
    def loglik(self) -> float:
        """The log-likelihood with all its constants: the restricted one, unless fitted by ML."""
        return sum(each.log_likelihood for each in self.optima.values())

    @property
    def aic(self) -> float:
        """−2 loglik + 2k. k counts the free covariance parameters, and for ML the coefficients."""
        return 2 * parameter_count(self.spec, self.method) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """−2 loglik + k log n, where n is less the number of coefficients unless fitted by ML."""
        strata = self.spec.strata.values()
        size = sum(len(s.rows) - (self.method != "ml") * len(s.design.terms) for s in strata)
        return parameter_count(self.spec, self.method) * math.log(max(size, 1)) - 2 * self.loglik

    @functools.cached_property
    def _notes(self) -> list[str]:
        """In plain words: a failure to converge, boundaries, and parameters not identified."""
        own = self.spec.gather({label: health.notes(each) for label, each in self.optima.items()})
        return [
            *self._doubts,
            *filter(None, [self._reason]),
            *own,
            *health.unsurveyed_levels(self.spec),
        ]

    def anova(self) -> xr.Dataset:
        """`chi2`, `df` and `p_value` of a joint Wald test for each `term`, given all the others."""
        return self.spec.join([_joint_tests(each) for each in self.optima.values()])

    def variogram(
        self,
        distances: ArrayLike = 15,
        lags: ArrayLike | None = None,
        *,
        robust: bool = False,
        angle: float | None = None,
    ) -> xr.Dataset:
        """As `SpaceTimeModel.variogram`, but of this fit's residuals and with its `fitted` one."""
        return variogram.of_strata(self.spec, self.optima, distances, lags, robust, angle)

    def plot_variogram(self, ax: "Panels | None" = None, **classes: Any) -> "Panels":
        """The empirical semivariogram under the fitted one. It takes `variogram`'s arguments."""
        from stbayes.output.dependence_plots import plot_variogram

        return plot_variogram(self.variogram(**classes).assign_attrs(unit=self._unit.length), ax)

    def plot_covariance(
        self, ax: "Panels | None" = None, *, lags: ArrayLike | None = None
    ) -> "Panels":
        """The fitted covariance against distance, for each time lag. Returns the axes."""
        from stbayes.output.dependence_plots import plot_covariance

        if lags is not None and self.spec.survey.time is None:
            warn_of_idle({"lags": "without time="})
            lags = None
        curves = [description.covariance(self.spec, *each, lags) for each in self.optima.items()]
        return plot_covariance([each.assign_attrs(unit=self._unit.length) for each in curves], ax)

    def summary(self) -> Text:
        """The model, its estimates and its notes, as text."""
        how = how_fitted(self.method, self.converged, self.loglik, self.aic)
        estimates = (self.coefficients, self.params, self.params_se)
        freedoms = {label: _freedoms(each) for label, each in self.optima.items()}
        return description.summarise_fit(self.spec, how, estimates, freedoms, self.notes)

    def _contents(self, totals: xr.Dataset, frame: Table | None = None) -> Contents:
        spec, count = self.spec, len(self.spec.strata)
        how = estimation(self.method, self.model.arguments)
        methods = description.methods(spec, totals, how, self.optima)
        contents = self._checked_contents(totals, frame, methods)
        # On a mesh, the sill of y / μ rests on a lognormal tail that no survey could show.
        if count <= 6 and not (spec.mesh and spec.family.is_latent) and spec.family.predictors == 1:
            chart = Chart(
                description.VARIOGRAM, self.plot_variogram, (count, 1), (7.5, 3.4 * count)
            )
            contents.checks.insert(0, chart)
        return contents

    @property
    def _estimates(self) -> Mapping[Label, AtValues]:
        return self.optima

    def _refitted(self, changes: Mapping[str, object]) -> "SpaceTimeFit":
        return self.model.derived(**changes).fit(self.method)

    @property
    def _call(self) -> str:
        draws = {"draws": self._sampler.draws, "seed": self._sampler.seed}
        method = [] if self._reason else [self.method]
        return call("fit", *method, **({} if self.spec.family.is_linear else draws))

    def _state(self) -> dict[str, object]:
        strata = [optimum.state for optimum in self.optima.values()]
        state: dict[str, object] = {
            "method": self.method,
            "sampler": asdict(self._sampler),
            "strata": strata,
            "spreads": self.spec.spreads,
            "terms": self.spec.signatures,
        }
        return {**state, "reason": self._reason} if self._reason else state

    @classmethod
    @float64
    def _restore(cls, model: Model, state: Mapping[str, Any]) -> Self:
        pairs = zip(model.spec.strata.items(), state["strata"], strict=True)
        optima = {label: Optimum(s, state["method"], saved=saved) for (label, s), saved in pairs}
        reason, sampler = state.get("reason", ""), Sampler(**state["sampler"])
        return cls(model, state["method"], optima, reason, sampler)

    @functools.cached_property
    def _predictive(self) -> Predictive:
        thetas_of = {
            label: around(optimum, self.spec.unsurveyed_cells(label), self._sampler, number)
            for number, (label, optimum) in enumerate(self.optima.items())
        }
        return Predictive(self.spec, self._sampler, thetas_of, self.model.arguments["plain_means"])

    @property
    def _problems(self) -> list[str]:
        failed = (label for label, optimum in self.optima.items() if not optimum.converged)
        return [self.spec.in_stratum(label, health.NOT_CONVERGED) for label in failed]

    @property
    def _caveat(self) -> str:
        return " ".join(self._doubts if self.converged else [health.NOT_CONVERGED, *self._doubts])

    def _combine(self, request: Request, level: float, interval: str | None) -> xr.Dataset:
        if not self.spec.family.is_linear:
            return self._predictive.totals(request, level, interval)
        return kriged_totals(self.optima, request, level, interval)


def _wald_tests(optimum: Optimum) -> xr.Dataset:
    given, is_level = optimum.conditional, _is_level(optimum)
    root = np.where(is_level[:, None], np.nan, given.root[: len(is_level)])
    return wald_tests(optimum.stratum.design.terms, given.coefficients[: len(is_level)], root)


def _joint_tests(optimum: Optimum) -> xr.Dataset:
    given, is_level = optimum.conditional, _is_level(optimum)
    terms = {t: c for t, c in optimum.stratum.design.columns_of.items() if not is_level[c].any()}
    return joint_tests(terms, given.coefficients, given.root)


def _freedoms(optimum: Optimum) -> dict[str, float]:
    """Each penalised term's effective degrees of freedom: Σ 1 − posterior over prior variance."""
    stratum, given, found = optimum.stratum, optimum.conditional, dict[str, float]()
    first = len(stratum.design.terms)
    for term in stratum.structure.penalised:
        left, prior = (
            np.sum(given.root[first : first + term.size] ** 2),
            given.params[term.variance],
        )
        found[term.name] = len(term.straight) + (term.size - left / prior if prior else 0)
        first += term.size
    return found


def _is_level(optimum: Optimum) -> np.ndarray:
    """The coefficients that carry the overall level, if the variogram leaves that undefined."""
    design = optimum.stratum.design.matrix
    if not optimum.stratum.structure.intrinsic:
        return np.zeros(design.shape[1], dtype=bool)
    return abs(np.linalg.lstsq(design / abs(design).max(axis=0), np.ones(len(design)))[0]) > 1e-6
