"""Totals from draws of the unsurveyed cells: for posteriors, and for fits with a log link."""

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from stbayes.errors import warn
from stbayes.families import base
from stbayes.inference.sampling import Sampler
from stbayes.spacetime.prediction.kriging import Kriging
from stbayes.spacetime.result import Task
from stbayes.spacetime.sampling.ensemble import Ensemble
from stbayes.spacetime.setup.specification import Specification
from stbayes.survey.cells import Cells
from stbayes.totals.groups import MOST_JOINT, Groups
from stbayes.totals.results import from_draws
from stbayes.totals.tails import FAR_ABOVE, heavy_tails


class Predictive:
    """The cells of the model's own frame are drawn once, so that totals' draws belong together."""

    def __init__(
        self, spec: Specification, sampler: Sampler, ensembles: dict[Any, Ensemble]
    ) -> None:
        self._spec, self._sampler, self._ensembles = spec, sampler, ensembles
        self._fields: dict[Any, tuple[Cells, np.ndarray, np.ndarray]] = {}

    def own_field(self, label: Any) -> tuple[Cells, np.ndarray, np.ndarray]:
        """A stratum's unsurveyed cells in the model's frame, with draws of β and their errors."""
        if label not in self._fields:
            ensemble, cells = self._ensembles[label], self._spec.unsurveyed_cells(label)
            if not ensemble.can_draw(cells):
                cells = cells.take(np.arange(0))
            self._fields[label] = (cells, *ensemble.draw_field(cells))
        return self._fields[label]

    def totals(
        self, tasks: list[Task], groups: Groups, observed: np.ndarray, level: float, joint: bool
    ) -> xr.Dataset:
        self._sampler.check_memory(groups.count)
        draws = np.zeros((math.prod(self._sampler.shape), groups.count))
        wild = np.zeros(groups.count)
        for task in tasks:
            if self._spec.family == "gaussian":
                draws[:, task.totals] += self._linear(task, joint)
                continue
            values = self._responses(task)
            draws[:, task.totals] += (task.weights.T @ values).T
            stratum, means = self._spec.strata[task.stratum], values.mean(axis=1)
            is_wild = means / task.areas > FAR_ABOVE * (stratum.counts / stratum.areas).max()
            wild[task.totals] += abs(task.weights).T @ (means * is_wild)

        unobserved = groups.label(draws.reshape(*self._sampler.shape, -1), "chain", "draw")
        unobserved = unobserved.assign_coords(self._sampler.coords)
        totals = from_draws(groups.label(observed), unobserved, level, joint)
        if self._spec.family != "gaussian":
            doubts = list(heavy_tails(groups, observed, draws)) if joint else []
            if (is_driven := wild > 0.1 * (abs(observed) + abs(draws).mean(axis=0))).any():
                doubts.append(
                    f"The estimate for {groups.name(is_driven)} rests on sites that are predicted "
                    "far above anything observed. Look at plot_map(), and for covariates that lie "
                    "outside the surveyed range."
                )
            for doubt in doubts:
                warn(doubt)
                totals.attrs["warning"] = " ".join(doubts)
        return totals if joint else totals.drop_dims(["chain", "draw"])

    def _linear(self, task: Task, joint: bool) -> np.ndarray:
        """Draws (draws, k) of Gaussian totals."""
        ensemble = self._ensembles[task.stratum]
        if ensemble.can_draw(task.cells):
            return (task.weights.T @ (task.areas[:, None] * self._surfaces(task)[0])).T
        request = np.hstack([task.cells.points.ravel(), task.weights.data, task.weights.indices])
        return ensemble.draw_totals(task.kriging(ensemble.stratum.cells, joint), request)

    def _responses(self, task: Task) -> np.ndarray:
        """Draws (n_u, draws) of each cell, on the scale of the counts."""
        ensemble, name = self._ensembles[task.stratum], self._spec.family
        if (
            name == "lognormal"
            and not ensemble.can_draw(task.cells)
            and len(task.cells) <= MOST_JOINT
        ):
            each = sparse.eye_array(len(task.cells))
            kriging = Kriging(ensemble.stratum.cells, task.cells, task.design, each, True)
            surfaces = ensemble.draw_totals(kriging, task.cells.points).T
            return base.expected(name, surfaces, task.areas[:, None])
        ensemble.check_can_draw(task.cells)
        (values, places), dispersion = self._surfaces(task), ensemble.dispersions
        # A generator for each cell gives it the same draws whichever others are asked for.
        for row, rng in enumerate(ensemble.generators(places)):
            values[row] = base.draw_response(name, rng, values[row], task.areas[row], dispersion)
        return values

    def _surfaces(self, task: Task) -> tuple[np.ndarray, np.ndarray]:
        """Draws (n_u, draws) of the Gaussian surface, and each cell's place among those drawn."""
        own, coefficients, errors = self.own_field(task.stratum)
        position = own.locate(task.cells)
        if (position < 0).any():
            distinct, position = task.cells.distinct()
            coefficients, errors = self._ensembles[task.stratum].draw_field(distinct)
            return task.design @ coefficients.T + errors.T[position], position + len(own)
        return task.design @ coefficients.T + errors.T[position], position
