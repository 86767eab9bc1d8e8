"""A sparse Cholesky factor's backward solve in plain JAX, for a sampler to take at every step."""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from stbayes.runtime import Array
from stbayes.solvers.sparse.cholesky import Cholesky

# One more batch costs about as much as this many entries.
_BATCH = 20_000


class Root(NamedTuple):
    """From scores z to P′L′⁻¹z, which has the covariance H⁻¹.

    Supernodes at one depth of the tree do not depend on each other, so they are solved as a batch
    of dense products. Each reads its own scores and its boundary from one vector, which starts with
    the scores and grows by each batch's results.
    """

    matrices: list[Array]  # each (m, own, own + boundary), in single precision to halve the reading
    sources: list[Array]  # (m, own + boundary)
    places: Array  # of the unknowns (N,)

    @classmethod
    def of(cls, cholesky: Cholesky) -> "Root":
        places, matrices, sources = np.zeros(len(cholesky.rank), np.int32), [], []
        length = len(places)
        for batch in _batches(cholesky):
            own, width = np.max([_shape(step) for step in batch], axis=0)
            matrices.append(np.zeros((len(batch), own, width), np.float32))
            sources.append(np.zeros((len(batch), width), np.int32))
            for (front, pivot, panel), matrix, source in zip(
                batch, matrices[-1], sources[-1], strict=True
            ):
                solved = scipy.linalg.solve_triangular(
                    pivot, np.hstack([np.eye(len(pivot)), -panel])
                )
                matrix[: len(solved), : solved.shape[1]] = solved
                source[: solved.shape[1]] = np.r_[front.own, places[front.boundary]]
                places[front.own] = length + np.arange(len(pivot))
                length += own
        return cls(matrices, sources, places[cholesky.rank])  # type: ignore[arg-type]

    def __call__(self, scores: Array) -> Array:
        work = jnp.asarray(scores, jnp.float32)
        for matrix, source in zip(self.matrices, self.sources, strict=True):
            read = work.at[source].get(mode="promise_in_bounds")
            work = jnp.append(work, jnp.einsum("mow,mw->mo", matrix, read))
        return work[self.places].astype(scores.dtype)


def _shape(step: tuple) -> tuple[int, int]:
    own, boundary = step[0].shape
    return own, own + boundary


def _batches(cholesky: Cholesky) -> Iterator[list[tuple]]:
    """From the roots down. Those at one depth are parted where padding would cost more."""
    depths, levels = dict[int, int](), collections.defaultdict(list)
    for step in reversed(cholesky.steps):
        depth = depths.get(id(step[0]), 0)
        depths |= dict.fromkeys(map(id, step[0].children), depth + 1)
        levels[depth].append(step)
    for _, steps in sorted(levels.items()):
        batch, waste = list[tuple](), 0
        for step in sorted(steps, key=_shape, reverse=True):
            waste += np.prod(np.max([*map(_shape, [*batch, step])], axis=0)) - np.prod(_shape(step))
            if waste > _BATCH:
                yield batch
                batch, waste = [], 0
            batch.append(step)
        yield batch
