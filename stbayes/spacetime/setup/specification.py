"""A model's data and settings, checked and split into strata."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.covariance.parameters import check_steps
from stbayes.errors import InputError, quoted
from stbayes.families.base import check_response
from stbayes.spacetime.setup.stratum import Settings, Stratum
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame, Survey
from stbayes.tables import checks
from stbayes.totals.results import RESERVED


class Specification:
    """`strata` maps each stratum's label to it. A model without strata has the one label None."""

    def __init__(self, survey: Survey, settings: Settings, area: Any, strata_column: Any) -> None:
        self.survey, self.formula, self.structure = survey, settings.formula, settings.structure
        self.area, self.strata_column, self.family = area, strata_column, settings.family
        frame = survey.frame
        surveyed = np.flatnonzero(frame.surveyed)
        self._check_response(frame)
        check_steps(self.structure, frame, surveyed, survey.time)
        parts = dict(self._group(frame.table, surveyed))
        self._labels = list(parts)
        for name in [*self.formula.covariates, *[strata_column] * (strata_column is not None)]:
            checks.check_spellings(frame.table, name)
        self.strata: dict[Any, Stratum] = {}
        for label, rows in parts.items():
            fixed = self.select(label, "fixed", settings.fixed)
            own = replace(
                settings, fixed=fixed, priors=self.select(label, "priors", settings.priors)
            )
            with self.naming(label):
                self.strata[label] = Stratum(frame, rows, self.areas(frame.table.iloc[rows]), own)

    @property
    def surveyed_cells(self) -> Cells:
        return self.survey.frame.cells.take(self.survey.frame.surveyed)

    @property
    def modelled(self) -> str:
        """What the covariance is of."""
        name = self.formula.response + ("" if self.area is None else f" / {self.area}")
        return {"gaussian": name, "lognormal": f"log({name})"}.get(self.family, f"log mean {name}")

    def unsurveyed_cells(self, label: Any) -> Cells:
        frame = self.survey.frame
        return frame.cells.take(np.flatnonzero(~frame.surveyed & self.belongs(label)))

    def areas(self, table: pd.DataFrame, may_be_missing: bool = False) -> np.ndarray:
        if self.area is None:
            return np.ones(len(table))
        return checks.positive(table, self.area, "area", may_be_missing)

    def belongs(self, label: Any) -> np.ndarray:
        """Which rows of the model's own frame are in a stratum."""
        table = self.survey.frame.table
        if label is None:
            return np.ones(len(table), dtype=bool)
        return table[self.strata_column].isin([label]).to_numpy()

    def split(self, table: pd.DataFrame, rows: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        """Rows that must be predicted, stratum by stratum."""
        for label, members in self._group(table, rows):
            if label not in self.strata:
                raise InputError(
                    f"Stratum '{label}' of '{self.strata_column}', on "
                    f"{checks.name_rows(table, members)}, was never surveyed. Merge it with a "
                    "surveyed stratum, or leave those rows out with frame= or zero weights."
                )
            yield label, members

    def select(self, label: Any, argument: str, values: Any) -> dict[str, Any]:
        """One stratum's part of values that may differ between strata."""
        if not isinstance(values, Mapping):
            raise InputError(f"{argument} must be a dictionary by name, not {values!r}.")
        chosen = {}
        for name, value in values.items():
            if self.strata_column is not None and not isinstance(value, Mapping):
                value = self._spread(value)
            if self.strata_column is None or not isinstance(value, Mapping):
                chosen[name] = value.values if isinstance(value, xr.DataArray) else value
            elif unknown := [key for key in value if key not in self._labels]:
                raise InputError(
                    f"{argument} gives '{name}' for stratum {quoted(unknown)}, but the surveyed "
                    f"strata are {quoted(self._labels)}."
                )
            elif label in value:
                chosen[name] = value[label]
        return chosen

    def join(self, parts: Sequence[xr.Dataset]) -> xr.Dataset:
        """One Dataset from each stratum's, along a dimension named after the strata column."""
        if self.strata_column is None:
            return parts[0]
        labels = pd.Index(np.asarray(pd.Index(self._labels)), name=self.strata_column)
        return xr.concat(parts, labels, data_vars="all", join="outer")

    def in_stratum(self, label: Any, message: str) -> str:
        return (
            message
            if label is None
            else f"In stratum '{label}' of '{self.strata_column}': {message}"
        )

    @contextlib.contextmanager
    def naming(self, label: Any) -> Iterator[None]:
        """Add the stratum to any InputError."""
        try:
            yield
        except InputError as error:
            error.args = (self.in_stratum(label, str(error)),)
            raise

    def _spread(self, value: Any) -> Any:
        """An array over the strata as a dictionary by stratum."""
        if isinstance(value, xr.DataArray) and value.dims == (self.strata_column,):
            return value.to_series().dropna().to_dict()
        if (hasattr(value, "ndim") or isinstance(value, list | tuple)) and np.shape(value) == (
            len(self._labels),
        ):
            return dict(zip(self._labels, value, strict=True))
        return value

    def _group(self, table: pd.DataFrame, rows: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        if len(rows) and self.strata_column is None:
            yield None, rows
        elif len(rows):
            values = checks.complete(table.iloc[rows], self.strata_column, "strata")
            codes, labels = pd.factorize(values, sort=True)
            for code, label in enumerate(labels):
                yield label, rows[codes == code]

    def _check_response(self, frame: Frame) -> None:
        response = self.formula.response
        if not frame.surveyed.any():
            raise InputError(
                f"The response '{response}' is missing on every row, so nothing was surveyed. "
                "Check that it is the right column."
            )
        if self.family != "gaussian" and self.formula.is_transformed:
            raise InputError(
                f"The {self.family} family takes the response as it was measured, not '{response}'."
            )
        check_response(self.family, frame.table, response, frame.counts)
        checks.warn_of_codes(frame.table, response, frame.counts)
        if self.strata_column in (
            "term",
            "coefficients",
            "lag",
            "distance",
            *RESERVED,
            *self.structure.parameters,
        ):
            raise InputError(
                f"The strata column '{self.strata_column}' has a name that results use. Rename it."
            )
        self.areas(frame.table, may_be_missing=True)
        if self.area is not None and self.formula.is_transformed:
            raise InputError(
                f"area= cannot go with the transformed response '{response}'. Divide by the area "
                "inside the transform instead."
            )
        if self.strata_column in self.formula.covariates:
            raise InputError(
                f"'{self.strata_column}' is both strata= and in the formula, where it would be "
                "constant and so collinear with the intercept. Each stratum has its own "
                f"coefficients already: take it out of the formula, as in '{response} ~ 1'."
            )
