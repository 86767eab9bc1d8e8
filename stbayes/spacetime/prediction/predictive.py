"""Totals from draws of the unsurveyed cells: for posteriors, and for fits with a log link."""

import math
from collections.abc import Collection, Mapping
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import UnsoundTotalError, refuse, unheard, warn
from stbayes.inference.sampling import Sampler
from stbayes.progress import progress
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.prediction import expansion, influence, trials
from stbayes.spacetime.prediction.levels import DrawnLevels
from stbayes.spacetime.prediction.partitions import Partition, partitions
from stbayes.spacetime.prediction.requests import Request, Task
from stbayes.spacetime.prediction.responses import densest
from stbayes.spacetime.prediction.routes import CellDraws, route_of
from stbayes.spacetime.prediction.soundness import reconcile
from stbayes.spacetime.prediction.sparse.draws import SparseDraws
from stbayes.spacetime.prediction.sparse.summaries import NAMES, Summariser
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.labels import Label, apart
from stbayes.spacetime.setup.specification import Specification
from stbayes.totals import intervals
from stbayes.totals.detected import Surveyed
from stbayes.totals.groups import Groups
from stbayes.totals.guard import check_finite, check_within_reach
from stbayes.totals.own_level import reaching_own_level, with_levels
from stbayes.totals.results import OWN_DRAWS, OWN_LEVEL, from_draws
from stbayes.totals.tails import FAR_ABOVE, far_short, heavy_tails, to_first_order

_MOST_AT_ONCE = 2000


class Predictive:
    def __init__(
        self,
        spec: Specification,
        sampler: Sampler,
        thetas_of: dict[Label, ParameterDraws],
        has_plain_means: bool,
    ) -> None:
        self._spec, self._sampler, self._thetas_of = spec, sampler, thetas_of
        self._cells: dict[Label, CellDraws] = {}
        self._central: dict[Label, Conditional] = {}
        self._levels: dict[tuple[Label, bytes], DrawnLevels] = {}
        self._findings: dict[Label, str | None] = {}
        for thetas in thetas_of.values():
            thetas.has_plain_means = has_plain_means

    def coefficients(self, label: Label) -> np.ndarray:
        """Draws (draws, p) of β, and then of any weights beside it."""
        return self._draws(label).coefficients

    def _draws(self, label: Label) -> CellDraws:
        if label not in self._cells:
            thetas, rows = self._thetas_of[label], self._spec.unsurveyed_rows(label)
            self._cells[label] = route_of(thetas.stratum).draws(thetas, rows)
        return self._cells[label]

    def totals(self, request: Request, level: float, interval: str | None) -> xr.Dataset:
        for parts in self._spec.wholes((task.stratum, task.stratum) for task in request.tasks):
            self._check(parts, request.accept)
        wholes = {}
        if not request.joint and request.groups.count > _MOST_AT_ONCE:
            wholes = {t.stratum: t for t in request.tasks if self._draws(t.stratum).is_large(t)}
        if wholes and interval != "normal" and self._is_of_single_cells(request):
            totals = self._one_by_one(request, level)
        else:
            add_up = self._in_blocks if wholes else self._at_once
            totals = add_up(request, level, interval, wholes)
        check_finite(totals, request.groups)
        return totals

    def _check(self, parts: list[Label], accept: Collection[str]) -> None:
        if parts[0] not in self._findings:
            thetas_of = [self._thetas_of[label] for label in parts]
            self._findings[parts[0]] = reconcile(thetas_of, self._spec.family.name)
        if finding := self._findings[parts[0]]:
            message = self._spec.in_stratum(apart(parts[0])[0], finding)
            refuse("family", message, accept, UnsoundTotalError)

    def _at_once(
        self, request: Request, level: float, interval: str | None, wholes: Mapping[Label, Task]
    ) -> xr.Dataset:
        groups, observed, tasks = request.groups, request.observed, request.tasks
        joint, surveyed = request.joint, request.surveyed
        self._sampler.check_memory(groups.count)
        draws = np.zeros((math.prod(self._sampler.shape), groups.count))
        wild, variances = np.zeros(groups.count), np.zeros((len(tasks), groups.count))
        densest_sums = np.zeros(groups.count)
        is_short = np.zeros(groups.count, bool)
        carried = surveyed.nothing_carried() if surveyed else np.zeros(0)
        is_linearised = joint and any(each.is_first_order for each in self._thetas_of.values())
        linearised, shortfall = (
            np.zeros(draws.shape if is_linearised else 0),
            np.zeros(groups.count),
        )
        levels = partitions(self._spec.strata, request)
        # What each kind of own level adds to the draws, and to any linearised ones.
        moves = {name: np.zeros((1 + is_linearised, *draws.shape)) for name in levels}
        for index, parts in enumerate(self._spec.wholes((task.stratum, task) for task in tasks)):
            cells, task = [self._draws(each.stratum) for each in parts], parts[-1]
            part, means, flat, short = cells[0].sums(cells, parts, joint, wholes.get(task.stratum))
            draws[:, task.totals] += part.T
            variances[index, task.totals] = part.var(axis=1)
            if is_linearised:
                linearised[:, task.totals] += (part if flat is None else flat).T
                shortfall[task.totals] += 0 if short is None else short
            if surveyed:
                carried[task.totals] += self._carried(surveyed, task, means)
            for name, found in levels.items():
                own = [part.T, (part if flat is None else flat).T]
                for move, before in zip(moves[name], own, strict=False):
                    after = self._at_own_level(parts, found, means, request, before)
                    move[:, task.totals] += after - before
            stratum = self._spec.strata[task.stratum]
            if stratum.family.link_name == "log":
                if "family" not in request.accept:
                    self._compare_with_expansion(task, means)
                most = densest(stratum) * task.areas * np.exp(task.offset)
                wild[task.totals] += abs(task.weights).T @ (means * (means > FAR_ABOVE * most))
                densest_sums[task.totals] += abs(task.weights).T @ most
                has_tail = not stratum.is_empty and stratum.family.has_short_tail(stratum.counts)
                is_short[task.totals] |= has_tail

        if "row" not in groups.coords:
            check_within_reach(groups, wild, densest_sums, request.accept)
        survey = (linearised if is_linearised else draws).var(axis=0)
        if correction := surveyed.correction(carried, joint) if surveyed else None:
            how = request.is_positive, self._sampler.entropy
            if is_linearised:
                # Only their spread is the totals', and detection multiplies their level too.
                linearised += draws.mean(axis=0) - linearised.mean(axis=0)
                linearised = correction.drawn(linearised, *how)
            draws = correction.drawn(draws, *how)
            if self._spec.family.has_trials:
                draws = np.minimum(draws, trials.room_in(self._spec, request))
        unobserved = groups.label(self._sampler.in_chains(draws), "chain", "draw")
        unobserved = unobserved.assign_coords(self._sampler.coords)
        totals = from_draws(groups.label(observed), unobserved, level, joint)
        doubts = list(far_short(groups, totals, shortfall))
        if is_linearised:
            totals = to_first_order(totals, groups, linearised, shortfall)
        if correction:
            totals = correction.with_sources(totals, groups, survey)
            totals = intervals.above_observed(totals, groups.label(request.is_positive))
        for name, move in moves.items():
            spread = np.cov((linearised if is_linearised else draws) + move[-1], rowvar=False)
            totals = with_levels(totals, groups, name, move[0].mean(axis=0), np.atleast_2d(spread))
            if name == OWN_LEVEL:
                moved = groups.label(self._sampler.in_chains(move[0]), "chain", "draw")
                totals[OWN_DRAWS] = totals["draws"] + moved
        if interval == "normal":
            totals = intervals.as_normal(totals)
        elif self._spec.family.is_linear and interval in (None, "calibrated"):
            totals = self._calibrated(totals, request, variances)
        elif self._spec.family.is_linear and interval == "draws":
            totals = intervals.above_observed(totals, groups.label(request.is_positive))
        elif joint and interval != "draws":
            totals = intervals.with_longer_tail(
                totals, groups.label(is_short & request.is_positive)
            )
        if interval in (None, "calibrated"):
            totals = reaching_own_level(totals, groups.label(request.is_positive))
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

    def _compare_with_expansion(self, task: Task, means: np.ndarray) -> None:
        stratum, family = self._spec.strata[task.stratum], self._spec.family.name
        if finding := expansion.contradiction(stratum, task, means, family):
            message = self._spec.in_stratum(apart(task.stratum)[0], finding)
            refuse("family", message, (), UnsoundTotalError)

    def _calibrated(
        self, totals: xr.Dataset, request: Request, variances: np.ndarray
    ) -> xr.Dataset:
        """The draws allow for the parameters already, but not for skew or for heavy tails."""
        freedoms = np.full((2, len(request.tasks), 1), intervals.NORMAL_FREEDOM)
        for index, task in enumerate(request.tasks):
            stratum, slopes = (
                self._spec.strata[task.stratum],
                self._thetas_of[task.stratum].own_params,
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
        thetas = self._thetas_of[task.stratum]
        if task.hidden.size:
            return influence.carried_by_weights(surveyed, task, means)
        task = task if self._spec.family.is_linear else task._replace(areas=means)
        return influence.carried(surveyed, thetas.stratum, self._centre(task.stratum), task)

    def _at_own_level(
        self,
        parts: list[Task],
        found: Mapping[Label, Partition],
        means: np.ndarray,
        request: Request,
        draws: np.ndarray,
    ) -> np.ndarray:
        for task in (task for task in parts if task.stratum in found):
            rows, cells = found[task.stratum]
            if (key := (task.stratum, rows.tobytes())) not in self._levels:
                self._levels[key] = DrawnLevels(self._thetas_of[task.stratum], rows)
            is_positive = request.is_positive[task.totals]
            draws = self._levels[key].moved(task, cells, means, is_positive, draws)
        return draws

    def _centre(self, label: Label) -> Conditional:
        if label not in self._central:
            self._central[label] = influence.central(self._thetas_of[label])
        return self._central[label]

    def _is_of_single_cells(self, request: Request) -> bool:
        """Whether these are predictions on a mesh that need nothing but their own draws."""
        cells, tasks = np.zeros(request.groups.count), request.tasks
        for task, *_ in self._spec.wholes((task.stratum, task) for task in tasks):
            cells[task.totals] += np.bincount(task.weights.indices, minlength=len(task.totals))
        is_sparse = all(self._spec.strata[task.stratum].solver.is_sparse for task in tasks)
        is_plain = not (self._spec.family.is_linear or request.surveyed)
        is_unchecked = "row" in request.groups.coords and "family" in request.accept
        return is_sparse and is_plain and is_unchecked and cells.max() <= 1

    def _one_by_one(self, request: Request, level: float) -> xr.Dataset:
        groups, observed = request.groups, request.observed
        figures = np.outer([name != "se" for name in NAMES], observed)
        for tasks in self._spec.wholes((task.stratum, task) for task in request.tasks):
            parts = [cast(SparseDraws, self._draws(task.stratum)) for task in tasks]
            figures[:, tasks[0].totals] += Summariser(parts, tasks, level)().draws.T
        found = {**dict(zip(NAMES, figures, strict=True)), "observed": observed}
        return xr.Dataset(
            {n: groups.label(v) for n, v in found.items()}, attrs={"level": float(level)}
        )

    def _in_blocks(
        self, request: Request, level: float, interval: str | None, wholes: Mapping[Label, Task]
    ) -> xr.Dataset:
        """So many totals that their draws are summarised and dropped, some at a time."""
        groups, parts, sites = request.groups, [], np.full(request.groups.count, -1)
        for task in (t for t in request.tasks if not self._spec.strata[t.stratum].solver.is_sparse):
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
