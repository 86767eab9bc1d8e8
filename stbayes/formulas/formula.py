"""From an R-style formula to the response and the design matrix."""

import copy
import importlib
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd
import scipy.linalg
from formulaic.errors import FormulaicError

from stbayes.errors import InputError, quoted, unheard, warn
from stbayes.formulas import measures
from stbayes.formulas.coding import Coding, one_column
from stbayes.formulas.expression import Expression
from stbayes.formulas.smooths import Curve
from stbayes.formulas.syntax import QUOTED
from stbayes.formulas.terms import Reading, read
from stbayes.formulas.vectors import State, Value, level_positions
from stbayes.tables import checks
from stbayes.tables.names import match, with_levels_merged

# It stands in a formula's text, so that it goes wherever the formula is saved, shown or copied.
MARK = " # as in format {}"
# Set in a table's attrs, this lets one covariate be absent from it, for a raster to supply.
TAKES_ANY_NAME = "takes any name"
_FAILURES = (FormulaicError, SyntaxError, TypeError, ValueError, LookupError, AttributeError)
_TRUTHS = {1: True, "TRUE": True, "True": True, 0: False, "FALSE": False, "False": False}
_HOLDS_A_CONSTANT = re.compile(r"\b(?:c[rcs]\(|[bn]s\(.*intercept)")


def _read(text: str, mixed: bool) -> Reading:
    """Nothing is evaluated. The rules of an earlier format are loaded only for its mark."""
    bare = re.sub(QUOTED, "_", text) if isinstance(text, str) else ""
    if bare.count("~") != 1 or text.count("~") != 1 or not bare.split("~")[0].strip():
        raise InputError(f"The formula must read like 'count ~ stratum', not {text!r}.")
    with _explained(f"The formula '{text}' cannot be read"):
        for number in (1, 2):
            if (mark := MARK.format(number)) in text:
                earlier = importlib.import_module(f"stbayes.formulas.format_{number}")
                return earlier.read(text.replace(mark, ""))
        return read(text, mixed)


class Formula:
    """A parsed `response ~ terms`, checked against a table's columns.

    Only a model that uses offsets, smooths and random effects passes `mixed`, so none is ignored.
    """

    def __init__(self, text: str, table: pd.DataFrame, *, mixed: bool = False) -> None:
        found = _read(text, mixed)
        self._left, self.terms, self.variables, self._offsets, random, self.smooths = found
        self.groupings = list(dict.fromkeys(each.group for each in random if each.group))
        self.intercepts = [each.group for each in random if each.group and each.terms == ("1",)]
        self.slopes = [each for each in random if not each.group or each.terms != ("1",)]
        if self.smooths and not mixed:
            raise InputError(
                f"{self.smooths[0].label} can stand only in a model's own formula. Here, write a "
                "spline such as ns(x, df = 4)."
            )
        # With those that only a smooth or a varying slope uses.
        self.inputs = {**self.variables, **{each.label: each for each in found.further}}
        self.text, self.has_offset = text, bool(self._offsets)
        self.is_format_1 = MARK.format(1) in text
        self.response_columns = _columns_used([self._left], table)
        if table.attrs.get(TAKES_ANY_NAME):
            used = {name for each in self.inputs.values() for name in each.columns(table.columns)}
            if len(absent := {match(name, table.columns) for name in used} - {*table.columns}) == 1:
                table = table.assign(**{str(absent.pop()): np.nan})
        self.covariates = _columns_used(self.inputs.values(), table)
        for name in self.groupings:
            checks.column(table, name, "a random effect")
        for label, offset in self._offsets.items():
            if not _columns_used([offset], table):
                raise InputError(f"'{label}' uses no column. Put that effort in one, and name it.")
        self.offset_columns = _columns_used(self._offsets.values(), table)
        self.columns = [*self.response_columns, *self.covariates]
        others = dict.fromkeys([*self.offset_columns, *self.groupings])
        self.columns += [name for name in others if name not in self.columns]
        self.has_calls = any(each.is_call for each in self.inputs.values())
        self.declared_factors = {n for v in self.inputs.values() for n in v.declared_factors()}
        self.response = self._left.label
        self.is_column = self.response_columns == [self.response]
        # A sum of counts is a count, and has a total.
        self.is_transformed = not self.is_column and not _is_sum(self.response)
        if not self.response_columns:
            raise InputError(f"The response in '{text}' must be a column of the data.")
        if self.is_format_1:
            warn(
                f"The formula '{text}' keeps the meaning that it had when it was saved, which may "
                "not be R's: a logical was a number, %in% added a main effect, and log() ignored "
                f"its base. For R's meaning, fit it again without '{MARK.format(1).strip()}'."
            )

    def reading_also(self, other: "Formula") -> "Formula":
        """This formula, but naming the columns and smooths of another too."""
        both = copy.copy(self)
        for name in ("covariates", "columns", "groupings", "smooths"):
            ours = getattr(self, name)
            setattr(
                both, name, [*ours, *(each for each in getattr(other, name) if each not in ours)]
            )
        both.declared_factors = self.declared_factors | other.declared_factors
        return both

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
            values[surveyed] = _numbers(self.response, self._left, raw[surveyed], table[surveyed])
        return values

    def log_slopes(self, surveyed: pd.DataFrame) -> np.ndarray:
        """log |∂ response / ∂ its first column| on each row. Not finite where there is no slope."""
        names = self.response_columns
        raw = pd.DataFrame({name: checks.numbers(surveyed, name, "the response") for name in names})
        first, learned = raw[names[0]].to_numpy(), dict[str, State]()
        sizes = np.where(first == 0, abs(first[first != 0]).min(initial=1), abs(first))

        def at(step: np.ndarray) -> np.ndarray:
            value = _evaluate(self._left, raw.assign(**{names[0]: first + step}), learned)
            return one_column(self.response, value, len(raw))

        with np.errstate(all="ignore"):
            here, step = at(0 * sizes), 1e-6 * sizes
            up, down = (at(step) - here) / step, (here - at(-step)) / step
            # At a jump or a corner, the two sides differ.
            return np.where(abs(up - down) < 0.01 * abs(up), np.log(abs(up + down) / 2), np.nan)

    @property
    def offsets(self) -> list[str]:
        """As they were written."""
        return list(self._offsets)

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
            measures.refuse(name, checks.column(table, name, "an offset"), may_be_factor=False)
            values[name] = checks.numbers(table, name, "an offset")
        for label, offset in self._offsets.items() if len(table) else ():
            total += _offset(label, offset, values, table)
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
        self._surveyed = self._values(surveyed, "which were surveyed")
        for name in self._covariates:
            if name not in formula.declared_factors:
                _check_not_mistyped(surveyed, name)
        self._learned: dict[str, State] = {}
        variables = {label: self._first_value(each) for label, each in formula.inputs.items()}
        self.curves = [c for each in formula.smooths for c in each.curves(variables, surveyed)]
        with _explained("The formula cannot be evaluated", passing=InputError):
            self._coding = coding = Coding(
                formula.terms, self._coded(variables), surveyed, formula.is_format_1
            )
        self.terms, self.matrix = coding.names, coding.matrix
        # The columns of each of the formula's terms: several for a factor.
        self.columns_of = coding.columns_of
        _check_finite(self.matrix, self.terms, surveyed)
        for curve in self.curves:
            for name, column in zip(curve.names, curve.fixed(variables, surveyed).T, strict=True):
                # As in mgcv, a smooth's straight part gives way to a term that has it already.
                if not _is_spanned(column, self.matrix):
                    self.terms = [*self.terms, name]
                    self.matrix = np.column_stack([self.matrix, column])

    def extend(self, table: pd.DataFrame) -> np.ndarray:
        """The design (n, p) of rows that a total or a prediction needs."""
        values = self._as_surveyed(table)
        if not len(table):
            return self.matrix[:0]
        matrix = self._matrix(values, table)
        _check_finite(matrix, self.terms, table)
        if self._formula.has_calls:
            self._check_row_by_row(values, matrix)
        return matrix

    def penalised(self, curve: Curve, table: pd.DataFrame) -> np.ndarray:
        """A smooth's other columns, on any rows."""
        if not len(table):
            return np.zeros((0, curve.form.penalised_count))
        return curve.penalised(self._variables(self._as_surveyed(table)), table)

    def is_like(self, formula: Formula) -> bool:
        """Whether another formula gives these same columns, here and on any other rows."""
        other = Design(formula, self._surveyed)
        if other.terms != self.terms or not np.allclose(other.matrix, self.matrix, 1e-12, 1e-12):
            return False
        # A sum of logicals, or & beside a comparison, may agree on the surveyed rows alone.
        has_logical = any(kind.kind == "b" for kind in self._surveyed.dtypes)
        calls = [label for label, each in formula.variables.items() if each.is_call]
        return not any(
            re.search("[+&|]", call) and (has_logical or re.search("[<>]|[=!]=", call))
            for call in calls
        )

    def _first_value(self, variable: Expression) -> Value:
        """A duration or a date may be compared or made a factor, but is no number."""
        names = variable.columns(self._surveyed.columns)
        names = [name for name in names if name not in set(variable.declared_factors())]
        try:
            value = _evaluate(variable, self._surveyed, self._learned)
        except InputError:
            for name in names:
                measures.refuse(name, self._surveyed[name])
            raise
        is_plain = not self._formula.is_format_1 and isinstance(value, np.ndarray)
        for name in names:
            if is_plain and variable.label in (name, f"I({name})", f"I(`{name}`)", f"Q({name!r})"):
                measures.refuse(name, self._surveyed[name])
        return value

    def _as_surveyed(self, table: pd.DataFrame) -> pd.DataFrame:
        values = self._values(table, "which must be predicted")
        if len(table):
            values = with_levels_merged(values, self._covariates, like=self._surveyed)
            for name in self._covariates:
                values[name] = _as_surveyed(values[name], self._surveyed[name], table)
        return values

    def _matrix(self, values: pd.DataFrame, table: pd.DataFrame) -> np.ndarray:
        variables = self._variables(values)
        straight = (c.fixed(variables, table)[:, np.isin(c.names, self.terms)] for c in self.curves)
        return np.hstack([self._coding.extend(self._coded(variables), table), *straight])

    def _coded(self, variables: Mapping[str, Value]) -> dict[str, Value]:
        return {label: variables[label] for label in self._formula.variables}

    def _variables(self, values: pd.DataFrame) -> dict[str, Value]:
        variables = self._formula.inputs.items()
        return {label: _evaluate(each, values, self._learned) for label, each in variables}

    def _values(self, table: pd.DataFrame, which: str) -> pd.DataFrame:
        values = {}
        for name in self._covariates:
            column = checks.column(table, name, "a covariate")
            if (missing := column.isna().to_numpy()).any():
                raise InputError(
                    f"Covariate '{name}' is missing on {checks.name_rows(table, missing)}, "
                    f"{which}. Fill it in there, or take it out of the formula."
                )
            if column.dtype.kind == "M" and name in self._formula.declared_factors:
                column = column.dt.strftime("%Y-%m-%d %H:%M:%S").str.removesuffix(" 00:00:00")
            if self._formula.is_format_1 and isinstance(column.dtype, pd.CategoricalDtype):
                column = column.cat.remove_unused_categories()
            values[name] = _plain(column)
            if values[name].dtype.kind in "iu" and name not in self._formula.declared_factors:
                values[name] = values[name].astype(float)  # Powers of integers overflow silently.
        return pd.DataFrame(values, pd.RangeIndex(len(table)))

    def _check_row_by_row(self, values: pd.DataFrame, matrix: np.ndarray) -> None:
        """A term such as x / max(x) would mean something else on each set of rows."""
        as_text = dict.fromkeys(self._surveyed.select_dtypes("category"), object)
        parts = [each.astype(as_text) for each in (self._surveyed, values)]
        both = pd.concat(parts, ignore_index=True)
        for name in self._covariates:
            both[name] = _as_surveyed(both[name], self._surveyed[name], both)
        with unheard():
            together = self._matrix(both, both)
        apart = np.vstack([self.matrix, matrix])
        differs = ~(abs(together - apart) <= 1e-9 * abs(apart).max(axis=0))
        for index in np.flatnonzero(differs.any(axis=0)):
            raise InputError(
                f"The value of '{self.terms[index]}' on a row depends on the other rows, so it "
                "cannot be carried over to unsurveyed ones. Use scale(x) or scale(x, scale = "
                "FALSE), or compute it as a column of the table."
            )


def _is_spanned(column: np.ndarray, matrix: np.ndarray) -> bool:
    basis = np.linalg.qr(matrix)[0]
    return bool(np.linalg.norm(column - basis @ (column @ basis)) <= 1e-8 * np.linalg.norm(column))


def check_rank(matrix: np.ndarray, terms: list[str]) -> None:
    """Refuse columns that the surveyed rows cannot tell apart."""
    lengths = np.linalg.norm(matrix, axis=0)
    triangle = np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1))[1]
    for index in np.flatnonzero(abs(np.diagonal(triangle)) < 1e-10)[:1]:
        mix = scipy.linalg.solve_triangular(triangle[:index, :index], triangle[:index, index])
        partners = [terms[i] for i in np.flatnonzero(abs(mix) > 1e-7)]
        cause = f"is a combination of {quoted(partners)}" if partners else "is always zero"
        cure = "Remove that term, or merge factor levels so that each combination is surveyed."
        if _HOLDS_A_CONSTANT.search(terms[index]):
            cure = (
                "That spline holds a constant of its own. Write ns(x, df = 3), or give cr() and "
                "cc() constraints='center'."
            )
        raise InputError(
            f"The design's columns are collinear: on the surveyed rows '{terms[index]}' {cause}. "
            f"{cure}"
        )


def bare_names(text: str) -> list[str]:
    """The columns that stand alone in a formula's terms. Nothing is evaluated."""
    try:
        return [name for name, each in _read(text, True).variables.items() if not each.is_call]
    except InputError:  # It may be of format 1, which only its own rules can read.
        return []


def check_storable(arguments: Mapping[str, object]) -> None:
    """Refuse a formula that goes beyond the fixed list of transforms. Nothing is evaluated."""
    variance, positive = arguments.get("variance"), str(arguments.get("positive") or "~ 1")
    second = f"response ~{positive.partition('~')[2]}"
    for text in (str(arguments["formula"]), f"response {variance or '~ 1'}", second):
        found = _read(text, mixed=True)
        others = [*found.further, *(each.ends for each in found.smooths if each.ends)]
        for each in (found.response, *found.variables.values(), *found.offsets.values(), *others):
            if not each.is_storable:
                raise InputError(
                    f"'{each.label}' in the formula '{text}' cannot be saved or loaded. A saved "
                    "formula may use arithmetic and R's functions in docs/formulas.md, but few of "
                    "Python's. Write that term as in R, or compute it as a column of the table."
                )


def _numbers(label: str, each: Expression, values: pd.DataFrame, table: pd.DataFrame) -> np.ndarray:
    column = one_column(label, _evaluate(each, values, {}), len(values))
    _check_finite(column[:, None], [label], table)
    return column


def _offset(
    label: str, offset: Expression, values: pd.DataFrame, table: pd.DataFrame
) -> np.ndarray:
    column = _numbers(label, offset, values, table)
    for row in {column.argmin(), column.argmax()}:
        if not np.allclose(_evaluate(offset, values.iloc[[row]], {}), column[row], rtol=1e-9):
            raise InputError(
                f"The value of '{label}' on a row depends on the other rows, so it cannot be "
                "carried over to unsurveyed ones. Compute it as a column of the table."
            )
    return column


def _is_sum(label: str) -> bool:
    """Whether a response is I(a + b + ...) of distinct columns."""
    name = r"`[^`]*`|[^\W\d]\w*"
    inner = re.sub(r"^I\((.*)\)$", r"\1", label)
    names = [each.strip("`") for each in re.findall(name, inner)]
    is_sum = re.fullmatch(r"\(*n\)*(\+\(*n\)*)+", re.sub(name, "n", inner).replace(" ", ""))
    return bool(is_sum) and len(set(names)) == len(names) and "pi" not in names


def _columns_used(variables: Iterable[Expression], table: pd.DataFrame) -> list[str]:
    names = list(dict.fromkeys(n for each in variables for n in each.columns(table.columns)))
    for name in names:
        checks.column(table, name, "the formula")
    return names


def _as_surveyed(column: pd.Series, surveyed: pd.Series, table: pd.DataFrame) -> Value:
    """A column's type decides what it means, so it must be that of the survey."""
    name, kind = str(column.name), surveyed.dtype.kind
    if isinstance(surveyed.dtype, pd.CategoricalDtype):
        known, values = list(surveyed.cat.categories), column.astype(object)
        if surveyed.cat.categories.dtype.kind == "f":
            places = level_positions(values.tolist(), known)
            is_near = (places >= 0) & ~values.isin(known)
            values = values.mask(is_near, np.array(known, dtype=object)[places])
        new = values[~values.isin(known)].unique()
        return pd.Categorical(values, pd.Index([*known, *new], dtype=object), surveyed.cat.ordered)
    if kind not in "biuf":
        return column.astype(object)
    if kind == "b" and column.dtype.kind != "b":
        truth = column.astype(object).map(_TRUTHS)
        if (is_bad := truth.isna().to_numpy()).any():
            given = checks.column(table, name, "a covariate")[is_bad].unique()
            raise InputError(
                f"Covariate '{name}' is TRUE or FALSE in the survey, but "
                f"{quoted(given, 3)} on {checks.name_rows(table, is_bad)}. "
                "Write it alike in both."
            )
        return truth.astype(bool)
    if column.dtype.kind not in "biuf":
        measures.refuse(name, column, may_be_factor=False)
        return checks.numbers(table, name, "a covariate")
    return column.astype(surveyed.dtype) if column.dtype.kind == "b" else column


def _plain(column: pd.Series) -> pd.Categorical | pd.Series | np.ndarray:
    """A column in one of the few types that formulaic handles alike in every pandas."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if column.dtype.kind == "M":
        measures.refuse(str(column.name), column)
    values = np.asarray(column.astype(object).infer_objects())
    return values if values.dtype.kind in "biuf" else pd.Series(values, dtype=object)


def _check_not_mistyped(table: pd.DataFrame, name: str) -> None:
    """Numbers held as text, or one slip such as '12?', would turn a measurement into a factor."""
    values = table[name]
    if values.dtype.kind == "O" and not isinstance(values.dtype, pd.CategoricalDtype):
        distinct = pd.Series(values.unique())
        if len(distinct) > 8 and checks.unreadable(distinct).mean() < 0.2:
            checks.numbers(table, name, f"a covariate; write factor({name}) if it is a factor")


def _evaluate(variable: Expression, values: pd.DataFrame, learned: dict[str, State]) -> Value:
    if not variable.is_call:
        return variable.evaluate(values, learned)
    with _explained(f"'{variable.label}' cannot be evaluated"), warnings.catch_warnings():
        # Values such as log(0) are reported afterwards, with their rows.
        warnings.simplefilter("ignore", RuntimeWarning)
        return variable.evaluate(values, learned)


def _check_finite(matrix: np.ndarray, names: list[str], table: pd.DataFrame) -> None:
    bad = ~np.isfinite(np.asarray(matrix, dtype=float))
    for index in np.flatnonzero(bad.any(axis=0)):
        raise InputError(
            f"'{names[index]}' is infinite or undefined on "
            f"{checks.name_rows(table, bad[:, index])}. Correct the data there, or use a "
            "transform that is defined for those values."
        )


@contextmanager
def _explained(start: str, passing: type[Exception] | tuple[()] = ()) -> Iterator[None]:
    try:
        yield
    except passing:
        raise
    except (*_FAILURES, ArithmeticError, NameError, RecursionError) as error:
        reason = next(iter(str(error).splitlines()), type(error).__name__)
        raise InputError(f"{start}: {reason}") from error
