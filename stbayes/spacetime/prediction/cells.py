"""Draws of the unsurveyed cells and of their sums, by the route that suits the frame."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from stbayes.progress import progress
from stbayes.runtime import Array, Params, bucket, float64, pad, serial_blas
from stbayes.solvers.likelihood import Working
from stbayes.spacetime.declaration import Declaration
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.parts import field
from stbayes.spacetime.prediction.kriging import Kriging
from stbayes.spacetime.prediction.mesh.draws import MeshDraws
from stbayes.spacetime.prediction.mesh.totals import MeshTotals
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.prediction.responses import Responder, Sums
from stbayes.spacetime.prediction.tiled.anchors import Anchors
from stbayes.spacetime.prediction.tiled.totals import TiledTotals
from stbayes.spacetime.sampling.ensemble import Ensemble
from stbayes.spacetime.sampling.limits import MOST_VALUES, can_draw, check_can_draw, is_tiled
from stbayes.spacetime.setup.labels import Label
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.variance import scale_at
from stbayes.survey.cells import Cells


class _Surfaces(NamedTuple):
    values: np.ndarray  # draws (n_u, draws) of the Gaussian surface
    places: np.ndarray  # each cell's among those that were drawn
    coefficients: np.ndarray  # (draws, p)


class CellDraws:
    """The cells of the model's own frame are drawn once, so that totals' draws belong together."""

    def __init__(self, spec: Specification, ensembles: dict[Label, Ensemble]) -> None:
        self._spec, self._ensembles = spec, ensembles
        self._fields: dict[Label, tuple[Cells, np.ndarray, np.ndarray]] = {}
        self._meshes: dict[Label, MeshDraws] = {}
        self._anchors: dict[Label, tuple[Cells, bool, Anchors]] = {}

    def coefficients(self, label: Label) -> np.ndarray:
        """Draws (draws, p) of β."""
        ensemble, own = self._ensembles[label], self._spec.unsurveyed_cells(label)
        if ensemble.stratum.mesh:
            return self._on_mesh(label).coefficients
        if is_tiled(ensemble.stratum, own, ensemble.size):
            return self._anchors_for(label, own, False).coefficients
        return self._own_field(label)[1]

    def is_large(self, task: Task) -> bool:
        """Whether its cells' draws are never all held at once."""
        ensemble = self._ensembles[task.stratum]
        return bool(self._spec.mesh) or is_tiled(ensemble.stratum, task.cells, ensemble.size)

    def sums(self, parts: list[Task], joint: bool, wholes: Mapping[Label, Task]) -> Sums:
        """Over the product of a family's parts. Each task may be a block of one of the `wholes`."""
        task, ensemble = parts[0], self._ensembles[parts[0].stratum]
        if ensemble.stratum.mesh:
            totals = MeshTotals([self._on_mesh(each.stratum) for each in parts], parts, joint)
            with progress("Drawing the cells") as advance:
                return totals(advance)
        if (tiled := self._tiled(parts, wholes)) is not None:
            return tiled
        if self._spec.family.is_linear and not _can_draw(ensemble, task.cells):
            asked = [task.cells.points.ravel(), task.weights.data, task.weights.indices]
            return Sums(_draw_totals(ensemble, task, joint, np.hstack(asked)).T, np.zeros(0))
        values = self._responses(task)
        for other in parts[1:]:
            values *= self._responses(other)
        return Sums(task.weights.T @ values, values.mean(axis=1))

    def _tiled(self, parts: list[Task], wholes: Mapping[Label, Task]) -> Sums | None:
        task, ensemble = parts[0], self._ensembles[parts[0].stratum]
        own, whole = self._spec.unsurveyed_cells(task.stratum), wholes.get(task.stratum)
        is_needed, places = whole is not None or self.is_large(task), None
        # A few cells of a very large frame are not worth drawing all the others for.
        is_worth = whole is None and (is_needed or ensemble.size * len(own) <= MOST_VALUES)
        if is_worth and is_tiled(ensemble.stratum, own, ensemble.size):
            places = _places(ensemble, own, task)
        if places is None and not is_needed:
            return None
        cells, places = _distinct(ensemble, task) if places is None else (own, places)
        over = cells if whole is None else whole.cells
        anchors = [self._anchors_for(each.stratum, over, task.is_expected) for each in parts]
        return TiledTotals(anchors, parts, cells, places)()

    def _anchors_for(self, label: Label, cells: Cells, smooth: bool) -> Anchors:
        """The last are kept, as the next question is likely to be about the same frame."""
        ensemble, last = self._ensembles[label], self._anchors.pop(label, None)
        is_same = last and (last[0] is cells or np.array_equal(last[0].points, cells.points))
        if not (last and is_same and last[1] == smooth):
            del last
            check_can_draw(ensemble.stratum, cells, ensemble.size)
            last = cells, smooth, Anchors(ensemble, cells, smooth)
        self._anchors[label] = last
        return last[2]

    def _own_field(self, label: Label) -> tuple[Cells, np.ndarray, np.ndarray]:
        """A stratum's unsurveyed cells in the model's frame, with draws of β and their errors."""
        if label not in self._fields:
            ensemble, cells = self._ensembles[label], self._spec.unsurveyed_cells(label)
            if not _can_draw(ensemble, cells):
                cells = cells.take(np.arange(0))
            self._fields[label] = (cells, *_draw_field(ensemble, cells))
        return self._fields[label]

    def _on_mesh(self, label: Label) -> MeshDraws:
        if label not in self._meshes:
            self._meshes[label] = MeshDraws(self._ensembles[label])
        return self._meshes[label]

    def _responses(self, task: Task) -> np.ndarray:
        """Draws (n_u, draws) of each cell, on the scale of the counts."""
        values, places, coefficients = self._surfaces(task)
        responder = Responder(self._ensembles[task.stratum], task, coefficients)
        for rows in np.array_split(np.arange(len(places)), 1 + len(places) // 64):
            values[rows] = responder.values(values[rows], rows, places[rows])
        return values

    def _surfaces(self, task: Task) -> _Surfaces:
        """Without the offset."""
        own, coefficients, errors = self._own_field(task.stratum)
        ensemble = self._ensembles[task.stratum]
        if (position := _places(ensemble, own, task)) is None:
            distinct, position = _distinct(ensemble, task)
            coefficients, errors = _draw_field(ensemble, distinct, task.is_expected)
            places = position + len(own)
        else:
            places = position
        errors = errors.T[position]
        if slopes := ensemble.stratum.structure.log_sd:
            errors *= scale_at(task.variance_design, slopes, ensemble.own_params)
        return _Surfaces(task.design @ coefficients.T + errors, places, coefficients)


def _places(ensemble: Ensemble, own: Cells, task: Task) -> np.ndarray | None:
    """Where the task's cells are among the model's own, if it can share their draws."""
    places = own.locate(task.cells, with_groups=True)
    are_shared = ensemble.stratum.structure.repeats and not pd.Index(places).is_unique
    return None if task.is_expected or (places < 0).any() or are_shared else places


def _distinct(ensemble: Ensemble, task: Task) -> tuple[Cells, np.ndarray]:
    """The cells to draw, and each row's place among them."""
    if ensemble.stratum.structure.repeats:
        return task.cells, np.arange(len(task.cells))
    return task.cells.distinct()


def _can_draw(ensemble: Ensemble, cells: Cells) -> bool:
    return can_draw(ensemble.stratum, cells, ensemble.size)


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
    return ensemble.in_draw_order(draws)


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
