"""The dense solver's O(n²) and O(n³) steps in NumPy and LAPACK, for float64 on the CPU.

XLA has no `dpotri` and is slow to gather and scatter, so these run as callbacks on its own
buffers. Each fills its outputs and skips the padding. None may use a JAX operation, which can
deadlock (JAX issues 24255 and 25861).

A factor's buffer holds U, of the true size, packed at its start.
"""

import functools
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from stbayes.runtime import serial_blas
from stbayes.solvers import lapack

# Below this order a second BLAS thread costs more than it gains.
THREADED_ORDER = 1200

Matrix = TypeVar("Matrix")


class Tables(NamedTuple, Generic[Matrix]):
    """Σ = 11′ ⊗ shared + R_s ⊗ correlated + I ⊗ independent, before cells are picked from it."""

    space: Matrix  # R_s (S, S)
    shared: Matrix  # (T, T)
    correlated: Matrix  # (T, T)
    independent: Matrix  # (T, T)
    added: Matrix  # the variance of each row by itself, and then of each random intercept


class _Layout:
    """Where the real rows lie in the tables. It is worked out once for each survey."""

    def __init__(self, site: np.ndarray, time: np.ndarray, sites: int, times: int) -> None:
        self.site, self.time = site, time
        self.by_site, self.by_time = _summation(site, sites), _summation(time, times)
        first, second = sparse.triu(self.by_site.T @ self.by_site).nonzero()
        # Each pair of rows at one site, as flat positions in Σ and in a (T, T) table.
        self.pairs = first.astype(np.int64) * len(site) + second
        self.pair_times = time[first] * times + time[second]


def factor(
    outputs: tuple[np.ndarray, np.ndarray],
    tables: Tables[np.ndarray],
    noise: np.ndarray,
    site: np.ndarray,
    time: np.ndarray,
    groups: tuple[np.ndarray, ...],
    size: int,
) -> None:
    log_det, buffer = outputs
    layout = _layout(tables, site[:size], time[:size])
    matrix, work = _unpack(buffer, size), np.empty((size, size))
    with np.errstate(all="ignore"), serial_blas(size < THREADED_ORDER):
        _expand(tables.space, layout.site, matrix)
        matrix *= _expand(tables.correlated, layout.time, work)
        matrix += _expand(tables.shared, layout.time, work)
        matrix.ravel()[layout.pairs] += tables.independent.ravel()[layout.pair_times]
        for variance, codes in zip(tables.added[1:], groups, strict=False):
            matrix += np.multiply(variance, _is_same(codes[:size]), out=work)
        matrix.ravel()[:: size + 1] += tables.added[0]
        # Rounding can leave a singular matrix with small positive pivots.
        rounding = size * np.finfo(float).eps * matrix[0, 0]
        matrix.ravel()[:: size + 1] += noise[:size]
        regular = lapack.cholesky(matrix) and matrix.diagonal().min() ** 2 > rounding
    log_det[...] = 2 * np.log(matrix.diagonal()).sum() if regular else np.nan


def solve(output: np.ndarray, buffer: np.ndarray, size: int, rows: np.ndarray) -> None:
    output[...] = rows
    with serial_blas(size < THREADED_ORDER):
        lapack.solve(_unpack(buffer, size), output)


def inverse_diagonal(output: np.ndarray, buffer: np.ndarray, size: int) -> None:
    output[size:] = 0
    with serial_blas(size < THREADED_ORDER):
        output[:size] = _inverse(buffer, size).diagonal()


def gradient(
    outputs: tuple[Tables[np.ndarray], np.ndarray],
    buffer: np.ndarray,
    tables: Tables[np.ndarray],
    site: np.ndarray,
    time: np.ndarray,
    groups: tuple[np.ndarray, ...],
    size: int,
    rows: np.ndarray,
) -> None:
    """Sum G = Σ⁻¹ − BB′ back into the tables: the transpose of building Σ from them.

    The second output is G's diagonal.
    """
    layout = _layout(tables, site[:size], time[:size])
    (out, diagonal), by_site, by_time = outputs, layout.by_site, layout.by_time
    with np.errstate(all="ignore"), serial_blas(size < THREADED_ORDER):
        # One triangle with half the diagonal, counted twice below, stands for the whole of G.
        half, work = _inverse(buffer, size), np.empty((size, size))
        lapack.subtract_squares(half, rows)
        diagonal[:size], diagonal[size:] = half.diagonal(), 0
        half.ravel()[:: size + 1] /= 2
        out.added[0] = diagonal.sum()
        for index in range(1, len(out.added)):
            out.added[index] = 2 * half.sum(where=_is_same(groups[index - 1][:size]))
        np.multiply(2, by_time @ (by_time @ half).T, out=out.shared)
        at_pairs = 2 * half.ravel()[layout.pairs]
        out.independent.flat[:] = np.bincount(layout.pair_times, at_pairs, out.independent.size)
        np.multiply(half, _expand(tables.space, layout.site, work), out=work)
        np.multiply(2, by_time @ (by_time @ work).T, out=out.correlated)
        half *= _expand(2 * tables.correlated, layout.time, work)
        out.space[...] = by_site @ (by_site @ half).T


def _is_same(codes: np.ndarray) -> np.ndarray:
    return (codes[:, None] == codes) & (codes >= 0)


def _layout(tables: Tables[np.ndarray], site: np.ndarray, time: np.ndarray) -> _Layout:
    index = np.array([site, time], dtype=np.int64)
    return _cached_layout(index.tobytes(), len(tables.space), len(tables.shared))


@functools.lru_cache(maxsize=32)
def _cached_layout(index: bytes, sites: int, times: int) -> _Layout:
    site, time = np.frombuffer(index, dtype=np.int64).reshape(2, -1)
    return _Layout(site, time, sites, times)


def _unpack(buffer: np.ndarray, size: int) -> np.ndarray:
    return buffer.reshape(-1)[: int(size) ** 2].reshape(size, size)


def _inverse(buffer: np.ndarray, size: int) -> np.ndarray:
    """The upper triangle of Σ⁻¹, with zeros below."""
    inverse = np.zeros((size, size))
    lapack.copy_triangle(_unpack(buffer, size), inverse)
    lapack.invert(inverse)
    return inverse


def _expand(table: np.ndarray, index: np.ndarray, output: np.ndarray) -> np.ndarray:
    """table[index][:, index], with the large step a plain copy of rows."""
    return table.take(index, axis=1).take(index, axis=0, out=output, mode="clip")


def _summation(index: np.ndarray, groups: int) -> sparse.csc_array:
    """Z′ (groups, n), which adds up the rows that share an index."""
    count = len(index)
    return sparse.csc_array((np.ones(count), index, np.arange(count + 1)), shape=(groups, count))
