"""Numbers and tables as plain text."""

import json
import math
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from stbayes.totals.results import SUMMARIES, as_table


class Text(str):
    """A string that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def align(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Rows as columns of text, with the first `left` of them flush left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def bullets(notes: Iterable[str]) -> str:
    return "\n".join(
        textwrap.fill(n, 88, initial_indent="- ", subsequent_indent="  ") for n in notes
    )


def with_notes(sections: list[str], notes: list[str]) -> Text:
    return Text("\n\n".join([*sections, f"Notes\n{bullets(notes)}"] if notes else sections))


def significant(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.5g}"


def totals_table(totals: xr.Dataset, **extra: Sequence[float]) -> str:
    """Totals as 'estimate ± se' with their intervals, rounded as the standard errors warrant."""
    table = as_table(totals)
    labels = [name for name in table.columns if name not in SUMMARIES]
    scales = table["se"][table["se"] > 0]
    if scales.empty:
        scales = table["estimate"].abs()[table["estimate"].abs() > 0]
    decimals = 0 if scales.empty else max(1 - math.floor(np.log10(scales.median())), 0)

    def show(value: float) -> str:
        return f"{value:.{decimals}f}"

    if "median" in table:
        extra = {"median": table["median"].tolist(), **extra}
    interval = f"{100 * totals.attrs['level']:g}% interval"
    header = [
        *map(str, labels),
        f"{totals.attrs.get('quantity', 'total')} ± se",
        interval,
        "counted",
        *extra,
    ]
    columns = [
        *(table[name].astype(str) for name in labels),
        table["estimate"].map(show) + " ± " + table["se"].map(show),
        table["lower"].map(show) + " to " + table["upper"].map(show),
        table["observed"].map(show),
        *(map(show, values) for values in extra.values()),
    ]
    return align([header, *zip(*columns, strict=True)], left=len(labels))


def study_table(study: xr.Dataset) -> str:
    """Each figure with its Monte Carlo error."""
    table = as_table(study)
    labels = [name for name in table.columns if name in study.dims]
    names = [name for name in table.columns if f"{name}_se" in table]
    columns = [table[name].astype(str) for name in labels]
    columns += [
        table[n].map("{:.4g}".format) + table[f"{n}_se"].map(" ± {:.2g}".format) for n in names
    ]
    return align([[*labels, *names], *zip(*columns, strict=True)], left=len(labels))


def totals_json(totals: xr.Dataset) -> str:
    """A list with one object for each total. NaN is written as null."""
    table = as_table(totals)
    records = table.astype(object).where(table.notna(), None).to_dict("records")
    return json.dumps(records, indent=2, default=str)
