"""Numbers and tables as plain text."""

import html
import json
import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.totals.results import OWN_LEVEL, as_table

NOT_SURVEYED = "no survey"


class Text(str):
    """A string that shows as itself at a prompt, and with real tables in a notebook."""

    html: str

    @classmethod
    def of(cls, text: str, markup: str) -> Self:
        made = cls(text)
        made.html = markup
        return made

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


class Table(Text):
    rows: Sequence[Sequence[str]]
    left: int


class Summary(Text):
    sections: list[str]
    notes: list[str]


def align(rows: Sequence[Sequence[str]], left: int = 1) -> Table:
    """Rows as columns of text, with the first `left` of them flush left."""
    widths, lines, markup = [max(map(len, column)) for column in zip(*rows, strict=True)], [], []
    for number, row in enumerate(rows):
        tag, cells, marked = "td" if number else "th", [], []
        for index, (cell, width) in enumerate(zip(row, widths, strict=True)):
            cells.append(cell.ljust(width) if index < left else cell.rjust(width))
            side = "left" if index < left else "right"
            marked.append(f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>')
        lines.append("  ".join(cells).rstrip())
        markup.append(f"<tr>{''.join(marked)}</tr>")
    table = Table.of("\n".join(lines), f"<table>{''.join(markup)}</table>")
    table.rows, table.left = rows, left
    return table


def bullets(notes: Iterable[str]) -> str:
    wrapper = textwrap.TextWrapper(88, initial_indent="- ", subsequent_indent="  ")
    return "\n".join(map(wrapper.fill, notes))


def with_notes(sections: list[str], notes: list[str]) -> Summary:
    def paragraph(text: str) -> str:
        return f"<p>{'<br>'.join(html.escape(text).splitlines())}</p>"

    markup = [each.html if isinstance(each, Text) else paragraph(each) for each in sections]
    shown = sections
    if notes:
        shown = [*sections, f"Notes\n{bullets(notes)}"]
        markup += ["<p>Notes</p><ul>", *(f"<li>{html.escape(n)}</li>" for n in notes), "</ul>"]
    summary = Summary.of("\n\n".join(shown), "".join(markup))
    summary.sections, summary.notes = sections, notes
    return summary


def significant(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.5g}"


def decimals_for(estimates: np.ndarray, errors: np.ndarray) -> int:
    """Two figures of the usual standard error or, if there is none, of the usual estimate."""
    for values in map(np.ravel, (errors, estimates)):
        if len(scales := abs(values[np.isfinite(values) & (values != 0)])):
            return max(1 - math.floor(np.log10(np.quantile(scales, 0.5, method="lower"))), 0)
    return 0


def decimals_of_counts(values: np.ndarray, otherwise: int) -> int:
    return 0 if np.allclose(values, values.round(), 1e-9, 0, equal_nan=True) else otherwise


def counted_heading(totals: xr.Dataset) -> str | None:
    """What `observed` is. A mean's is only a part of the mean, and an expected total has none."""
    if totals.attrs.get("quantity") == "mean" or totals.attrs.get("target") == "expected":
        return None
    return "weighted count" if totals.attrs.get("weighting") == "scales" else "counted"


def interval(totals: xr.Dataset) -> str:
    return f"{100 * totals.attrs['level']:g}% interval"


def flat(totals: xr.Dataset, *names: str) -> list[np.ndarray]:
    """Variables in the order of a table's rows."""
    return [totals[name].transpose(*totals["estimate"].dims).values.ravel() for name in names]


def counted_column(totals: xr.Dataset, show: Callable[[float], str]) -> dict[str, list[str]]:
    """What was counted or, where `observed` does not tell that, how many rows were surveyed."""
    made = np.ones(totals["estimate"].size)
    if "surveyed" in totals:
        made = np.nan_to_num(flat(totals, "surveyed")[0])
    if heading := counted_heading(totals):
        cells = map(show, *flat(totals, "observed"))
    elif "surveyed" in totals:
        cells = map("{:.0f}".format, made)
    else:
        return {}
    pairs = zip(cells, made, strict=True)
    # A frame may be of other places than those surveyed, at a time that did have a survey.
    absent = "none in the frame" if "frame" in totals.attrs and not made.any() else NOT_SURVEYED
    return {heading or "samples": [cell if some else absent for cell, some in pairs]}


def totals_table(totals: xr.Dataset, **extra: Sequence[float]) -> Table:
    """Totals as 'estimate ± se' with their intervals, rounded as the standard errors warrant."""
    table = as_table(totals)
    labels = [name for name in table.columns if name not in totals.data_vars]
    decimals = decimals_for(table["estimate"].to_numpy(), table["se"].to_numpy())

    def show(value: float) -> str:
        return f"{value:.{decimals}f}"

    if OWN_LEVEL in table:
        extra = {"own level": table[OWN_LEVEL].tolist(), **extra}
    if "median" in table:
        extra = {"median": table["median"].tolist(), **extra}
    quantity = totals.attrs.get("quantity", "total")
    counted = counted_column(
        totals, f"{{:.{decimals_of_counts(table['observed'].to_numpy(), decimals)}f}}".format
    )
    header = [*map(str, labels), f"{quantity} ± se", interval(totals), *counted, *extra]
    columns = [
        *(table[name].astype(str) for name in labels),
        table["estimate"].map(show) + " ± " + table["se"].map(show),
        table["lower"].map(show) + " to " + table["upper"].map(show),
        *counted.values(),
        *(map(show, values) for values in extra.values()),
    ]
    return align([header, *zip(*columns, strict=True)], left=len(labels))


def study_table(study: xr.Dataset) -> str:
    """Each figure with its Monte Carlo error."""
    table = as_table(study)
    labels = [name for name in table.columns if name in study.dims]
    names = [name for name in table.columns if f"{name}_se" in table]
    columns = [table[name].astype(str) for name in labels]
    for n in names:
        columns.append(table[n].map("{:.4g}".format) + table[f"{n}_se"].map(" ± {:.2g}".format))
    return align([[*labels, *names], *zip(*columns, strict=True)], left=len(labels))


def records_of(table: pd.DataFrame) -> list[dict]:
    """Each row, with None for NaN."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


def totals_json(totals: xr.Dataset) -> str:
    """A list with one object for each total. NaN is written as null.

    If the totals carry a warning, so does each object.
    """
    table = as_table(totals)
    table = table.astype(dict.fromkeys(table.select_dtypes("datetime"), str))
    records = records_of(table)
    if warning := totals.attrs.get("warning"):
        records = [{**record, "warning": warning} for record in records]
    return json.dumps(records, indent=2, default=str)
