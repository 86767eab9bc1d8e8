"""Results with labels or names that NetCDF cannot hold. They keep those until they are written."""

import re
from collections.abc import Hashable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)


class Dataset(xr.Dataset):
    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **keywords: Any) -> Any:
        return xr.Dataset.to_netcdf(_plain(self), *arguments, **keywords)


class DataArray(xr.DataArray):
    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **keywords: Any) -> Any:
        return xr.DataArray.to_netcdf(_plain(self), *arguments, **keywords)


def savable(result: _Labelled) -> _Labelled:
    """Periods, intervals and zoned times still select and align, and are written as text."""
    if not _unusual(result) and not _renamed(result):
        return result
    if isinstance(result, xr.Dataset):
        return Dataset(result.data_vars, result.coords, result.attrs)
    return cast(_Labelled, DataArray(result))


def legal_name(name: Hashable) -> str:
    """The name itself, unless NetCDF forbids it. `I(c / 2)` is `I(c_per_2)`."""
    text = re.sub(r"\s*/\s*", "_per_", str(name)).strip()
    text = re.sub(r"[\x00-\x1f\x7f]+", " ", text).encode()[:200].decode(errors="ignore").strip()
    return text if re.match(r"\w|[^\x00-\x7f]", text) else f"_{text}"


def plain_labels(index: pd.Index) -> np.ndarray:
    """Numbers, times with no zone, or else text."""
    plain = pd.Index(index.to_numpy(dtype=object), tupleize_cols=False).infer_objects()
    if isinstance(plain.dtype, np.dtype) and plain.dtype.kind in "biufM":
        return plain.to_numpy()
    return np.array([str(each) for each in index], dtype=object)


def _unusual(result: xr.Dataset | xr.DataArray) -> list[Any]:
    def is_plain(labels: Any) -> bool:
        is_simple = isinstance(labels.dtype, np.dtype) and labels.dtype.kind != "O"
        return is_simple or labels.inferred_type == "string"

    return [name for name, labels in result.indexes.items() if not is_plain(labels)]


def _renamed(result: xr.Dataset | xr.DataArray) -> dict[Hashable, str]:
    taken, names = [*result.coords, *getattr(result, "data_vars", ())], {}
    for name in (name for name in result.coords if legal_name(name) != name):
        text = legal_name(name)
        while text in taken:
            text = f"_{text}"  # In front, so that a dimension and its twin still end alike.
        taken.append(text)
        names[name] = text
    return names


def _plain(result: _Labelled) -> _Labelled:
    """A label that was selected alone is no index, but must be written too."""
    labels = {n: ((n,), plain_labels(result.indexes[n])) for n in _unusual(result)}
    lone = {n: c for n, c in result.coords.items() if not c.ndim}
    words = {n: str(c.item()) for n, c in lone.items() if c.values.dtype.kind == "O"}
    names = _renamed(result)
    result = result.assign_coords({**labels, **words}).rename(names)
    titled = {new: result[new].variable.copy() for new in names.values()}
    for old, new in names.items():
        titled[new].attrs["long_name"] = str(old)
    return result.assign_coords(titled)
