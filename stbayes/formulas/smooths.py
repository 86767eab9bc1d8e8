"""s(...) in a formula, as mgcv reads it: its arguments, and the curves that it stands for."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from stbayes.errors import InputError, quoted
from stbayes.formulas.coding import one_column
from stbayes.formulas.expression import Expression
from stbayes.formulas.splines import MixedForm, Spline, default_size
from stbayes.formulas.syntax import Call, Constant, Name, Node, calls_in
from stbayes.formulas.vectors import Value, as_levels, as_read, in_use, is_text, level_positions
from stbayes.tables import checks

_ARGUMENTS = ("k", "bs", "by", "knots")


class Smooth(NamedTuple):
    covariates: tuple[Expression, ...]
    by: Expression | None
    kind: str
    size: int
    ends: Expression | None  # of a cyclic smooth's period

    @classmethod
    def read(cls, call: Call) -> Self:
        given, count = dict(call.keywords), len(call.arguments)
        if unknown := [name for name in given if name not in _ARGUMENTS]:
            raise InputError(f"s() takes {quoted(_ARGUMENTS)}, not {quoted(unknown)}.")
        if count not in (1, 2) or any(isinstance(each, Constant) for each in call.arguments):
            raise InputError(
                f"'{call.text}' must have one covariate or two, with the rest by name, as in "
                "s(depth, k = 6)."
            )
        kind = _constant(given, "bs", str, "a name in quotes, as in bs = 'cr'") or "tp"
        if kind == "re":
            raise InputError(f"for a random effect, write (1 | group) in place of '{call.text}'.")
        if getattr(given.get("k"), "text", "").replace(" ", "") == "-1":  # mgcv's "the default"
            del given["k"]
        size = _constant(given, "k", int, "a whole number, as in k = 6")
        by, ends = (Expression(given[name]) if name in given else None for name in ("by", "knots"))
        if "knots" in given and [each.function for each in calls_in(given["knots"])][:1] != ["c"]:
            raise InputError("knots must be the two ends of the period, as in knots = c(0, 365).")
        size = default_size(str(kind), count) if size is None else int(size)
        return cls(tuple(map(Expression, call.arguments)), by, str(kind), size, ends)

    @property
    def label(self) -> str:
        label = f"s({', '.join(each.label for each in self.covariates)})"
        return f"{label}:{self.by.label}" if self.by else label

    @property
    def variables(self) -> list[Expression]:
        return [*self.covariates, self.by] if self.by else [*self.covariates]

    def curves(self, values: Mapping[str, Value], table: pd.DataFrame) -> list["Curve"]:
        """One, or one for each level of a factor. An ordered factor's first level has none."""
        by = as_read(values[self.by.label]) if self.by else None
        points, has_levels = self.points(values, table), self.by is not None and is_text(by)
        with _naming(self.label):
            ends = self.ends and tuple(self.ends.evaluate(pd.DataFrame(), {}))
            spline = Spline(points, self.kind, self.size, ends)  # type: ignore[arg-type]
            form = MixedForm(spline, points, centred=has_levels or self.by is None)
        if not has_levels:
            return [Curve(self.label, self, form)]
        levels = in_use(factor := as_levels(by))
        wanted = range(int(factor.is_ordered), len(levels))
        return [Curve(f"{self.label}[{levels[i]}]", self, form, levels, i) for i in wanted]

    def points(self, values: Mapping[str, Value], table: pd.DataFrame) -> np.ndarray:
        return np.column_stack([_numbers(each.label, values, table) for each in self.covariates])


class Curve(NamedTuple):
    """Its straight part joins the coefficients, and the rest is penalised (Wood 2017, 5.4)."""

    label: str
    smooth: Smooth
    form: MixedForm
    levels: list[object] | None = None  # of a factor in by=, and which of them this is for
    level: int = 0

    @property
    def names(self) -> list[str]:
        """Of the unpenalised columns."""
        parts = [] if self.form.centred else ["1"]
        parts += [each.label for each in self.smooth.covariates]
        return [f"{self.label}[{part}]" for part in parts[: self.form.fixed_count]]

    def fixed(self, values: Mapping[str, Value], table: pd.DataFrame) -> np.ndarray:
        return self.form.fixed(self.smooth.points(values, table)) * self._by(values, table)[:, None]

    def penalised(self, values: Mapping[str, Value], table: pd.DataFrame) -> np.ndarray:
        by, matrix = self._by(values, table), np.zeros((len(table), self.form.penalised_count))
        if len(rows := np.flatnonzero(by)):
            points = self.smooth.points(values, table)[rows]
            matrix[rows] = by[rows, None] * self.form.penalised(points)
        return matrix

    def _by(self, values: Mapping[str, Value], table: pd.DataFrame) -> np.ndarray:
        if (by := self.smooth.by) is None:
            return np.ones(len(table))
        if self.levels is None:
            return _numbers(by.label, values, table)
        factor = as_levels(values[by.label])
        codes = np.append(level_positions(factor.levels, self.levels), -1)[factor.codes]
        if (is_new := codes < 0).any():
            raise InputError(
                f"'{by.label}' is {quoted(pd.unique(factor.values[is_new]))} on "
                f"{checks.name_rows(table, is_new)}, which was never surveyed, so "
                f"{self.smooth.label} has no curve there. Merge that level with a surveyed one."
            )
        return 1.0 * (codes == self.level)


def _constant(given: Mapping[str, Node], name: str, kind: type, rule: str) -> float | str | None:
    if (node := given.get(name)) is None:
        return None
    if not isinstance(node, Constant) or not isinstance(node.value, kind):
        shown = node.name if isinstance(node, Name) else getattr(node, "text", None) or node[0]
        raise InputError(f"in s(), {name} must be {rule}, not {shown}.")
    return node.value


def _numbers(label: str, values: Mapping[str, Value], table: pd.DataFrame) -> np.ndarray:
    if is_text(as_read(values[label])):
        raise InputError(
            f"A smooth needs numbers, but '{label}' is text or a factor. For a curve in each of "
            f"its levels write s(x, by = {label}), and for a random effect (1 | {label})."
        )
    column = one_column(label, values[label], len(table))
    if (bad := ~np.isfinite(column)).any():
        raise InputError(
            f"'{label}' is infinite or undefined on {checks.name_rows(table, bad)}. Correct the "
            "data there, or use a transform that is defined for those values."
        )
    return column


@contextmanager
def _naming(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{label} cannot be fitted: {error}") from error
