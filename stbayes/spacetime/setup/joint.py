"""A stratum whose rows have two linear predictors, made from its two parts.

Its `matrix` and `offset` give the sum of the predictors, which is all that a mean needs. Arrays
that the solvers see hold the first predictor's rows, and then the second's.
"""

from collections.abc import Collection, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from stbayes.errors import InputError, quoted
from stbayes.families.base import Family
from stbayes.solvers.choice import OFFER_OF_A_MESH, choose_solver
from stbayes.solvers.interface import Solver
from stbayes.spacetime.setup.mean import Mean
from stbayes.spacetime.setup.settings import MOST_COUNTS
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.spacetime.setup.terms import as_weights
from stbayes.survey.loadings import Loadings
from stbayes.terms.of_part import SHARED, of_part, tagged, with_tags
from stbayes.terms.structure import Structure

T = TypeVar("T")


class _Design:
    """The two `Design`s side by side."""

    def __init__(self, parts: Mapping[str, Stratum]) -> None:
        self._designs = [each.design for each in parts.values()]
        self.terms, self.columns_of = list[str](), dict[str, list[int]]()
        for part, design in zip(parts, self._designs, strict=True):
            for term, columns in design.columns_of.items():
                self.columns_of[tagged(term, part)] = [len(self.terms) + each for each in columns]
            self.terms += [tagged(term, part) for term in design.terms]
        self.matrix = np.hstack([each.matrix for each in self._designs])

    def extend(self, table: pd.DataFrame) -> np.ndarray:
        return np.hstack([each.extend(table) for each in self._designs])


class Joint(Stratum):
    def __init__(self, family: Family, parts: Mapping[str, Stratum]) -> None:
        first, second = parts.values()
        _check(family, first, second)
        vars(self).update(vars(first))
        self.parts, self.family, self.counts = parts, family, second.counts
        self.design = _Design(parts)  # type: ignore[assignment]
        structures = [each.structure for each in parts.values()]
        if all(map(as_weights, structures)):
            structures = [*filter(None, map(as_weights, structures))]
        terms = (
            of_part(term, part, side)
            for side, part in enumerate(parts)
            for term in structures[side].terms
        )
        self.structure = Structure(tuple(terms), family.parameters)
        self.cells = self.structure.cells_of(self.frame, self.rows)
        table, smooths = self.frame.table.iloc[self.rows], self.structure.penalised
        self.cells.loadings.update({t.name: Loadings(features=t.features(table)) for t in smooths})
        self.matrix = self.matrix_at(table)
        counts = [len(first.design.terms), len(second.design.terms), *(t.size for t in smooths)]
        self._sides = np.repeat([0, 1, *(term.predictor for term in smooths)], counts)

        self.fixed, self.priors = self._joined("fixed"), self._joined("priors")
        self.like, self._built = self.structure.like(self.fixed), {}
        self.solver = choose_solver(
            "dense" if self.like.has_kronecker else "mesh", self.like, self.cells
        )
        if not self.solver.is_sparse and 2 * len(self.rows) > MOST_COUNTS:
            raise InputError(
                f"This problem is too large for the {family.name} family: {len(self.rows):,} rows, "
                f"where the limit is {MOST_COUNTS // 2:,}. {OFFER_OF_A_MESH}"
            )
        self.cost = self._cost()
        self.response = np.append(first.response, second.response)
        self.mean, self.factors = self._mean(()), first.factors | second.factors
        self.observed = np.column_stack([first.observed, second.observed])
        # Where every row holds some, only the split between n and w rests on a pseudo-count.
        self.zero_levels = second.zero_levels
        own = {name: self._joined(name, of_scales=True) for name in ("first", "units")}
        variance = first.scales.variance + second.scales.variance
        self.scales = first.scales._replace(variance=variance, **own)  # type: ignore[arg-type]

    def by_predictor(self, matrix: np.ndarray) -> np.ndarray:
        return np.vstack([matrix * (self._sides[: matrix.shape[1]] == side) for side in (0, 1)])

    def on_first(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros_like(values)])

    def corrected(self) -> "Joint":
        """The correction is for one predictor."""
        return self

    def solver_for(self, padded: bool) -> Solver:
        """Padding would lie between the two predictors' rows."""
        return super().solver_for(False)

    def check_estimable(self, with_priors: bool) -> None:
        for each in self.parts.values():
            each.check_estimable(with_priors)

    def _mean(self, sampled: Collection[str]) -> Mean:
        design, count = self.design, self.matrix.shape[1] - len(self.design.terms)
        stacked, offset = self.by_predictor(design.matrix), self.on_first(self.offset)
        return Mean.of(stacked, design.terms, self.response, offset, sampled, count)

    def _joined(self, attribute: str, of_scales: bool = False) -> dict:
        joined: dict = {}
        for part, each in self.parts.items():
            values = getattr(each.scales if of_scales else each, attribute)
            joined |= with_tags(values, part, but=(*self.structure.extra, "total_sd"))
        return joined


def _check(family: Family, first: Stratum, second: Stratum) -> None:
    if first.variance:
        raise InputError(f"The {family.name} family takes no variance=. Leave it out.")
    if "shares" in first.priors.keys() | second.priors.keys():
        raise InputError(f"Under the {family.name} family, give priors to variances, not 'shares'.")
    if differing := [name for name in SHARED if first.fixed.get(name) != second.fixed.get(name)]:
        raise InputError(f"The two parts have one anisotropy. Fix {quoted(differing)} for both.")
