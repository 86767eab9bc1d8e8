"""Totals from draws of the unsurveyed cells: for posteriors, and for fits with a log link."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import unheard, warn
from stbayes.inference.sampling import Sampler
from stbayes.progress import progress
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.prediction import influence, pull
from stbayes.spacetime.prediction.cells import CellDraws
from stbayes.spacetime.prediction.requests import Request, Task
from stbayes.spacetime.prediction.responses import densest
from stbayes.spacetime.sampling.ensemble import Ensemble
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.totals import intervals
from stbayes.totals.detected import Surveyed
from stbayes.totals.groups import Groups
from stbayes.totals.pulled import WARNS_OF_PULL
from stbayes.totals.results import PULL, from_draws
from stbayes.totals.tails import FAR_ABOVE, far_short, heavy_tails, to_first_order

_MOST_AT_ONCE = 2000


class Predictive:
    def __init__(
        self, spec: Specification, sampler: Sampler, ensembles: dict[Label, Ensemble]
    ) -> None:
        self._spec, self._sampler, self._ensembles = spec, sampler, ensembles
        self._cells = CellDraws(spec, ensembles)
        self._central: dict[Label, Conditional] = {}

    def coefficients(self, label: Label) -> np.ndarray:
        """Draws (draws, p) of β."""
        return self._cells.coefficients(label)

    def totals(self, request: Request, level: float, interval: str | None) -> xr.Dataset:
        if not request.joint and request.groups.count > _MOST_AT_ONCE:
            wholes = {task.stratum: task for task in request.tasks if self._cells.is_large(task)}
            if wholes:
                return self._in_blocks(request, level, interval, wholes)
        return self._at_once(request, level, interval, {})

    def _at_once(
        self, request: Request, level: float, interval: str | None, wholes: Mapping[Label, Task]
    ) -> xr.Dataset:
        groups, observed, tasks, _, joint, _, surveyed = request
        self._sampler.check_memory(groups.count)
        draws = np.zeros((math.prod(self._sampler.shape), groups.count))
        wild, variances = np.zeros(groups.count), np.zeros((len(tasks), groups.count))
        is_short, pulls = np.zeros(groups.count, bool), np.zeros(groups.count)
        carried = surveyed.nothing_carried() if surveyed else np.zeros(0)
        is_linearised = joint and any(
            e.is_of_fit and e.stratum.mesh for e in self._ensembles.values()
        )
        linearised, shortfall = (
            np.zeros(draws.shape if is_linearised else 0),
            np.zeros(groups.count),
        )
        for index, parts in enumerate(self._spec.wholes((task.stratum, task) for task in tasks)):
            (part, means, flat, short), task = self._cells.sums(parts, joint, wholes), parts[-1]
            draws[:, task.totals] += part.T
            variances[index, task.totals] = part.var(axis=1)
            if is_linearised:
                linearised[:, task.totals] += (part if flat is None else flat).T
                shortfall[task.totals] += 0 if short is None else short
            if surveyed:
                carried[task.totals] += self._carried(surveyed, task, means)
            if joint and self._spec.survey.time in groups.coords:
                pulls[task.totals] += sum(self._pull(each, means) for each in parts)
            stratum = self._spec.strata[task.stratum]
            if stratum.family.link_name == "log":
                is_wild = means / task.areas / np.exp(task.offset) > FAR_ABOVE * densest(stratum)
                wild[task.totals] += abs(task.weights).T @ (means * is_wild)
                has_tail = not stratum.is_empty and stratum.family.has_short_tail(stratum.counts)
                is_short[task.totals] |= has_tail

        survey = (linearised if is_linearised else draws).var(axis=0)
        if correction := surveyed.correction(carried, joint) if surveyed else None:
            how = request.is_positive, int(self._sampler.seed)
            if is_linearised:
                # Only their spread is the totals', and detection multiplies their level too.
                linearised += draws.mean(axis=0) - linearised.mean(axis=0)
                linearised = correction.drawn(linearised, *how)
            draws = correction.drawn(draws, *how)
        unobserved = groups.label(draws.reshape(*self._sampler.shape, -1), "chain", "draw")
        unobserved = unobserved.assign_coords(self._sampler.coords)
        totals = from_draws(groups.label(observed), unobserved, level, joint)
        doubts = list(far_short(groups, totals, shortfall))
        if is_linearised:
            totals = to_first_order(totals, groups, linearised, shortfall)
        if correction:
            totals = correction.with_sources(totals, groups, survey)
            totals = intervals.above_observed(totals, groups.label(request.is_positive))
        if interval == "normal":
            totals = intervals.as_normal(totals)
        elif self._spec.family.is_linear and interval == "calibrated":
            totals = self._calibrated(totals, request, variances)
        elif self._spec.family.is_linear and interval is None:
            totals = intervals.above_observed(totals, groups.label(request.is_positive))
        elif joint:
            totals = intervals.with_longer_tail(
                totals, groups.label(is_short & request.is_positive)
            )
        if pulls.any():
            totals[PULL] = groups.label(pulls)
            if not any(each.is_of_fit for each in self._ensembles.values()):
                totals.attrs[WARNS_OF_PULL] = str(self._spec.survey.time)
        if not self._spec.family.is_linear:
            doubts += heavy_tails(groups, observed, draws) if joint else []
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

    def _calibrated(
        self, totals: xr.Dataset, request: Request, variances: np.ndarray
    ) -> xr.Dataset:
        """The draws allow for the parameters already, but not for skew or for heavy tails."""
        freedoms = np.full((2, len(request.tasks), 1), intervals.NORMAL_FREEDOM)
        for index, task in enumerate(request.tasks):
            stratum, slopes = (
                self._spec.strata[task.stratum],
                self._ensembles[task.stratum].own_params,
            )
            if stratum.free:
                scale = stratum.scale({name: np.median(draws) for name, draws in slopes.items()})
                freedoms[:, index, 0] = intervals.freedoms_of(
                    (stratum.response - stratum.mean.loc) / scale
                )
        error = totals["se"].values.ravel() ** 2
        known = error - variances.sum(axis=0) if request.surveyed else 0
        freedom = intervals.pooled_freedom(variances, freedoms, np.maximum(known, 0))
        return intervals.calibrate(
            totals, request.groups, intervals.Calibration(error, freedom, request.is_positive)
        )

    def _carried(self, surveyed: Surveyed, task: Task, means: np.ndarray) -> np.ndarray:
        ensemble = self._ensembles[task.stratum]
        if task.hidden.size:
            return influence.carried_by_weights(surveyed, task, means)
        task = task if self._spec.family.is_linear else task._replace(areas=means)
        return influence.carried(surveyed, ensemble.stratum, self._centre(task.stratum), task)

    def _pull(self, task: Task, means: np.ndarray) -> np.ndarray:
        if not pull.is_pulled(stratum := self._spec.strata[task.stratum]):
            return np.zeros(len(task.totals))
        given = self._centre(task.stratum)
        return pull.pull_on(stratum, given, pull.linearised(stratum, given, task, means))

    def _centre(self, label: Label) -> Conditional:
        if label not in self._central:
            self._central[label] = influence.central(self._ensembles[label])
        return self._central[label]

    def _in_blocks(
        self, request: Request, level: float, interval: str | None, wholes: Mapping[Label, Task]
    ) -> xr.Dataset:
        """So many totals that their draws are summarised and dropped, some at a time."""
        groups, parts, sites = request.groups, [], np.full(request.groups.count, -1)
        for task in () if self._spec.mesh else request.tasks:
            # A block of tiles is cheapest if it has all the times of a few sites.
            entries = task.weights.tocoo()
            sites[task.totals[entries.col]] = task.cells.site_index[entries.row]
        order = np.argsort(sites, kind="stable")
        ranks = np.argsort(order)
        with progress("Predicting", groups.count) as advance:
            for first in range(0, groups.count, _MOST_AT_ONCE):
                block, tasks = order[first : first + _MOST_AT_ONCE], []
                for task in request.tasks:
                    places = ranks[task.totals] - first
                    if len(own := np.flatnonzero((places >= 0) & (places < len(block)))):
                        tasks.append(task.take(own)._replace(totals=places[own]))
                some = Groups({"row": pd.Index(block)}, groups.weights[:, block])
                by_total = request.observed[block], tasks, request.unknown[block]
                with unheard():
                    surveyed = request.surveyed and request.surveyed.take(block)
                    each = Request(some, *by_total, False, request.is_positive[block], surveyed)
                    parts.append(self._at_once(each, level, interval, wholes))
                advance(len(block))
        joined = {name: np.concatenate([part[name] for part in parts])[ranks] for name in parts[0]}
        return xr.Dataset({n: groups.label(v) for n, v in joined.items()}, attrs=parts[0].attrs)
