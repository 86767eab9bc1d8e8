"""Point patterns, counted in plots."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from stbayes.errors import InputError
from stbayes.geometry.quadrature import grid_over, nodes_of
from stbayes.intensity.fit import IntensityFit
from stbayes.intensity.model import IntensityModel
from stbayes.intensity.prediction.places import Anchors, Places
from stbayes.runtime import Seed, generator, own_settings
from stbayes.totals.groups import Groups

_MOST_POINTS = 2 * 10**7


@own_settings
def simulate_points(
    source: IntensityModel | IntensityFit,
    intensity: Callable[[np.ndarray, np.ndarray], ArrayLike] | None = None,
    *,
    overdispersion: float = 1.0,
    seed: Seed = 0,
) -> xr.Dataset:
    """Animals scattered over the region, and what the model's plots would count of them.

    Args:
        source: An `IntensityModel`, for its plots and region, or its fit.
        intensity: A function of x and y, in the coordinates of `model.plots`. The default is the
            fitted surface.
        overdispersion: The variance of a count over its mean. Above 1, animals go in herds.
        seed: A whole number or a NumPy generator.

    Returns:
        The `count` over `row`, the true `total`, and `x`, `y` and `size` over `herd`.
    """
    if not isinstance(source, IntensityFit if intensity is None else IntensityFit | IntensityModel):
        raise InputError("simulate_points takes an intensity fit, or a model and an intensity.")
    if not 1 <= overdispersion < np.inf:
        raise InputError(f"overdispersion must be 1 or more, not {overdispersion!r}.")
    survey, rng = source.spec.survey, generator(seed)
    if survey.flights.size > 1:
        raise InputError("simulate_points takes one flight. Build a model of that one's plots.")
    # Herds of geometric size with the mean m have the overdispersion 2m − 1.
    herd = (overdispersion + 1) / 2
    # Plots that lie outside the region hold animals too.
    ground = shapely.union_all([survey.region, *survey.shapes[survey.inside < 1]])

    def surface(points: np.ndarray) -> np.ndarray:
        if intensity is not None:
            return np.broadcast_to(np.asarray(intensity(*points.T), dtype=float), len(points))
        assert isinstance(source, IntensityFit)
        spec, optimum = source.spec, source.optimum
        design = spec.design_of(points, 0, is_checked=False)
        places = Places(spec, optimum.declaration, Anchors(spec), points, 0, design)
        return places.intensity(optimum.values, optimum.effects)

    # Lewis and Shedler's thinning, from a ceiling that is raised if any point tops it.
    low, high = np.reshape(ground.bounds, (2, 2))
    heights, ceiling = surface(nodes_of(grid_over(ground, 10_000), ground).points), 0.0
    points = np.zeros((0, 2))
    while not heights.max(initial=0) <= ceiling:
        ceiling = 1.2 * heights.max()
        expected = ceiling * np.prod(high - low) / herd
        if not (heights.min() >= 0 and expected < _MOST_POINTS):
            raise InputError("The intensity is negative, not a number, or too high to simulate.")
        points = rng.uniform(low, high, (rng.poisson(expected), 2))
        points = points[shapely.contains_xy(ground, *points.T)]
        heights = surface(points) if len(points) else np.zeros(0)
    points = points[rng.uniform(0, ceiling, len(points)) < heights[: len(points)]]
    sizes = rng.geometric(1 / herd, len(points))

    is_inside = shapely.contains_xy(survey.region, *points.T)
    counts = Groups.each_row(survey.table).label(count_in(survey.shapes, points, sizes))
    herds = {"x": points[:, 0], "y": points[:, 1], "size": sizes}
    inside = {name: ("herd", values[is_inside]) for name, values in herds.items()}
    return xr.Dataset({"count": counts, "total": sizes[is_inside].sum(), **inside})


def count_in(shapes: np.ndarray, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    plot, point = shapely.STRtree(shapely.points(points)).query(shapes, "contains")
    return np.bincount(plot, sizes[point], len(shapes)).astype(int)


@dataclass(frozen=True)
class Rephotograph:
    """A scenario: the fit's plots over a new pattern with its surface and overdispersion."""

    fit: IntensityFit

    def __call__(self, rng: np.random.Generator) -> tuple[pd.DataFrame, float]:
        fit, fitted = self.fit, self.fit.optimum.fitted
        spread = fit.spec.family.variance(fitted, fit.optimum.values).sum() / fitted.sum()
        factors = fit.overdispersion()
        spread = max(float(spread * factors.get("model", factors["trimmed"]).item()), 1)
        drawn = simulate_points(fit, overdispersion=spread, seed=rng)
        counts = fit.spec.formula.columns_for(drawn["count"].values)
        return fit.model.arguments["plots"].assign(**counts), drawn["total"].item()
