"""A model's data and settings, checked and split into strata."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stbayes.covariance.parameters import check_steps
from stbayes.errors import InputError, check_count, quoted
from stbayes.parameters import by_name
from stbayes.spacetime.setup.stratum import Settings, Stratum
from stbayes.spacetime.setup.variance import Learned
from stbayes.survey import flags
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame, Survey
from stbayes.tables import checks, names
from stbayes.tables.checks import Column
from stbayes.totals.results import RESERVED

Label: TypeAlias = Hashable  # of a stratum
T = TypeVar("T")
PART = "part"


class Part(NamedTuple):
    """The label of one part of a delta family. Each is fitted as a stratum is, to the same rows."""

    stratum: Label
    name: str

    def __str__(self) -> str:
        return self.name if self.stratum is None else f"{self.stratum}/{self.name}"


def _apart(label: Label) -> tuple[Label, str | None]:
    return label if isinstance(label, Part) else (label, None)


class Specification:
    """`strata` maps each stratum's label to it. A model without strata has the one label None."""

    def __init__(
        self,
        given: pd.DataFrame,
        survey: Survey,
        settings: Settings,
        area: Column,
        strata: Column,
        flag: Column = None,
        trials: str | int | None = None,
    ) -> None:
        self.trials, self.mesh = trials, settings.mesh
        self.given = given  # the user's table, with any geometry
        self.flag = flag  # the column that says which of its rows were surveyed
        self.survey, self.formula, self.structure = survey, settings.formula, settings.structure
        self.area, self.strata_column, self.family = area, strata, settings.family
        frame = survey.frame
        surveyed = np.flatnonzero(frame.surveyed)
        self._check_response(frame)
        check_steps(self.structure, frame, surveyed, survey.time)
        parts = dict(self._group(frame.table, surveyed))
        self._labels = list(parts)
        for name in [*self.formula.covariates, *[strata] * (strata is not None)]:
            checks.check_spellings(frame.table, name)
        self.strata: dict[Label, Stratum] = {}
        for label, rows in ((each, rows) for s, rows in parts.items() for each in self._of(s)):
            fixed = self.select(label, "fixed", settings.fixed)
            priors = self.select(label, "priors", settings.priors)
            family = self.family.parts[label.name] if isinstance(label, Part) else self.family
            structure = replace(self.structure, others=family.parameters)
            own = replace(settings, family=family, structure=structure, fixed=fixed, priors=priors)
            if isinstance(settings.variance, Learned):
                own = replace(own, variance=settings.variance[label])
            with self.naming(label):
                self.strata[label] = Stratum(frame, rows, self.areas(frame.table.iloc[rows]), own)

    @property
    def surveyed_cells(self) -> Cells:
        return self.survey.frame.cells.take(self.survey.frame.surveyed)

    @property
    def is_of_points(self) -> bool:
        """Whether the model is for tows and the like, which lie anywhere in a frame's cells."""
        has_two_fields = self.structure.name == "two_field" or not self.structure.has_nugget
        return bool(self.mesh or has_two_fields or self.survey.repeats == "units")

    @property
    def default_method(self) -> str:
        return "ml" if self.family.is_latent else "reml"

    @property
    def modelled(self) -> str:
        """What the covariance is of."""
        name = self.formula.response + ("" if self.area is None else f" / {self.area}")
        return self.family.modelled.format(name)

    def part(self, label: Label, results: xr.Dataset) -> xr.Dataset:
        """The inverse of `join`."""
        labels = zip((self.strata_column, PART), _apart(label), strict=True)
        return results.sel({name: each for name, each in labels if each is not None})

    def wholes(self, labelled: Iterable[tuple[Label, T]]) -> list[list[T]]:
        """For each stratum, the items of its parts, whose responses multiply to its own."""
        wholes: dict[Label, list[T]] = {}
        for label, item in labelled:
            wholes.setdefault(_apart(label)[0], []).append(item)
        return list(wholes.values())

    def locate(self, table: checks.Table | None, argument: str) -> Frame:
        """A user's table on the survey's sites and times. The default is the survey's own."""
        if table is None:
            return self.survey.frame
        return self.survey.locate(self.over_times(checks.as_table(table, argument, True)))

    def over_times(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table without the time column, such as a grid, stands for each time of the survey."""
        time, own = self.survey.time, self.survey.frame
        if time is None or names.match(time, table.columns) in table.columns:
            return table
        if (repeated := self.survey.repeated_places(table)) and not self.survey.repeats:
            checks.column(table, time, f"time, although {repeated} rows repeat a place")
        times = own.table[time].iloc[np.unique(own.cells.time_index, return_index=True)[1]]
        rows = np.tile(np.arange(len(table)), len(times))
        return (
            table.iloc[rows]
            .reset_index(drop=True)
            .assign(**{str(time): times.repeat(len(table)).array})
        )

    def with_counts(self, table: pd.DataFrame, counts: np.ndarray) -> pd.DataFrame:
        """Data for this model in which these are the counts, with NaN for an unsurveyed row."""
        table = table.assign(**self.formula.columns_for(counts))
        return flags.set_to(table, self.flag, ~np.isnan(counts))

    def without(self, rows: np.ndarray) -> pd.DataFrame:
        """The user's table, as if the rows of this mask had not been surveyed."""
        columns, kept = self.formula.response_columns, self.survey.frame.surveyed & ~rows
        table = flags.applied(self.given, self.flag, columns)
        table = table.assign(**{name: table[name].astype(float).where(kept) for name in columns})
        return flags.set_to(table, self.flag, kept)

    def grouping(self, by: checks.Columns) -> checks.Columns:
        """Totals are by time, unless the user says otherwise."""
        return [self.survey.time] * (self.survey.time is not None) if by is None else by

    def unsurveyed_cells(self, label: Label) -> Cells:
        frame = self.survey.frame
        return frame.cells.take(np.flatnonzero(~frame.surveyed & self.belongs(label)))

    def areas(self, table: pd.DataFrame, may_be_missing: bool = False) -> np.ndarray:
        """Or, for the binomial family, the numbers of trials."""
        if isinstance(self.trials, str):
            return checks.positive(table, self.trials, "trials", may_be_missing)
        if self.area is None:
            return np.full(len(table), float(self.trials or 1))
        return checks.positive(table, self.area, "area", may_be_missing)

    def belongs(self, label: Label) -> np.ndarray:
        """Which rows of the model's own frame are in a stratum."""
        table, label = self.survey.frame.table, _apart(label)[0]
        if label is None:
            return np.ones(len(table), dtype=bool)
        return table[self.strata_column].isin([label]).to_numpy()

    def split(self, table: pd.DataFrame, rows: np.ndarray) -> Iterator[tuple[Label, np.ndarray]]:
        """Rows that must be predicted, stratum by stratum."""
        for label, members in self._group(table, rows):
            if label not in self._labels:
                raise InputError(
                    f"Stratum '{label}' of '{self.strata_column}', on "
                    f"{checks.name_rows(table, members)}, was never surveyed. Merge it with a "
                    "surveyed stratum, or leave those rows out with frame= or zero weights."
                )
            yield from ((each, members) for each in self._of(label))

    def select(
        self, label: Label, argument: str, values: Mapping[str, object] | None
    ) -> dict[str, Any]:
        """One stratum's part of values that may differ between strata."""
        chosen, (label, part) = {}, _apart(label)
        for name, value in self._of_part(part, by_name(argument, values)).items():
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
        if names := list(self.family.parts):
            index, pairs = (
                pd.Index(names, name=PART, dtype=object),
                zip(self.strata, parts, strict=True),
            )
            parts = [xr.concat(p, index, data_vars="all", join="outer") for p in self.wholes(pairs)]
        if self.strata_column is None:
            return parts[0]
        labels = pd.Index(np.asarray(pd.Index(self._labels)), name=self.strata_column)
        return xr.concat(parts, labels, data_vars="all", join="outer")

    def in_stratum(self, label: Label, message: str) -> str:
        label, part = _apart(label)
        where = [f"stratum '{label}' of '{self.strata_column}'"] * (label is not None)
        where = [f"the {part} part"] * (part is not None) + where
        return f"In {' of '.join(where)}: {message}" if where else message

    def gather(self, messages: Mapping[Label, Iterable[str]]) -> list[str]:
        return [self.in_stratum(label, each) for label in messages for each in messages[label]]

    @contextlib.contextmanager
    def naming(self, label: Label) -> Iterator[None]:
        """Add the stratum to any InputError."""
        try:
            yield
        except InputError as error:
            error.args = (self.in_stratum(label, str(error)),)
            raise

    def _of(self, stratum: Label) -> list[Label]:
        return [Part(stratum, name) for name in self.family.parts] or [stratum]

    def _of_part(self, part: str | None, values: Mapping[str, object]) -> Mapping[str, object]:
        """A value may be {part: value}. One that only the other part has is left to that."""
        if part is None:
            return values
        own = {each.name for each in self.family.parts[part].parameters}
        chosen = {}
        for name, value in values.items():
            if isinstance(value, xr.DataArray) and PART in value.dims:
                value = value.sel({PART: part}, drop=True)
            elif isinstance(value, Mapping) and value and {*value} <= {*self.family.parts}:
                value = value.get(part)
            if value is not None and (name in own or name not in self.structure.extra):
                chosen[name] = value
        return chosen

    def _check_trials(self, frame: Frame) -> None:
        if self.trials is not None and not self.family.has_trials:
            raise InputError(f"trials= is for the binomial family, not the {self.family.name}.")
        if self.family.has_trials and self.area is not None:
            raise InputError("The binomial family takes trials=, and no area=. Leave that out.")
        if not isinstance(self.trials, str | None):
            check_count("trials, unless it names a column,", self.trials, 1)
        areas = self.areas(frame.table, may_be_missing=True)
        self.family.check_areas(frame.table, self.formula.response, frame.counts, areas)

    def _spread(self, value: object) -> object:
        """An array over the strata as a dictionary by stratum."""
        if isinstance(value, xr.DataArray) and value.dims == (self.strata_column,):
            return value.to_series().dropna().to_dict()
        if isinstance(value, list | tuple | np.ndarray | jax.Array | pd.Series | xr.DataArray):
            is_over_strata = np.shape(value) == (len(self._labels),)
            return dict(zip(self._labels, value, strict=True)) if is_over_strata else value
        return value

    def _group(self, table: pd.DataFrame, rows: np.ndarray) -> Iterator[tuple[Label, np.ndarray]]:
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
        if not self.family.is_linear and self.formula.is_transformed:
            raise InputError(
                f"The {self.family.name} family takes the response as it was measured, not "
                f"'{response}'."
            )
        self.family.check(frame.table, response, frame.counts)
        used = ("term", "coefficients", "lag", "distance", *RESERVED, *self.structure.parameters)
        if self.strata_column in (*used, *[PART] * bool(self.family.parts)):
            raise InputError(
                f"The strata column '{self.strata_column}' has a name that results use. Rename it."
            )
        self._check_trials(frame)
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
