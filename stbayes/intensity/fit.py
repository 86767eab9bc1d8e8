"""An intensity model fitted by ML or MAP."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse, special

from stbayes.errors import listing
from stbayes.inference.wald import joint_tests, wald_tests
from stbayes.intensity.estimation.optimum import Optimum
from stbayes.intensity.prediction.regions import Parts, integration_grid
from stbayes.intensity.result import IntensityResult
from stbayes.runtime import float64
from stbayes.totals.results import critical_value, from_moments, on_log_scale
from stbayes.totals.tails import FAR_ABOVE

DIVERGED = (
    "Maximum likelihood diverged, so do not use this fit's totals: the weight of a knot or a "
    "covariate runs off toward infinity, as it does where every count is zero. Use the default, "
    "fit('map'), or fewer knots."
)
NOT_CONVERGED = "The fit did not converge, so do not trust its totals. Try fewer knots."


class IntensityFit(IntensityResult):
    """The result of `IntensityModel.fit`. Its totals take the ranges as known."""

    def __init__(self, model: Any, optimum: Optimum, method: str) -> None:
        self.model = model
        self._spec, self._optimum, self.method = optimum.spec, optimum, method

    @property
    def params(self) -> xr.Dataset:
        """The ranges and any dispersion, fixed ones included."""
        return xr.Dataset({name: self._optimum.values[name] for name in self._spec.parameters})

    @property
    def coefficients(self) -> xr.Dataset:
        """Wald tests over `term`. Standard errors allow for the trimmed overdispersion."""
        terms, optimum = self._spec.design.terms, self._optimum
        root = optimum.root[: len(terms)] * self._factor("trimmed", 0.75) ** 0.5
        return wald_tests(terms, optimum.effects[: len(terms)], root)

    def anova(self) -> xr.Dataset:
        """A joint Wald test for each `term` of the formula, with the same allowance."""
        root = self._optimum.root * self._factor("trimmed", 0.75) ** 0.5
        return joint_tests(self._spec.design.columns_of, self._optimum.effects, root)

    @property
    def weights(self) -> xr.Dataset:
        """`coarse_weights` and `fine_weights`, over their knots."""
        sites = self._optimum.declaration.sites(self._optimum.effects.copy())
        return xr.Dataset(
            {f"{s}_weights": (f"{s}_knot", sites[f"{s}_weights"]) for s in self._spec.knots}
        )

    @property
    def loglik(self) -> float:
        """For ML the log-likelihood. For MAP the marginal one, with the effects integrated out."""
        return self._optimum.log_likelihood

    @property
    def aic(self) -> float:
        """−2 loglik + 2k. k counts the free parameters, and for ML also the effects."""
        count = len(self._optimum.declaration.free) + (self.method == "ml") * self._spec.size
        return 2 * count - 2 * self.loglik

    @property
    def notes(self) -> list[str]:
        notes = super().notes
        if bounded := self._optimum.at_bounds():
            notes.append(f"On the edge of what the search allows: {listing(bounded)}.")
        return notes

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<IntensityFit '{self._spec.formula.text}' by {self.method.upper()}{state}>"

    def _state(self) -> dict[str, Any]:
        return {"method": self.method, **self._optimum.state}

    @classmethod
    @float64
    def _restore(cls, model: Any, state: Mapping[str, Any]) -> "IntensityFit":
        return cls(model, Optimum(model._spec, state["method"], state), state["method"])

    @functools.cached_property
    def _problems(self) -> list[str]:
        if self.method == "map":
            return [] if self._optimum.converged else [NOT_CONVERGED]
        if not self._optimum.converged:
            return [DIVERGED]
        # A maximum can be finite and yet so far out that the surface explodes between the plots.
        with np.errstate(over="ignore", invalid="ignore"):
            _, _, intensity, _ = self._unsampled(Parts.of(self._spec.survey, None, None))
        return [] if intensity.max(initial=0) <= 10 * self._densest else [DIVERGED]

    @property
    def _fitted(self) -> np.ndarray:
        return self._optimum.fitted

    @property
    def _dispersion(self) -> float | None:
        return self._optimum.values.get("dispersion")

    @property
    def _densest(self) -> float:
        survey = self._spec.survey
        return max((survey.counts / survey.areas).max(), 1 / survey.areas.sum())

    def _unsampled(
        self, parts: Parts
    ) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """Nodes' areas by atom (m, a), X (m, q) and λ (m,) there, and each atom's mean (a,)."""
        spec, optimum = self._spec, self._optimum
        nodes, areas = parts.nodes(integration_grid(spec, optimum.values))
        design = np.zeros((0, len(spec.design.terms)))
        if len(nodes.areas):
            design = spec.design_at(spec.covariates.at(nodes.points))
        matrix = optimum.declaration.matrix(optimum.values, nodes.points, design)
        intensity = np.exp(matrix @ optimum.effects)
        return areas, matrix, intensity, intensity @ areas

    def _totals(
        self, parts: Parts, estimator: str, trim: float, level: float
    ) -> tuple[xr.Dataset, list[str]]:
        """Equations 10 and 15 to 18: T̂ = T(B) + μ(U), with the variance ω (μ(U) + c′Σc)."""
        groups, factor = parts.groups, self._factor(estimator, trim)
        areas, matrix, intensity, means = self._unsampled(parts)
        scatter = means
        if self._dispersion is not None:
            # As if the unsampled area were cut into plots of the mean size.
            scatter = (
                means + intensity**2 @ areas * self._spec.survey.areas.mean() / self._dispersion
            )
        cuts = parts.cut_covariance(factor)
        process = factor * (groups.weights.T @ (scatter[:, None] * groups.weights)).toarray() + cuts
        slopes = (areas @ groups.weights).T @ (intensity[:, None] * matrix)  # c′, equation 13
        drift = slopes @ self._root(estimator, trim)
        mean, spread = means @ groups.weights, process + factor * drift @ drift.T

        observed = groups.label(parts.observed)
        totals = from_moments(observed, groups.label(mean), groups.label_pairs(spread), level)
        margin = critical_value(level) * np.sqrt(np.maximum(np.diagonal(cuts), 0))
        totals = on_log_scale(totals, groups.label(np.maximum(parts.observed - margin, 0)))
        totals["process_variance"] = groups.label(np.diagonal(process).copy())
        totals["parameter_variance"] = groups.label(factor * np.sum(drift**2, axis=1))
        if self._spec.is_empty:
            # The exact Poisson limit for a count of zero, carried over to the unsampled area.
            rate = special.gammaincinv(1, (1 + level) / 2) / self._spec.survey.areas.sum()
            upper = rate * areas.sum(axis=0) @ groups.weights
            totals.update({"estimate": observed, "lower": observed, "upper": groups.label(upper)})
        return totals, list(self._doubts(parts, totals, areas, intensity))

    def _doubts(
        self, parts: Parts, totals: xr.Dataset, areas: sparse.csr_array, intensity: np.ndarray
    ) -> Iterator[str]:
        estimate, se = (totals[name].values.ravel() for name in ("estimate", "se"))
        if self._problems or self._spec.caveat:
            return
        wild = intensity * (intensity > FAR_ABOVE * self._densest) @ areas @ parts.groups.weights
        if (is_wild := wild > 0.1 * estimate).any():
            yield (
                f"The estimate for {parts.groups.name(is_wild)} rests on places where the surface "
                "rises far above the density in any plot. Look at plot_map(), and try fewer knots."
            )
        if (is_vague := (se > estimate) & (se > 0.2 * estimate.sum())).any():
            yield (
                f"The standard error for {parts.groups.name(is_vague)} exceeds the estimate, so "
                "the interval is rough. Look at plot_residuals() for counts that drive it."
            )

    def _intensity(
        self, points: np.ndarray, design: np.ndarray, estimator: str, trim: float, level: float
    ) -> np.ndarray:
        optimum, factor = self._optimum, self._factor(estimator, trim)
        matrix = optimum.declaration.matrix(optimum.values, points, design)
        estimate = np.exp(matrix @ optimum.effects)
        log_se = factor**0.5 * np.linalg.norm(matrix @ self._root(estimator, trim), axis=1)
        ratio = np.exp(critical_value(level) * log_se)
        return np.array([estimate, estimate * log_se, estimate / ratio, estimate * ratio])

    def _root(self, estimator: str, trim: float) -> np.ndarray:
        if estimator != "trimmed_local":
            return self._optimum.root
        return self._optimum.root_from(self._residuals.kept(trim) > 0)
