"""The posterior of a space-time model."""

import functools
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from stbayes.errors import listing
from stbayes.inference import diagnostics
from stbayes.inference.sampling import Draws, Sampler
from stbayes.spacetime.checks import health
from stbayes.spacetime.prediction.predictive import Predictive
from stbayes.spacetime.result import Predictor, Task
from stbayes.spacetime.sampling.ensemble import Ensemble
from stbayes.totals.groups import Groups

APPROXIMATE = (
    "This posterior is approximate: it takes the covariance parameters, suitably transformed, to "
    "be nearly Gaussian, which can make intervals too narrow, most of all for unsurveyed times. "
    "Confirm a result that matters with method='nuts'."
)


class SpaceTimePosterior(Predictor):
    """The result of `SpaceTimeModel.sample`. Its totals allow for every parameter's uncertainty.

    The unsurveyed cells of the model's frame are drawn once, so that the `draws` of different
    totals belong together.
    """

    def __init__(self, model: Any, sampler: Sampler, ensembles: dict[Any, Ensemble]) -> None:
        self.model, spec = model, model._spec
        self._spec, self._sampler, self._ensembles = spec, sampler, ensembles
        self.method = sampler.method
        self._predictive = Predictive(spec, sampler, ensembles)

    @property
    def draws(self) -> xr.Dataset:
        """The free covariance parameters and the `coefficients`, over `chain` and `draw`."""
        parts = []
        for label, ensemble in self._ensembles.items():
            terms = np.array(ensemble.stratum.design.terms, dtype=object)
            coefficients = self._sampler.label(self._predictive.own_field(label)[1], term=terms)
            parts.append(self._parameter_draws(ensemble).assign(coefficients=coefficients))
        return self._spec.join(parts)

    @property
    def params(self) -> xr.Dataset:
        """The posterior medians of the covariance parameters, fixed ones included."""
        parts = []
        for ensemble in self._ensembles.values():
            medians = self._parameter_draws(ensemble).median(["chain", "draw"])
            parts.append(
                medians.assign(ensemble.stratum.fixed)[list(ensemble.stratum.structure.parameters)]
            )
        return self._spec.join(parts)

    @property
    def coefficients(self) -> xr.Dataset:
        """The posterior mean (`estimate`) and standard deviation (`se`), over `term`."""
        draws, over = self.draws["coefficients"], ["chain", "draw"]
        return xr.Dataset(
            {
                "estimate": draws.mean(over, skipna=False),
                "se": draws.std(over, ddof=1, skipna=False),
            }
        )

    @property
    def converged(self) -> bool:
        """Whether there was no divergence, high R-hat or low effective sample size."""
        return not self._problems

    @property
    def notes(self) -> list[str]:
        """In plain words: anything wrong with the draws, and what to try."""
        snapshots = (label for label, stratum in self._spec.strata.items() if stratum.is_snapshot)
        notes = self._problems + [
            self._spec.in_stratum(label, health.SINGLE_TIME) for label in snapshots
        ]
        return notes + [APPROXIMATE] * (self.method == "laplace") + self._prior_sensitivity()

    def to_arviz(self) -> Any:
        """The posterior, prior, predictive draws, data and pointwise log-likelihood, for ArviZ."""
        from stbayes.inference.export import to_arviz
        from stbayes.spacetime.checks.arviz_groups import groups_of

        self._sampler.check_memory(3 * int(self._spec.survey.frame.surveyed.sum()))
        return to_arviz(groups_of(self))

    def summary(self) -> str:
        """The model, the parameters' posteriors, the diagnostics and the notes, as text."""
        from stbayes.spacetime.description import summarise_posterior

        return summarise_posterior(self, self._spec, self._sampler)

    def __repr__(self) -> str:
        state = "" if self.converged else ", WITH WARNINGS"
        return f"<SpaceTimePosterior '{self._spec.formula.text}' by {self._sampler.name}{state}>"

    def _state(self) -> dict[str, Any]:
        strata = [
            {"draws": vars(each.draws), "angle": each.declaration.scales.angle}
            for each in self._ensembles.values()
        ]
        return {"sampler": asdict(self._sampler), "strata": strata}

    @classmethod
    def _restore(cls, model: Any, state: Mapping[str, Any]) -> "SpaceTimePosterior":
        sampler, ensembles = Sampler(**state["sampler"]), {}
        for number, (label, stratum) in enumerate(model._spec.strata.items()):
            saved = state["strata"][number]
            scales = stratum.scales._replace(angle=saved["angle"])
            declaration = replace(stratum.declare(with_priors=True), scales=scales)
            ensembles[label] = Ensemble(
                stratum, declaration, Draws(**saved["draws"]), sampler, number
            )
        return cls(model, sampler, ensembles)

    @functools.cached_property
    def _problems(self) -> list[str]:
        found = []
        for label, ensemble in self._ensembles.items():
            draws = ensemble.draws
            free, shape = ensemble.declaration.free, self._sampler.shape
            chains = {name: draws.by_chain(name, shape) for name in free}
            if "surface" in draws.nodes:
                chains["the field's mean"] = draws.by_chain("surface", shape).mean(axis=2)
            messages = diagnostics.review(draws, chains)
            found += [self._spec.in_stratum(label, message) for message in messages]
        return found

    @property
    def _caveat(self) -> str | None:
        return " ".join(self._problems + [APPROXIMATE] * (self.method == "laplace")) or None

    def _prior_sensitivity(self) -> list[str]:
        notes, times = [], len(self._spec.survey.frame.cells.times)
        for label, stratum in self._spec.strata.items():
            temporal = [name for name in stratum.free if name.startswith("time")]
            if temporal and len(stratum.cells.times) < times:
                note = (
                    "Totals for times that were not surveyed are sensitive to the priors on "
                    f"{listing(temporal)}, which a few surveys hardly determine."
                )
                notes.append(self._spec.in_stratum(label, note))
        return notes

    def _parameter_draws(self, ensemble: Ensemble) -> xr.Dataset:
        shape = self._sampler.shape
        draws = {
            name: (("chain", "draw"), ensemble.draws.by_chain(name, shape))
            for name in ensemble.stratum.free
        }
        return xr.Dataset(draws, coords=self._sampler.coords)

    def _combine(
        self, tasks: list[Task], groups: Groups, observed: np.ndarray, level: float, joint: bool
    ) -> xr.Dataset:
        return self._predictive.totals(tasks, groups, observed, level, joint)
