"""A space-time model fitted by REML, ML or MAP."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from stbayes.errors import check_choice
from stbayes.inference.wald import wald_tests
from stbayes.progress import progress
from stbayes.runtime import serial_blas
from stbayes.spacetime import health
from stbayes.spacetime.optimum import Optimum
from stbayes.spacetime.predictor import Predictor, Task
from stbayes.spacetime.specification import Specification
from stbayes.totals.groups import Groups
from stbayes.totals.results import from_moments


class SpaceTimeFit(Predictor):
    """The result of `SpaceTimeModel.fit`. Its totals take the covariance parameters as known.

    With `strata`, the parameters and coefficients gain that column as a dimension, and are NaN
    where a stratum's model has no such term.
    """

    def __init__(self, spec: Specification, method: str, optima: dict[Any, Optimum]) -> None:
        self._spec, self.method, self._optima = spec, method, optima

    @property
    def params(self) -> xr.Dataset:
        """The covariance parameters, fixed ones included."""
        return self._spec.join([xr.Dataset(each.params) for each in self._optima.values()])

    @property
    def params_se(self) -> xr.Dataset:
        """Their standard errors: NaN for one that is fixed, on a boundary or not identified."""
        errors = [xr.Dataset(each.standard_errors) for each in self._optima.values()]
        return self._spec.join(errors)

    @property
    def coefficients(self) -> xr.Dataset:
        """`estimate`, `se`, and the Wald test's `z` and two-sided `p_value`, over `term`."""
        return self._spec.join([_wald_tests(each) for each in self._optima.values()])

    @property
    def loglik(self) -> float:
        """The log-likelihood with all its constants: the restricted one, unless fitted by ML."""
        return sum(each.conditional.log_likelihood for each in self._optima.values())

    @property
    def aic(self) -> float:
        """−2 loglik + 2k. k counts the free covariance parameters, and for ML the coefficients."""
        strata = self._spec.strata.values()
        count = sum(len(s.free) + (self.method == "ml") * len(s.design.terms) for s in strata)
        return 2 * count - 2 * self.loglik

    @property
    def converged(self) -> bool:
        return all(each.converged for each in self._optima.values())

    @functools.cached_property
    def notes(self) -> list[str]:
        """In plain words: a failure to converge, boundaries, and parameters not identified."""
        return [
            self._spec.in_stratum(label, note)
            for label, optimum in self._optima.items()
            for note in health.notes(optimum)
        ]

    def residuals(self, kind: str = "response") -> xr.DataArray:
        """y − Xβ̂ for each surveyed `row`, per unit of area if the model has one.

        "pearson" residuals are divided by the fitted standard deviation of a single cell.
        """
        check_choice("kind", kind, ["response", "pearson"])
        frame = self._spec.survey.frame
        values = np.zeros(len(frame.table))
        for optimum in self._optima.values():
            stratum, given = optimum.stratum, optimum.conditional
            scale = given.covariance.variance**0.5 if kind == "pearson" else 1
            values[stratum.rows] = (
                stratum.response - stratum.design.matrix @ given.coefficients
            ) / scale
        return Groups.each_row(frame.table).label(values)[frame.surveyed].rename("residual")

    def summary(self) -> str:
        """The model, its estimates and its notes, as text."""
        from stbayes.output.summary import summarise_fit

        return summarise_fit(self, self._spec)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<SpaceTimeFit '{self._spec.formula.text}' by {self.method.upper()}{state}>"

    @property
    def _caveat(self) -> str | None:
        return None if self.converged else health.NOT_CONVERGED

    def _combine(
        self, tasks: list[Task], groups: Groups, observed: np.ndarray, level: float, joint: bool
    ) -> xr.Dataset:
        mean = np.zeros(groups.count)
        spread = np.zeros((groups.count, groups.count) if joint else groups.count)
        with progress("Kriging", len(tasks)) as advance:
            for task in tasks:
                stratum, optimum = self._spec.strata[task.stratum], self._optima[task.stratum]
                with serial_blas(not stratum.cost.threaded):
                    moments = task.kriging(stratum.cells, joint)(optimum.conditional, advance)
                mean[task.totals] += moments.mean
                spread[np.ix_(*[task.totals] * spread.ndim)] += moments.spread
        labelled = groups.label_pairs(spread) if joint else groups.label(spread)
        return from_moments(groups.label(observed), groups.label(mean), labelled, level)


def _wald_tests(optimum: Optimum) -> xr.Dataset:
    given = optimum.conditional
    return wald_tests(optimum.stratum.design.terms, given.coefficients, given.root)
