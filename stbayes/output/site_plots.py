"""Maps of sites, and the residual plots of a space-time fit."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from scipy.special import ndtri

from stbayes.covariance.parameters import Spread
from stbayes.families.counts import COUNT_FAMILIES
from stbayes.output.style import COLOUR_MAP, COLOURS, axes_for, literal
from stbayes.spacetime.setup.specification import Specification


def plot_map(values: xr.DataArray, spec: Specification, rows: np.ndarray, ax: Any) -> Axes:
    survey = spec.survey
    points, surveyed = survey.positions[rows], survey.frame.surveyed[rows]
    spread = Spread.of(points)
    width, height = np.ptp(points, axis=0) + 2 * spread.spacing
    ax = axes_for(ax, size=(7.5, 1.2 + 5.6 * np.clip(height / width, 0.3, 1.2)))
    size = max(spread.spacing, spread.extent / 150)
    discs = EllipseCollection(
        size,
        size,
        0,
        units="xy",
        offsets=points,
        offset_transform=ax.transData,
        cmap=COLOUR_MAP,
        array=values.values,
    )
    ax.add_collection(discs)
    what = "" if values.name == "estimate" else f"{values.name} of "
    ax.figure.colorbar(discs, ax=ax, shrink=0.8, label=what + literal(spec.formula.response))
    area = np.clip((130 * size / max(width, height)) ** 2, 4, 30)
    ax.scatter(
        *points[surveyed].T, area, "white", edgecolors="black", linewidths=0.5, label="surveyed"
    )
    ax.update_datalim([points.min(axis=0) - size / 2, points.max(axis=0) + size / 2])
    ax.autoscale_view()
    ax.set(
        aspect="equal", xlabel=literal(survey.axis_names[0]), ylabel=literal(survey.axis_names[1])
    )
    ax.ticklabel_format(style="plain", useOffset=False)
    title = ["white dots were surveyed" if surveyed.any() else "not surveyed"]
    if survey.time is not None:
        when = survey.frame.table[survey.time].iloc[rows[:1]].astype(str).item()
        title.insert(0, literal(f"{survey.time} {when}"))
    ax.set_title("\n".join(title), fontsize="medium")
    return ax


def plot_residuals(fit: Any, axes: Any) -> Any:
    spec, survey = fit._spec, fit._spec.survey
    axes, response = axes_for(axes, 4, (9, 7)), literal(spec.formula.response)
    kind = "quantile" if spec.family in COUNT_FAMILIES else "normalised"
    residuals, checked = fit.residuals(kind).values, fit.cross_validate()
    label, dots = f"{kind} residual", {"s": 10, "c": COLOURS[0], "alpha": 0.6, "linewidths": 0}
    predicted = f"{response} predicted from the other rows"

    ordered = np.sort(residuals[~np.isnan(residuals)])
    axes[0].scatter(ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, **dots)
    axes[0].set(xlabel="normal quantile", ylabel=label)
    axes[1].scatter(checked["estimate"], checked["observed"], **dots)
    axes[1].set(xlabel=predicted, ylabel=response)
    axes[2].scatter(checked["estimate"], residuals, **dots)
    axes[2].set(xlabel=predicted, ylabel=label)

    surveyed = survey.frame.surveyed
    along, name = survey.positions[surveyed, 0], survey.axis_names[0]
    if survey.time is not None:
        along, name = survey.frame.table[survey.time][surveyed], survey.time
        along = pd.to_datetime(along) if survey.has_dates else along
    axes[3].scatter(along, residuals, **dots)
    axes[3].set(xlabel=literal(name), ylabel=label)
    axes[3].tick_params(axis="x", labelrotation=30 * survey.has_dates)
    for index, ax in enumerate(axes):
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.axline((0, 0), slope=int(index < 2), color="black", linewidth=0.8, linestyle="--")
        ax.set(**limits)
    return axes
