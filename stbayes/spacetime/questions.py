"""Which rows some totals cover, and with what weights. A report's effort must suit them."""

import json
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.output import checksums
from stbayes.spacetime.setup.specification import Specification
from stbayes.survey.frame import Frame
from stbayes.tables import checks, dates
from stbayes.totals.groups import Groups
from stbayes.totals.times import SURVEY_TIMES


@dataclass(frozen=True)
class Question:
    frame: Frame
    weights: np.ndarray  # (n,), as they were given: before a site's visits share them out
    attrs: dict[str, str]  # what the totals carry, to say how they were asked for

    @classmethod
    def of(cls, spec: Specification, frame: Frame, groups: Groups, given: object) -> Self:
        shares, attrs = spec.survey.shares(frame), {}
        weights = groups.weights.sum(axis=1) / np.where(shares > 0, shares, 1)
        if frame is not spec.survey.frame:
            attrs["frame"] = checksums.of_table(frame.table)[:12]
            attrs |= _survey_times(spec)
        if given is not None:
            name = given
            if not isinstance(name, str):
                name = f"array {checksums.of_table(pd.DataFrame(weights))[:12]}"
            is_choice = ((weights == 0) | np.isclose(weights, 1, rtol=1e-12, atol=0)).all()
            attrs |= {"weights": name, "weighting": "selects" if is_choice else "scales"}
        return cls(frame, weights, attrs)

    @property
    def column(self) -> str | None:
        return column_in(self.attrs)

    def narrowed(self, totals: xr.Dataset) -> Self:
        """Without the rows of any totals that have since been dropped, as by `.sel`."""
        weights = self.weights
        for name in grouping(totals, self.frame):
            labels = totals.indexes.get(name, pd.Index(np.atleast_1d(totals[name].values)))
            weights = weights * self.frame.table[name].isin(labels).to_numpy()
        return replace(self, weights=weights)

    def add_up(self, values: np.ndarray, totals: xr.Dataset) -> xr.DataArray:
        """Values (n,) over each total's rows, unweighted."""
        groups = Groups.of(self.frame.table, list(totals["estimate"].dims))
        sums = groups.label(groups.weights.T @ np.where(self.weights != 0, values, 0.0))
        return sums.reindex_like(totals["estimate"])

    def gave(self, spec: Specification, totals: xr.Dataset) -> bool:
        """Whether these can be the totals of this question."""
        if not {*totals["estimate"].dims} <= {*self.frame.table.columns}:
            return False
        tally = self.add_up(spec.surveys_in(self.frame), totals)
        return key(self.attrs) == key(totals.attrs) and bool(
            (tally == totals.get("surveyed", tally)).all()
        )


def _survey_times(spec: Specification) -> dict[str, str]:
    own = spec.survey.frame
    if (name := spec.survey.time) is None:
        return {}
    times = dates.as_times(own.table, name)[own.surveyed].drop_duplicates()
    if times.dtype.kind == "M":
        ends = [f"{each:%Y-%m-%d}" for each in (times.min(), times.max())]
    else:
        numbers = checks.numbers(times.to_frame(), name, "time")
        ends = [numbers.min(), numbers.max()]
    return {SURVEY_TIMES: json.dumps([str(name), *ends])}


def key(attrs: dict) -> tuple[object, object]:
    return attrs.get("frame"), attrs.get("weights")


def column_in(attrs: dict) -> str | None:
    """The column of weights, if they came from one."""
    name = attrs.get("weights")
    return None if name is None or name.startswith("array ") else name


def grouping(totals: xr.Dataset, frame: Frame) -> list[Hashable]:
    """The `by` columns, with any that one label was selected from."""
    return [name for name in totals["estimate"].coords if name in frame.table.columns]
