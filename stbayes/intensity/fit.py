"""An intensity model fitted by ML or MAP."""

import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import xarray as xr

from stbayes.errors import UnsoundTotalError, listing, refuse
from stbayes.inference.wald import joint_tests, wald_tests
from stbayes.intensity import description
from stbayes.intensity.estimation import Optimum
from stbayes.intensity.prediction.moments import densest, totals_of, unsampled
from stbayes.intensity.prediction.new_plots import contradiction
from stbayes.intensity.prediction.regions import Parts
from stbayes.intensity.result import IntensityResult
from stbayes.intensity.setup.specification import Specification
from stbayes.output.contents import estimation
from stbayes.output.tables import freedom_table, how_fitted
from stbayes.output.text import Text
from stbayes.result import Fit, Model
from stbayes.runtime import float64, own_settings_throughout
from stbayes.totals.results import critical_value

DIVERGED = (
    "Maximum likelihood diverged, so do not use this fit's totals: the weight of a knot or a "
    "covariate runs off toward infinity, as it does where every count is zero. Use the default, "
    "fit('map'), or fewer knots."
)
NOT_CONVERGED = "The fit did not converge, so do not trust its totals. Try fewer knots."


@own_settings_throughout
class IntensityFit(IntensityResult, Fit[Specification]):
    """The result of `IntensityModel.fit`. Its totals take the ranges as known."""

    def __init__(self, model: Model, method: str, optimum: Optimum) -> None:
        self.optimum, self._values = optimum, optimum.values
        self._estimation = estimation(method, model.arguments)
        super().__init__(model, method)

    @property
    def coefficients(self) -> xr.Dataset:
        """Wald tests over `term`. Standard errors allow for the trimmed overdispersion."""
        terms, optimum = self.spec.design.terms, self.optimum
        root = optimum.root[: len(terms)] * self._widening("trimmed", 0.75)
        return wald_tests(terms, optimum.effects[: len(terms)], root)

    def anova(self) -> xr.Dataset:
        """A joint Wald test for each `term` of the formula, with the same allowance."""
        root = self.optimum.root * self._widening("trimmed", 0.75)
        return joint_tests(self.spec.design.columns_of, self.optimum.effects, root)

    @property
    def weights(self) -> xr.Dataset:
        """`coarse_weights` and `fine_weights`, over their knots."""
        sites = self.optimum.declaration.sites(self.optimum.effects.copy())
        names = {f"{scale}_weights": f"{scale}_knot" for scale in self.spec.knots}
        return xr.Dataset({name: (knot, sites[name]) for name, knot in names.items()})

    @property
    def loglik(self) -> float:
        """For ML the log-likelihood. For MAP the marginal one, with the effects integrated out."""
        return self.optimum.log_likelihood

    @property
    def aic(self) -> float:
        """−2 loglik + 2k. k counts the free parameters, and for ML also the effects."""
        count = len(self.optimum.declaration.free) + (self.method == "ml") * self.spec.size
        return 2 * count - 2 * self.loglik

    @property
    def _notes(self) -> list[str]:
        notes = super()._notes
        if bounded := self.optimum.at_bounds():
            notes.append(f"On the edge of what the search allows: {listing(bounded)}.")
        return notes

    def summary(self) -> Text:
        """The model, the survey's geometry, the estimates and the notes, as text."""
        how = how_fitted(self.method, self.converged, self.loglik, self.aic)
        tables = description.estimates(self.spec, self.coefficients, self.params)
        tables = [*tables, *freedom_table(self.optimum.freedoms)]
        return description.summarise(self.spec, how, tables, self.overdispersion(), self.notes)

    def _state(self) -> dict[str, object]:
        return {"method": self.method, **self.optimum.state}

    @classmethod
    @float64
    def _restore(cls, model: Model, state: Mapping[str, Any]) -> Self:
        return cls(model, state["method"], Optimum(model.spec, state["method"], state))

    @functools.cached_property
    def _problems(self) -> list[str]:
        if self.method == "map":
            return [] if self.optimum.converged else [NOT_CONVERGED]
        if not self.optimum.converged:
            return [DIVERGED]
        # A maximum can be finite and yet so far out that the surface explodes between the plots.
        with np.errstate(over="ignore", invalid="ignore"):
            intensity = unsampled(self.optimum, Parts.of(self.spec.survey, None, None))[2]
        return [] if intensity.max(initial=0) <= 10 * densest(self.optimum) else [DIVERGED]

    @functools.cached_property
    def _finding(self) -> str | None:
        optimum = self.optimum
        return contradiction(
            self.spec, lambda *at: np.exp(optimum.matrix_at(*at) @ optimum.effects)
        )

    @property
    def _fitted(self) -> np.ndarray:
        return self.optimum.fitted

    def _totals(
        self, parts: Parts, estimator: str, trim: float, level: float
    ) -> tuple[xr.Dataset, list[str]]:
        if self._finding:
            refuse("family", self._finding, self.model.accept, UnsoundTotalError)
        factor, root = self._factor(estimator, trim), self._root(estimator, trim)
        totals, doubts = totals_of(self.optimum, parts, factor, root, level)
        return totals, [] if self._problems or self.spec.caveat else doubts

    def _intensity(
        self, points: np.ndarray, design: np.ndarray, estimator: str, trim: float, level: float
    ) -> np.ndarray:
        optimum, widening = self.optimum, self._widening(estimator, trim)
        matrix = optimum.matrix_at(points, design)
        estimate = np.exp(matrix @ optimum.effects)
        log_se = widening * np.linalg.norm(matrix @ self._root(estimator, trim), axis=1)
        ratio = np.exp(critical_value(level) * log_se)
        return np.array([estimate, estimate * log_se, estimate / ratio, estimate * ratio])

    def _widening(self, estimator: str, trim: float) -> float:
        """Of the effects' standard errors, for overdispersion and for plots that overlap."""
        return (self._factor(estimator, trim) * self.spec.survey.repetition) ** 0.5

    def _root(self, estimator: str, trim: float) -> np.ndarray:
        if estimator != "trimmed_local":
            return self.optimum.root
        return self.optimum.root_from(self._residuals.kept(trim) > 0)
