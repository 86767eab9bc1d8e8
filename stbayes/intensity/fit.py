"""An intensity model fitted by ML or MAP."""

import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import xarray as xr

from stbayes.errors import given_to, listing, warn_of_idle
from stbayes.inference.wald import joint_tests, wald_tests
from stbayes.intensity import description
from stbayes.intensity.checks import validation
from stbayes.intensity.checks.residuals import MODEL
from stbayes.intensity.estimation import Optimum
from stbayes.intensity.prediction.errors import as_in_paper, from_scatter
from stbayes.intensity.prediction.moments import densest, totals_of
from stbayes.intensity.prediction.places import Places
from stbayes.intensity.prediction.regions import Parts
from stbayes.intensity.prediction.unsampled import Unsampled
from stbayes.intensity.result import IntensityResult
from stbayes.intensity.setup.specification import Specification
from stbayes.output.contents import estimation
from stbayes.output.tables import freedom_table, how_fitted
from stbayes.output.text import Text, with_notes
from stbayes.result import Fit, Model
from stbayes.runtime import float64, own_settings_throughout, serial_blas
from stbayes.tables.checks import Column
from stbayes.totals.results import critical_value

DIVERGED = (
    "Maximum likelihood diverged, so do not use this fit's totals: the weight of a knot or a "
    "covariate runs off toward infinity, as it does where every count is zero. Use the default, "
    "fit('map'), or fewer knots."
)
NOT_CONVERGED = "The fit did not converge, so do not trust its totals. Try fewer knots."


@own_settings_throughout
class IntensityFit(IntensityResult, Fit[Specification]):
    """The result of `IntensityModel.fit`. Its totals take the ranges and variances as known."""

    def __init__(self, model: Model, method: str, optimum: Optimum) -> None:
        self._optimum, self._values = optimum, optimum.values
        self._declaration = optimum.declaration
        self._estimation = estimation(method, model.arguments)
        super().__init__(model, method, optimum.spec)

    @property
    def optimum(self) -> Optimum:
        return self._optimum

    @property
    def coefficients(self) -> xr.Dataset:
        """Wald tests over `term`. Standard errors allow for overdispersion."""
        terms, optimum = self.spec.terms, self.optimum
        root = optimum.root[: len(terms)] * self._widening(MODEL, 0.75) ** 0.5
        return wald_tests(terms, optimum.effects[: len(terms)], root)

    def anova(self) -> xr.Dataset:
        """A joint Wald test for each `term` of the formula, with the same allowance."""
        root = self.optimum.root * self._widening(MODEL, 0.75) ** 0.5
        more = self.spec.flights.size - 1  # Flights' levels stand in the intercept's place.
        tested = [*self.spec.design.columns_of.items()][more > 0 :]
        return joint_tests(
            {name: [i + more for i in each] for name, each in tested}, self.optimum.effects, root
        )

    @property
    def weights(self) -> xr.Dataset:
        """`coarse_weights` and `fine_weights` over their knots, and each flight's departures."""
        sites = self.optimum.declaration.sites(self.optimum.effects)
        return description.weights(self.spec, self._values, sites, xr.DataArray)

    @property
    def loglik(self) -> float:
        """For ML the log-likelihood. For MAP the marginal quasi-likelihood, without the effects."""
        return self.optimum.log_likelihood

    @property
    def aic(self) -> float:
        """−2 loglik + 2k. k counts the free parameters, and for ML also the effects."""
        count = len(self.optimum.declaration.free) + (self.method == "ml") * self.spec.size
        return 2 * count - 2 * self.loglik

    @property
    def _notes(self) -> list[str]:
        notes = super()._notes
        if absent := self.optimum.absent:
            notes.append(f"The data show no such variation: {listing(absent[::-1])}.")
        if bounded := self.optimum.at_bounds():
            notes.append(f"On the edge of what the search allows: {listing(bounded)}.")
        return notes

    @float64
    def cross_validate(
        self,
        by: Column = None,
        folds: int = 10,
        *,
        refit: bool = False,
        level: float = 0.90,
        seed: int = 0,
    ) -> xr.Dataset:
        """Predict each plot's count from the others.

        The arguments and the result are those of `SpaceTimeFit.cross_validate`, but `by` is a
        column of the plots, such as their flight line.
        """
        if by is None:
            idle = dict.fromkeys(
                ["folds", "seed"], "without by=, since each plot is left out alone"
            )
            warn_of_idle(idle, given_to(self.cross_validate, {"folds": folds, "seed": seed}))
        with serial_blas():
            return validation.cross_validate(self.optimum, by, folds, refit, level, seed)

    def summary(self) -> Text:
        """The model, the survey's geometry, the estimates and the notes, as text."""
        how = how_fitted(self.method, self.converged, self.loglik, self.aic)
        tables = description.estimates(self.spec, self.coefficients, self.params)
        tables = [*tables, *freedom_table(self.optimum.freedoms)]
        sections = description.sections(self.spec, how, tables, self.overdispersion())
        return with_notes(sections, self.notes)

    def _state(self) -> dict[str, object]:
        return {"method": self.method, **self.optimum.state}

    @classmethod
    @float64
    def _restore(cls, model: Model, state: Mapping[str, Any]) -> Self:
        spec = model.spec.as_published() if state["method"] == "ml" else model.spec
        return cls(model, state["method"], Optimum(spec, state["method"], state))

    @functools.cached_property
    def _problems(self) -> list[str]:
        if self.method == "map":
            return [] if self.optimum.converged else [NOT_CONVERGED]
        if not self.optimum.converged:
            return [DIVERGED]
        # A maximum can be finite and yet so far out that the surface explodes between the plots.
        with np.errstate(over="ignore", invalid="ignore"):
            rest = Unsampled(self.optimum, Parts.of(self.spec.survey, None, None))
        highest = np.concatenate(rest.intensity).max(initial=0)
        return [] if highest <= 10 * densest(self.spec) else [DIVERGED]

    def _mean_at(self, places: Places) -> np.ndarray:
        return places.intensity(self._values, self.optimum.effects)

    @property
    def _fitted(self) -> np.ndarray:
        return self.optimum.fitted

    def _totals(
        self, parts: Parts, estimator: str, trim: float, level: float
    ) -> tuple[xr.Dataset, list[str]]:
        factor, rest = self._factor(estimator, trim), Unsampled(self.optimum, parts)
        if estimator == MODEL:
            errors = from_scatter(self.optimum, rest)
        else:
            errors = as_in_paper(self.optimum, rest, factor, self._root(estimator, trim))
        totals, doubts = totals_of(self.optimum, rest, errors, factor, level)
        return totals, [] if self._problems or self.spec.caveat else doubts

    def _intensity(self, places: Places, estimator: str, trim: float, level: float) -> np.ndarray:
        estimate, root = self._mean_at(places), self._root(estimator, trim)
        variances = places.log_variances(self._values, self.optimum.effects, root).sum(axis=0)
        log_se = np.sqrt(self._widening(estimator, trim) * variances)
        ratio = np.exp(critical_value(level) * log_se)
        return np.array([estimate, estimate * log_se, estimate / ratio, estimate * ratio])

    def _root(self, estimator: str, trim: float) -> np.ndarray:
        if estimator != "trimmed_local":
            return self.optimum.root
        return self.optimum.root_from(self._residuals.kept(trim) > 0)
