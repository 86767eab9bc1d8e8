"""Arrays that are worked out when they are first read, as xarray does with those in a file."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # which xarray's guide to writing a backend prescribes


class _Deferred(BackendArray):
    def __init__(self, compute: Callable[[], np.ndarray], like: xr.DataArray) -> None:
        self._compute, self.shape, self.dtype = compute, like.shape, like.dtype
        self._values: np.ndarray | None = None

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        if self._values is None:
            self._values = np.asarray(self._compute(), self.dtype)
        return self._values[key].copy()

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return indexing.NumpyIndexingAdapter, (self._read(()),)


def deferred(compute: Callable[[], np.ndarray], like: xr.DataArray) -> xr.DataArray:
    """With the labels and type of `like`. ArviZ's users pay only for the groups that they read."""
    lazy = indexing.LazilyIndexedArray(_Deferred(compute, like))
    values = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))  # type: ignore[arg-type]
    return xr.DataArray(xr.Variable(like.dims, values, like.attrs), like.coords)
