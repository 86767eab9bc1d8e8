"""From the values of a formula's variables to the design's columns, by formulaic."""

import math
from collections.abc import Mapping
from itertools import chain

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Term
from formulaic.transforms import C
from formulaic.transforms.contrasts import TreatmentContrasts

from stbayes.errors import InputError, quoted
from stbayes.formulas.vectors import (
    Levels,
    Value,
    as_levels,
    in_use,
    is_logical,
    is_missing,
    is_text,
    numbers,
    vector,
)
from stbayes.tables import checks, limits


class _Logical(TreatmentContrasts):
    """Against FALSE, a logical has one column, which is named as a number's would be."""

    FACTOR_FORMAT_REDUCED = "{name}"


class Coding:
    """The `matrix` of the surveyed rows, the `names` of its columns, and each term's among them."""

    def __init__(
        self, terms: list[Term], values: Mapping[str, Value], table: pd.DataFrame, as_format_1: bool
    ) -> None:
        ready = {label: _ready(label, each, table) for label, each in values.items()}
        _check_width(terms, ready)
        factors = {label for label, each in ready.items() if _is_factor(each)}
        every = terms if as_format_1 else _with_margins(terms, factors)
        matrix = formulaic.Formula(every, _ordering="none").get_model_matrix(
            _no_columns(table), context=ready, output="numpy", na_action="ignore"
        )
        self._recipe = recipe = matrix.model_spec
        self._kept = [index for term in terms for index in recipe.term_indices[term]]
        self.names = [recipe.column_names[index] for index in self._kept]
        self.columns_of = {
            str(term): [self._kept.index(index) for index in recipe.term_indices[term]]
            for term in terms
            if recipe.term_indices[term]
        }
        self.matrix = self._columns(matrix)

    def extend(self, values: Mapping[str, Value], table: pd.DataFrame) -> np.ndarray:
        ready = {label: _ready(label, each, table) for label, each in values.items()}
        for label, (_, state) in self._recipe.encoder_state.items():
            if "categories" in state:
                _check_levels(label, ready[label], state["categories"], table)
        return self._columns(self._recipe.get_model_matrix(_no_columns(table), context=ready))

    def _columns(self, matrix: Value) -> np.ndarray:
        return np.ascontiguousarray(np.asarray(matrix, dtype=float)[:, self._kept])


def one_column(label: str, value: Value, rows: int) -> np.ndarray:
    if isinstance(value, FactorValues) and _is_factor(value):
        value = None
    if is_text(value) or np.shape(value) not in ((rows,), (rows, 1)):
        raise InputError(f"'{label}' must give one number for each row.")
    return numbers(value).astype(float).ravel()


def _no_columns(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(index=pd.RangeIndex(len(table)))


def _ready(label: str, value: Value, table: pd.DataFrame) -> Value:
    """As formulaic takes it."""
    if isinstance(value, FactorValues | dict) and not _is_constant(value):
        return value
    value = vector(value)
    if np.shape(value.codes if isinstance(value, Levels) else value)[:1] != (len(table),):
        raise InputError(f"'{label}' must give a value for each row. Use a column in it.")
    if not (is_text(value) or is_logical(value)):
        return value
    value = value if is_logical(value) else as_levels(value)
    if (missing := is_missing(value)).any():
        raise InputError(
            f"'{label}' is undefined on {checks.name_rows(table, missing)}. Correct the data "
            "there, or give it a level for those values."
        )
    if is_logical(value):
        return C(pd.Series(np.asarray(value, dtype=bool)), _Logical(), levels=[False, True])
    # As in R's lm(), a level with no rows has no column.
    is_used = np.bincount(value.codes, minlength=len(value.levels)) > 0
    codes, levels = (np.cumsum(is_used) - 1)[value.codes], pd.Index(in_use(value), dtype=object)
    column = pd.Series(pd.Categorical.from_codes(codes, levels))
    return column if value.contrasts is None else C(column, value.contrasts)


def _is_constant(value: Value) -> bool:
    return isinstance(value, dict) and not all(isinstance(v, np.ndarray) for v in value.values())


def _is_factor(ready: Value) -> bool:
    if isinstance(ready, FactorValues):
        return ready.__formulaic_metadata__.kind.value == "categorical"
    return isinstance(ready, pd.Series)


def _level_on_each_row(ready: Value) -> pd.Series:
    return pd.Series(ready.__wrapped__ if isinstance(ready, FactorValues) else ready)


def _with_margins(terms: list[Term], factors: set[str]) -> list[Term]:
    """R takes a factor's margin as fitted if an earlier term merely contains it.

    So in a:b + a:g the first level of g has no slope. Such margins are coded, and then left out.
    """
    every: list[Term] = []
    has_constant = any(not term.degree for term in terms)
    for number, term in enumerate(terms):
        own = [each for each in term.factors if each.expr in factors]
        # With no intercept, the first factor keeps all its levels.
        for factor in own if has_constant else ():
            margin = Term(each for each in term.factors if each != factor)
            is_contained = any({*margin.factors} <= {*each.factors} for each in terms[:number])
            if margin.degree and is_contained and margin not in chain(terms, every):
                every.append(margin)
        every.append(term)
        has_constant |= bool(own)
    return every


def _check_width(terms: list[Term], ready: Mapping[str, Value]) -> None:
    """Count the design's columns before making them. Names used as a factor give very many."""
    factors = {label for label, each in ready.items() if _is_factor(each)}
    counts = {
        label: len(each) if isinstance(each, dict) else math.prod(np.shape(each)[1:])
        for label, each in ready.items()
        if label not in factors
    }
    counts |= {label: _level_on_each_row(ready[label]).nunique() - 1 for label in factors}
    widths = {}
    for term in terms:
        labels = [each.expr for each in term.factors]
        crossed = len(factors.intersection(labels))
        widths[str(term)] = max(
            math.prod(counts.get(n, 1) for n in labels), 2**crossed * (crossed > 8)
        )
    if sum(widths.values()) > limits.MOST_DESIGN_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The formula needs {sum(widths.values()):,} design columns, and the limit is "
            f"{limits.MOST_DESIGN_COLUMNS}. Most come from '{widest}': "
            "take it out, or merge its levels."
        )


def _check_levels(label: str, ready: Value, known: list[object], table: pd.DataFrame) -> None:
    """formulaic would quietly treat an unknown level as the baseline."""
    column = _level_on_each_row(ready)
    if new := [level for level in column.unique() if level not in known]:
        raise InputError(
            f"Factor '{label}' has the level {quoted(new)} on "
            f"{checks.name_rows(table, column.isin(new).to_numpy())}, but that level was never "
            "surveyed, so its mean is unknown. Merge it with a surveyed level, or leave those rows "
            "out with frame= or zero weights."
        )
