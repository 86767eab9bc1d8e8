"""The posterior of an intensity model."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from stbayes.errors import InputError
from stbayes.families.counts import Counts
from stbayes.families.quasi import OVERDISPERSION
from stbayes.inference import diagnostics, prior
from stbayes.inference.plates import Flat
from stbayes.inference.sampling import Draws, Sampler
from stbayes.intensity import description
from stbayes.intensity.checks.residuals import MODEL
from stbayes.intensity.estimation import Optimum
from stbayes.intensity.prediction.moments import missed
from stbayes.intensity.prediction.places import Places
from stbayes.intensity.prediction.predictive import draw_rest, widen, with_neighbours
from stbayes.intensity.prediction.regions import Parts
from stbayes.intensity.prediction.unsampled import Unsampled
from stbayes.intensity.result import IntensityResult
from stbayes.intensity.sampling import ParameterDraws, sample
from stbayes.intensity.setup.specification import Specification
from stbayes.output.contents import estimation
from stbayes.output.tables import draws_table
from stbayes.parameters import site_name
from stbayes.posterior import Pointwise, Posterior
from stbayes.result import Model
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
    """The result of `IntensityModel.sample`. Its overdispersion is the fit's."""

    def __init__(
        self, model: Model, sampler: Sampler, thetas: ParameterDraws, optimum: Optimum | None
    ) -> None:
        self._optimum, self._declaration = optimum, thetas.declaration
        self._sampler, self._thetas, self._values = sampler, thetas, thetas.medians
        self._estimation = estimation(sampler, model.arguments)
        super().__init__(model, sampler.method)

    @property
    @float64
    def optimum(self) -> Optimum:
        """The fit, which files of formats 1 and 2 do not hold."""
        self._optimum = self._optimum or Optimum(self.spec, "map")
        return self._optimum

    @property
    def draws(self) -> xr.Dataset:
        """The free parameters, the `coefficients` and the weights, over `chain` and `draw`."""
        label, thetas, terms = self._sampler.label, self._thetas, self.spec.terms
        draws = xr.Dataset({n: label(thetas.params[n]) for n in thetas.declaration.free[::-1]})
        slopes = thetas.effects[:, : len(terms)]
        draws["coefficients"] = label(slopes, term=np.array(terms, dtype=object))
        weights = description.weights(
            self.spec, thetas.params, thetas.sites, lambda v, c: label(v, **c)
        )
        return draws.assign(weights).copy(deep=True)

    @property
    def _notes(self) -> list[str]:
        return super()._notes + self._approximation + self._handover

    @property
    def _approximation(self) -> list[str]:
        if self.method == "prior":
            priors = self._declaration.priors
            return prior.held(
                [t for t in self.spec.terms if isinstance(priors[site_name(t)], Flat)]
            )
        return [APPROXIMATE] if self.method == "laplace" and not self._statistics else []

    def _sections(self, how: str) -> list[str]:
        terms, free = self.spec.terms, self._thetas.declaration.free
        table = draws_table(self.draws.assign_attrs(method=self.method), terms, free[::-1])
        return description.sections(self.spec, how, [table], self.overdispersion())

    @property
    def _observed(self) -> xr.DataArray:
        survey = self.spec.survey
        return Groups.each_row(survey.table).label(survey.counts).rename(self.spec.formula.response)

    _tie = 1.0

    @functools.cached_property
    @float64
    def _pointwise(self) -> Pointwise:  # type: ignore[override]
        """A quasi-likelihood is no density, so this is the negative binomial with its variance."""
        thetas, family = self._thetas, self._declaration.family
        log_means, own = np.array([*thetas.at_plots()]), self._declaration.for_family(thetas.params)
        means = np.exp(np.minimum(log_means, 200))
        size = family.size(means, own) if own[OVERDISPERSION] > 1 else family.dispersion(own)
        density = Counts(log_means, size).log_prob(self.spec.survey.counts)
        return Pointwise(np.asarray(density), family.draw(self._rng(1), means, own))

    @property
    def _log_prior(self) -> xr.Dataset:
        thetas, declaration = self._thetas, self._declaration
        values = {name: thetas.params[name] for name in declaration.free}
        found = dict(prior.log_densities(declaration.prior, values)) if values else {}
        found |= {
            n: declaration.priors[n].log_prob(thetas.sites[n]) for n in declaration.coefficients
        }
        return self._by_site(found, self.spec.terms)

    @property
    def _statistics(self) -> Mapping[str, np.ndarray]:
        return self._thetas.draws.statistics

    @float64
    def _draw_prior(self) -> Self:
        sampler = replace(self._sampler, method="prior")
        return type(self)(
            self.model, sampler, sample(self.optimum, sampler, lambda _: None), self.optimum
        )

    def _state(self) -> dict[str, object]:
        fit = None if self.spec.published else dict(self.optimum.state)
        return {"sampler": asdict(self._sampler), "draws": vars(self._thetas.draws), "fit": fit}

    @classmethod
    @float64
    def _restore(cls, model: Model, state: Mapping[str, Any]) -> Self:
        optimum = Optimum(model.spec, "map", state["fit"]) if state.get("fit") else None
        thetas = ParameterDraws(model.spec, Draws(**state["draws"]), optimum)
        return cls(model, Sampler(**state["sampler"]), thetas, optimum)

    @functools.cached_property
    def _problems(self) -> list[str]:
        if not self._statistics:
            return list(diagnostics.review(self._thetas.draws, {}))
        chains = {}
        for name, values in self.draws.items():
            columns = np.moveaxis(values.values.reshape(*values.shape[:2], -1), 2, 0)
            labels = values.indexes["term"] if "term" in values.dims else range(len(columns))
            for label, column in zip(labels, columns, strict=True):
                chains[str(name) if values.ndim == 2 else f"{name}[{label}]"] = column
        return list(diagnostics.review(self._thetas.draws, chains))

    @functools.cached_property
    def _fitted(self) -> np.ndarray:
        return _mean(map(np.exp, self._thetas.at_plots(thin=True)))

    def _mean_at(self, places: Places) -> np.ndarray:
        return _mean(places.intensity(*each) for each in self._thetas.each(thin=True))

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([*self._sampler.entropy, purpose])

    def _factor(self, estimator: str, trim: float) -> float:
        if estimator == "trimmed_local":
            raise InputError("overdispersion='trimmed_local' is for fits. Use 'trimmed'.")
        return super()._factor(estimator, trim)

    def _totals(
        self, parts: Parts, estimator: str, trim: float, level: float
    ) -> tuple[xr.Dataset, list[str]]:
        spec, groups, factor = self.spec, parts.groups, self._factor(estimator, trim)
        self._sampler.check_memory(len(parts.atoms) + groups.count)
        rng, is_own = self._rng(0), estimator == MODEL
        if self.method == "prior":
            return self._from_prior(parts, factor, level), []
        rest = draw_rest(self._thetas, parts, factor, self._widening(estimator, trim), rng)
        fitted = Unsampled(self.optimum, parts) if is_own or spec.sightings else None
        if fitted and is_own:
            rest = with_neighbours(rest, self.optimum, fitted)
        rest = rest + parts.draw_cuts(rng, len(rest), factor)
        survey = rest.var(axis=0)
        if correction := fitted and missed(self.optimum, fitted):
            rest = correction.drawn(rest, True, self._sampler.entropy)

        doubts = [] if spec.caveat else list(heavy_tails(groups, parts.observed, rest))
        if estimator == "none" and (omega := self._factor("trimmed", trim)) > _MOST_IGNORED:
            doubts.append(
                f"The counts vary {omega:.1f} times as much as the {spec.family.name} family "
                "allows, and this total does not allow for that overdispersion. Its interval is "
                "too narrow."
            )
        totals = self._from_draws(groups, parts.observed, rest, level)
        return correction.with_sources(totals, groups, survey) if correction else totals, doubts

    @float64
    def _from_prior(self, parts: Parts, factor: float, level: float) -> xr.Dataset:
        """The plots are drawn too."""
        present = self._pointwise.replicates * self.spec.survey.areas / self.spec.efforts
        draws = present @ (parts.shares @ parts.groups.weights)
        draws += draw_rest(self._thetas, parts, factor, 1.0, self._rng(0))
        totals = self._from_draws(parts.groups, np.zeros(parts.groups.count), draws, level)
        return totals.assign_attrs(warning=" ".join(self._approximation))

    def _from_draws(
        self, groups: Groups, observed: np.ndarray, rest: np.ndarray, level: float
    ) -> xr.Dataset:
        drawn = groups.label(self._sampler.in_chains(rest), "chain", "draw")
        return from_draws(groups.label(observed), drawn.assign_coords(self._sampler.coords), level)

    def _intensity(self, places: Places, estimator: str, trim: float, level: float) -> np.ndarray:
        draws = np.array([places.intensity(*each) for each in self._thetas.each(thin=True)])
        widening = np.full(draws.shape[1], self._widening(estimator, trim))
        if not self.spec.published and self.method != "prior":
            at = self.optimum.values, self.optimum.effects, self.optimum.root
            carried, unknown = places.log_variances(*at)
            widening *= 1 + unknown / np.maximum(carried, 1e-300)
        draws = widen(draws, widening)
        ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.array([draws.mean(axis=0), draws.std(axis=0, ddof=1), *ends])


def _mean(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Without holding them all."""
    mean = np.zeros(())
    for count, each in enumerate(arrays, 1):
        mean = mean + (each - mean) / count
    return mean
