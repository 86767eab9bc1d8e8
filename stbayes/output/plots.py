"""The plot of totals."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stbayes.errors import InputError, quoted
from stbayes.output.style import COLOURS, MARKERS, axes_for, literal
from stbayes.output.text import interval
from stbayes.tables.arithmetic import quiet_arithmetic
from stbayes.totals.results import check_totals


@quiet_arithmetic
def plot_totals(totals: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Totals with their intervals, and the methods of `compare_totals` side by side."""
    check_totals("totals", totals)
    grouping = [name for name in totals["estimate"].dims if name != "estimator"]
    if len(grouping) > 1:
        raise InputError(
            f"These totals are grouped by {quoted(grouping)}. Select all but one of those first, "
            "with .sel()."
        )
    across = "estimator" if grouping and "estimator" in totals.dims else None
    return plot_series(totals, grouping[0] if grouping else "estimator", across, ax)


def plot_series(totals: xr.Dataset, along: Hashable, across: Hashable, ax: Axes | None) -> Axes:
    """Totals along one dimension, with a colour for each label of another."""
    [ax] = axes_for(ax)
    series: dict[object, xr.Dataset] = {None: totals}
    if across is not None:
        series = {name: totals.sel({across: name}) for name in totals.indexes[across]}
    places = _lay_out(ax, totals[along].values if along in totals.dims else np.array([""]))
    gap = np.diff(places).min() if len(places) > 1 else 1
    for index, (name, part) in enumerate(series.items()):
        colour, marker = COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]
        x = places + 0.6 * gap * ((index + 0.5) / len(series) - 0.5)
        estimate, lower, upper = (part[v].values.ravel() for v in ("estimate", "lower", "upper"))
        ax.vlines(x, lower, upper, color=colour, linewidth=1.6)
        ax.plot(x, estimate, marker, color=colour, label=None if name is None else literal(name))
    if "surveyed" in totals and along != "estimator":
        surveyed = totals["surveyed"].fillna(0)
        surveyed = surveyed.max([across]) if across in surveyed.dims else surveyed
        for number, place in enumerate(places[surveyed.values == 0]):
            label = None if number else "not surveyed"
            ax.axvspan(place - gap / 2, place + gap / 2, color="0.9", lw=0, zorder=0, label=label)
    quantity = totals.attrs.get("quantity", "total")
    what = " of ".join(filter(None, [quantity, totals.attrs.get("response")]))
    what += f" per {totals.attrs['per']}" if "per" in totals.attrs else ""
    ax.set_xlabel(literal(along) if along in totals.dims else "")
    ax.set_ylabel(f"{literal(what)} ({interval(totals)})")
    if 1e5 < max(map(abs, ax.get_ylim())) < 1e12:
        ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.grid(axis="y", alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def _lay_out(ax: Axes, labels: np.ndarray) -> np.ndarray:
    """Where each label goes on the horizontal axis."""
    if labels.dtype.kind == "M":
        ax.xaxis.update_units(labels)
        return np.asarray(ax.xaxis.convert_units(labels))
    if labels.dtype.kind in "iuf":
        if len(labels) <= 12:
            is_crowded = len(labels) > 1 and np.ptp(labels) > 11 * abs(np.diff(labels)).min()
            rotation = 60 if is_crowded else 0
            ax.set_xticks(labels, [f"{label:g}" for label in labels], rotation=rotation)
        return labels.astype(float)
    places = np.arange(len(labels), dtype=float)
    ax.set_xticks(places, list(map(literal, labels)), rotation=45 if len(labels) > 6 else 0)
    ax.set_xlim(-0.6, len(labels) - 0.4)
    return places
