"""The labels of a model's separately fitted pieces: its strata, and a delta family's parts."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import InputError, quoted
from stbayes.families.base import Family
from stbayes.parameters import by_name
from stbayes.tables.checks import Column
from stbayes.terms.of_part import tagged, untagged, with_tags

Label: TypeAlias = Hashable  # of a stratum
T = TypeVar("T")
PART = "part"


class Part(NamedTuple):
    """The label of one part of a delta family. Each is fitted as a stratum is, to the same rows."""

    stratum: Label
    name: str

    def __str__(self) -> str:
        return self.name if self.stratum is None else f"{self.stratum}/{self.name}"


def apart(label: Label) -> tuple[Label, str | None]:
    return label if isinstance(label, Part) else (label, None)


class Labels:
    """It shares settings out among the pieces, and joins their results and messages."""

    def __init__(self, column: Column, strata: list[Label], family: Family) -> None:
        self.strata_column, self._labels, self.family = column, strata, family

    def part(self, label: Label, results: xr.Dataset) -> xr.Dataset:
        """The inverse of `join`."""
        labels = zip((str(self.strata_column), PART), apart(label), strict=True)
        results = results.sel({name: each for name, each in labels if each is not None})
        return self._together(results) if self._is_joint else results

    def wholes(self, labelled: Iterable[tuple[Label, T]]) -> list[list[T]]:
        """For each stratum, the items of its parts, whose responses multiply to its own."""
        wholes: dict[Label, list[T]] = {}
        for label, item in labelled:
            wholes.setdefault(apart(label)[0], []).append(item)
        return list(wholes.values())

    def select(
        self, label: Label, argument: str, values: Mapping[str, object] | None
    ) -> dict[str, Any]:
        """One stratum's part of values that may differ between strata."""
        chosen: dict[str, Any] = {}
        label, part = apart(label)
        if self._is_joint and part is None:
            for name in self.family.parts:
                own = self.select(Part(label, name), argument, values)
                chosen |= with_tags(own, name, but=self._of_family)
            return chosen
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
        if self._is_joint:
            parts = [self._of_one(each, name) for each in parts for name in self.family.parts]
        if size := len(self.family.parts):
            index = pd.Index(list(self.family.parts), name=PART, dtype=object)
            wholes = (parts[first : first + size] for first in range(0, len(parts), size))
            parts = [xr.concat(each, index, data_vars="all", join="outer") for each in wholes]
        if self.strata_column is None:
            return parts[0]
        # xarray joins only along a name that is text.
        labels = pd.Index(np.asarray(pd.Index(self._labels)), name=str(self.strata_column))
        return xr.concat(parts, labels, data_vars="all", join="outer")

    def in_stratum(self, label: Label, message: str) -> str:
        label, part = apart(label)
        where = [] if part is None else [f"the {part} part"]
        if label is not None:
            where.append(f"stratum '{label}' of '{self.strata_column}'")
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
        return [stratum] if self._is_joint else self._pieces(stratum)

    def _pieces(self, stratum: Label) -> list[Label]:
        return [Part(stratum, name) for name in self.family.parts] or [stratum]

    @property
    def _is_joint(self) -> bool:
        """Whether the parts are one fit, in whose names they are told apart."""
        return self.family.predictors > 1

    @property
    def _of_family(self) -> list[str]:
        return [each.name for each in self.family.parameters]

    def _of_one(self, results: xr.Dataset, part: str) -> xr.Dataset:
        """A joint fit's results for one part. What is of neither goes with the last."""
        names = [str(name) for name, each in results.items() if "term" not in each.dims]
        own = {each: untagged(names, each) for each in self.family.parts}
        is_last = part == list(own)[-1]
        others = [n for n in names if n not in own[part]]
        others = [n for n in others if not is_last or any(n in each for each in own.values())]
        results = results.drop_vars(others).rename(own[part])
        if "term" not in results.dims:
            return results
        terms = untagged(results.indexes["term"], part)
        return results.sel(term=[*terms]).assign_coords(term=np.array([*terms.values()], object))

    def _together(self, results: xr.Dataset) -> xr.Dataset:
        """The inverse of that."""
        parts = {name: results.sel({PART: name}, drop=True) for name in self.family.parts}
        found: dict[str, xr.DataArray] = {}
        for part, each in parts.items():
            own = {str(name): values for name, values in each.items() if "term" not in values.dims}
            found |= with_tags(own, part, but=self._of_family)
        for name in (name for name, values in results.items() if "term" in values.dims):
            terms = [[tagged(term, part) for term in results.indexes["term"]] for part in parts]
            pairs = zip(parts.values(), terms, strict=True)
            found[str(name)] = xr.concat([p[name].assign_coords(term=t) for p, t in pairs], "term")
        return xr.Dataset(found, attrs=results.attrs)

    def _of_part(self, part: str | None, values: Mapping[str, object]) -> Mapping[str, object]:
        """A value may be {part: value}. One that only the other part has is left to that."""
        if part is None:
            return values
        own = {each.name for each in self.family.parts[part].parameters}
        chosen = {}
        for name, value in values.items():
            if isinstance(value, xr.DataArray) and PART in value.dims:
                value = value.sel({PART: part}, drop=True)
                value = value if value.notnull().any() else None
            elif isinstance(value, Mapping) and value and {*value} <= {*self.family.parts}:
                value = value.get(part)
            if value is not None and (
                name in own or name not in {each.name for each in self.family.parameters}
            ):
                chosen[name] = value
        return chosen

    def _spread(self, value: object) -> object:
        """An array over the strata as a dictionary by stratum."""
        if isinstance(value, xr.DataArray) and value.dims == (str(self.strata_column),):
            return value.to_series().dropna().to_dict()
        if isinstance(value, list | tuple | np.ndarray | jax.Array | pd.Series | xr.DataArray):
            is_over_strata = np.shape(value) == (len(self._labels),)
            return dict(zip(self._labels, value, strict=True)) if is_over_strata else value
        return value
