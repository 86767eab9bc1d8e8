"""The strata of the design-based total, which is biased unless they are those of the design."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import stbayes as stb
from stbayes.errors import quoted
from stbayes.survey.frame import Frame
from stbayes.survey.slips.effort import Effort
from stbayes.survey.slips.slip import Records, Slip
from stbayes.survey.slips.strata import left_out
from stbayes.tables.checks import Column
from stbayes.tables.names import match

if TYPE_CHECKING:
    from stbayes.spacetime.setup.specification import Specification

# A numeric covariate with no more values than this may be a code for strata.
_MOST_CODES = 10
_BY_CHANCE = 0.001


def choose(spec: "Specification", frame: Frame, asked: str | None) -> tuple[str | None, str]:
    """The column, if any, and how it was chosen, in words. Each row is a site at one time."""
    start = "The design-based total is"
    if asked is not None:
        return asked, f"{start} stratified by '{asked}', from --compare-strata."
    table, formula = frame.table, spec.formula
    names = [n for n in formula.covariates if n != spec.survey.time and n in table.columns]
    factors = [n for n in names if n in formula.declared_factors or table[n].dtype.kind in "Ob"]
    names = [n for n in names if n in factors or table[n].nunique() <= _MOST_CODES]
    if spec.strata_column in table.columns:
        names.insert(0, str(spec.strata_column))
    effort = Effort(frame.surveyed, frame.cells.time_index, frame.cells.site_index)

    def is_uneven(name: str, strata: str | None) -> bool:
        blocks = np.zeros(len(table), int) if strata is None else pd.factorize(table[strata])[0]
        return effort.chance(pd.factorize(table[name])[0], blocks) < _BY_CHANCE

    if not any(is_uneven(name, None) for name in names):
        # The model may leave the design's strata out.
        others = effort.possible_strata(table, [*names, *formula.columns, spec.survey.time])
        names += [str(n) for n, levels in others.items() if n == str(n) and levels.min() >= 0]

    def accounts_for_effort(strata: str | None) -> bool:
        return not any(is_uneven(name, strata) for name in names if name != strata)

    if spec.strata_column is not None:
        name = str(spec.strata_column)
        if name not in table.columns or accounts_for_effort(name):
            return name, f"{start} stratified by '{name}', from --strata."
    elif len(factors) == 1 and accounts_for_effort(factors[0]):
        return factors[0], f"{start} stratified by '{factors[0]}', the formula's one factor."
    elif not factors and accounts_for_effort(None):
        return None, (
            f"{start} that of a simple random sample, since the formula has no factor. If sites "
            "were drawn by strata it is biased: name those with --compare-strata."
        )
    found = [name for name in names if is_uneven(name, None) and accounts_for_effort(name)]
    if len(found) == 1:
        return found[0], f"{start} stratified by '{found[0]}', whose levels were surveyed unevenly."
    raise stb.InputError(
        "--compare needs the strata that the sites were drawn by, and the survey does not single "
        f"out one of {quoted(names)}. Name their column with --compare-strata. If they are "
        "combinations of columns, add a column that joins those; if there were none, one that "
        "has the same value on every row."
    )


def left_out_of_design(
    spec: "Specification", frame: Frame, strata: str | None, by: Sequence[str]
) -> Iterator[Slip]:
    """Strata that the model may well allow for, and the design-based total does not."""

    def cure(name: Column) -> str:
        if strata is None:
            return f"Give --compare-strata {name}."
        return (
            f"Give --compare-strata {name} or, if '{strata}' divides the strata too, a column that "
            "joins them."
        )

    response, table = spec.formula, frame.table
    counted = (response.response, frame.counts, response.response_columns)
    records = Records(table, *counted, time=spec.survey.time)
    modelled = [match(name, table.columns) for name in (strata, *by) if name is not None]
    return left_out(records, modelled, frame.cells.site_index, cure)
