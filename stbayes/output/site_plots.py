"""Maps of sites, and the residual plots of a space-time fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection, EllipseCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from scipy.spatial import KDTree
from scipy.special import ndtri

from stbayes.geometry.spread import Spread
from stbayes.output.style import COLOUR_MAP, COLOURS, Panels, axes_for, literal

_MANY_CELLS = 300
# Where the highest value is this many times the median, colours go by the log.
_SKEWED = 15


def plot_maps(maps: Sequence[xr.DataArray], given: Panels | None) -> np.ndarray:
    """A panel for each, all on one scale of colour."""
    width, height = np.max([_span(each) for each in maps], axis=0)
    rows, columns = -(-len(maps) // 2), min(len(maps), 2)
    size = 1.2 + 4 * columns, rows * (1.1 + 3.4 * np.clip(height / width, 0.3, 1.2))
    axes = axes_for(given, len(maps), size)
    scale = _scale(np.concatenate([each.values for each in maps]))
    marks = [_draw(values, ax, scale, 0.6) for values, ax in zip(maps, axes, strict=True)]
    axes[0].figure.colorbar(marks[0], ax=list(axes), shrink=0.8 / rows**0.5, label=_label(maps[0]))
    return axes


def plot_map(values: xr.DataArray, given: Panels | None) -> Axes:
    """Values with the coordinates `x`, `y` and `surveyed`, and attrs `response`, `axes`, `when`."""
    width, height = _span(values)
    ax: Axes = axes_for(given, size=(7.5, 1.2 + 5.6 * np.clip(height / width, 0.3, 1.2)))[0]
    marks = _draw(values, ax, _scale(values.values))
    ax.figure.colorbar(marks, ax=ax, shrink=0.8, label=_label(values))
    return ax


def _span(values: xr.DataArray) -> np.ndarray:
    points = np.column_stack([values["x"], values["y"]])
    return np.ptp(points, axis=0) + 2 * Spread.of(points).spacing


def _scale(values: np.ndarray) -> Normalize:
    if not len(values := values[np.isfinite(values)]):
        return Normalize()
    low, high = values.min(), values.max()
    if low > 0 and high > _SKEWED * np.median(values):
        return LogNorm(max(low, high / 1000), high)
    return Normalize(low, high)


def _label(values: xr.DataArray) -> str:
    what = "" if values.name == "estimate" else f"{values.name} of "
    return what + literal(values.attrs["response"])


def _draw(values: xr.DataArray, ax: Axes, scale: Normalize, zoom: float = 1) -> Collection:
    x, y, surveyed = (values[name].values for name in ("x", "y", "surveyed"))
    spread = Spread.of(points := np.column_stack([x, y]))
    size = max(spread.spacing, spread.extent / 150)
    marks: Collection = EllipseCollection(size, size, 0, units="xy", offsets=points)
    marks.set(offset_transform=ax.transData)
    if len(points) >= _MANY_CELLS and spread.spacing < 1.01 * np.quantile(_gaps(points), 0.2):
        # A grid's cells fill the map, where small discs would shimmer.
        corners = spread.spacing / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        marks = PolyCollection(points[:, None] + corners, edgecolors="face", linewidths=0.3)  # type: ignore[arg-type]
    marks.set(array=values.values, cmap=COLOUR_MAP, norm=scale)
    ax.add_collection(marks)
    area = np.clip((130 * zoom * size / _span(values).max()) ** 2, 4, 30)
    ax.scatter(x[surveyed], y[surveyed], area, "white", edgecolors="black", linewidths=0.5)
    ax.update_datalim([points.min(axis=0) - size / 2, points.max(axis=0) + size / 2])
    ax.autoscale_view()
    across, up = map(literal, values.attrs["axes"])
    ax.set(aspect="equal", xlabel=across, ylabel=up)
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=4)
    title = "white dots were surveyed" if surveyed.any() else "not surveyed"
    ax.set_title(literal(f"{values.attrs['when']}\n{title}".strip()), fontsize="medium")
    return marks


def _gaps(points: np.ndarray) -> np.ndarray:
    """To each point's nearest neighbour, along an axis. On a grid, nearly all are the same."""
    return KDTree(points).query(points, k=2, p=np.inf)[0][:, 1]


def plot_residuals(
    found: xr.DataArray, checked: xr.Dataset, along: pd.Series, given: Panels | None
) -> Panels:
    """Residuals of some `kind`, the result of cross-validation, and each row's time or place."""
    axes, response = axes_for(given, 4, (9, 7)), literal(checked.attrs["response"])
    residuals, label = found.values, f"{found.attrs['kind']} residual"
    dots = {"s": 10, "c": COLOURS[0], "alpha": 0.6, "linewidths": 0}
    predicted = f"{response} predicted from the other rows"

    ordered = np.sort(residuals[~np.isnan(residuals)])
    axes[0].scatter(ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, **dots)
    axes[0].set(xlabel="normal quantile", ylabel=label)
    axes[1].scatter(checked["estimate"], checked["observed"], **dots)
    axes[1].set(xlabel=predicted, ylabel=response)
    axes[2].scatter(checked["estimate"], residuals, **dots)
    axes[2].set(xlabel=predicted, ylabel=label)

    axes[3].scatter(along, residuals, **dots)
    axes[3].set(xlabel=literal(along.name), ylabel=label)
    if along.dtype.kind in "iuf" and (along % 1 == 0).all():
        axes[3].locator_params(axis="x", integer=True, nbins=6)
    axes[3].tick_params(axis="x", labelrotation=30 if along.dtype.kind == "M" else 0)
    for index, ax in enumerate(axes):
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.axline((0, 0), slope=int(index < 2), color="black", linewidth=0.8, linestyle="--")
        ax.set(**limits)
    return axes
