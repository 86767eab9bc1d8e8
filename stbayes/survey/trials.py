"""The logistic model of sightability trials."""

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

from stbayes.errors import InputError, quoted, warn
from stbayes.formulas.formula import Design, Formula, check_rank
from stbayes.survey import flags
from stbayes.tables import checks, names

_MOST_STEPS = 500


class Trials:
    """logit p = z′γ, with the estimate of γ and a `root` L of its covariance LL′."""

    def __init__(self, text: str, table: pd.DataFrame) -> None:
        try:
            self.formula = formula = Formula(text, table)
            table = names.as_asked(table, formula.columns)
            table = names.with_levels_merged(table, names.text_columns(table, formula.covariates))
            self.seen = _outcomes(formula, table)
            for name in formula.covariates:
                checks.complete(table, name, "a covariate")
                checks.check_spellings(table, name)
            self.design = Design(formula, table)
            if not 0 < len(self.design.terms) < len(table):
                raise InputError(
                    f"'{text}' has {len(self.design.terms)} coefficients, for {len(table)} rows. "
                    "It needs one or more, and more rows than that: one row for each trial."
                )
            check_rank(self.design.matrix, self.design.terms)
        except InputError as error:
            raise InputError(f"In the detection trials: {error}") from error
        self.table = table[list(dict.fromkeys(formula.columns))]
        self.estimate, self.root = _firth(self.design.matrix, self.seen)

    def odds_at(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's odds of a miss (n,), and the loadings (n, q) of their logarithm.

        exp(−z′γ̂) runs high by half the variance of z′γ̂ (Steinhorst and Samuel 1989). That is
        taken off to first order, since the exact factor would shrink vague odds to nothing.
        """
        design = np.repeat(self.design.matrix[:1], len(table), axis=0)
        if self.formula.covariates:
            design = self.design.extend(self._checked(table))
        loadings = design @ self.root
        odds = np.exp(np.minimum(-design @ self.estimate, 30))
        return odds / (1 + np.sum(loadings**2, axis=1) / 2), loadings

    def warn_of_range(self, surveyed: pd.DataFrame) -> None:
        """Most often the two tables give a covariate in different units."""
        for name in (n for n in self.formula.covariates if not self._is_factor(n)):
            tried, used = (checks.numbers(t, name, "a covariate") for t in (self.table, surveyed))
            margin = np.ptp(tried) / 2
            is_odd = (used < tried.min() - margin) | (used > tried.max() + margin)
            is_odd |= 0 <= used.min() <= used.max() <= 1 and tried.max() > 10
            if is_odd.any():
                warn(
                    f"'{name}' runs from {used.min():g} to {used.max():g} in the survey (see "
                    f"{checks.name_rows(surveyed, is_odd)}), but from {tried.min():g} to "
                    f"{tried.max():g} in the detection trials. Check that both use the same unit."
                )

    def _is_factor(self, name: str) -> bool:
        return name in self.formula.declared_factors or self.table[name].dtype.kind not in "iuf"

    def _checked(self, table: pd.DataFrame) -> pd.DataFrame:
        table = names.as_asked(table, self.formula.covariates)
        for name in self.formula.covariates:
            values = checks.column(table, name, "a covariate of detection")
            if (blank := values.isna().to_numpy()).any():
                raise InputError(
                    f"Column '{name}' is missing on {checks.name_rows(table, blank)}, and the "
                    "chance of detection depends on it. Fill it in wherever there is a count."
                )
            tried = self.table[name].astype(object).unique()
            if self._is_factor(name) and (new := ~values.isin(tried).to_numpy()).any():
                raise InputError(
                    f"Column '{name}' has {quoted(values[new].unique())} on "
                    f"{checks.name_rows(table, new)}, but the detection trials have only "
                    f"{quoted(tried)}. Write the levels alike in both, or merge that one with "
                    "one that was tried."
                )
            if self._is_factor(name):
                # TRUE in one table may be 1 in the other.
                table = table.assign(**{name: values.astype(object).map({v: v for v in tried})})
        return table


def _outcomes(formula: Formula, table: pd.DataFrame) -> np.ndarray:
    if not formula.is_column:
        raise InputError(f"The response must be one column, not '{formula.response}'.")
    seen = flags.read(values := table[formula.response])
    if (bad := np.isnan(seen)).any():
        raise InputError(
            f"Column '{formula.response}' is {quoted(values[bad].dropna().unique(), 3) or 'blank'} "
            f"on {checks.name_rows(table, bad)}. Give each trial a row, with 1 or 0, TRUE or "
            "FALSE, or yes or no."
        )
    if not seen.any():
        raise InputError(f"'{formula.response}' says that nothing was ever seen. Check the column.")
    return seen


def _firth(design: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Maximise log L + ½ log |information| (Firth 1993), on orthonormal columns."""
    basis, triangle = np.linalg.qr(design)

    def at(position: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        chances = expit(logits := basis @ position)
        weights = chances * (1 - chances) + 1e-12
        root = np.linalg.inv(np.linalg.cholesky(basis.T @ (weights[:, None] * basis))).T
        leverages = weights * np.sum((basis @ root) ** 2, axis=1)
        score = basis.T @ (seen - chances + leverages * (0.5 - chances))
        value = log_expit((2 * seen - 1) * logits).sum() - np.log(np.diagonal(root)).sum()
        return value, root @ (score @ root), root

    position = np.zeros(design.shape[1])
    value, step, root = at(position)
    for _ in range(_MOST_STEPS):
        if (longest := abs(basis @ step).max()) < 1e-7:
            return np.linalg.solve(triangle, position), np.linalg.solve(triangle, root)
        step = step * min(1, 4 / longest)
        # Where a trial has a coefficient to itself, a whole step swings from side to side.
        tried = [position + share * step for share in (1, 0.5, 0.1)]
        position = max(tried, key=lambda each: at(each)[0])
        last, (value, step, root) = value, at(position)
        step = step * (value > last)
    raise InputError("The model of the detection trials did not converge. Use fewer covariates.")
