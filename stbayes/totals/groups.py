"""Which rows go into which total, and with what weight."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from stbayes.errors import InputError, quoted, warn
from stbayes.tables import checks
from stbayes.tables.checks import Column, Columns, RowValues
from stbayes.totals.results import RESERVED, twin

MOST_TOTALS = 5_000_000
# The covariance between more totals than this would be larger than it is useful.
MOST_JOINT = 4000


@dataclass(frozen=True)
class Groups:
    """k totals over n rows. Each `by` column is a dimension, and their sizes multiply to k."""

    coords: dict[Column, pd.Index]
    weights: sparse.csr_array  # (n, k)

    @classmethod
    def of(cls, table: pd.DataFrame, by: Columns, weights: RowValues | None = None) -> "Groups":
        codes, coords = np.zeros(len(table), dtype=np.int64), {}
        for name in checks.column_list(by):
            column = checks.complete(table, name, "by")
            if name in coords or name in RESERVED:
                cause = "is listed twice" if name in coords else "has a name that results use"
                raise InputError(f"The by column '{name}' {cause}. Rename or remove it.")
            index, labels = pd.factorize(column, sort=True)
            coords[name] = pd.Index(np.asarray(labels), name=name)
            if (count := math.prod(map(len, coords.values()))) > MOST_TOTALS:
                raise InputError(
                    f"Grouping by {quoted(coords)} asks for {count:,} totals, one for each "
                    "combination. Group by a single column of names, or use predict()."
                )
            codes = codes * len(labels) + index
        shape = (len(table), math.prod(map(len, coords.values())))
        ones = np.ones(len(table))
        values = ones if weights is None else checks.row_values(table, weights, "weights")
        matrix = sparse.csr_array((values, (np.arange(len(table)), codes)), shape)
        matrix.eliminate_zeros()
        return cls(coords, matrix)

    @classmethod
    def each_row(cls, table: pd.DataFrame) -> "Groups":
        labels = table.index if table.index.nlevels == 1 else np.arange(len(table))
        if isinstance(labels, pd.CategoricalIndex):  # NetCDF has no such type.
            labels = np.asarray(labels)
        weights = sparse.eye_array(len(table), format="csr")
        return cls({"row": pd.Index(labels, name="row")}, weights)

    @property
    def count(self) -> int:
        return self.weights.shape[1]

    def times(self, shares: np.ndarray) -> "Groups":
        """With each row's weights multiplied by its share (n,)."""
        if (shares == 1).all():
            return self
        weights = sparse.csr_array(sparse.diags_array(shares) @ self.weights)
        weights.eliminate_zeros()
        return replace(self, weights=weights)

    def averaged(self, sizes: np.ndarray) -> tuple["Groups", np.ndarray]:
        """Weights divided by each group's weighted sum of `sizes`, and which groups are empty."""
        sums, magnitudes = self.weights.T @ sizes, abs(self.weights).T @ sizes
        empty = magnitudes == 0
        if (cancelled := ~empty & (abs(sums) <= 1e-12 * magnitudes)).any() or empty.all():
            raise InputError(
                f"The weights add up to zero for {self.name(cancelled | empty)}, so there is no "
                "weighted mean. For a contrast, use total() with the same weights."
            )
        if empty.any():
            warn(f"No row has any weight for {self.name(empty)}, so the mean there is NaN.")
        scale = sparse.diags_array(1 / np.where(empty, 1, sums))
        return replace(self, weights=sparse.csr_array(self.weights @ scale)), empty

    def tally(self, chosen: np.ndarray) -> xr.DataArray:
        """How many of the chosen rows each total gives weight to."""
        return self.label((self.weights != 0).T @ chosen.astype(int))

    def label(self, values: np.ndarray, *leading: str) -> xr.DataArray:
        """Values (..., k) with the groups' dimensions in place of the last axis."""
        shape = (*values.shape[:-1], *map(len, self.coords.values()))
        return xr.DataArray(values.reshape(shape), self.coords, (*leading, *self.coords))

    def label_pairs(self, values: np.ndarray) -> xr.DataArray:
        """A (k, k) matrix, over the groups' dimensions and then their twins."""
        twins: dict[Column, pd.Index] = {twin(n): i.rename(twin(n)) for n, i in self.coords.items()}
        coords = {**self.coords, **twins}
        return xr.DataArray(values.reshape(list(map(len, coords.values()))), coords, list(coords))

    def name(self, where: np.ndarray) -> str:
        """Some of the totals in words, such as "year '2016'"."""
        if not self.coords:
            return "the total"
        chosen = pd.MultiIndex.from_product(list(self.coords.values()))[where]
        names = " and ".join(map(str, self.coords))
        return f"{names} {quoted(', '.join(map(str, labels)) for labels in chosen)}"


def names_of(values: xr.DataArray) -> list[str]:
    """Each entry's labels in words, such as "year 2016, zone east"."""
    labels = ([f"{name} {each}" for each in values.get_index(name)] for name in values.dims)
    return [", ".join(each) or "the total" for each in itertools.product(*labels)]
