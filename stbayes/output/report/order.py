"""What the user asks of a report, checked before any of it is drawn."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, quoted
from stbayes.output.files import check_folder
from stbayes.output.ownership import COMPOSITION
from stbayes.output.report.provenance import Files, Input, inputs_of
from stbayes.tables.checks import Column, Columns, column, column_list
from stbayes.totals.compare import compare_totals
from stbayes.totals.results import check_totals, is_result


@dataclass(frozen=True)
class Order:
    folder: str | os.PathLike[str]
    title: str | None
    inputs: list[Input]
    command: str | None
    compare: xr.Dataset | None
    composition: xr.Dataset | None
    keep: list[Column]
    trend_years: Sequence[object] | None = None

    @classmethod
    def checked(
        cls,
        folder: str | os.PathLike[str],
        title: str | None,
        files: Files,
        command: str | None,
        compare: xr.Dataset | None,
        composition: xr.Dataset | None,
        keep: Columns,
        trend_years: Sequence[object] | None = None,
    ) -> Self:
        if trend_years is not None and np.array(trend_years, object).shape != (2,):
            raise InputError(f"trend_years must read like (2016, 2020), not {trend_years!r}.")
        for name, text in (("title", title), ("command", command)):
            if not isinstance(text, str | None):
                raise InputError(f"{name} must be text, not {text!r}. Put it in quotes.")
        if compare is not None:
            check_totals("compare", compare)
        if composition is not None and not (
            is_result(composition, "estimate") and composition.attrs.get("quantity") == "ratio"
        ):
            raise InputError("composition must be the result of stb.composition(). Pass that.")
        answers = compare, composition, [] if keep is None else column_list(keep), trend_years
        order = cls(folder, (title or "").strip(), inputs_of(files), command, *answers)
        check_folder(folder, order.optional, order.paths)
        return order

    @property
    def paths(self) -> list[str]:
        return [each.path for each in self.inputs]

    @property
    def optional(self) -> list[str]:
        """The files that not every report has."""
        return [] if self.composition is None else [COMPOSITION]

    def check_columns(self, given: Sequence[object]) -> None:
        """Each name in `keep` must be a column of one of the tables among these."""
        tables = (each for each in given if isinstance(each, pd.DataFrame))
        header = pd.DataFrame(columns=list({name: 0 for table in tables for name in table}))
        for name in self.keep:
            column(header, name, "keep")

    def check_against(self, totals: xr.Dataset) -> None:
        if self.compare is None:
            return
        compare_totals(totals=totals, compare=self.compare)
        if not self.compare["estimate"].reindex_like(totals["estimate"]).notnull().any():
            raise InputError(
                f"compare has no estimate for any {quoted(totals['estimate'].dims) or 'total'} "
                "that is reported. Work it out from the same table, or leave it out."
            )
