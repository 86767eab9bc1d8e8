"""Which flight each plot is of, and which part of any other input belongs to a flight."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, listing
from stbayes.geometry.shapes import Layer, Shapes
from stbayes.tables import checks, dates, names
from stbayes.tables.checks import Column

MOST_FLIGHTS = 100


@dataclass(frozen=True)
class Flights:
    """Without a time column there is one flight."""

    column: Column
    labels: pd.Index  # in order
    index: np.ndarray  # (n,), for each plot

    @classmethod
    def of(cls, plots: pd.DataFrame, column: Column) -> Self:
        if column is None:
            return cls(None, pd.Index([0]), np.zeros(len(plots), int))
        checks.check_spellings(plots, column)
        index, labels = pd.factorize(_times(plots, column), sort=True)
        if len(labels) > MOST_FLIGHTS:
            raise InputError(
                f"Column '{column}' (time) has {len(labels):,} values, and the limit is "
                f"{MOST_FLIGHTS} flights. Give the date or the name of each plot's flight, and "
                "not the moment of the photograph."
            )
        return cls(column, pd.Index(np.asarray(labels), name=column), index)

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def names(self) -> list[str]:
        return list(self.labels.astype(str))

    def of_rows(self, table: pd.DataFrame, argument: str) -> np.ndarray:
        """The flight of each row of another table."""
        if self.size == 1:
            return np.zeros(len(table), int)
        if not self._has_column(table):
            raise InputError(f"{argument} needs the column '{self.column}', to name the flight.")
        index = self._positions(_times(table, self.column))
        if (index < 0).any():
            raise InputError(
                f"'{self.column}' is no flight's on {checks.name_rows(table, index < 0)} of "
                f"{argument}. The flights are {listing(self.names, 12)}."
            )
        return index

    def position(self, time: object) -> int:
        if self.column is None:
            raise InputError("This model has one flight. Leave out time=.")
        if (index := int(self._of_keys([time])[0])) < 0:
            raise InputError(f"No flight is of {time!r}. They are {listing(self.names, 12)}.")
        return index

    def of_boundary(self, boundary: Shapes) -> tuple[Shapes, list[np.ndarray]]:
        """The boundary as one layer, and the rows of it that make each flight's region."""
        if self._is_keyed(boundary):
            boundary = self._stacked(boundary)  # type: ignore[arg-type]
        table = Layer.of("boundary", boundary).table
        if not self._has_column(table):
            return boundary, [np.arange(len(table))] * self.size
        index = self._covering(self._positions(_times(table, self.column)), "boundary")
        return boundary, [np.flatnonzero(index == flight) for flight in range(self.size)]

    def of_covariates(self, source: Any) -> list[Any] | None:
        """Each flight's, unless they are the same for all."""
        if self.column is None:
            return None
        if self._is_keyed(source):
            index = self._covering(self._of_keys(source), "covariates")
            return [[*source.values()][np.argmax(index == flight)] for flight in range(self.size)]
        if isinstance(source, dict):
            parts = {name: self.of_covariates(each) for name, each in source.items()}
            if not any(parts.values()):
                return None
            return [
                {name: own[flight] if own else source[name] for name, own in parts.items()}
                for flight in range(self.size)
            ]
        if isinstance(source, xr.Dataset | xr.DataArray) and self.column in source.dims:
            index = self._covering(self._of_keys(source.indexes[self.column]), "covariates")
            places = (np.argmax(index == flight) for flight in range(self.size))
            return [source.isel({self.column: place}, drop=True) for place in places]
        if isinstance(source, pd.DataFrame) and self._has_column(source):
            index = self._covering(self._positions(_times(source, self.column)), "covariates")
            return [source[index == flight] for flight in range(self.size)]
        if callable(source) and "time" in inspect.signature(source).parameters:
            return [lambda x, y, at=label: source(x, y, time=at) for label in self.labels]
        return None

    def _has_column(self, table: pd.DataFrame) -> bool:
        return self.column is not None and names.match(self.column, table.columns) in table.columns

    def _is_keyed(self, given: object) -> bool:
        if self.column is None or not isinstance(given, dict):
            return False
        return bool((self._of_keys(given) >= 0).any())

    def _of_keys(self, keys: Any) -> np.ndarray:
        return self._positions(_times(pd.DataFrame({"key": list(keys)}), "key"))

    def _positions(self, times: pd.Series) -> np.ndarray:
        """2019, 2019.0 and "2019" are one flight, since files differ in their types."""
        ours, theirs = (
            pd.Index(each).astype(str).str.replace(r"(\.0| 00:00:00)$", "", regex=True)
            for each in (self.labels, times)
        )
        return ours.get_indexer(theirs)

    def _covering(self, index: np.ndarray, argument: str) -> np.ndarray:
        if lacking := [name for flight, name in enumerate(self.names) if flight not in index]:
            raise InputError(
                f"{argument} has nothing for {self.column} {listing(lacking)}. Give each flight "
                f"its own, or all of them the same, with no '{self.column}'."
            )
        return index

    def _stacked(self, boundaries: Mapping[object, Shapes]) -> pd.DataFrame:
        import geopandas

        layers = {key: Layer.of(f"boundary[{key!r}]", each) for key, each in boundaries.items()}
        crs = next((layer.crs for layer in layers.values() if layer.crs), None)
        tables = []
        for key, layer in layers.items():
            own = geopandas.GeoDataFrame(geometry=layer.geometries, crs=layer.crs or crs)
            tables.append((own.to_crs(crs) if crs else own).assign(**{str(self.column): key}))
        return pd.concat(tables, ignore_index=True)


def _times(table: pd.DataFrame, column: Column) -> pd.Series:
    """Text that is no date stays a name."""
    values = checks.complete(table, column, "time")
    is_dated = isinstance(values.dtype, pd.PeriodDtype) or dates.are_dates(values)
    return dates.as_times(table, column) if is_dated else values
