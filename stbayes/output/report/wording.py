"""Numbers, labels and tables as a reader of the page sees them."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stbayes.output.text import decimals_for, decimals_of_counts, flat
from stbayes.survey.slips import slip
from stbayes.totals.results import as_table

MOST_ROWS = 200
BLANK = "–"
Show = Callable[[float], str]


class Block(NamedTuple):
    """A table whose first `left` columns are labels."""

    header: list[str]
    rows: list[tuple[str, ...]]
    left: int
    caption: str

    @classmethod
    def of(
        cls,
        labels: pd.DataFrame,
        columns: Mapping[str, Iterable[str]],
        caption: str = "",
        rest: str = "in totals.csv",
    ) -> "Block":
        names = [map(label, values) for _, values in labels.items()]
        cells = zip(range(MOST_ROWS), *names, *columns.values(), strict=False)
        if (hidden := len(labels) - MOST_ROWS) > 0:
            caption += f" {hidden:,} more rows are {rest}."
        header = [*map(str, labels.columns), *columns]
        return cls(header, [row[1:] for row in cells], labels.shape[1], caption.strip())


def label(value: object) -> str:
    return slip.label(str(value).removesuffix("+00:00"))


def fixed(decimals: int, sign: str = "") -> Show:
    def show(value: float) -> str:
        if math.isnan(value):
            return BLANK
        form = f",.{decimals}f" if abs(value) < 1e15 else ".2e"
        return f"{float(value):{sign}z{form}}".replace("-", "−").replace("inf", "∞")

    return show


def like(totals: xr.Dataset, sign: str = "") -> Show:
    """Rounded as the standard errors warrant."""
    return fixed(decimals_for(totals["estimate"].values, totals["se"].values), sign)


def figures(values: ArrayLike) -> Show:
    """To about three significant figures, alike down a column."""
    return fixed(decimals_for(np.asarray(values) / 10, np.zeros(1)))


def counts(values: ArrayLike) -> Show:
    values = np.asarray(values, dtype=float)
    return fixed(decimals_of_counts(values, decimals_for(values / 10, np.zeros(1))))


def percent(share: float, decimals: int = 0, sign: str = "") -> str:
    return f"{fixed(decimals, sign)(100 * share)}%" if math.isfinite(share) else BLANK


def span(show: Show, lower: float, upper: float) -> str:
    return BLANK if math.isnan(lower + upper) else f"{show(lower)} to {show(upper)}"


def spans(show: Show, totals: xr.Dataset) -> Iterable[str]:
    return (span(show, *ends) for ends in zip(*flat(totals, "lower", "upper"), strict=True))


def with_errors(show: Show, totals: xr.Dataset) -> Iterable[str]:
    pairs = zip(*flat(totals, "estimate", "se"), strict=True)
    return (BLANK if math.isnan(value) else f"{show(value)} ± {show(se)}" for value, se in pairs)


def labels_of(totals: xr.Dataset) -> pd.DataFrame:
    table = as_table(totals)
    return table[[name for name in table.columns if name in totals.coords]]


def plural(unit: str) -> str:
    return unit.replace("unit of", "units of", 1) if unit != "acre" else "acres"
