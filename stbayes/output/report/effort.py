"""The table of effort: how much was surveyed, and of how much."""

from collections.abc import Iterable

import pandas as pd

from stbayes.output.contents import Effort
from stbayes.output.report import wording
from stbayes.output.report.wording import BLANK, Block, label
from stbayes.output.text import NOT_SURVEYED

# With more strata than this, each has a row in place of a column.
_MOST_ACROSS = 4


def table_of(effort: Effort) -> Block:
    table, names = effort.table, list(effort.table.index.names)
    columns: dict[str, Iterable[str]] = {}
    is_of_sites = "sites" in table
    if is_of_sites and len(names) > 1 and names[-1] == effort.stratum:
        strata = table.index.unique(-1).sort_values()
        if len(strata) <= _MOST_ACROSS:
            whole = table.groupby(level=names[:-1], observed=True).sum()
            for stratum in strata:
                part = table.xs(stratum, level=-1).reindex(whole.index)
                columns[f"{effort.stratum} {label(stratum)}"] = _out_of(part)
            table = whole
    made = table["surveyed"]
    if is_of_sites:
        columns["all" if columns else "sites surveyed"] = _out_of(table)
        columns["share"] = map(wording.percent, made / table["sites"])
    else:
        columns[effort.noun] = map(wording.fixed(0), made)
        columns["not empty"] = map(wording.fixed(0), table["occupied"])
    if "cells" in table:
        columns["cells in all"] = map(wording.fixed(0), table["cells"])
    if "counted" in table:
        show, pairs = wording.counts(table["counted"]), zip(table["counted"], made, strict=True)
        columns["counted"] = [show(value) if some else NOT_SURVEYED for value, some in pairs]
    if "covered" in table:
        unit, factor = effort.unit.for_region(table["area"].max())
        covered, whole = factor * table["covered"], factor * table["area"]
        part, every = wording.figures(covered), wording.figures(whole)
        pairs = zip(covered, whole, strict=True)
        heading = f"area surveyed ({wording.plural(unit)})"
        columns[heading] = [f"{part(some)} of {every(area)}" for some, area in pairs]
        if not is_of_sites:
            columns["share"] = [wording.percent(share, 1) for share in covered / whole]
    caption = "Sites surveyed, out of all sites." if is_of_sites else ""
    labels = table.index.to_frame(index=False)
    labels = labels if names != [None] else labels.iloc[:, :0]
    return Block.of(labels, columns, f"{caption} {effort.remark}", "left out")


def _out_of(table: pd.DataFrame) -> list[str]:
    pairs = zip(table["surveyed"], table["sites"], strict=True)
    return [f"{made:,.0f} of {every:,.0f}" if every > 0 else BLANK for made, every in pairs]
