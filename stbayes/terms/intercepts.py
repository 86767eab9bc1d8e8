"""A random intercept, (1 | column): an independent weight for each level of a column."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from stbayes.covariance.parts import Part
from stbayes.covariance.weights import Weights
from stbayes.errors import InputError
from stbayes.parameters import Parameter, Variance
from stbayes.runtime import Array, Params
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.survey.loadings import NO_LEVEL, Loadings, labels_of
from stbayes.tables import checks, names
from stbayes.terms.base import ModelTerm
from stbayes.terms.dense import DenseTerm, PenaltyVariance

_ROLE = "a random intercept"
_MOST_DENSE = 1000


@dataclass(frozen=True)
class Intercept(ModelTerm):
    column: str
    levels: pd.Index = field(compare=False)  # those of the model's table

    @classmethod
    def of(cls, column: str, frame: Frame) -> Self:
        checks.complete(frame.table[frame.surveyed], column, _ROLE)
        checks.check_spellings(frame.table, column)
        levels = pd.factorize(checks.column(frame.table, column, _ROLE), sort=True)[1]
        return cls(column, pd.Index(levels).astype(object))

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"(1 | {self.column})"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Variance(f"{self.column}_var"),)

    def parts(self, params: Params) -> tuple[Part, ...]:
        variance = params[f"{self.column}_var"]
        return (Weights(name=f"by_{self.column}", variance=variance, loadings=self.name),)

    def loadings(self, frame: Frame, rows: np.ndarray, cells: Cells) -> dict[str, Loadings]:
        return {self.name: self.at(frame.table.iloc[rows])}

    def at(self, table: pd.DataFrame) -> Loadings:
        return Loadings.of_levels(self._labels(table))

    def deviations(self, params: Params) -> dict[str, list[float]]:
        return {f"{self.column}: Intercept": [float(params[f"{self.column}_var"]) ** 0.5]}

    def check(self, cells: Cells, free: Collection[str]) -> None:
        if f"{self.column}_var" in free and cells.loadings[self.name].width < 2:
            raise InputError(
                f"Only one level of '{self.column}' was surveyed, so its random intercept has no "
                "variance to estimate. Take it out of the formula."
            )

    def _labels(self, table: pd.DataFrame) -> np.ndarray:
        """A blank, or a table without the column, has no level."""
        if names.match(self.column, table.columns) not in table.columns:
            return np.full(len(table), NO_LEVEL)
        values = checks.column(table, self.column, _ROLE).astype(object)
        labels = self.levels.get_indexer(values).astype(np.int64)
        if (is_new := (labels < 0) & values.notna().to_numpy()).any():
            if (
                is_text := is_new & values.astype(str).isin(self.levels.astype(str)).to_numpy()
            ).any():
                raise InputError(
                    f"Column '{self.column}' is text in one table and numbers in the other, as on "
                    f"{checks.name_rows(table, is_text)}. Give it the type that the survey has."
                )
            labels[is_new] = labels_of(values[is_new].astype(str).to_frame())
        return labels


@dataclass(frozen=True)
class DenseIntercept(DenseTerm):
    """The same, in a model of dense terms. Its feature is a row's level, or −1 for none."""

    column: str
    size: int
    levels: pd.Index = field(compare=False)

    @classmethod
    def of(cls, column: str, table: pd.DataFrame) -> Self:
        checks.check_spellings(table, column)
        levels = pd.factorize(checks.complete(table, column, _ROLE), sort=True)[1]
        if not 2 <= len(levels) <= _MOST_DENSE:
            raise InputError(
                f"'{column}' has {len(levels):,} levels in the plots, and a random intercept takes "
                f"2 to {_MOST_DENSE:,}. Merge some, or take it out of the formula."
            )
        return cls(column, len(levels), pd.Index(levels).astype(object))

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"by_{self.column}"

    @property
    def groups(self) -> int:  # type: ignore[override]
        return self.size

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (PenaltyVariance(f"{self.column}_var"),)

    def features(self, table: pd.DataFrame) -> np.ndarray:
        if names.match(self.column, table.columns) not in table.columns:
            return np.full((len(table), 1), -1.0)
        values = checks.column(table, self.column, _ROLE).astype(object)
        return 1.0 * self.levels.get_indexer(values)[:, None]

    def design(self, features: Array, params: Params) -> Array:
        return (features >= 0) * params[f"{self.column}_var"] ** 0.5
