"""The posterior of an intensity model."""

import functools
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import xarray as xr

from stbayes.errors import InputError, UnsoundTotalError, refuse
from stbayes.inference import diagnostics
from stbayes.inference.sampling import Draws, Sampler
from stbayes.intensity import description
from stbayes.intensity.prediction.new_plots import contradiction
from stbayes.intensity.prediction.predictive import draw_rest, missed_about, widen
from stbayes.intensity.prediction.regions import Parts
from stbayes.intensity.result import IntensityResult
from stbayes.intensity.sampling import ParameterDraws
from stbayes.intensity.setup.specification import Specification
from stbayes.output.contents import estimation
from stbayes.output.tables import draws_table, how_sampled
from stbayes.output.text import Text
from stbayes.result import Model, Posterior
from stbayes.runtime import float64, own_settings_throughout
from stbayes.totals.groups import Groups
from stbayes.totals.results import from_draws
from stbayes.totals.tails import heavy_tails

APPROXIMATE = (
    "This posterior is approximate: it is resampled from the Laplace approximation. Confirm a "
    "result that matters with method='nuts'."
)


# Above this trimmed estimate, a total that ignores overdispersion draws a warning.
_MOST_IGNORED = 1.5


@own_settings_throughout
class IntensityPosterior(IntensityResult, Posterior[Specification]):
    """The result of `IntensityModel.sample`. Its totals allow for uncertainty in the ranges.

    Overdispersion ω widens a total's draws to ω times their variance, about the same mean. The
    `draws` and `coefficients` are not widened.
    """

    def __init__(self, model: Model, sampler: Sampler, thetas: ParameterDraws) -> None:
        self._sampler, self._thetas, self._values = sampler, thetas, thetas.medians
        self._estimation = estimation(sampler, model.arguments)
        super().__init__(model, sampler.method)

    @property
    def draws(self) -> xr.Dataset:
        """The free parameters, the `coefficients` and the weights, over `chain` and `draw`."""
        label, thetas, terms = self._sampler.label, self._thetas, self.spec.design.terms
        draws = xr.Dataset({n: label(thetas.params[n]) for n in thetas.declaration.free[::-1]})
        slopes = thetas.effects[:, : len(terms)]
        draws["coefficients"] = label(slopes, term=np.array(terms, dtype=object))
        for scale, knots in self.spec.knots.items():
            weights = np.asarray(thetas.sites[f"{scale}_weights"])
            draws[f"{scale}_weights"] = label(weights, **{f"{scale}_knot": np.arange(len(knots))})
        return draws.copy(deep=True)

    @property
    def _notes(self) -> list[str]:
        return super()._notes + ([APPROXIMATE] if self.method == "laplace" else [])

    @float64
    def to_arviz(self) -> Any:
        """The posterior, predictive draws, data and pointwise log-likelihood, for ArviZ."""
        spec, survey, thetas = self.spec, self.spec.survey, self._thetas
        self._sampler.check_memory(2 * len(survey.counts))
        surfaces = np.array(list(thetas.surfaces(survey.centres, spec.matrix)))
        log_means = np.log(spec.efforts) + surfaces
        counts = spec.family.distribution(log_means, thetas.own_params)
        groups = {"log_likelihood": np.asarray(counts.log_prob(survey.counts))}
        replicate = spec.family.draw(self._rng(1), np.exp(log_means), thetas.own_params)
        groups["posterior_predictive"] = replicate
        observed = Groups.each_row(survey.table).label(survey.counts).rename(spec.formula.response)
        return self._export(observed, groups, thetas.draws.statistics)

    def summary(self) -> Text:
        """The model, the survey's geometry, the posteriors and the notes, as text."""
        how = how_sampled(self._sampler, self.converged)
        terms, free = self.spec.design.terms, self._thetas.declaration.free
        table = draws_table(self.draws.assign_attrs(method=self.method), terms, free[::-1])
        return description.summarise(self.spec, how, [table], self.overdispersion(), self.notes)

    def _state(self) -> dict[str, object]:
        return {"sampler": asdict(self._sampler), "draws": vars(self._thetas.draws)}

    @classmethod
    def _restore(cls, model: Model, state: Mapping[str, Any]) -> Self:
        thetas = ParameterDraws(model.spec, Draws(**state["draws"]))
        return cls(model, Sampler(**state["sampler"]), thetas)

    @functools.cached_property
    def _problems(self) -> list[str]:
        chains = {}
        for name, values in self.draws.items():
            columns = np.moveaxis(np.atleast_3d(values.values), 2, 0)
            labels = values[values.dims[2]].values if values.ndim == 3 else [None]
            for label, column in zip(labels, columns, strict=True):
                chains[str(name) if label is None else f"{name}[{label}]"] = column
        return list(diagnostics.review(self._thetas.draws, chains))

    @functools.cached_property
    def _fitted(self) -> np.ndarray:
        spec = self.spec
        return spec.efforts * self._thetas.mean_intensity(spec.survey.centres, spec.matrix)

    @functools.cached_property
    def _finding(self) -> str | None:
        return contradiction(self.spec, self._thetas.mean_intensity)

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([*self._sampler.entropy, purpose])

    def _factor(self, estimator: str, trim: float) -> float:
        if estimator == "trimmed_local":
            raise InputError("overdispersion='trimmed_local' is for fits. Use 'trimmed'.")
        return super()._factor(estimator, trim)

    def _totals(
        self, parts: Parts, estimator: str, trim: float, level: float
    ) -> tuple[xr.Dataset, list[str]]:
        if self._finding:
            refuse("family", self._finding, self.model.accept, UnsoundTotalError)
        spec, groups, factor = self.spec, parts.groups, self._factor(estimator, trim)
        self._sampler.check_memory(len(parts.atoms) + groups.count)
        rest = draw_rest(self._thetas, parts, factor, self._rng(0))
        survey = rest.var(axis=0)
        if correction := missed_about(self._thetas, parts, self._fitted):
            rest = correction.drawn(rest, True, self._sampler.entropy)

        unobserved = groups.label(self._sampler.in_chains(rest), "chain", "draw")
        unobserved = unobserved.assign_coords(self._sampler.coords)
        doubts = [] if spec.caveat else list(heavy_tails(groups, parts.observed, rest))
        if estimator == "none" and (omega := self._factor("trimmed", trim)) > _MOST_IGNORED:
            doubts.append(
                f"The counts vary {omega:.1f} times as much as the {spec.family.name} family "
                "allows, and this total does not allow for that overdispersion. Its interval is "
                "too narrow."
            )
        totals = from_draws(groups.label(parts.observed), unobserved, level)
        return correction.with_sources(totals, groups, survey) if correction else totals, doubts

    def _intensity(
        self, points: np.ndarray, design: np.ndarray, estimator: str, trim: float, level: float
    ) -> np.ndarray:
        draws = np.exp(list(self._thetas.surfaces(points, design, thin=True)))
        draws = widen(draws, self._factor(estimator, trim) * self.spec.survey.repetition)
        ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.array([draws.mean(axis=0), draws.std(axis=0, ddof=1), *ends])
