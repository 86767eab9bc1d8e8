"""How much of what some totals cover was surveyed, and how large it is."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import plural
from stbayes.output import units
from stbayes.output.contents import Effort, Extent
from stbayes.output.units import Unit
from stbayes.spacetime.questions import Question
from stbayes.spacetime.setup.specification import Specification
from stbayes.spacetime.setup.variance import factors_of
from stbayes.survey import remainders
from stbayes.survey.slips.slip import are_whole
from stbayes.tables import checks
from stbayes.tables.checks import Column

_MOST_STRATA, _MOST_ROWS = 12, 200
_UNKNOWN = (
    "This is the whole survey. The totals are over other rows or weights, which this result no "
    "longer has. To show their effort, ask it for the totals again."
)


def plane_unit(spec: Specification, arguments: Mapping[str, Any]) -> Unit:
    if spec.survey.x == "km_east":
        return units.KILOMETRES
    # Columns beside a layer's geometry need not be in its system.
    return units.of_coordinates(arguments, spec.given if arguments["x"] is None else None)


def area_unit(spec: Specification, arguments: Mapping[str, Any]) -> Unit:
    """Of a model with areas, from its polygons or from a column."""
    return plane_unit(spec, arguments) if arguments["area"] is None else units.of_column(spec.area)


def measure(
    spec: Specification, arguments: Mapping[str, Any], asked: Question | None, totals: xr.Dataset
) -> tuple[Effort, Extent]:
    """Without the question that gave the totals, the effort is that of the whole survey."""
    own = spec.survey.frame
    question = asked or Question(own, np.ones(len(own.table)), {})
    rows, (areas, unit, remark) = _rows(spec, question), _areas(spec, arguments, question)
    time, noun = spec.survey.time, "sites" if "sites" in rows else "samples"
    times = question.frame.table[time][question.weights != 0].nunique() if time else 1
    if is_pooled := times > 1 and time not in totals["estimate"].dims:
        areas, remark = None, f"Each total spans several values of '{time}', so has no density."
    sizes = rows.assign(area=areas) if areas is not None else rows
    sums = {name: question.add_up(each.to_numpy(), totals) for name, each in sizes.items() if asked}
    extent = Extent(xr.Dataset(sums), unit, remark if asked else "")

    if areas is not None and "sites" in rows:
        rows = rows.assign(area=areas, covered=areas * question.frame.surveyed)
    stratum = _stratum(spec, question.frame.table)
    table = _tabled(question, rows, time, list(totals["estimate"].dims) if asked else [], stratum)
    remark = _remark(spec, question, "counted" in rows) if asked else _UNKNOWN
    noun = "site-times" if is_pooled and noun == "sites" else noun
    return Effort(table, noun, unit, remark, stratum), extent


def _rows(spec: Specification, question: Question) -> pd.DataFrame:
    """What each row adds to the effort. A site with several visits is one site."""
    frame, own = question.frame, spec.survey.frame
    made, shares = spec.surveys_in(frame), spec.survey.shares(frame)
    counts = np.nan_to_num(frame.counts)
    rows = {"surveyed": shares * made, "occupied": shares * (counts != 0)}
    rows |= {"counted": shares * counts, "sites": shares}
    if (made != frame.surveyed).any():
        # A grid's cells are not surveyed themselves, but hold the samples.
        holder = remainders.holders(frame, own, spec.area) + 1
        is_holding = np.bincount(holder, minlength=len(made) + 1)[1:] > 0
        for name, values in (("occupied", own.counts != 0), ("counted", own.counts)):
            sums = np.bincount(holder, np.nan_to_num(values), len(made) + 1)[1:]
            rows[name] = np.where(is_holding, sums, rows[name])
        rows["cells"] = rows.pop("sites")
    seen = own.counts[own.surveyed]
    if seen.min() < 0 or not are_whole(seen):
        del rows["counted"]  # A sum of densities or temperatures is no count.
    return pd.DataFrame(rows)


def _areas(
    spec: Specification, arguments: Mapping[str, Any], question: Question
) -> tuple[np.ndarray | None, Unit, str]:
    """Each row's area within the totals, its unit, and what to say of it."""
    frame, weights, column = question.frame, question.weights, question.column
    shares, none = spec.survey.shares(frame), units.UNKNOWN
    if spec.area is None:
        if units.names_an_area(column) and weights.min() >= 0:
            unit = units.of_column(column)
            return shares * weights, unit, _about(unit, column)
        return None, none, "The model has no areas, so there is no density. Give it area= (--area)."
    unit = area_unit(spec, arguments)
    if weights.min() < 0 or weights.max() > 1 + 1e-9:
        return None, unit, "The weights are not shares of sites, so there is no density."
    given, surveyed = remainders.areas_of(frame, spec.survey.frame, spec.area)
    areas = np.where(np.isnan(given), surveyed, given)
    if np.isnan(areas[weights != 0]).any():
        return None, unit, f"Some rows have no '{spec.area}', so there is no density."
    return shares * weights * np.nan_to_num(areas), unit, _about(unit, arguments["area"])


def _about(unit: Unit, column: Column) -> str:
    if column is None:
        cure = "" if unit.km2 else " To name their unit, give crs=."
        return f"Areas are the polygons'.{cure}"
    if unit.km2:
        return f"Areas are from '{column}', whose name gives their unit."
    return f"Areas are in the unit of '{column}'. A name such as '{column}_km2' would show it here."


def _stratum(spec: Specification, table: pd.DataFrame) -> Column:
    """The strata= column, or the factor of the formulas that is most like one."""
    if spec.strata_column is not None:
        return spec.strata_column if spec.strata_column in table.columns else None
    own, time = spec.survey.frame, spec.survey.time
    surveyed = own.table[own.surveyed]
    formulas = [spec.formula, *(s.variance.formula for s in spec.strata.values() if s.variance)]
    factors = {n: v for each in formulas for n, v in factors_of(each, surveyed).items()}
    names = [
        name
        for name, values in factors.items()
        if name in table.columns
        and 1 < values.nunique() <= _MOST_STRATA
        and (time is None or values.groupby(surveyed[time].to_numpy()).nunique().max() > 1)
    ]
    return min(names, key=lambda name: "strat" not in name.casefold(), default=None)


def _tabled(
    question: Question, rows: pd.DataFrame, time: Column, by: list[Hashable], stratum: Column
) -> pd.DataFrame:
    """By time, the totals' own groups and stratum, or by fewer where that would be too long."""
    kept = question.weights != 0
    rows, table = rows[kept], question.frame.table[kept]
    by = [name for name in by if name not in (time, stratum)]
    for wanted in ([time, *by, stratum], [time, stratum], [time]):
        names = [name for name in dict.fromkeys(wanted) if name is not None]
        keys = [checks.column(table, name, "effort").set_axis(rows.index) for name in names]
        sums = rows.groupby(keys or np.zeros(len(rows)), observed=True, dropna=False).sum()
        if len(sums) <= _MOST_ROWS:
            break
    return sums


def _remark(spec: Specification, question: Question, has_counts: bool) -> str:
    kept, own = question.weights != 0, spec.survey.frame
    words = []
    if has_counts and question.attrs.get("weighting") == "scales":
        words.append("Counts are as they were made, not weighted.")
    if spec.survey.repeats == "visits":
        words.append("A site with several visits is one site, with the mean of their counts.")
        used = len(np.unique(own.cells.codes[own.surveyed]))
    else:
        used = int(own.surveyed.sum())
    within = (spec.surveys_in(question.frame) * spec.survey.shares(question.frame))[kept].sum()
    if (outside := round(used - within)) > 0:
        words.append(
            f"The table has only what the totals cover. The model also used {outside:,} other "
            f"{plural('observation', outside)}."
        )
    return " ".join(words)
