"""A standard deviation that depends on covariates: log d = Zα, and the covariance is D Σ₀ D."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from stbayes.errors import InputError
from stbayes.formulas.formula import Design, Formula, check_rank
from stbayes.runtime import Params
from stbayes.tables import checks, names

PREFIX = "log_sd_"


def is_slope(name: object) -> bool:
    return str(name).startswith(PREFIX)


def factors_of(formula: Formula, table: pd.DataFrame) -> dict[str, pd.Series]:
    """The covariates that sort rows into groups: factors, and any that has only two values."""
    columns = {name: checks.column(table, name, "a covariate") for name in formula.covariates}
    return {
        name: values
        for name, values in columns.items()
        if name in formula.declared_factors
        or values.dtype.kind not in "iuf"
        or values.nunique() == 2
    }


class Variance:
    """Z has no intercept and is centred on the surveyed rows, so Σ₀ is that of an average one."""

    def __init__(self, terms: str, response: Formula, surveyed: pd.DataFrame) -> None:
        if not isinstance(terms, str) or not terms.strip().startswith("~"):
            raise InputError(f"variance must read like '~ stratum', not {terms!r}.")
        self.text = terms.strip()
        self.formula = Formula(response.text.partition("~")[0] + self.text, surveyed)
        self.columns = self.formula.covariates
        self._surveyed = surveyed = names.as_asked(surveyed, self.formula.covariates)
        self._design = design = Design(self.formula, surveyed)
        if design.terms[:1] != ["Intercept"]:
            raise InputError(f"variance='{self.text}' needs its intercept. Leave out '0' or '- 1'.")
        check_rank(design.matrix, design.terms)
        self.names = tuple(PREFIX + term for term in design.terms[1:])
        self._centre = design.matrix[:, 1:].mean(axis=0)
        self._spans = np.ptp(design.matrix[:, 1:], axis=0)

    @property
    def units(self) -> dict[str, float]:
        """The slopes that change log d by 1 across the surveyed rows."""
        return dict(zip(self.names, 1 / self._spans, strict=True))

    def design(self, table: pd.DataFrame) -> np.ndarray:
        """Z (n, r). A factor's level that was never surveyed, such as a new year, is average."""
        table = names.as_asked(table, self.formula.covariates)
        matrix = self._averaged(table)[:, 1:] - self._centre
        # A slope through exp() soon runs away, so the surveyed range is as far as it reaches.
        seen = self._design.matrix[:, 1:] - self._centre
        return np.clip(matrix, seen.min(axis=0), seen.max(axis=0))

    def _averaged(self, table: pd.DataFrame) -> np.ndarray:
        for name, is_new in self.unknown_levels(table).items():
            seen, matrix = self._surveyed[name], np.zeros((len(table), len(self._design.terms)))
            if not is_new.all():
                matrix[~is_new] = self._averaged(table[~is_new])
            for level, share in seen.value_counts(normalize=True).loc[lambda s: s > 0].items():
                values = pd.Series([level] * is_new.sum(), dtype=seen.dtype).array
                matrix[is_new] += share * self._averaged(table[is_new].assign(**{name: values}))
            return matrix
        return self._design.extend(table)

    def unknown_levels(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        found = {}
        for name, seen in factors_of(self.formula, self._surveyed).items():
            values = checks.column(table, name, "variance")
            is_factor = name in self.formula.declared_factors or seen.dtype.kind not in "iuf"
            if is_factor and (is_new := (values.notna() & ~values.isin(seen)).to_numpy()).any():
                found[name] = is_new
        return found


class Learned(dict[Hashable, Any]):
    """A result's own, by stratum. A plan takes these, so that its design cannot move them."""


def scale_at(design: np.ndarray, slopes: tuple[str, ...], params: Params) -> np.ndarray:
    """d (n,) or, for draws of the slopes, (n, draws)."""
    return np.exp(design @ np.array([params[name] for name in slopes]))


def first_slopes(design: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """A rough α, from a regression of the log size of the residuals."""
    sizes = np.log(abs(residuals) + 0.02 * residuals.std() + 1e-300)
    return np.linalg.lstsq(design - design.mean(axis=0), sizes)[0]
