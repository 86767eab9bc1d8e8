"""Semivariograms and covariances against distance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stbayes.errors import InputError
from stbayes.output.style import COLOURS, DASHES, MARKERS, axes_for, literal


def plot_variogram(variogram: xr.Dataset, ax: Any = None) -> Any:
    """Points sized by their pairs for up to five lags, under any fitted curves.

    It returns the Matplotlib axes: with strata, an array of one for each.
    """
    if not isinstance(variogram, xr.Dataset) or "semivariance" not in variogram:
        raise InputError("plot_variogram takes the result of variogram().")
    names = variogram.attrs
    strata = [name for name in variogram.dims if name not in ("lag", "distance")]
    parts = {"": variogram}
    if strata:
        parts = {
            f"{strata[0]} {v}": variogram.sel({strata[0]: v}) for v in variogram[strata[0]].values
        }
    axes = _panels(ax, len(parts))
    for panel, (title, part) in zip(np.ravel(axes), parts.items(), strict=True):
        part = part if "lag" in part.dims else part.expand_dims(lag=[0])
        filled = np.flatnonzero(part["pairs"].sum("distance"))
        for style, index in enumerate(filled[_some(len(filled))]):
            line = part.isel(lag=index).dropna("distance", subset=["semivariance"])
            sizes = 8 + 60 * np.sqrt(line["pairs"] / part["pairs"].max())
            label = f"{part['lag'].values[index]:.4g}"
            panel.scatter(
                line["mean_distance"],
                line["semivariance"],
                sizes,
                COLOURS[style],
                marker=MARKERS[style],
                alpha=0.8,
                linewidths=0,
                label=label,
                clip_on=False,
            )
            if "fitted" in line:
                apart = line.isel(distance=line["mean_distance"].values > 0)
                panel.plot(
                    apart["mean_distance"], apart["fitted"], c=COLOURS[style], ls=DASHES[style]
                )
                # At one site the nuggets cancel, so the curve breaks off before zero.
                alone = line.isel(distance=line["mean_distance"].values == 0)
                panel.plot(alone["mean_distance"], alone["fitted"], "_", c=COLOURS[style], ms=14)
        panel.set_ylim(bottom=0)
        panel.set(ylabel=f"semivariance of {literal(names['response'])} residuals")
        _finish(
            panel, title, names["x"], names["y"], names["time"] and f"{names['time']} lag, up to"
        )
    return axes


def plot_covariance(spec: Any, optima: Mapping[Any, Any], lags: Any, ax: Any) -> Any:
    survey, axes = spec.survey, _panels(ax, len(optima))
    for panel, (label, optimum) in zip(np.ravel(axes), optima.items(), strict=True):
        stratum, covariance = optimum.stratum, optimum.conditional.covariance
        stratum.require_covariance("this plot")
        distance = np.linspace(0, stratum.scales.space_range.extent / 2, 200)
        step = stratum.scales.time_range.spacing
        every = step * np.arange(min(round(np.ptp(stratum.cells.times) / step), 10**4) + 1)
        chosen = every[_some(len(every))] if lags is None else np.ravel(lags).astype(float)
        for index, lag in enumerate(chosen):
            style, curve = index % len(COLOURS), covariance.at(distance, np.asarray(abs(lag)))
            panel.plot(
                distance[1:], curve[1:], c=COLOURS[style], ls=DASHES[style], label=f"{lag:.4g}"
            )
            panel.plot(0, curve[0], MARKERS[style], c=COLOURS[style])
        panel.axhline(0, color="0.6", linewidth=0.6)
        panel.set(ylabel=f"covariance of {literal(spec.modelled)}")
        title = "" if label is None else f"{spec.strata_column} {label}"
        _finish(panel, title, survey.x, survey.y, survey.time and f"{survey.time} lag")
        if stratum.structure.anisotropy:
            panel.set_xlabel(f"{panel.get_xlabel()}, along the long axis")
    return axes


def _some(count: int) -> np.ndarray:
    """Up to five places among `count`, closest at the start."""
    return (
        np.arange(count)
        if count <= 5
        else np.append(0, np.geomspace(1, count - 1, 4).round()).astype(int)
    )


def _panels(ax: Any, count: int) -> Any:
    return axes_for(ax, count, (7.5, 4.4) if count == 1 else (10, 4 * -(-count // 2)))


def _finish(ax: Axes, title: str, x: Any, y: Any, legend: str | None) -> None:
    ax.set(xlabel=f"distance in {literal(x)} and {literal(y)}", title=literal(title))
    ax.grid(alpha=0.3)
    if legend:
        ax.legend(title=literal(legend), frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
