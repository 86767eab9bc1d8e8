"""What the slopes that vary have in common, whether by group, over space or through time."""

import abc
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd

from stbayes.errors import InputError
from stbayes.formulas.formula import Design, Formula, check_rank
from stbayes.formulas.slopes import Slopes
from stbayes.parameters import Parameter, Variance
from stbayes.runtime import Params, Scalar
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.survey.loadings import Loadings
from stbayes.terms.base import ModelTerm, Peak

INTERCEPT = "Intercept"
# A covariate whose spread is under this share of its mean is nearly a constant.
_NARROW = 0.05


class Covariates:
    """The columns whose slopes vary. Like the formula's own, they learn from the surveyed rows."""

    def __init__(self, slopes: Slopes, frame: Frame) -> None:
        self.label, surveyed = slopes.label, frame.table[frame.surveyed]
        # A layout's table has no response.
        formula = Formula(f"no_response ~ {slopes.right_side}", surveyed.assign(no_response=0))
        self._design = Design(formula, surveyed)
        self._kept = slice(int(slopes.has_baseline and "1" not in slopes.terms), None)
        self.names, self.surveyed = self._design.terms[self._kept], self.at(surveyed)
        if slopes.terms != ("1",) and not {*self.names} - {INTERCEPT}:
            raise constant(slopes.terms[-1], self.label)
        for name, column in zip(self.names, self.surveyed.T, strict=True):
            if name != INTERCEPT and is_constant(column):
                raise constant(name, self.label)
        check_rank(self.surveyed, self.names)

    def at(self, table: pd.DataFrame) -> np.ndarray:
        return self._design.extend(table)[:, self._kept]

    @property
    def each(self) -> list["Covariate"]:
        columns = enumerate(zip(self.names, self.surveyed.T, strict=True))
        return [Covariate(self.label, name, mean_square(z), i, self) for i, (name, z) in columns]


@dataclass(frozen=True)
class Covariate:
    term: str
    name: str
    level: float  # its mean square, by which units change no start and no prior
    index: int
    among: Covariates = field(compare=False)

    def at(self, table: pd.DataFrame) -> np.ndarray:
        return self.among.at(table)[:, self.index] / self.level**0.5


@dataclass(frozen=True)
class Slope(ModelTerm):
    """A covariate times an effect of mean zero, with one variance."""

    covariate: Covariate

    how: ClassVar[str]  # it varies

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.covariate.term

    @property
    @abc.abstractmethod
    def stem(self) -> str:
        """The start of its parameters' names, and the name of its part and its loadings."""

    @abc.abstractmethod
    def of_level(self, frame: Frame, rows: np.ndarray, cells: Cells) -> Loadings:
        """Those that it would have if the covariate were 1."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        level = self.covariate.level
        return (Variance(f"{self.stem}_var", level=level, pooled_level=level),)

    def variance(self, params: Params) -> Scalar:
        """For the loadings, in which the covariate has a mean square of about 1."""
        return params[f"{self.stem}_var"] * self.covariate.level

    def loadings(self, frame: Frame, rows: np.ndarray, cells: Cells) -> dict[str, Loadings]:
        values = self.covariate.at(frame.table.iloc[rows])
        return {self.stem: self.of_level(frame, rows, cells).times(values)}

    def check(self, cells: Cells, free: Collection[str]) -> None:
        values, name = cells.loadings[self.stem].values.sum(axis=1), self.covariate.name
        if f"{self.stem}_var" in free and name != INTERCEPT and is_constant(values):
            raise constant(name, self.name)

    def deviations(self, params: Params) -> dict[str, list[float]]:
        return {self.stem: [float(params[f"{self.stem}_var"]) ** 0.5]}

    def notes(self, peak: Peak) -> Iterator[str]:
        name, values = self.covariate.name, self.covariate.among.surveyed[:, self.covariate.index]
        if peak.sides.get(f"{self.stem}_var") == -1:
            yield vanished(name, self.how)
        if name != INTERCEPT and values.std() < _NARROW * abs(values.mean()):
            yield (
                f"'{name}' lies far from zero, where {self.name} has no effect, so that term "
                f"acts much as a level does. You may mean scale({name}) in it."
            )


def mean_square(values: np.ndarray) -> float:
    """It is rounded so that like models share compiled code."""
    return float(f"{np.mean(values**2):.1g}")


def is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= 1e-12 * abs(values).max())


def constant(name: str, term: str) -> InputError:
    return InputError(
        f"'{name}' is the same on every surveyed row, so it has no slope to vary. Check that it "
        f"is the right column, or take it out of {term}."
    )


def vanished(name: str, how: str) -> str:
    what = "The level" if name == INTERCEPT else f"The slope on '{name}'"
    return (
        f"{what} was not found to vary {how}. That is no failure: the totals are much as they "
        "would be without that term."
    )
