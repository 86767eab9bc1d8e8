"""The map and the residual plots of the intensity model."""

from collections.abc import Mapping
from textwrap import fill
from typing import Any

import numpy as np
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm

from stbayes.geometry.overlay import polygon_parts
from stbayes.output.style import COLOUR_MAP, COLOURS, DASHES, Panels, axes_for, literal
from stbayes.output.units import Unit
from stbayes.survey.plots import PlotSurvey


def plot_map(
    surface: xr.Dataset,
    what: str,
    survey: PlotSurvey,
    knots: Mapping[str, np.ndarray],
    unit: Unit,
    given: Axes | None,
) -> Axes:
    response = literal(surface.attrs["response"])
    shape = np.clip(surface.sizes["y"] / surface.sizes["x"], 0.3, 1.2)
    [ax] = axes_for(given, size=(8, 1.3 + 6 * shape))
    # On a square-root scale, thinly held areas stay visible beside the peaks.
    colours = {"cmap": COLOUR_MAP, "norm": PowerNorm(0.5, 0), "rasterized": True}
    per, factor = unit.for_region(survey.region.area)
    image = ax.pcolormesh(surface["x"], surface["y"], surface[what] / factor, **colours)
    whose = literal(survey.whose.replace(" of", ",", 1))
    what = "" if what == "estimate" else f"{what} of "
    ax.figure.colorbar(
        image, ax=ax, shrink=0.8, label=fill(f"{what}{response} per {per}{whose}", 34)
    )
    ax.add_collection(_outlines(survey.shapes, colors="0.7", linewidths=0.25, label="plot"))
    ax.add_collection(_outlines(np.array([survey.region]), colors="black", linewidths=0.8))
    if (held := survey.counts > 0).any():
        sizes = 2 + 45 * survey.counts[held] / survey.counts.max()
        label = f"{response}, 1 to {survey.counts.max():,.0f}"
        ax.scatter(*survey.centres[held].T, sizes, COLOURS[1], linewidths=0, label=label, zorder=3)
    for scale, places in knots.items():
        marker, size = ("X", 110) if scale == "coarse" else ("^", 40)
        style = {"edgecolors": "black", "linewidths": 0.7, "zorder": 4}
        ax.scatter(*places.T, size, "white", marker=marker, label=f"{scale} knot", **style)
    names = [literal(unit.axis(name)) for name in survey.columns]
    names = ["km east", "km north"] if survey.plane.projection else names
    ax.set(aspect="equal", **dict(zip(("xlabel", "ylabel"), names, strict=True)))
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=4)
    ax.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1), fontsize="small")
    return ax


def plot_residuals(found: xr.Dataset, factors: Mapping[str, float], given: Panels | None) -> Panels:
    """Each plot's `fitted` count, `variance`, `pearson` residual and whether it is `kept`.

    After figure 4 of Ver Hoef and Jansen (2015).
    """
    left, right = axes = axes_for(given, 2, (10, 4.4))
    fitted, variance, pearson = (found[name].values for name in ("fitted", "variance", "pearson"))
    is_kept, response = found["kept"].values, found.attrs["response"]
    points = {"s": 9, "linewidths": 0, "rasterized": True}
    for chosen, colour in ((~is_kept, "0.65"), (is_kept, "0.15")):
        left.scatter(fitted[chosen], pearson[chosen] ** 2, c=colour, **points)
    cut = fitted[is_kept].min()
    spans = {"classic": (fitted.min(), fitted.max()), "trimmed": (cut, fitted.max())}
    for index, (name, span) in enumerate(spans.items()):
        label = f"{name}: {factors[name]:.3g}"
        left.plot(span, [factors[name]] * 2, c=COLOURS[index], ls=DASHES[index], lw=2, label=label)
    left.axhline(1, color="black", linestyle=":", linewidth=1, label="none: 1")
    left.set(xscale="log", yscale="symlog", ylabel="squared Pearson residual")
    left.set_ylim(0, 2 * left.get_ylim()[1])
    left.set_xlabel(f"fitted {literal(response)} (grey: trimmed)")

    right.scatter(variance, variance * pearson**2, c="0.15", **points)
    ends = np.linspace(0, variance.max(), 200)
    label = f"regression: {factors['regression']:.3g}"
    right.plot(ends, factors["regression"] * ends, c=COLOURS[2], ls=DASHES[2], lw=2, label=label)
    right.plot(ends, ends, color="black", linestyle=":", linewidth=1, label="none: 1")
    right.set(xlabel=f"fitted variance of {literal(response)}", ylabel="squared residual")
    for ax in axes:
        ax.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return axes


def _outlines(shapes: np.ndarray, **style: Any) -> LineCollection:
    rings = shapely.get_rings(polygon_parts(shapes))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    return LineCollection(np.split(points, np.flatnonzero(np.diff(ring)) + 1), **style)
