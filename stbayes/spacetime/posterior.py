"""The posterior of a space-time model."""

import functools
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from stbayes.errors import listing, warn
from stbayes.inference.sampling import Draws, Sampler
from stbayes.output.contents import Contents, estimation
from stbayes.output.tables import how_sampled
from stbayes.output.text import Text
from stbayes.result import Model, Posterior
from stbayes.runtime import own_settings_throughout
from stbayes.spacetime import description, verdicts
from stbayes.spacetime.checks import arviz_groups, health
from stbayes.spacetime.marginal import declare
from stbayes.spacetime.prediction.predictive import Predictive
from stbayes.spacetime.prediction.requests import Request
from stbayes.spacetime.result import SpaceTimeResult
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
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


@own_settings_throughout
class SpaceTimePosterior(SpaceTimeResult, Posterior[Specification]):
    """The result of `SpaceTimeModel.sample`. Its totals allow for every parameter's uncertainty.

    The unsurveyed cells of the model's frame are drawn once, so that the `draws` of different
    totals belong together.
    """

    def __init__(
        self, model: Model, sampler: Sampler, thetas_of: dict[Label, ParameterDraws]
    ) -> None:
        self._sampler, self._thetas_of = sampler, thetas_of
        self._predictive = Predictive(
            model.spec, sampler, thetas_of, model.arguments["plain_means"]
        )
        self._doubts = health.doubts(model.spec)
        self._medians = medians = {
            k: {n: np.median(v) for n, v in e.params.items()} for k, e in thetas_of.items()
        }
        self._doubts += health.doubts_at(model.spec, medians)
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
        return notes + self._approximation + self._prior_sensitivity()

    def to_arviz(self) -> Any:
        """The posterior, prior, predictive draws, data and pointwise log-likelihood, for ArviZ."""
        spec, frame, thetas_of = self.spec, self.spec.survey.frame, self._thetas_of
        self._sampler.check_memory(3 * int(frame.surveyed.sum()))
        observed = Groups.each_row(frame.table).label(frame.counts).rename(spec.formula.response)
        groups, prior = arviz_groups.groups_of(spec, self._sampler, thetas_of, self._predictive)
        statistics = arviz_groups.joint_statistics(thetas_of)
        return self._export(observed[frame.surveyed], groups, statistics, prior)

    def summary(self) -> Text:
        """The model, the parameters' posteriors, the diagnostics and the notes, as text."""
        how = how_sampled(self._sampler, self.converged)
        runs = {label: each.draws.statistics for label, each in self._thetas_of.items()}
        draws = self.draws.assign_attrs(method=self.method)
        return description.summarise_posterior(self.spec, how, draws, runs, self.notes)

    def _contents(self, totals: xr.Dataset, frame: Table | None = None) -> Contents:
        how = estimation(self._sampler, self.model.arguments)
        methods = description.methods(self.spec, totals, how, {})
        shared = self._shared_contents(totals, frame, methods)
        own = [verdicts.NOT_FOR_POSTERIORS, *verdicts.of_model(self.spec, self._medians)]
        return shared._replace(verdicts=[*own, *shared.verdicts])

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
        review = functools.partial(health.sampling_problems, shape=self._sampler.shape)
        return self.spec.gather({label: review(each) for label, each in self._thetas_of.items()})

    @property
    def _caveat(self) -> str:
        return " ".join(self._problems + self._doubts + self._approximation)

    @property
    def _approximation(self) -> list[str]:
        thetas_of = self._thetas_of.values()
        if not any(each.declaration.free or each.stratum.family.is_latent for each in thetas_of):
            return []
        runs = (each.draws for each in thetas_of)
        is_learnt = all(run.is_learnt for run in runs if run.count > 1)
        return [LEARNT if is_learnt else APPROXIMATE] if self.method == "laplace" else []

    def _prior_sensitivity(self) -> list[str]:
        notes, times = [], len(self.spec.survey.frame.cells.times)
        for label, stratum in self.spec.strata.items():
            temporal = [name for name in stratum.free if name.startswith("time")]
            if temporal and len(stratum.cells.times) < times:
                note = (
                    "Totals for times that were not surveyed are sensitive to the priors on "
                    f"{listing(temporal)}, which a few surveys hardly determine."
                )
                notes.append(self.spec.in_stratum(label, note))
        return notes

    def _parameter_draws(self, thetas: ParameterDraws) -> xr.Dataset:
        label, nodes = self._sampler.label, thetas.draws.nodes
        labelled = {n: label(np.resize(nodes[n], thetas.size)) for n in thetas.stratum.free}
        return xr.Dataset(labelled, coords=self._sampler.coords)

    def _combine(self, request: Request, level: float, interval: str | None) -> xr.Dataset:
        return self._predictive.totals(request, level, interval)
