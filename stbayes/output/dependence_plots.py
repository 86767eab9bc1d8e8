"""Semivariograms and covariances against distance."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stbayes.errors import InputError
from stbayes.output.contents import some
from stbayes.output.style import COLOURS, DASHES, MARKERS, Panels, axes_for, literal
from stbayes.tables.arithmetic import quiet_arithmetic


@quiet_arithmetic
def plot_variogram(variogram: xr.Dataset, ax: Panels | None = None) -> Panels:
    """Points sized by their pairs for up to five lags, under any fitted curves.

    It returns the Matplotlib axes: with strata, an array of one for each.
    """
    if not isinstance(variogram, xr.Dataset) or "semivariance" not in variogram:
        raise InputError("plot_variogram takes the result of variogram().")
    names = variogram.attrs
    strata = [name for name in variogram.dims if name not in ("lag", "distance")]
    labels = itertools.product(*([(n, v) for v in variogram[n].values] for n in strata))
    parts = {", ".join(f"{n} {v}" for n, v in each): variogram.sel(dict(each)) for each in labels}
    axes = _panels(ax, len(parts))
    for panel, (title, part) in zip(axes, parts.items(), strict=True):
        part = part if "lag" in part.dims else part.expand_dims(lag=[0])
        filled = np.flatnonzero(part["pairs"].sum("distance"))
        for style, index in enumerate(filled[some(len(filled))]):
            line = part.isel(lag=index).dropna("distance", subset=["semivariance"])
            sizes = 8 + 60 * np.sqrt(line["pairs"] / part["pairs"].max())
            dots = {"marker": MARKERS[style], "alpha": 0.8, "linewidths": 0, "clip_on": False}
            label, x, y = f"{part['lag'].values[index]:.4g}", "mean_distance", "semivariance"
            panel.scatter(line[x], line[y], sizes, COLOURS[style], label=label, **dots)
            if "fitted" in line:
                apart = line.isel(distance=line[x].values > 0)
                panel.plot(apart[x], apart["fitted"], c=COLOURS[style], ls=DASHES[style])
                # At one site the nuggets cancel, so the curve breaks off before zero.
                alone = line.isel(distance=line[x].values == 0)
                panel.plot(alone[x], alone["fitted"], "_", c=COLOURS[style], ms=14)
        panel.set_ylim(bottom=0)
        panel.set(ylabel=f"semivariance of {literal(names['response'])} residuals")
        _finish(panel, title, names, "lag, up to")
    return axes if len(axes) > 1 else axes[0]


def plot_covariance(covariances: Sequence[xr.DataArray], ax: Panels | None) -> Panels:
    """A panel for each, with a curve against `distance` for each `lag`."""
    axes = _panels(ax, len(covariances))
    for panel, curves in zip(axes, covariances, strict=True):
        for index, curve in enumerate(curves):
            style, label = index % len(COLOURS), f"{curve['lag'].item():.4g}"
            line = {"c": COLOURS[style], "ls": DASHES[style], "label": label}
            panel.plot(curve["distance"][1:], curve[1:], **line)
            panel.plot(0, curve[0], MARKERS[style], c=COLOURS[style])
        panel.axhline(0, color="0.6", linewidth=0.6)
        panel.set(ylabel=f"covariance of {literal(curves.attrs['modelled'])}")
        _finish(panel, curves.attrs["title"], curves.attrs, "lag")
        if curves.attrs["anisotropy"]:
            panel.set_xlabel(f"{panel.get_xlabel()}, along the long axis")
    return axes if len(axes) > 1 else axes[0]


def _panels(ax: Panels | None, count: int) -> np.ndarray:
    return axes_for(ax, count, (7.5, 4.4) if count == 1 else (10, 4 * -(-count // 2)))


def _finish(ax: Axes, title: str, names: Mapping[str, object], legend: str) -> None:
    unit = names.get("unit") or f"{names['x']} and {names['y']}"
    ax.set(xlabel=literal(f"distance in {unit}"), title=literal(title))
    ax.grid(alpha=0.3)
    if names["time"]:
        title = literal(f"{names['time']} {legend}")
        ax.legend(title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
