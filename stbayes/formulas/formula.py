"""From an R-style formula to the response and the design matrix."""

import ast
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import TypeAlias

import formulaic
import numpy as np
import pandas as pd
import scipy.linalg
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from stbayes.errors import InputError, quoted, warn
from stbayes.formulas.mixed import QUOTED, Split, split_terms
from stbayes.formulas.transforms import calls_in, check_transforms
from stbayes.tables import checks, limits
from stbayes.tables.names import match

# What R users write, beside formulaic's own transforms.
_R_NAMES = {
    "factor": TRANSFORMS["C"],
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "pi": np.pi,
    "TRUE": True,
    "FALSE": False,
}
_Terms: TypeAlias = formulaic.Formula | formulaic.ModelSpec
_DECLARED = re.compile(r"(?:C|factor)\(`?([^`,()]+)`?[,)]")
_KEYWORDS = {"if", "else", "and", "or", "not", "in", "is", "for", "lambda"}


class Formula:
    """A parsed `response ~ terms`, checked against a table's columns.

    Only a model that uses offsets and random intercepts passes `mixed`, so none is ever ignored.
    """

    def __init__(self, text: str, table: pd.DataFrame, *, mixed: bool = False) -> None:
        if not isinstance(text, str) or text.count("~") != 1 or not text.split("~")[0].strip():
            raise InputError(f"The formula must read like 'count ~ stratum', not {text!r}.")
        if re.search(r"[~+]\s*\.\s*($|[-+])", text):
            raise InputError(f"The formula '{text}' cannot use '.'. List the covariates by name.")
        self.text = text
        split = split_terms(text) if mixed else Split(text, [], [])
        with _explained(f"The formula '{text}' cannot be read"):
            parsed = formulaic.Formula(_from_r(split.fixed))
            self._offsets = {f"offset({each})": _as_terms(each) for each in split.offsets}
        self._left, self.terms = parsed.lhs, parsed.rhs
        if isinstance(self.terms, tuple) or isinstance(self._left, tuple) or len(self._left) != 1:
            raise InputError(
                f"The formula '{text}' must have one response and one list of terms. Random "
                "effects are set by covariance=, not with '|'. For a sum of columns, write "
                "I(a + b)."
            )
        self.response_columns = _columns_used(self._left, table)
        self.covariates = _columns_used(self.terms, table)
        self.groupings, self.has_offset = split.groupings, bool(split.offsets)
        for name in self.groupings:
            checks.column(table, name, "a random intercept")
        for label, terms in self._offsets.items():
            if not _columns_used(terms, table):
                raise InputError(f"'{label}' uses no column. Put that effort in one, and name it.")
        self.offset_columns = _columns_used(chain(*self._offsets.values()), table)
        self.columns = [*self.response_columns, *self.covariates]
        others = dict.fromkeys([*self.offset_columns, *self.groupings])
        self.columns += [name for name in others if name not in self.columns]
        calls = calls_in(self.terms)
        self.has_calls = bool(calls)
        self.declared_factors = {found[1] for found in map(_DECLARED.match, calls) if found}
        self.response = str(self._left[0])
        if self.response.strip("`") in self.response_columns:
            self.response = self.response.strip("`")
        self.is_column = self.response_columns == [self.response]
        # A sum of counts is a count, and has a total.
        self.is_transformed = not self.is_column and not _is_sum(self._left[0])
        if not self.response_columns:
            raise InputError(f"The response in '{text}' must be a column of the data.")

    def response_values(self, table: pd.DataFrame) -> np.ndarray:
        """The response on every row, with NaN where the row was not surveyed."""
        raw = pd.DataFrame()
        for name in self.response_columns:
            raw[name] = checks.numbers(table, name, "the response", may_be_missing=True)
        if self.is_column:
            return raw[self.response].to_numpy()
        values, surveyed = np.full(len(table), np.nan), raw.notna().all(axis=1).to_numpy()
        if (partial := ~surveyed & raw.notna().any(axis=1).to_numpy()).any():
            warn(
                f"{quoted(raw.columns[raw[partial].isna().any()])} is blank on "
                f"{checks.name_rows(table, partial)}, where another column of '{self.response}' is "
                f"not. Those rows are taken as unsurveyed, so the {np.nansum(raw[partial]):,.6g} "
                "counted there are not added to the total. If none were seen, write 0."
            )
        if surveyed.any():
            matrix = _evaluate(self._left, raw[surveyed])
            if matrix.shape[1] != 1:
                raise InputError(f"The response '{self.response}' must be one column of numbers.")
            _check_finite(matrix, [self.response], table[surveyed])
            values[surveyed] = matrix[:, 0]
        return values

    def offset_values(self, table: pd.DataFrame) -> np.ndarray:
        """The sum of the offsets on every row."""
        values, total = pd.DataFrame(index=pd.RangeIndex(len(table))), np.zeros(len(table))
        for name in self.offset_columns:
            if match(name, table.columns) not in table.columns:
                raise InputError(
                    f"The frame needs a column '{name}', which the formula's offset uses. Put "
                    "there the effort that one row of the frame stands for, such as the cell's "
                    "area, or 1 for a density."
                )
            values[name] = checks.numbers(table, name, "an offset")
        for label, terms in self._offsets.items() if len(table) else ():
            total += _offset(label, terms, values, table)
        return total

    def columns_for(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        """Columns that give this untransformed response. The first of a sum takes it all."""
        first, *others = self.response_columns
        return {first: counts, **dict.fromkeys(others, 0 * counts)}


class Design:
    """The design matrix of the surveyed rows, and the recipe that extends it to any others.

    Factor levels, and transforms such as `scale`, `poly` and `bs`, learn from the surveyed rows.
    """

    def __init__(self, formula: Formula, surveyed: pd.DataFrame) -> None:
        self._formula, self._covariates = formula, formula.covariates
        self._surveyed = values = self._values(surveyed, "which were surveyed")
        for name in self._covariates:
            if name not in formula.declared_factors:
                _check_not_mistyped(surveyed, name)
        _check_width(formula, values)
        matrix = _evaluate(formula.terms, values)
        self._recipe = matrix.model_spec
        self.terms = list(self._recipe.column_names)
        # The columns of each of the formula's terms: several for a factor.
        self.columns_of = {str(t): list(i) for t, i in self._recipe.term_indices.items() if len(i)}
        self.matrix = np.asarray(matrix, dtype=float)
        _check_finite(self.matrix, self.terms, surveyed)

    def extend(self, table: pd.DataFrame) -> np.ndarray:
        """The design (n, p) of rows that a total or a prediction needs."""
        values = self._values(table, "which must be predicted")
        for name in self._covariates:
            # formulaic goes by a column's type, which must therefore be that of the survey.
            if self._surveyed[name].dtype.kind not in "biuf":
                values[name] = values[name].astype(object)
            elif values[name].dtype.kind not in "biuf":
                values[name] = checks.numbers(table, name, "a covariate")
        self._check_levels(values, table)
        matrix = np.asarray(_evaluate(self._recipe, values), dtype=float)
        _check_finite(matrix, self.terms, table)
        if self._formula.has_calls:
            self._check_row_by_row(values, matrix)
        return matrix

    def _values(self, table: pd.DataFrame, which: str) -> pd.DataFrame:
        values = pd.DataFrame(index=pd.RangeIndex(len(table)))
        for name in self._covariates:
            column = checks.column(table, name, "a covariate")
            if (missing := column.isna().to_numpy()).any():
                raise InputError(
                    f"Covariate '{name}' is missing on {checks.name_rows(table, missing)}, "
                    f"{which}. Fill it in there, or take it out of the formula."
                )
            if column.dtype.kind == "M" and name in self._formula.declared_factors:
                column = column.dt.strftime("%Y-%m-%d %H:%M:%S").str.removesuffix(" 00:00:00")
            values[name] = _plain(column)
            if values[name].dtype.kind in "iu" and name not in self._formula.declared_factors:
                values[name] = values[name].astype(float)  # Powers of integers overflow silently.
        return values

    def _check_row_by_row(self, values: pd.DataFrame, matrix: np.ndarray) -> None:
        """A term such as x / max(x) would mean something else on each set of rows."""
        together = _evaluate(self._recipe, pd.concat([self._surveyed, values], ignore_index=True))
        apart = np.vstack([self.matrix, matrix])
        differs = abs(np.asarray(together, dtype=float) - apart) > 1e-9 * abs(apart).max(axis=0)
        for index in np.flatnonzero(differs.any(axis=0)):
            raise InputError(
                f"The value of '{self.terms[index]}' on a row depends on the other rows, so it "
                "cannot be carried over to unsurveyed ones. Use center() or scale(), or compute "
                "it as a column of the table."
            )

    def _check_levels(self, values: pd.DataFrame, table: pd.DataFrame) -> None:
        """formulaic would quietly treat an unknown level as the baseline."""
        for factor, (_, state) in self._recipe.encoder_state.items():
            if "categories" not in state:
                continue
            expression = f"`{factor}`" if factor in values.columns else factor
            inner = re.sub(r"^(C|factor)\(", "level_of(", expression)
            codes = _evaluate(
                formulaic.Formula(f"0 + position({inner})"),
                values,
                level_of=lambda data, *_, **__: data,
                position=lambda data, known=state["categories"]: pd.Index(known).get_indexer(data),
            )
            if (unknown := codes[:, 0] < 0).any():
                used = [name for name in self._covariates if name in factor]
                levels = table.loc[unknown, max(used, key=len)].unique()
                raise InputError(
                    f"Factor '{factor}' has the level {quoted(levels)} on "
                    f"{checks.name_rows(table, unknown)}, but that level was never surveyed, so "
                    "its mean is unknown. Merge it with a surveyed level, or leave those rows "
                    "out with frame= or zero weights."
                )


def check_rank(matrix: np.ndarray, terms: list[str]) -> None:
    """Refuse columns that the surveyed rows cannot tell apart."""
    lengths = np.linalg.norm(matrix, axis=0)
    triangle = np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1))[1]
    for index in np.flatnonzero(abs(np.diagonal(triangle)) < 1e-10)[:1]:
        mix = scipy.linalg.solve_triangular(triangle[:index, :index], triangle[:index, index])
        partners = [terms[i] for i in np.flatnonzero(abs(mix) > 1e-7)]
        cause = f"is a combination of {quoted(partners)}" if partners else "is always zero"
        raise InputError(
            f"The design's columns are collinear: on the surveyed rows "
            f"'{terms[index]}' {cause}. Remove that term, or merge factor levels "
            "so that each combination is surveyed."
        )


def check_storable(arguments: Mapping[str, object]) -> None:
    """Refuse a formula that goes beyond the fixed list of transforms. Nothing is evaluated."""
    variance = arguments.get("variance")
    for text in (str(arguments["formula"]), *[f"response {variance}"] * (variance is not None)):
        split = split_terms(text)
        with _explained("The formula cannot be read"):
            parsed = formulaic.Formula(_from_r(split.fixed))
            terms = [*parsed.lhs, *parsed.rhs, *chain(*map(_as_terms, split.offsets))]
        check_transforms(terms, text)


def _as_terms(expression: str) -> formulaic.Formula:
    """One column, in which + and / are arithmetic."""
    return formulaic.Formula(f"0 + I({_from_r(expression)})")


def _offset(label: str, terms: _Terms, values: pd.DataFrame, table: pd.DataFrame) -> np.ndarray:
    matrix = np.asarray(_evaluate(terms, values), dtype=float)
    if matrix.shape != (len(values), 1):
        raise InputError(f"'{label}' must give one number for each row.")
    _check_finite(matrix, [label], table)
    for row in {matrix.argmin(), matrix.argmax()}:
        if not np.allclose(_evaluate(terms, values.iloc[[row]]), matrix[row], rtol=1e-9):
            raise InputError(
                f"The value of '{label}' on a row depends on the other rows, so it cannot be "
                "carried over to unsurveyed ones. Compute it as a column of the table."
            )
    return matrix[:, 0]


def _from_r(text: str) -> str:
    """Read `^` as a power and `a.b` as a name, as R does. In Python `x^2` is a bitwise XOR.

    Words with only spaces between them are one name too, since they could mean nothing else.
    """

    def quote_name(words: re.Match[str]) -> str:
        has_keyword = not _KEYWORDS.isdisjoint(words[0].split())
        is_code = has_keyword or words[0].startswith(("np.", "contr."))
        return words[0] if is_code or words[2] else f"`{words[0]}`"

    pieces = re.split(QUOTED, text)
    for index in range(0, len(pieces), 2):
        code = pieces[index].replace("^", "**").replace("as.factor(", "factor(")
        pieces[index] = re.sub(r"(?<![\w.])[^\W\d]\w*+((?:\.| +)\w+)++(?=(\(?))", quote_name, code)
    return "".join(pieces)


def _is_sum(term: Term) -> bool:
    """Whether a term is I(a + b + ...) of distinct columns."""
    name = r"`[^`]*`|[^\W\d]\w*"
    inner = re.sub(r"^I\((.*)\)$", r"\1", str(term))
    names = [each.strip("`") for each in re.findall(name, inner)]
    is_sum = re.fullmatch(r"\(*n\)*(\+\(*n\)*)+", re.sub(name, "n", inner).replace(" ", ""))
    return bool(is_sum) and len(set(names)) == len(names) and "pi" not in names


def _check_width(formula: Formula, values: pd.DataFrame) -> None:
    """Count the design's columns before making them. Names used as a factor give very many."""

    def width(factor: Factor) -> int:
        if found := re.match(r"(?:poly|bs|cr|cc)\(.*?,\s*(?:\w+\s*=\s*)?(\d+)", factor.expr):
            return int(found[1])
        declared = _DECLARED.match(factor.expr)
        name = declared[1] if declared else factor.expr
        is_factor = name in values and (declared or values[name].dtype.kind == "O")
        return values[name].nunique() - 1 if is_factor else 1

    widths = {str(term): math.prod(map(width, term.factors)) for term in formula.terms}
    widest = max(widths, key=widths.__getitem__, default="")
    if sum(widths.values()) > limits.MOST_DESIGN_COLUMNS:
        raise InputError(
            f"The formula needs {sum(widths.values()):,} design columns, and the limit is "
            f"{limits.MOST_DESIGN_COLUMNS}. Most come from '{widest}': "
            "take it out, or merge its levels."
        )


def _columns_used(terms: Iterable[Term], table: pd.DataFrame) -> list[str]:
    names: list[str] = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            code = re.sub(r"`([^`]*)`", lambda name: f"Q({name[1]!r})", factor.expr)
            names.extend(_names_in(ast.parse(code.strip(), mode="eval"), table))
    for name in names:
        checks.column(table, name, "the formula")
    return list(dict.fromkeys(names))


def _names_in(node: ast.AST, table: pd.DataFrame) -> Iterator[str]:
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            yield str(name)
        case ast.Call(func=ast.Name(id="lag" | "offset" as function)):
            cure = "area=" if function == "offset" else "a column of lagged values"
            raise InputError(f"A formula cannot use {function}(). Use {cure} instead.")
        case ast.Name(id=name):
            if name in table.columns or name not in {**TRANSFORMS, **_R_NAMES}:
                yield name
        case _:
            for child in ast.iter_child_nodes(node):
                if not (isinstance(child, ast.Name) and child is getattr(node, "func", None)):
                    yield from _names_in(child, table)


def _plain(column: pd.Series) -> pd.Categorical | pd.Series | np.ndarray:
    """A column in one of the few types that formulaic handles alike in every pandas."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().array
    if column.dtype.kind == "M":
        raise InputError(
            f"Covariate '{column.name}' holds dates. Give the formula a column of numbers, such "
            "as days since the start, or write factor() around it."
        )
    values = np.asarray(column.astype(object).infer_objects())
    return values if values.dtype.kind in "biuf" else pd.Series(values, dtype=object)


def _check_not_mistyped(table: pd.DataFrame, name: str) -> None:
    """Numbers held as text, or one slip such as '12?', would turn a measurement into a factor."""
    values = table[name]
    if values.dtype.kind == "O" and not isinstance(values.dtype, pd.CategoricalDtype):
        distinct = pd.Series(values.unique())
        if len(distinct) > 8 and checks.unreadable(distinct).mean() < 0.2:
            checks.numbers(table, name, f"a covariate; write factor({name}) if it is a factor")


def _evaluate(terms: _Terms, values: pd.DataFrame, **functions: Callable) -> formulaic.ModelMatrix:
    with _explained("The formula cannot be evaluated"), warnings.catch_warnings():
        # Values such as log(0) are reported afterwards, with their rows.
        warnings.simplefilter("ignore", RuntimeWarning)
        settings = {} if isinstance(terms, formulaic.ModelSpec) else {"na_action": "ignore"}
        context = {**_R_NAMES, **functions}
        return terms.get_model_matrix(values, context=context, output="numpy", **settings)


def _check_finite(matrix: np.ndarray, names: list[str], table: pd.DataFrame) -> None:
    bad = ~np.isfinite(np.asarray(matrix, dtype=float))
    for index in np.flatnonzero(bad.any(axis=0)):
        raise InputError(
            f"'{names[index]}' is infinite or undefined on "
            f"{checks.name_rows(table, bad[:, index])}. Correct the data there, or use a "
            "transform that is defined for those values."
        )


@contextmanager
def _explained(start: str) -> Iterator[None]:
    try:
        yield
    except (formulaic.errors.FormulaicError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"{start}: {str(error).splitlines()[0]}") from error
