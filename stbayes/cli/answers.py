"""A command's results, as text and as JSON."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError
from stbayes.output.text import align, interval, records_of, totals_json, totals_table
from stbayes.result import Fit, Result
from stbayes.survey.slips.slip import label
from stbayes.totals.results import FIGURES, SOURCES

_TREND = (*FIGURES, "probability_of_decline", "start", "end")
_SOURCE_WORDS = ("unsurveyed sites", "missed animals", "chance of detection")


@dataclass(frozen=True)
class Answers:
    totals: xr.Dataset
    design: xr.Dataset | None = None
    composition: xr.Dataset | None = None
    trend: xr.Dataset | None = None

    def text(self) -> str:
        sections = [self._totals()]
        if SOURCES[0] in self.totals:
            sections.append(f"Share of the variance\n{self._shares()}")
        if self.trend is not None:
            sections.append(f"Trend\n{_trend_table(self.trend)}")
        if self.composition is not None:
            title = f"Composition, {self.composition.attrs['response']}"
            sections.append(f"{title}\n{totals_table(self.composition)}")
        return "\n\n".join(sections)

    def json(self) -> str:
        """Still one object for each total. Each further answer is an object within it."""
        records = json.loads(totals_json(self.totals))
        further = (
            ("design", self.design, FIGURES, ("method", "strata")),
            ("composition", self.composition, (*FIGURES, "observed"), ("response",)),
            ("trend", self.trend, _TREND, ()),
        )
        for key, answer, names, attributes in further:
            if answer is not None:
                about = {n: answer.attrs[n] for n in (*attributes, "warning") if n in answer.attrs}
                for record, values in zip(records, self._each(answer, names), strict=True):
                    record[key] = values | about
        return json.dumps(records, indent=2, default=label)

    def _beside(self, answer: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
        """In the totals' shape, with NaN where it has no answer."""
        estimate = self.totals["estimate"]
        answer = answer[list(names)].reindex_like(estimate)
        return answer.broadcast_like(estimate).transpose(*estimate.dims)

    def _each(self, answer: xr.Dataset, names: Iterable[str]) -> list[dict]:
        table = pd.DataFrame({n: v.values.ravel() for n, v in self._beside(answer, names).items()})
        return records_of(table)

    def _totals(self) -> str:
        table = totals_table(self.totals)
        if self.design is None:
            return table
        design = self._beside(self.design, (*FIGURES, "observed"))
        other = totals_table(design.assign_attrs(self.design.attrs, quantity="design-based"))
        added = (row[other.left : other.left + 2] for row in other.rows)
        cells = (["-" if cell.startswith("nan") else cell for cell in row] for row in added)
        return align(
            [[*row, *more] for row, more in zip(table.rows, cells, strict=True)], table.left
        )

    def _shares(self) -> str:
        table = totals_table(self.totals)
        rows = [[*table.rows[0][: table.left], *_SOURCE_WORDS]]
        for row, sources in zip(table.rows[1:], self._each(self.totals, SOURCES), strict=True):
            whole = sum(filter(None, sources.values()))
            shares = (f"{part / whole:.0%}" if whole else "-" for part in sources.values())
            rows.append([*row[: table.left], *shares])
        return align(rows, table.left)


def check_usable(totals: xr.Dataset) -> None:
    """Some totals may be wholly unknown, as the library has warned. The rest must be sound."""
    estimate, se, lower, upper = values = np.array([totals[n].values.ravel() for n in FIGURES])
    is_unknown = np.isnan(values).all(axis=0)
    is_sound = np.isfinite(values).all(axis=0) & (se >= 0) & (lower <= upper)
    if (is_sound & (se == 0) & (upper == 0) & (totals["surveyed"].values.ravel() == 0)).all():
        raise InputError("There is no usable total: each is of nothing. Check --weights.")
    if not is_sound.any() or not (is_sound | is_unknown).all():
        raise InputError(
            "There is no usable total: the estimate, its standard error or its interval could not "
            f"be computed for {np.sum(~is_sound):,} of {len(estimate):,}. See any warnings above. "
            "Check the units of the covariates, offsets and weights, or try a simpler model."
        )


def check_converged(result: Result) -> None:
    """It comes last, since the output may show what went wrong."""
    if isinstance(result, Fit) and not result.converged:
        raise InputError("The fit did not converge, so these totals are not usable.")


def _trend_table(trend: xr.Dataset) -> str:
    labels = list(map(str, trend["estimate"].dims))
    table = (trend if labels else trend.expand_dims("row"))[list(_TREND)].to_dataframe()
    rows = [[*labels, "span", "change a year ± se", interval(trend), "probability of decline"]]
    for row in table.reset_index().to_dict("records"):
        estimate, se, lower, upper, chance, start, end = (row[name] for name in _TREND)
        # No model is sure enough to print 0 or 1.
        decline = "< 0.01" if chance < 0.01 else "> 0.99" if chance > 0.99 else f"{chance:.2f}"
        cells = [f"{estimate:+.1%} ± {se:.1%}", f"{lower:+.1%} to {upper:+.1%}", decline]
        named = [*(label(row[name]) for name in labels), f"{label(start)} to {label(end)}"]
        rows.append([*named, *(["-"] * 3 if math.isnan(estimate) else cells)])
    return align(rows, len(labels) + 1)
