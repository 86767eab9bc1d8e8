"""The posterior of a space-time model."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from stbayes.errors import InputError, warn
from stbayes.inference import prior
from stbayes.inference.sampling import Draws, Sampler
from stbayes.output.contents import Contents, estimation
from stbayes.parameters import site_name
from stbayes.posterior import Pointwise, Posterior
from stbayes.result import Model, Result
from stbayes.runtime import float64, own_settings_throughout
from stbayes.spacetime import description
from stbayes.spacetime.checking import CheckedResult
from stbayes.spacetime.checks import health, pointwise
from stbayes.spacetime.estimation.conditional import AtValues, Conditional
from stbayes.spacetime.marginal import declare
from stbayes.spacetime.prediction.from_prior import FromPrior
from stbayes.spacetime.prediction.predictive import Predictive
from stbayes.spacetime.prediction.requests import Request
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws, from_prior
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.tables.checks import Table
from stbayes.totals.groups import Groups

APPROXIMATE = (
    "This posterior is approximate: it takes the covariance parameters, suitably transformed, to "
    "be nearly Gaussian, which can make intervals too narrow, most of all for unsurveyed times. "
    "Confirm a result that matters with method='nuts'."
)
LEARNT = (
    "This posterior is approximate: it rests on a few hundred values of the likelihood, "
    "interpolated. Confirm a result that matters with method='nuts'."
)
_OF_FIELDS = ("surface", "weights", "solved")  # the nodes that are no parameter
WEIGHED = (
    "This posterior is approximate: it rests on about a hundred sets of parameters, checked by "
    "importance sampling. Confirm a result that matters with method='nuts'."
)
# Strata are sampled apart. This is how their statistics stand for one joint sampler's.
_JOINED_BY: dict[str, Callable[..., np.ndarray]] = {
    "diverging": np.any,
    "acceptance_rate": np.mean,
    "step_size": np.min,
    "tree_depth": np.max,
}


class _AtMedians(NamedTuple):
    stratum: Stratum
    params: Mapping[str, float]
    conditional: Conditional


@own_settings_throughout
class SpaceTimePosterior(CheckedResult, Posterior[Specification]):
    """The result of `SpaceTimeModel.sample`. Its totals allow for every parameter's uncertainty.

    The unsurveyed cells of the model's frame are drawn once, so that the `draws` of different
    totals belong together. Residuals and cross-validation are at the parameters' medians.
    """

    def __init__(
        self, model: Model, sampler: Sampler, thetas_of: dict[Label, ParameterDraws]
    ) -> None:
        self._sampler, self._thetas_of = sampler, thetas_of
        self._medians = medians = {
            k: {n: np.median(v) for n, v in e.params.items()} for k, e in thetas_of.items()
        }
        self._predictive: Predictive | FromPrior = FromPrior(model.spec, sampler, thetas_of)
        self._doubts = []
        if sampler.method != "prior":
            has_plain_means = model.arguments["plain_means"]
            self._predictive = Predictive(model.spec, sampler, thetas_of, has_plain_means)
            self._doubts = health.doubts(model.spec) + health.doubts_at(model.spec, medians)
        super().__init__(model, sampler.method)
        for doubt in self._doubts:
            warn(doubt)

    @property
    def draws(self) -> xr.Dataset:
        """The free covariance parameters and the `coefficients`, over `chain` and `draw`."""
        parts = []
        for label, thetas in self._thetas_of.items():
            terms = np.array(thetas.stratum.design.terms, dtype=object)
            drawn = self._predictive.coefficients(label)[:, : len(terms)]
            coefficients = self._sampler.label(drawn, term=terms)
            parts.append(self._parameter_draws(thetas).assign(coefficients=coefficients))
        return self.spec.join(parts)

    @property
    def params(self) -> xr.Dataset:
        """The posterior medians of the covariance parameters, fixed ones included."""
        parts = []
        for thetas in self._thetas_of.values():
            medians = self._parameter_draws(thetas).median(["chain", "draw"])
            names = list(thetas.stratum.structure.parameters)
            parts.append(medians.assign(thetas.stratum.fixed)[names])
        return self.spec.join(parts)

    @property
    def _notes(self) -> list[str]:
        """In plain words: anything wrong with the draws, and what to try."""
        snapshots = (label for label, stratum in self.spec.strata.items() if stratum.is_snapshot)
        notes = self._problems + [self.spec.in_stratum(n, health.SINGLE_TIME) for n in snapshots]
        notes += self._doubts + health.unsurveyed_levels(self.spec)
        return notes + self._approximation + self._handover

    def _sections(self, how: str) -> list[str]:
        runs = {label: each.draws.statistics for label, each in self._thetas_of.items()}
        draws = self.draws.assign_attrs(method=self.method)
        return description.posterior_sections(self.spec, how, draws, runs)

    def _contents(self, totals: xr.Dataset, frame: Table | None = None) -> Contents:
        how = estimation(self._sampler, self.model.arguments)
        return self._checked_contents(
            totals, frame, description.methods(self.spec, totals, how, {})
        )

    @functools.cached_property
    @float64
    def _estimates(self) -> Mapping[Label, AtValues]:  # type: ignore[override]
        if self.method == "prior":
            raise InputError("These draws ignore the counts, so they have no residuals. Use fit().")
        return {
            label: _AtMedians(each.stratum, self._medians[label], each.at_medians())
            for label, each in self._thetas_of.items()
        }

    def _refitted(self, changes: Mapping[str, object]) -> Result:
        return self.model.derived(**changes).fit("map")

    @property
    def _observed(self) -> xr.DataArray:
        frame = self.spec.survey.frame
        counts = Groups.each_row(frame.table).label(frame.counts)
        return counts.rename(self.spec.formula.response)[frame.surveyed]

    @property
    def _tie(self) -> float:
        counts = self._observed.values
        if self.spec.family.is_discrete:
            return 1.0
        return 1e-6 * counts[counts > 0].min() if self.spec.family.is_latent and 0 in counts else 0

    @functools.cached_property
    def _pointwise(self) -> Pointwise:
        if isinstance(self._predictive, FromPrior):
            return pointwise.of_prior(self.spec, self._sampler, self._predictive)
        return pointwise.of_posterior(self.spec, self._sampler, self._thetas_of)

    def _warn_of_pointwise(self) -> None:
        pointwise.warn_of(self.spec, self._thetas_of)

    @property
    def _log_prior(self) -> xr.Dataset:
        parts = []
        for thetas in self._thetas_of.values():
            nodes = {
                name: each for name, each in thetas.draws.nodes.items() if name not in _OF_FIELDS
            }
            found = prior.log_densities(thetas.on_device.prior, nodes) if nodes else {}
            parts.append(self._by_site(found, thetas.stratum.design.terms))
        return self.spec.join(parts).fillna(0)

    @property
    def _statistics(self) -> Mapping[str, np.ndarray]:
        runs = [each.draws.statistics for each in self._thetas_of.values() if each.draws.statistics]
        names = runs[0] if runs else ()
        return {n: _JOINED_BY.get(n, np.sum)([run[n] for run in runs], axis=0) for n in names}

    def _draw_prior(self) -> Self:
        sampler = replace(self._sampler, method="prior")
        thetas_of = {
            label: from_prior(each.stratum, each.declaration, sampler, number)
            for number, (label, each) in enumerate(self._thetas_of.items())
        }
        return type(self)(self.model, sampler, thetas_of)

    def _state(self) -> dict[str, object]:
        strata = [
            {"draws": vars(each.draws), "angle": each.declaration.scales.angle}
            for each in self._thetas_of.values()
        ]
        chosen = {"spreads": self.spec.spreads, "terms": self.spec.signatures}
        return {"sampler": asdict(self._sampler), "strata": strata, **chosen}

    @classmethod
    def _restore(cls, model: Model, state: Mapping[str, Any]) -> Self:
        sampler, thetas_of = Sampler(**state["sampler"]), {}
        for number, (label, stratum) in enumerate(model.spec.strata.items()):
            saved = state["strata"][number]
            declaration = declare(stratum, with_priors=True)
            scales = declaration.scales._replace(angle=saved["angle"])
            declaration = replace(declaration, scales=scales)
            draws = Draws(**saved["draws"])
            thetas_of[label] = ParameterDraws(stratum, declaration, draws, sampler, number)
        return cls(model, sampler, thetas_of)

    @functools.cached_property
    def _problems(self) -> list[str]:
        if self.method == "prior":
            return []
        review = functools.partial(health.sampling_problems, shape=self._sampler.shape)
        return self.spec.gather({label: review(each) for label, each in self._thetas_of.items()})

    @property
    def _caveat(self) -> str:
        return " ".join(self._problems + self._doubts + self._approximation)

    @property
    def _approximation(self) -> list[str]:
        thetas_of = self._thetas_of.values()
        if self.method == "prior":
            terms = ((t, each.mean.columns) for each in thetas_of for t in each.mean.terms)
            return prior.held([term for term, drawn in terms if site_name(term) not in drawn])
        if not any(each.declaration.free or each.stratum.family.is_latent for each in thetas_of):
            return []
        runs = [each.draws for each in thetas_of if not each.draws.statistics]
        if self.method == "nuts" or not runs:
            return []
        if any(run.is_weighed for run in runs):
            return [WEIGHED]
        return [LEARNT if all(run.is_learnt for run in runs if run.count > 1) else APPROXIMATE]

    def _parameter_draws(self, thetas: ParameterDraws) -> xr.Dataset:
        label, nodes = self._sampler.label, thetas.draws.nodes
        labelled = {n: label(np.resize(nodes[n], thetas.size)) for n in thetas.stratum.free}
        return xr.Dataset(labelled, coords=self._sampler.coords)

    def _combine(self, request: Request, level: float, interval: str | None) -> xr.Dataset:
        return self._predictive.totals(request, level, interval)
