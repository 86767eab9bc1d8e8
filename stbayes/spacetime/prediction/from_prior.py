"""Totals from a model's prior, which no count enters."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from stbayes.inference.sampling import Sampler
from stbayes.progress import progress
from stbayes.runtime import Params, float64, in_parallel, serial_blas
from stbayes.spacetime.prediction.requests import Request, Task
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.variance import scale_at
from stbayes.totals import intervals
from stbayes.totals.results import from_draws


class FromPrior:
    """In place of a `Predictive`. Totals over the same rows have the same draws of them."""

    def __init__(
        self, spec: Specification, sampler: Sampler, thetas_of: Mapping[Label, ParameterDraws]
    ) -> None:
        self._spec, self._sampler, self._thetas_of = spec, sampler, thetas_of

    @float64
    def coefficients(self, label: Label) -> np.ndarray:
        """Draws (draws, p) of β, and then of any weights beside it."""
        thetas = self._thetas_of[label]
        terms, mean, params = thetas.stratum.structure.penalised, thetas.mean, thetas.params
        variances = [np.tile(params[term.variance], (term.size, 1)) for term in terms]
        sd = np.sqrt(np.vstack([np.zeros((0, thetas.size)), *variances]).T)
        weights = sd * np.random.default_rng(thetas.seed("weights")).normal(size=sd.shape)
        solved = np.pad(weights, ((0, 0), (0, mean.basis.shape[1])))
        return mean.coefficients(solved, thetas.draws.nodes)

    def totals(self, request: Request, level: float, interval: str | None) -> xr.Dataset:
        groups = request.groups
        self._sampler.check_memory(groups.count)
        draws = np.zeros((math.prod(self._sampler.shape), groups.count))
        for parts in self._spec.wholes((task.stratum, task) for task in request.tasks):
            draws[:, parts[0].totals] += self.sums(parts)
        drawn = groups.label(self._sampler.in_chains(draws), "chain", "draw")
        totals = from_draws(
            groups.label(request.observed),
            drawn.assign_coords(self._sampler.coords),
            level,
            request.joint,
        )
        totals = intervals.as_normal(totals) if interval == "normal" else totals
        return totals if request.joint else totals.drop_dims(["chain", "draw"])

    @float64
    def sums(self, parts: list[Task]) -> np.ndarray:
        """Draws (draws, k) of the totals of the product of a family's parts."""
        coefficients = [self.coefficients(task.stratum) for task in parts]
        size = len(coefficients[0])
        with progress("Drawing from the prior", size) as advance, serial_blas():

            def some(draws: np.ndarray) -> Iterator[np.ndarray]:
                for draw in draws:
                    pairs = zip(parts, coefficients, strict=True)
                    values = (self._responses(task, each[draw], draw) for task, each in pairs)
                    yield math.prod(values) @ parts[0].weights
                    advance(1)

            return np.concatenate(in_parallel(some, np.array_split(np.arange(size), 8)))

    def _responses(self, task: Task, coefficients: np.ndarray, draw: int) -> np.ndarray:
        thetas = self._thetas_of[task.stratum]
        stratum = thetas.stratum
        structure, family = stratum.structure, stratum.family
        params: Params = {**thetas.stratum.fixed, **thetas.values_at(draw)}
        rng = np.random.default_rng(thetas.seed("prior", np.array([draw, len(task.cells)])))
        covariance = structure.covariance(params)
        errors = covariance.for_target(task.is_expected).sampler(task.cells)(rng)
        scale = scale_at(task.variance_design, structure.log_sd, params)
        surface = stratum.by_predictor(task.design) @ coefficients + stratum.on_first(task.offset)
        surface, params = family.as_one(surface + np.resize(scale, len(errors)) * errors, params)
        if task.is_expected:
            return family.expected(surface, task.areas, covariance.rough.typical * scale**2)
        return family.respond(rng, surface, task.areas, params)
