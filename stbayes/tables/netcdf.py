"""Results whose labels NetCDF has no type for. They keep those labels until they are written."""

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
    if not _unusual(result):
        return result
    if isinstance(result, xr.Dataset):
        return Dataset(result.data_vars, result.coords, result.attrs)
    return cast(_Labelled, DataArray(result))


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


def _plain(result: _Labelled) -> _Labelled:
    """A label that was selected alone is no index, but must be written too."""
    labels = {n: ((n,), plain_labels(result.indexes[n])) for n in _unusual(result)}
    lone = {n: c for n, c in result.coords.items() if not c.ndim}
    words = {n: str(c.item()) for n, c in lone.items() if c.values.dtype.kind == "O"}
    return result.assign_coords({**labels, **words})
