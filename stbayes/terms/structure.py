"""A model's terms and all its parameters, with no values."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
import pandas as pd

from stbayes.covariance.kronecker import Kronecker
from stbayes.covariance.total import Covariance
from stbayes.errors import InputError
from stbayes.parameters import Extra, LogSlope, Parameter, Variance, check_name
from stbayes.runtime import Array, Params
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.tables.checks import Column
from stbayes.terms.base import ModelTerm
from stbayes.terms.dense import DenseTerm, Penalised


@dataclass(frozen=True)
class Structure:
    terms: tuple[ModelTerm, ...]
    others: tuple[Extra, ...] = ()  # the family's parameters
    log_sd: tuple[str, ...] = ()  # the slopes of the log standard deviation

    def __post_init__(self) -> None:
        taken = {"total_sd", "shares", *(each.name for each in self.others)}
        for term in self.terms:
            for name in (each.name for each in term.parameters):
                if name in taken:
                    raise InputError(
                        f"The term '{term.name}' would have a parameter called '{name}', as "
                        "another part of the model does. Rename its column, or the term."
                    )
                taken.add(name)

    @property
    def name(self) -> str:
        """The first term's, which is the main one."""
        return self.terms[0].name

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        own = (each for term in self.terms for each in term.parameters)
        return {each.name: each for each in (*own, *self.others, *map(LogSlope, self.log_sd))}

    @property
    def variances(self) -> dict[str, Variance]:
        return {n: each for n, each in self.parameters.items() if isinstance(each, Variance)}

    @property
    def extra(self) -> dict[str, Extra]:
        return {each.name: each for each in self.others}

    @property
    def dense(self) -> list[DenseTerm]:
        return [term for term in self.terms if isinstance(term, DenseTerm)]

    @property
    def random(self) -> list[ModelTerm]:
        """The other terms, which make up Σ."""
        return [term for term in self.terms if not isinstance(term, DenseTerm)]

    @property
    def penalised(self) -> list[Penalised]:
        return [term for term in self.terms if isinstance(term, Penalised)]

    @property
    def columns(self) -> list[str]:
        return [name for term in self.terms for name in term.columns]

    @property
    def row_variance(self) -> str | None:
        return next(filter(None, (term.row_variance for term in reversed(self.terms))), None)

    @property
    def intrinsic(self) -> str | None:
        return next(filter(None, (term.intrinsic for term in self.terms)), None)

    def with_terms(self, *terms: ModelTerm) -> Self:
        return replace(self, terms=(*self.terms, *terms))

    def over(self, cells: Cells) -> Self:
        return replace(self, terms=tuple(term.over(cells) for term in self.terms))

    def cells_of(self, frame: Frame, rows: np.ndarray, cells: Cells | None = None) -> Cells:
        """These rows' cells, or the rows moved to other `cells`, with the loadings of Σ's terms."""
        cells = frame.cells.take(rows) if cells is None else cells
        found = (term.loadings(frame, rows, cells) for term in self.terms)
        return replace(cells, loadings={name: x for each in found for name, x in each.items()})

    def penalised_at(self, table: pd.DataFrame) -> np.ndarray:
        """Z (n, k), whose weights have the `penalties`."""
        return np.hstack([np.zeros((len(table), 0)), *(t.features(table) for t in self.penalised)])

    def penalties(self, params: Params) -> Array:
        """The variances (k,)."""
        each = (jnp.full(term.size, params[term.variance], float) for term in self.penalised)
        return jnp.concatenate([np.zeros(0), *each]) if self.penalised else np.zeros(0)

    def covariance(self, params: Params) -> Covariance:
        return Covariance(tuple(part for term in self.terms for part in term.parts(params)))

    def like(self, fixed: Params | None = None) -> Covariance:
        """A covariance of the right form, which is zero only where these values make it so."""
        return self.covariance({**dict.fromkeys(self.parameters, 0.5), **(fixed or {})})

    def stationary(self, params: Params) -> Kronecker:
        return next(filter(None, (term.stationary(params) for term in self.terms)))

    def check_times(self, frame: Frame, rows: np.ndarray, column: Column) -> None:
        for term in self.terms:
            term.check_times(frame, rows, column)

    def checked(self, argument: str, values: Mapping[str, object]) -> dict[str, float]:
        """Parameter values as floats, each within its limits."""
        for name in values:
            check_name(argument, name, self.parameters, f"the {self.name}")
        return {name: self.parameters[name].check(argument, v) for name, v in values.items()}
