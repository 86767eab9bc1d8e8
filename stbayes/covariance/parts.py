"""A covariance is a sum of parts. Each has one of a few forms, which are all that solvers know.

A term of the model gives its parts at some values of its parameters. They are pytrees of those
values alone: what they need of the rows comes with the `Cells`.
"""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from stbayes.runtime import Array, Scalar
from stbayes.survey.cells import Cells

Shapes: TypeAlias = dict[str, tuple[int, ...]]
Sampler: TypeAlias = Callable[[np.random.Generator], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Part(abc.ABC):
    # The linear predictor that it belongs to, where a row has two.
    predictor: int = field(default=0, metadata={"static": True})

    @property
    @abc.abstractmethod
    def sizes(self) -> dict[str, Scalar]:
        """The variance that goes with each of its sets of scores."""

    @property
    def typical(self) -> Scalar:
        """The variance of a typical row."""
        return sum(self.sizes.values())

    @property
    def white(self) -> Scalar:
        """The variance that each row has to itself."""
        return 0.0

    @property
    def without_white(self) -> "Part | None":
        return self

    @property
    def expected(self) -> "Part":
        """Without what varies from cell to cell, which an expected value averages over."""
        return self

    @property
    def rough(self) -> "Part | None":
        """The rest."""
        return None

    @abc.abstractmethod
    def variances(self, cells: Cells) -> Array:
        """Each row's (n,)."""

    @abc.abstractmethod
    def multiply(self, cells: Cells, columns: Array) -> Array:
        """ΣB for B (n, k), in differentiable JAX."""

    def matrix(self, cells: Cells) -> Array:
        return self.multiply(cells, jnp.eye(len(cells)))

    def between(self, rows: Cells, columns: Cells, weights: sparse.sparray) -> Array | float:
        """Σ(rows, columns) B in NumPy, for rows and columns that are distinct rows of a table."""
        return 0.0

    @abc.abstractmethod
    def score_shapes(self, cells: Cells) -> Shapes:
        """Of the standard normal variates that `colour` takes."""

    @abc.abstractmethod
    def colour(self, cells: Cells, scores: Mapping[str, Array]) -> Array:
        """Its effect (n,), in differentiable JAX. Scores that are not given are zero."""

    @abc.abstractmethod
    def sampler(self, cells: Cells) -> Sampler:
        """A function that draws its effect (n,) in NumPy, which needs no compiling."""


@dataclass(frozen=True, kw_only=True)
class Named(Part):
    """A part with one variance."""

    name: str = field(metadata={"static": True})
    variance: Scalar
    is_rough: bool = field(default=False, metadata={"static": True})

    @property
    def sizes(self) -> dict[str, Scalar]:
        return {self.name: self.variance}

    @property
    def expected(self) -> Self:
        return replace(self, variance=0.0) if self.is_rough else self

    @property
    def rough(self) -> Self | None:
        return self if self.is_rough else None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Diagonal(Named):
    """σ²I."""

    is_rough: bool = field(default=True, metadata={"static": True})

    @property
    def white(self) -> Scalar:
        return self.variance

    @property
    def without_white(self) -> None:
        return None

    def variances(self, cells: Cells) -> Array:
        return self.variance * np.ones(len(cells))

    def multiply(self, cells: Cells, columns: Array) -> Array:
        return self.variance * columns

    def score_shapes(self, cells: Cells) -> Shapes:
        return {self.name: (len(cells),)}

    def colour(self, cells: Cells, scores: Mapping[str, Array]) -> Array:
        return square_root(self.variance) * scores.get(self.name, jnp.zeros(len(cells)))

    def sampler(self, cells: Cells) -> Sampler:
        return lambda rng: rng.normal(0, self.variance**0.5, len(cells))


def square_root(variance: Scalar) -> jax.Array:
    """With a slope of zero at zero, so that an absent term cannot put NaN in a gradient."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
