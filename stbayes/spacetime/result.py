"""The questions that fits and posteriors both answer: totals, means and site predictions."""

import abc
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from stbayes.covariance.parameters import check_steps
from stbayes.errors import InputError, check_choice, warn
from stbayes.result import Result
from stbayes.runtime import float64
from stbayes.spacetime.prediction.kriging import Kriging
from stbayes.spacetime.setup.specification import Specification
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.tables import checks
from stbayes.totals.groups import MOST_JOINT, Groups
from stbayes.totals.results import critical_value


class Task(NamedTuple):
    """One stratum's share of the unsurveyed part of some of the totals."""

    stratum: Any
    totals: np.ndarray  # which k of the totals
    cells: Cells  # n_u
    design: np.ndarray  # (n_u, p)
    weights: sparse.csr_array  # (n_u, k)
    areas: np.ndarray  # (n_u,)

    def kriging(self, observed: Cells, joint: bool) -> Kriging:
        # The model is of count / area, so each row's weight takes its area back.
        weights = sparse.diags_array(self.areas) @ self.weights
        return Kriging(observed, self.cells, self.design, weights, joint)


class Predictor(Result):
    _spec: Specification

    def total(
        self,
        by: Any = None,
        weights: Any = None,
        frame: pd.DataFrame | None = None,
        level: float = 0.90,
    ) -> xr.Dataset:
        """What was counted plus the prediction of the rest.

        Args:
            by: A column or a list of columns, each of which becomes a dimension. The default is
                the time column, and `[]` gives one total.
            weights: A column, or an array in row order. They may have any sign.
            frame: Another table of sites and times to total over, in place of the model's own.
                Its rows that were surveyed keep their counts.
            level: The coverage of the interval.

        Returns:
            `estimate`, `se`, `lower`, `upper`, the part `observed`, and the `covariance` between
            totals. A posterior, or a family with a log link, adds the `median` and the `draws`.
        """
        located, groups = self._request(by, weights, frame)
        return self._totals(located, groups, level)

    def mean(
        self,
        by: Any = None,
        weights: Any = None,
        frame: pd.DataFrame | None = None,
        level: float = 0.90,
        *,
        per_area: bool = False,
    ) -> xr.Dataset:
        """The total divided by the sum of the weights: by default, the mean for a site.

        The arguments are those of `total`. With `per_area` the divisor is the weighted area.
        """
        located, groups = self._request(by, weights, frame)
        sizes = np.ones(len(located.table))
        if per_area:
            if self._spec.area is None:
                raise InputError("per_area=True needs a model with area=.")
            rows = np.flatnonzero(np.diff(groups.weights.indptr))
            sizes[rows] = self._spec.areas(located.table.iloc[rows])
        groups, empty = groups.averaged(sizes)
        return self._totals(located, groups, level, empty).assign_attrs(quantity="mean")

    def predict(self, newdata: pd.DataFrame | None = None, level: float = 0.90) -> xr.Dataset:
        """`estimate`, `se`, `lower` and `upper` for each `row`, in the order given.

        A row that was surveyed has its count, with a standard error of zero. `newdata` may hold
        new sites and times; its own response column, if it has one, is not used.
        """
        survey = self._spec.survey
        frame = (
            survey.frame
            if newdata is None
            else survey.locate(checks.as_table(newdata, "newdata", True))
        )
        result = self._estimate(frame, Groups.each_row(frame.table), level, joint=False)
        names = [
            "estimate",
            "se",
            "lower",
            "upper",
            *["median"] * (self._spec.family != "gaussian"),
        ]
        return result[names].assign_attrs(quantity="prediction")

    def plot(self, ax: Any = None, level: float = 0.90) -> Any:
        """Each time's total with its interval. Returns the Matplotlib axes."""
        from stbayes.output.plots import plot_totals

        return plot_totals(self.total(level=level), ax)

    def plot_map(self, what: str = "estimate", ax: Any = None, *, time: Any = None) -> Any:
        """Each site's "estimate" or "se" at one time, by default the last. Returns the axes."""
        from stbayes.output.site_plots import plot_map

        check_choice("what", what, ["estimate", "se", "lower", "upper"])
        rows = self._spec.survey.rows_at(time)
        predicted = self.predict(self.model._arguments["data"].iloc[rows])
        return plot_map(predicted[what], self._spec, rows, ax)

    @property
    @abc.abstractmethod
    def _caveat(self) -> str | None:
        """What anyone who uses this result's numbers must be told."""

    @abc.abstractmethod
    def _combine(
        self, tasks: list[Task], groups: Groups, observed: np.ndarray, level: float, joint: bool
    ) -> xr.Dataset:
        """Carry out the kriging, and add it to the observed parts (k,)."""

    def _request(self, by: Any, weights: Any, table: pd.DataFrame | None) -> tuple[Frame, Groups]:
        formula, survey = self._spec.formula, self._spec.survey
        if formula.is_transformed:
            raise InputError(
                f"The response '{formula.response}' is transformed, and a total of it is "
                "not a total of the counts. Fit the untransformed column, with family='lognormal' "
                "in place of log(); predict() does work on the transformed scale."
            )
        frame = survey.frame
        if table is not None:
            frame = survey.locate(checks.as_table(table, "frame", True))
            survey.check_unique(frame)
            survey.warn_of_near_misses(frame)
            _warn_of_unused_counts(frame, formula.response)
        elif frame.surveyed.all() and not _is_panel(frame.cells):
            checks.warn_of_census(formula.response)
        if by is None:
            by = [] if survey.time is None else [survey.time]
        return frame, Groups.of(frame.table, by, weights)

    def _totals(
        self, frame: Frame, groups: Groups, level: float, empty: np.ndarray | None = None
    ) -> xr.Dataset:
        if groups.count > MOST_JOINT:
            warn(f"With more than {MOST_JOINT:,} totals, their covariance and draws are left out.")
        return self._estimate(frame, groups, level, groups.count <= MOST_JOINT, empty)

    @float64
    def _estimate(
        self,
        frame: Frame,
        groups: Groups,
        level: float,
        joint: bool,
        empty: np.ndarray | None = None,
    ) -> xr.Dataset:
        critical_value(level)
        tasks, unknown = self._plan(frame, groups)
        result = self._combine(
            tasks, groups, groups.weights.T @ np.nan_to_num(frame.counts), level, joint
        )
        if unknown.any():
            warn(
                f"The result is NaN for {groups.name(unknown)}. Only one time was surveyed, which "
                "says nothing of other times. Leave those out with frame=."
            )
        if (unknown := unknown if empty is None else unknown | empty).any():
            result = _blank(result, groups, unknown)
        result["surveyed"] = groups.tally(frame.surveyed)
        result.attrs.update(
            response=self._spec.formula.response, method=self.method, quantity="total"
        )
        if self._caveat:
            result.attrs["warning"] = f"{self._caveat} {result.attrs.get('warning', '')}".strip()
        return result

    def _plan(self, frame: Frame, groups: Groups) -> tuple[list[Task], np.ndarray]:
        """The kriging that each stratum must do, and which totals nothing can predict."""
        needed = np.flatnonzero(~frame.surveyed & (np.diff(groups.weights.indptr) > 0))
        tasks, unknown = [], np.zeros(groups.count, dtype=bool)
        for label, rows in self._spec.split(frame.table, needed):
            stratum = self._spec.strata[label]
            if stratum.is_snapshot:
                same_time = (
                    frame.cells.times[frame.cells.time_index[rows]] == stratum.cells.times[0]
                )
                unknown[groups.weights[rows[~same_time]].indices] = True
                rows = rows[same_time]
            if not len(rows):
                continue
            table = frame.table.iloc[rows]
            check_steps(stratum.structure, frame, rows, self._spec.survey.time)
            weights, areas = groups.weights[rows], self._spec.areas(table)
            totals, design = np.unique(weights.indices), stratum.design.extend(table)
            tasks.append(
                Task(label, totals, frame.cells.take(rows), design, weights[:, totals], areas)
            )
        return tasks, unknown


def _is_panel(cells: Cells) -> bool:
    """Every site at each of several times, which a table of only the surveyed rows seldom is."""
    sites, times = cells.shape
    return times > 1 and len(cells) == sites * times


def _blank(result: xr.Dataset, groups: Groups, unknown: np.ndarray) -> xr.Dataset:
    for name in result.keys() - {"observed", "covariance"}:
        result[name] = result[name].where(groups.label(~unknown))
    if "covariance" in result:
        result["covariance"] = result["covariance"].where(
            groups.label_pairs(np.outer(~unknown, ~unknown))
        )
    return result


def _warn_of_unused_counts(frame: Frame, response: str) -> None:
    if response in frame.table.columns:
        given = pd.to_numeric(checks.column(frame.table, response, "the response"), errors="coerce")
        given = given.to_numpy(dtype=float, na_value=np.nan)
        if (unused := ~np.isnan(given) & ~np.isclose(given, frame.counts, atol=0)).any():
            warn(
                f"The frame has values of '{response}' on {checks.name_rows(frame.table, unused)} "
                "that the model was not fitted to, and they are not used. To use them, add them "
                "to the model's data and fit again."
            )
