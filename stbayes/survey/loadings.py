"""What one term of a model needs to know of each row."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from stbayes.runtime import bucket, pad

NO_LEVEL = -1
_BY_ROW = ("index", "values", "labels", "features", "covariates")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loadings:
    """A design Z by rows: the term adds Σ values[i] × weights[index[i]] to row i.

    With a `prior`, the weights are one fixed set, such as a mesh's vertices. Without, there is one
    for each level that the `labels` name, and other rows may bring new levels.
    """

    index: Any = None  # (n, w)
    values: Any = None  # (n, w)
    labels: Any = None  # whole numbers (n,), the same for the same level in any table
    features: Any = None  # (n, d), from which a kernel or a dense design is worked out
    # (n, k). A part's `mixing` makes one number of each row of them, which multiplies its values.
    covariates: Any = None
    prior: Any = None  # a `Prior` of covariance/weights.py
    width: int = field(default=0, metadata={"static": True})

    @classmethod
    def of_levels(cls, labels: np.ndarray, features: np.ndarray | None = None) -> "Loadings":
        index, levels = pd.factorize(labels, sort=True)
        return cls.of_codes(index, levels, features)

    @classmethod
    def of_codes(
        cls, codes: np.ndarray, levels: np.ndarray, features: np.ndarray | None = None
    ) -> "Loadings":
        """`levels` has the label of each code."""
        values = 1.0 * (levels[codes] != NO_LEVEL)[:, None]
        return cls(codes[:, None], values, levels[codes], features, width=max(len(levels), 1))

    @classmethod
    def of_matrix(cls, design: sparse.csr_array, labels: np.ndarray, prior: object) -> "Loadings":
        lengths = np.diff(design.indptr)
        is_used = np.arange(lengths.max(initial=1)) < lengths[:, None]
        index, values = np.zeros(is_used.shape, np.int64), np.zeros(is_used.shape)
        index[is_used], values[is_used] = design.indices, design.data
        return cls(index, values, labels, prior=prior, width=design.shape[1])

    @property
    def has_levels(self) -> bool:
        return self.prior is None and self.index is not None

    @property
    def keys(self) -> list[np.ndarray]:
        """Whole numbers (n,). At one place and time, the term treats rows alike that share them."""
        if not self.has_levels:
            return [] if self.labels is None else [self.labels]
        numbers = [each for each in (self.values, self.covariates) if each is not None]
        return [self.labels, labels_of(np.hstack(numbers))]

    def times(self, covariate: np.ndarray) -> "Loadings":
        """Those of a slope on a covariate (n,), where these are of a level."""
        labels = self.labels if self.has_levels else labels_of(covariate[:, None])
        return replace(self, values=self.values * covariate[:, None], labels=labels)

    def relabelled(self, labels: np.ndarray) -> "Loadings":
        """With a weight for each of these labels, and for no other."""
        levels = Loadings.of_levels(labels, self.features)
        return replace(levels, values=levels.values * self.values, covariates=self.covariates)

    def design(self, other: "Loadings | None" = None) -> sparse.csr_array:
        """Z (n, width), of these rows or of others. A level that these lack has no column."""
        rows = other or self
        index, values = rows.index, rows.values
        if other and self.has_levels:
            levels, first = np.unique(self.labels, return_index=True)
            found = pd.Index(levels).get_indexer(other.labels)
            index, values = self.index[first][found], values * (found >= 0)[:, None]
        entries = values.ravel(), index.ravel(), index.shape[1] * np.arange(len(index) + 1)
        return sparse.csr_array(entries, shape=(len(index), self.width), copy=True)

    def take(self, rows: np.ndarray) -> "Loadings":
        return self._by_row(lambda _, array: array[rows])

    def padded(self, rows: int) -> "Loadings":
        """The added rows have no weight. Their features are the first's, so as to be valid."""

        def lengthened(name: str, array: np.ndarray) -> np.ndarray:
            return array[pad(np.arange(len(array)), rows)] if name != "values" else pad(array, rows)

        width = bucket(self.width)
        prior = self.prior and self.prior.padded(width)
        return replace(self._by_row(lengthened), prior=prior, width=width)

    def join(self, other: "Loadings") -> "Loadings":
        def stacked(name: str, ours: np.ndarray) -> np.ndarray:
            both = ours, getattr(other, name)
            if ours.ndim == 2:
                longest = max(each.shape[1] for each in both)
                return np.vstack([pad(each.T, longest).T for each in both])
            return np.concatenate(both)

        joined = self._by_row(stacked)
        return joined.relabelled(joined.labels) if self.has_levels else joined

    def _by_row(self, change: Callable[[str, np.ndarray], np.ndarray]) -> "Loadings":
        arrays = {name: getattr(self, name) for name in _BY_ROW}
        changed: dict[str, Any] = {n: change(n, a) for n, a in arrays.items() if a is not None}
        return replace(self, **changed)


def in_copies(design: sparse.csr_array, copies: np.ndarray, count: int) -> sparse.csr_array:
    """Z (n, count × width), where the weights have several copies and each row names its own."""
    entries, (rows, width) = design.tocoo(), design.shape
    places = entries.row, copies[entries.row] * width + entries.col
    return sparse.csr_array((entries.data, places), shape=(rows, count * width))


def by_covariate(design: sparse.csr_array, covariates: np.ndarray | None) -> sparse.csr_array:
    """Z (n, k × width), where the weights have a copy for each of the k covariates."""
    if covariates is None:
        return design
    return sparse.hstack([sparse.diags_array(each) @ design for each in covariates.T], "csr")


def labels_of(values: np.ndarray | pd.DataFrame) -> np.ndarray:
    """A label (n,) for each row of values (n, d): its hash."""
    table = pd.DataFrame(values + 0.0 if isinstance(values, np.ndarray) else values)
    return (pd.util.hash_pandas_object(table, index=False).to_numpy() >> 1).astype(np.int64)
