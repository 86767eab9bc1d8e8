"""Draws of the unsurveyed cells from their covariances: all at once, or else in tiles."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import jax
import numpy as np
import pandas as pd

from stbayes.errors import InputError
from stbayes.progress import progress
from stbayes.runtime import Array, Params, bucket, float64, pad, serial_blas
from stbayes.solvers.likelihood import Working
from stbayes.spacetime.marginal import Marginal
from stbayes.spacetime.parts.matheron import conditional_sampler
from stbayes.spacetime.prediction.kriging import KernelKriging
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.prediction.sums import Adder, Piece, Source, Sums
from stbayes.spacetime.prediction.tiled.anchors import Anchors
from stbayes.spacetime.prediction.tiled.field import Errors, TiledField, runs_of
from stbayes.spacetime.sampling.limits import MOST_VALUES, can_draw, check_can_draw, is_tiled
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.variance import scale_at
from stbayes.survey.cells import Cells


class KernelDraws:
    """The cells of the model's own frame are drawn once, for every total that is among them."""

    def __init__(self, thetas: ParameterDraws, unsurveyed: np.ndarray) -> None:
        self._thetas, self._stratum = thetas, stratum = thetas, thetas.stratum
        self._own = stratum.cells.take(np.arange(0))
        # A row that lacks what a term reads is refused only once a total needs it.
        with contextlib.suppress(InputError):
            if len(unsurveyed):
                self._own = stratum.structure.cells_of(stratum.frame, unsurveyed)
        self._anchors: tuple[Cells, bool, Anchors] | None = None

    @property
    def coefficients(self) -> np.ndarray:
        if self._is_tiled(self._own):
            return self._anchors_for(self._own, False).coefficients
        return self._own_field[1]

    def is_large(self, task: Task) -> bool:
        return self._is_tiled(task.cells)

    def sums(
        self, parts: Sequence[Self], tasks: Sequence[Task], joint: bool, whole: Task | None
    ) -> Sums:
        task, size, own = tasks[0], self._thetas.size, self._own
        is_needed, places = whole is not None or self.is_large(task), None
        # A few cells of a very large frame are not worth drawing all the others for.
        if whole is None and (is_needed or size * len(own) <= MOST_VALUES) and self._is_tiled(own):
            places = self._places(own, task)
        if places is not None or is_needed:
            cells, places = self._distinct(task) if places is None else (own, places)
            over, fields = cells if whole is None else whole.cells, list[TiledField]()
            for part in parts:
                anchors = part._anchors_for(over, task.is_expected)  # noqa: SLF001
                fields.append(TiledField(anchors, cells, fields[0] if fields else None))
            sources = [
                _source(each.thetas, task, each.coefficients, each.batches(), places, len(cells))
                for each, task in zip(fields, tasks, strict=True)
            ]
            return Adder(sources, joint, places, size * len(cells) > MOST_VALUES)()
        if self._stratum.family.is_linear and not can_draw(self._stratum, task.cells, size):
            return Sums(_kriged_draws(self._thetas, task, joint).T, np.zeros(0))
        found = [part.at_once(task) for part, task in zip(parts, tasks, strict=True)]
        return Adder([source for source, _ in found], joint, found[0][1], False)()

    def at_once(self, task: Task) -> tuple[Source, np.ndarray]:
        """With each row's place among all the cells that have been drawn."""
        (own, coefficients, errors), first = self._own_field, 0
        if (places := self._places(own, task)) is None:
            (distinct, places), first = self._distinct(task), len(own)
            coefficients, errors = _draw_field(self._thetas, distinct, task.is_expected)

        def piece(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # Those of a second predictor follow the first's draws.
            return cells, np.hstack([each.T[cells] for each in sides])

        sides = np.hsplit(errors, self._stratum.family.predictors)
        wanted = np.unique(places)
        pieces = [
            functools.partial(piece, c) for c in np.array_split(wanted, 1 + len(wanted) // 64)
        ]
        batches: Iterator[list[Errors]] = (
            list(pieces[i : i + 8]) for i in range(0, len(pieces), 8)
        )
        source = _source(
            self._thetas,
            task,
            coefficients,
            batches,
            places,
            errors.shape[1] // self._stratum.family.predictors,
        )
        return source, places + first

    @functools.cached_property
    def _own_field(self) -> tuple[Cells, np.ndarray, np.ndarray]:
        """The model's own unsurveyed cells, with draws of β and of their errors."""
        cells = self._own
        if not can_draw(self._stratum, cells, self._thetas.size):
            cells = cells.take(np.arange(0))
        return cells, *_draw_field(self._thetas, cells)

    def _anchors_for(self, cells: Cells, is_expected: bool) -> Anchors:
        """The last are kept, as the next question is likely to be about the same frame."""
        last, self._anchors = self._anchors, None
        if not (last and last[1] == is_expected and _are_same(last[0], cells)):
            del last
            check_can_draw(self._stratum, cells, self._thetas.size)
            last = cells, is_expected, Anchors(self._thetas, cells, is_expected)
        self._anchors = last
        return last[2]

    def _is_tiled(self, cells: Cells) -> bool:
        return is_tiled(self._stratum, cells, self._thetas.size)

    def _places(self, own: Cells, task: Task) -> np.ndarray | None:
        """Where the task's cells are among the model's own, if it can share their draws."""
        places = own.locate(task.cells, with_labels=True)
        are_shared = self._stratum.like.kronecker.has_repeats and not pd.Index(places).is_unique
        return None if task.is_expected or (places < 0).any() or are_shared else places

    def _distinct(self, task: Task) -> tuple[Cells, np.ndarray]:
        """The cells to draw, and each row's place among them."""
        if self._stratum.like.kronecker.has_repeats:
            return task.cells, np.arange(len(task.cells))
        return task.cells.distinct()


def _are_same(a: Cells, b: Cells) -> bool:
    return a is b or all(map(np.array_equal, [a.points, *a.labels], [b.points, *b.labels]))


def _source(
    thetas: ParameterDraws,
    task: Task,
    coefficients: np.ndarray,
    batches: Iterator[list[Errors]],
    places: np.ndarray,
    count: int,
) -> Source:
    """From the errors of `count` cells to the surface at the task's rows, which are at `places`."""
    by_place = np.argsort(places, kind="stable")
    starts = np.searchsorted(places[by_place], np.arange(count + 1))

    def piece(draw: Errors) -> Piece:
        cells, errors = draw()
        rows, counts = runs_of(by_place, starts, cells)
        errors = errors if (counts == 1).all() else np.repeat(errors, counts, axis=0)
        if slopes := thetas.stratum.structure.log_sd:
            errors *= scale_at(task.variance_design[rows], slopes, thetas.own_params)
        surface = np.dot(task.design[rows], coefficients.T)  # `@` is slow with one column.
        if thetas.stratum.family.predictors == 1:
            return Piece(rows, np.add(surface, errors, out=surface))
        first, second = np.hsplit(errors, 2)
        own = thetas.stratum.by_predictor(task.design[rows])[: len(rows)] @ coefficients.T
        return Piece(rows, surface + first + second, first=own + first)

    def pieces(batch: list[Errors]) -> list[Callable[[], Piece]]:
        return [functools.partial(piece, each) for each in batch]

    return Source(thetas, task, coefficients, map(pieces, batches))


@float64
def _draw_field(
    thetas: ParameterDraws, cells: Cells, is_expected: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Joint draws of β (draws, p) and of y − Xβ at unsurveyed cells (draws, n_u)."""
    seen, joined = len(thetas.stratum.rows), thetas.stratum.cells.join(cells)
    padded = joined.padded(*map(bucket, (len(joined), *joined.shape)))
    rows = pad(np.arange(seen), len(thetas.declaration.observed), len(padded))
    seed, mean = thetas.seed("field", cells.points), thetas.mean
    task = functools.partial(_field, is_expected=is_expected)
    gamma, errors = thetas.over_draws("Drawing the unsurveyed cells", task, seed, padded, rows)
    sampled = {name: np.resize(thetas.draws.nodes[name], thetas.size) for name in mean.columns}
    sides = np.hsplit(errors, thetas.stratum.family.predictors)
    return mean.coefficients(gamma, sampled), np.hstack([e[:, seen : len(joined)] for e in sides])


@float64
def _kriged_draws(thetas: ParameterDraws, task: Task, joint: bool) -> np.ndarray:
    """Draws (draws, k) from each node's kriging distribution, for frames too large to draw."""
    count, repeats = thetas.draws.count, math.ceil(thetas.size / thetas.draws.count)
    request = np.hstack([task.cells.points.ravel(), task.weights.data, task.weights.indices])
    rng, draws = np.random.default_rng(thetas.seed("totals", request)), []
    kriging = KernelKriging(thetas.stratum, task, joint)
    with progress("Kriging", count) as advance, serial_blas(not thetas.stratum.cost.threaded):
        for node in range(count):
            mean, spread = kriging(thetas.conditional(node), advance)
            spread, axes = np.linalg.eigh(spread) if joint else (spread, None)
            noise = rng.normal(size=(repeats, len(mean))) * np.sqrt(np.maximum(spread, 0))
            draws.append(mean + (noise if axes is None else noise @ axes.T))
    return thetas.in_draw_order(draws)


@functools.partial(jax.jit, static_argnames="is_expected")
def _field(
    declared: Marginal,
    values: Params,
    working: Working,
    keys: Array,
    cells: Cells,
    rows: Array,
    is_expected: bool,
) -> list[Array]:
    problem = declared.problem(values, working)
    sampler = conditional_sampler(declared.solver, problem, cells, rows, is_expected)
    # Equal batches, each with about a million cells, so that one compiled step serves them all.
    batches = math.ceil(len(keys) * math.prod(cells.shape) / 10**6)
    order = np.resize(np.arange(len(keys)), (batches, math.ceil(len(keys) / batches)))
    drawn = jax.lax.map(jax.vmap(sampler), keys[order])
    return [each.reshape(order.size, each.shape[-1])[: len(keys)] for each in drawn]
