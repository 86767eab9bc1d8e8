"""Totals from draws of the unsurveyed cells: for posteriors, and for fits with a log link."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from stbayes.errors import unheard, warn
from stbayes.inference.sampling import Sampler
from stbayes.progress import progress
from stbayes.runtime import Array, Params, bucket, float64, pad, serial_blas
from stbayes.solvers.likelihood import Working
from stbayes.spacetime.declaration import Declaration
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.parts import field
from stbayes.spacetime.prediction import influence, pull
from stbayes.spacetime.prediction.kriging import Kriging
from stbayes.spacetime.prediction.mesh_draws import MeshDraws
from stbayes.spacetime.prediction.mesh_totals import MeshTotals, Sums
from stbayes.spacetime.prediction.requests import Request, Task
from stbayes.spacetime.prediction.responses import Responder, densest
from stbayes.spacetime.sampling.ensemble import Ensemble
from stbayes.spacetime.sampling.limits import can_draw, check_can_draw
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.variance import scale_at
from stbayes.survey.cells import Cells
from stbayes.totals import intervals
from stbayes.totals.detected import Surveyed
from stbayes.totals.groups import MOST_JOINT, Groups
from stbayes.totals.pulled import WARNS_OF_PULL
from stbayes.totals.results import PULL, from_draws
from stbayes.totals.tails import FAR_ABOVE, far_short, heavy_tails, to_first_order

_MOST_AT_ONCE = 2000


class _Surfaces(NamedTuple):
    values: np.ndarray  # draws (n_u, draws) of the Gaussian surface
    places: np.ndarray  # each cell's among those that were drawn
    coefficients: np.ndarray  # (draws, p)


class Predictive:
    """The cells of the model's own frame are drawn once, so that totals' draws belong together."""

    def __init__(
        self, spec: Specification, sampler: Sampler, ensembles: dict[Label, Ensemble]
    ) -> None:
        self._spec, self._sampler, self._ensembles = spec, sampler, ensembles
        self._fields: dict[Label, tuple[Cells, np.ndarray, np.ndarray]] = {}
        self._meshes: dict[Label, MeshDraws] = {}
        self._central: dict[Label, Conditional] = {}

    def _own_field(self, label: Label) -> tuple[Cells, np.ndarray, np.ndarray]:
        """A stratum's unsurveyed cells in the model's frame, with draws of β and their errors."""
        if label not in self._fields:
            ensemble, cells = self._ensembles[label], self._spec.unsurveyed_cells(label)
            if not _can_draw(ensemble, cells):
                cells = cells.take(np.arange(0))
            self._fields[label] = (cells, *_draw_field(ensemble, cells))
        return self._fields[label]

    def coefficients(self, label: Label) -> np.ndarray:
        """Draws (draws, p) of β."""
        is_on_mesh = self._spec.strata[label].mesh
        return self._on_mesh(label).coefficients if is_on_mesh else self._own_field(label)[1]

    def totals(self, request: Request, level: float, interval: str | None) -> xr.Dataset:
        groups, observed, tasks, _, joint, _, surveyed = request
        if self._spec.mesh and not joint and groups.count > _MOST_AT_ONCE:
            return self._in_blocks(request, level, interval)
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
            (part, means, flat, short), task = self._sums(parts, joint), parts[-1]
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

    def _linear(self, task: Task, joint: bool) -> np.ndarray:
        """Draws (draws, k) of Gaussian totals."""
        ensemble = self._ensembles[task.stratum]
        if _can_draw(ensemble, task.cells):
            values = self._surfaces(task).values + task.offset[:, None]
            return (task.weights.T @ (task.areas[:, None] * values)).T
        request = np.hstack([task.cells.points.ravel(), task.weights.data, task.weights.indices])
        return _draw_totals(ensemble, task, joint, request)

    def _in_blocks(self, request: Request, level: float, interval: str | None) -> xr.Dataset:
        """So many totals that their draws are summarised and dropped, some at a time."""
        groups, parts = request.groups, []
        with progress("Predicting", groups.count) as advance:
            for first in range(0, groups.count, _MOST_AT_ONCE):
                block = slice(first, min(first + _MOST_AT_ONCE, groups.count))
                tasks = []
                for task in request.tasks:
                    if len(
                        own := np.flatnonzero((task.totals >= first) & (task.totals < block.stop))
                    ):
                        tasks.append(task.take(own)._replace(totals=task.totals[own] - first))
                some = Groups({"row": pd.RangeIndex(first, block.stop)}, groups.weights[:, block])
                by_total = request.observed[block], tasks, request.unknown[block]
                with unheard():
                    surveyed = request.surveyed and request.surveyed.take(block)
                    each = Request(some, *by_total, False, request.is_positive[block], surveyed)
                    parts.append(self.totals(each, level, interval))
                advance(_MOST_AT_ONCE)
        joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return xr.Dataset({n: groups.label(v) for n, v in joined.items()}, attrs=parts[0].attrs)

    def _sums(self, parts: list[Task], joint: bool) -> Sums:
        task = parts[0]
        if self._spec.strata[task.stratum].mesh:
            totals = MeshTotals([self._on_mesh(each.stratum) for each in parts], parts, joint)
            with progress("Drawing the cells") as advance:
                return totals(advance)
        if self._spec.family.is_linear:
            return Sums(self._linear(task, joint).T, np.zeros(0))
        values = self._responses(task)
        for other in parts[1:]:
            values *= self._responses(other)
        return Sums(task.weights.T @ values, values.mean(axis=1))

    def _on_mesh(self, label: Label) -> MeshDraws:
        if label not in self._meshes:
            self._meshes[label] = MeshDraws(self._ensembles[label])
        return self._meshes[label]

    def _responses(self, task: Task) -> np.ndarray:
        """Draws (n_u, draws) of each cell, on the scale of the counts."""
        ensemble, size = self._ensembles[task.stratum], len(task.cells)
        family = ensemble.stratum.family
        if not family.is_latent and not _can_draw(ensemble, task.cells) and size <= MOST_JOINT:
            each = task._replace(weights=sparse.eye_array(size), areas=np.ones(size))
            surfaces = _draw_totals(ensemble, each, True, task.cells.points).T
            return Responder(ensemble, task, np.zeros((0, 0))).mean(surfaces, np.arange(size))
        check_can_draw(ensemble.stratum, task.cells, ensemble.size, ensemble.draws.count)
        values, places, coefficients = self._surfaces(task)
        responder = Responder(ensemble, task, coefficients)
        for row, place in zip(np.arange(size)[:, None], places, strict=True):
            surface = responder.surface(values[row], row)
            if task.is_expected:
                values[row] = responder.mean(surface, row)
            else:
                # A generator for each cell gives it the same draws whichever others are asked for.
                rng = np.random.default_rng([*ensemble.entropy, int(place)])
                values[row] = responder.draw(rng, surface, row)
        return values

    def _surfaces(self, task: Task) -> _Surfaces:
        """Without the offset."""
        own, coefficients, errors = self._own_field(task.stratum)
        ensemble, places = self._ensembles[task.stratum], own.locate(task.cells, with_groups=True)
        position, may_repeat = places, ensemble.stratum.structure.repeats
        if (
            task.is_expected
            or (places < 0).any()
            or (may_repeat and not pd.Index(places).is_unique)
        ):
            every = task.cells, np.arange(len(places))
            distinct, position = every if may_repeat else task.cells.distinct()
            coefficients, errors = _draw_field(ensemble, distinct, task.is_expected)
            places = position + len(own)
        errors = errors.T[position]
        if slopes := ensemble.stratum.structure.log_sd:
            errors *= scale_at(task.variance_design, slopes, ensemble.own_params)
        return _Surfaces(task.design @ coefficients.T + errors, places, coefficients)


def _can_draw(ensemble: Ensemble, cells: Cells) -> bool:
    return can_draw(ensemble.stratum, cells, ensemble.size, ensemble.draws.count)


@float64
def _draw_field(
    ensemble: Ensemble, cells: Cells, smooth: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Joint draws of β (draws, p) and of y − Xβ at unsurveyed cells (draws, n_u)."""
    seen, joined = len(ensemble.stratum.rows), ensemble.stratum.cells.join(cells)
    padded = joined.padded(*map(bucket, (len(joined), *joined.shape)))
    rows = pad(np.arange(seen), len(ensemble.declaration.response), len(padded))
    seed, mean = ensemble.seed("field", cells.points), ensemble.mean
    task = functools.partial(_field, smooth=smooth)
    gamma, errors = ensemble.over_draws("Drawing the unsurveyed cells", task, seed, padded, rows)
    sampled = {name: np.resize(ensemble.draws.nodes[name], ensemble.size) for name in mean.columns}
    return mean.coefficients(gamma, sampled), errors[:, seen : len(joined)]


@float64
def _draw_totals(ensemble: Ensemble, task: Task, joint: bool, request: np.ndarray) -> np.ndarray:
    """Draws (draws, k) from each node's kriging distribution, for frames too large to draw."""
    count, repeats = ensemble.draws.count, math.ceil(ensemble.size / ensemble.draws.count)
    rng, draws = np.random.default_rng(ensemble.seed("totals", request)), []
    kriging = Kriging(ensemble.stratum, task, joint)
    with progress("Kriging", count) as advance, serial_blas(not ensemble.stratum.cost.threaded):
        for node in range(count):
            given = Conditional.at(ensemble.on_device, ensemble.mean, ensemble.values_at(node))
            mean, spread = kriging(given, advance)
            spread, axes = np.linalg.eigh(spread) if joint else (spread, None)
            noise = rng.normal(size=(repeats, len(mean))) * np.sqrt(np.maximum(spread, 0))
            draws.append(mean + (noise if axes is None else noise @ axes.T))
    return ensemble.in_draw_order(np.array(draws))


@functools.partial(jax.jit, static_argnames="smooth")
def _field(
    declared: Declaration,
    values: Params,
    working: Working,
    keys: Array,
    cells: Cells,
    rows: Array,
    smooth: bool,
) -> list[Array]:
    problem = declared.problem(values, working)
    sampler = field.conditional_sampler(declared.solver, problem, cells, rows, smooth)
    # Equal batches, each with about a million cells, so that one compiled step serves them all.
    batches = math.ceil(len(keys) * math.prod(cells.shape) / 10**6)
    order = np.resize(np.arange(len(keys)), (batches, math.ceil(len(keys) / batches)))
    drawn = jax.lax.map(jax.vmap(sampler), keys[order])
    return [each.reshape(order.size, each.shape[-1])[: len(keys)] for each in drawn]
