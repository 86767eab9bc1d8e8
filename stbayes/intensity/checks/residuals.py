"""How much more the counts vary than the fit allows: Ver Hoef and Jansen (2015), section 2.8."""

import numbers
from typing import NamedTuple

import numpy as np

from stbayes.errors import InputError

MODEL = "model"  # the overdispersion that is part of the model, in place of an estimator
ESTIMATORS = (MODEL, "trimmed", "trimmed_local", "classic", "regression", "none")


class Residuals(NamedTuple):
    counts: np.ndarray  # y
    fitted: np.ndarray  # φ
    variance: np.ndarray  # φ, or for a negative binomial φ + φ²/k
    rank: int  # q

    @property
    def pearson(self) -> np.ndarray:
        return (self.counts - self.fitted) / np.sqrt(np.maximum(self.variance, 1e-300))

    def factors(self, trim: float) -> dict[str, float]:
        """ω_OD, ω_WR and ω_TG, each at least 1."""
        squares, kept = self.pearson**2, self.kept(trim)
        weights = np.sqrt(self.fitted) * self.variance**2
        factors = {
            "classic": squares.sum() / max(len(squares) - self.rank, 1),
            "regression": weights @ squares / weights.sum(),
            "trimmed": kept @ squares / kept.sum(),
        }
        return {name: float(np.maximum(factor, 1)) for name, factor in factors.items()}

    def factor(self, estimator: str, trim: float) -> float:
        return {**self.factors(trim), "none": 1.0}[estimator.removesuffix("_local")]

    def kept(self, trim: float) -> np.ndarray:
        """1 for all but the ⌊np⌋ lowest fitted values. Plots that tie at the cut share a place."""
        if not isinstance(trim, numbers.Real) or not 0 <= float(trim) < 1:
            raise InputError(f"trim must be at least 0 and below 1, such as 0.75, not {trim!r}.")
        dropped = min(int(len(self.fitted) * float(trim) + 1e-9), len(self.fitted) - 1)
        cut = np.sort(self.fitted)[dropped]
        tied = np.isclose(self.fitted, cut, rtol=1e-7, atol=0)
        above = (self.fitted > cut) & ~tied
        return above + tied * (len(self.fitted) - dropped - above.sum()) / max(tied.sum(), 1)
