"""A folder that can be filed: an HTML report, the totals and predictions, and the saved result."""

import base64
import datetime
import importlib.resources
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from stbayes.errors import InputError, other_than
from stbayes.output.contents import Chart, Contents
from stbayes.output.files import replacing, write_csv
from stbayes.output.plots import plot_totals
from stbayes.output.saving import versions
from stbayes.output.text import Text, align, totals_table
from stbayes.tables.checks import Column
from stbayes.totals.results import as_table

_MOST_ROWS = 200


class Picture(NamedTuple):
    caption: str
    png: str


def make_folder(folder: Path) -> Path:
    try:
        (folder := folder.expanduser()).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder '{folder}': {error.strerror}.") from error
    return folder


def write_report(
    folder: Path,
    totals: xr.Dataset,
    summary: Text,
    contents: Contents,
    warnings: list[str],
    save: Callable[[Path], None],
) -> Path:
    warnings = list(dict.fromkeys(warnings))
    if own := other_than(totals.attrs.get("warning", ""), warnings):
        warnings.append(own)

    table = totals_table(totals)
    has_trend = len({*totals["estimate"].dims} - {"method"}) == 1 and totals["estimate"].size <= 500
    source = importlib.resources.files("stbayes.output").joinpath("report.html").read_text("utf-8")
    trend = Chart("Each estimate with its interval.", lambda ax: plot_totals(totals, ax))
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    page = template.render(
        response=totals.attrs.get("response", ""),
        quantity=totals.attrs.get("quantity", "total"),
        headline=_headline(contents.time, totals, table.rows),
        warnings=warnings,
        table=align(table.rows[: _MOST_ROWS + 1], table.left).html,
        hidden=max(len(table.rows) - 1 - _MOST_ROWS, 0),
        trend=[_picture(trend)] if has_trend else [],
        maps=list(map(_picture, contents.maps)),
        summary=summary.html,
        validation="" if contents.validation is None else _validation(contents.validation),
        checks=list(map(_picture, contents.checks)),
        methods=contents.methods,
        today=datetime.date.today().isoformat(),
        versions=versions(),
    )
    save(folder / "result.nc")
    write_csv(as_table(totals), folder / "totals.csv")
    write_csv(contents.predictions, folder / "predictions.csv")
    with replacing(folder / "report.html") as draft:
        draft.write_text(page, "utf-8")
    return folder / "report.html"


def _headline(
    time: Column, totals: xr.Dataset, rows: Sequence[Sequence[str]]
) -> dict[str, str] | None:
    """The one total, or the last one that rests on a survey. Totals by region have no headline."""
    dimensions, chosen = totals["estimate"].dims, 1
    if dimensions:
        if dimensions != (time,):
            return None
        surveyed = np.flatnonzero(totals.get("surveyed", 0))
        chosen = 1 + (surveyed[-1] if len(surveyed) else totals["estimate"].size - 1)
    *labels, value, interval, counted = rows[chosen][: len(dimensions) + 3]
    estimate, se = value.split(" ± ")
    when = f"{dimensions[0]} {labels[0]}" if dimensions else ""
    level = f"{100 * totals.attrs['level']:g}%"
    names = ("when", "estimate", "se", "interval", "level", "counted")
    return dict(zip(names, (when, estimate, se, interval, level, counted), strict=True))


def _validation(found: xr.Dataset) -> str:
    return (
        f"Predicting each count from all the others gave a mean error of {found['bias']:.3g} and a "
        f"root mean squared error of {found['rmspe']:.3g}. The {100 * found.attrs['level']:g}% "
        f"intervals held {found['coverage']:.0%} of the counts."
    )


def _picture(chart: Chart) -> Picture:
    """Drawn without pyplot, which would open windows and pick a backend for the host program."""
    figure, buffer = Figure(figsize=chart.size, layout="compressed"), io.BytesIO()
    chart.draw(figure.subplots(*chart.shape))
    figure.savefig(buffer, format="png", dpi=120, bbox_inches="tight")
    return Picture(chart.caption, base64.b64encode(buffer.getvalue()).decode())
