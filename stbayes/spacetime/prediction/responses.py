"""From draws of the Gaussian surface to draws of the response."""

import functools
import math

import numpy as np
import pandas as pd

from stbayes.families.poisson_link import FIRST
from stbayes.spacetime.prediction import forecasts, loose_rows
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.spacetime.setup.variance import scale_at
from stbayes.totals.tails import TEMPERED_ABOVE, damping, tempered

_STEP = 1e-3


def densest(stratum: Stratum) -> float:
    """The highest density that was seen, and at least that of one animal in a stratum of zeros."""
    areas = stratum.areas * np.exp(stratum.offset)
    return float((stratum.counts / areas).max()) or 1 / areas.mean()


def ceiling_of(stratum: Stratum) -> float | None:
    """The surface above which a latent family's exp() is tempered."""
    if not stratum.family.is_latent or stratum.family.link_name != "log":
        return None
    return math.log(TEMPERED_ABOVE * densest(stratum))


def bias_at(thetas: ParameterDraws, design: np.ndarray) -> np.ndarray:
    return np.minimum(np.sum(design @ thetas.bias * design, axis=1), 1)


def row_means(drawn: np.ndarray) -> np.ndarray:
    """BLAS is three times as quick as `mean`."""
    return drawn @ np.ones(drawn.shape[1], drawn.dtype) / drawn.shape[1]


class Responder:
    """For one stratum's task. Arrays here are (rows, draws), in float32 or float64."""

    def __init__(self, thetas: ParameterDraws, task: Task, coefficients: np.ndarray) -> None:
        self._stratum, self._task, self._coefficients = thetas.stratum, task, coefficients
        self._family, self._params = thetas.stratum.family, thetas.own_params
        self._thetas = thetas
        self._ceiling, self._shifts = ceiling_of(self._stratum), thetas.shifts
        self._bias = bias_at(thetas, task.design)
        rough = self._stratum.structure.covariance(thetas.params).rough.typical
        self._halves, self._trend = None, np.zeros(len(task.design))
        if self._family.link_name == "log" and not thetas.has_plain_means:
            self._halves = forecasts.half_variances(thetas, task.cells)
            self._trend = forecasts.of_trend(self._stratum, task, coefficients)
        self._rough = rough if task.is_expected and np.any(rough) else None

    def held(self, drawn: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Draws of Xβ plus the errors, less any excess of `loose_rows`, in place."""
        if self._stratum.mean.penalised and (is_loose := self._is_loose[rows]).any():
            design, some = self._task.design[rows[is_loose]], drawn[is_loose]
            drawn[is_loose] -= loose_rows.excess(self._stratum, design, self._coefficients, some)
        return drawn

    def damping(self, drawn: np.ndarray) -> np.ndarray:
        if self._family.link_name != "log" or not self._thetas.is_first_order:
            return np.zeros(len(drawn))
        # A small variance loses digits this way, but the damping goes with its square.
        variances = np.vecdot(drawn, drawn) / drawn.shape[1] - row_means(drawn) ** 2
        return damping(np.maximum(variances, 0))

    def tangent(self, centres: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean at one value of its surface, and the slope of that mean's log."""
        at = centres + self._task.offset[rows] + _STEP * np.array([[-0.5], [0.5]])
        below, above = np.maximum(self._family.mean(at, self._task.areas[rows]), 1e-300)
        return (below + above) / 2, np.log(above / below) / _STEP

    def surface(
        self, drawn: np.ndarray, rows: np.ndarray, less: np.ndarray | float = 0
    ) -> np.ndarray:
        """Xβ plus the errors, with the offset added and the upper tail held in, in place."""
        if self._halves is not None:
            halves, slopes = self._halves(rows), self._stratum.structure.log_sd
            if slopes:
                halves *= scale_at(self._task.variance_design[rows], slopes, self._params) ** 2
            drawn -= halves.astype(drawn.dtype)
        if self._ceiling is not None and self._bias[rows].any():
            drawn -= self._bias[rows, None].astype(drawn.dtype)
        if self._ceiling is not None and len(
            high := np.flatnonzero(drawn.max(axis=1) > self._ceiling)
        ):
            some, draws = np.nonzero(drawn[high] > self._ceiling)
            means = np.sum(self._task.design[rows[high[some]]] * self._coefficients[draws], axis=1)
            if self._stratum.mean.penalised:
                means[self._is_loose[rows[high[some]]]] = -np.inf
            # What the covariates extrapolate to is left alone, and is warned of.
            ceiling = self._ceiling + np.maximum(means - self._highest[draws], 0)
            drawn[high[some], draws] = tempered(drawn[high[some], draws], ceiling)
        if (shifts := self._task.offset[rows] - self._trend[rows] - less).any():
            drawn += shifts[:, None].astype(drawn.dtype)
        if self._shifts is not None:
            drawn += self._shifts.astype(drawn.dtype)
        return drawn

    def mean(self, surface: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Given the surface. An expected value's lacks the nugget, which is averaged over."""
        areas = self._task.areas[rows, None].astype(surface.dtype)
        if self._rough is None:
            return self._family.expected(surface, areas)
        slopes, variance = self._stratum.structure.log_sd, self._rough
        if slopes:
            variance = (
                variance * scale_at(self._task.variance_design[rows], slopes, self._params) ** 2
            )
        return self._family.expected(surface, areas, np.asarray(variance, surface.dtype))

    def variance(self, mean: np.ndarray, rows: np.ndarray, first: np.ndarray | None) -> np.ndarray:
        params = {name: draws.astype(mean.dtype) for name, draws in self._with(first, rows).items()}
        return self._family.scatter(mean, self._task.areas[rows, None].astype(mean.dtype), params)

    def draw(
        self,
        surface: np.ndarray,
        rows: np.ndarray,
        places: np.ndarray | None,
        first: np.ndarray | None,
    ) -> np.ndarray:
        """The responses. With `places`, each cell has a generator of its own."""
        surface, areas, thetas = (
            surface.astype(float),
            self._task.areas[rows, None],
            self._thetas,
        )
        if places is None:
            rng = np.random.default_rng(thetas.seed("scatter", np.append(self._points[rows], rows)))
            return self._family.respond(rng, surface, areas, self._with(first, rows))
        for row, place in enumerate(places[rows]):
            rng, one = np.random.default_rng([*thetas.entropy, int(place)]), slice(row, row + 1)
            params = self._with(first if first is None else first[one], rows[one])
            surface[one] = self._family.respond(rng, surface[one], areas[one], params)
        return surface

    def _with(self, first: np.ndarray | None, rows: np.ndarray) -> dict[str, np.ndarray]:
        if first is None:
            return self._params
        return {**self._params, FIRST: first + self._task.offset[rows, None]}

    @functools.cached_property
    def _is_loose(self) -> np.ndarray:
        return self._are_loose(self._task.design)

    def _are_loose(self, design: np.ndarray) -> np.ndarray:
        deviations = self._coefficients - self._coefficients.mean(axis=0)
        root = np.transpose(np.linalg.qr(deviations / len(deviations) ** 0.5, "r"))
        return loose_rows.are_loose(self._stratum, design, root)

    @functools.cached_property
    def _points(self) -> np.ndarray:
        return self._task.cells.points

    @functools.cached_property
    def _highest(self) -> np.ndarray:
        """For each draw, the highest mean that the covariates give a surveyed row."""
        design = pd.DataFrame(self._stratum.matrix).drop_duplicates().to_numpy()
        if not (is_loose := self._are_loose(design)).all():
            design = design[~is_loose]
        blocks = np.array_split(design, 1 + len(design) // 500)
        return np.max([(block @ self._coefficients.T).max(axis=0) for block in blocks], axis=0)
