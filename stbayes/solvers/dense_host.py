"""The dense solver's O(n²) and O(n³) steps in NumPy and LAPACK, for float64 on the CPU.

XLA has no `dpotri` and is slow to gather and scatter, so these run as callbacks on its own
buffers. Each fills its outputs and skips the padding. None may use a JAX operation, which can
deadlock (JAX issues 24255 and 25861).

A factor's buffer holds U, of the true size, packed at its start.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stbayes.runtime import serial_blas
from stbayes.solvers import lapack

# Below this order a second BLAS thread costs more than it gains.
THREADED_ORDER = 1200
# Σ's triangle is visited in strips of about this many entries, which stay in the processor's cache.
_STRIP_ENTRIES = 2**16


class Tables(NamedTuple):
    """Σ picks cells from 11′ ⊗ shared + R_s ⊗ correlated + I ⊗ independent, and adds the rest."""

    space: Any  # R_s (S, S)
    shared: Any  # (T, T)
    correlated: Any  # (T, T)
    independent: Any  # (T, T)
    diagonal: Any  # (n,)
    added: Any  # the other parts (n, n), or None


class _Strip(NamedTuple):
    """Some columns of the upper triangle, with the sums over its rows and over those columns."""

    columns: slice
    rows_by_site: sparse.csc_array
    rows_by_time: sparse.csc_array
    sites: np.ndarray  # the columns' distinct sites
    columns_by_site: sparse.csc_array


class _Layout:
    """Where the real rows lie in the tables. It is worked out once for each survey."""

    def __init__(self, site: np.ndarray, time: np.ndarray, sites: int, times: int) -> None:
        self.site, self.time = site, time
        by_site, self.by_time = _summation(site, sites), _summation(time, times)
        first, second = sparse.triu(by_site.T @ by_site).nonzero()
        # Each pair of rows at one site, as flat positions in Σ and in a (T, T) table.
        self.pairs = first.astype(np.int64) * len(site) + second
        self.pair_times = time[first] * times + time[second]
        self.strips, width = list[_Strip](), max(_STRIP_ENTRIES // len(site), 32)
        for start in range(0, len(site), width):
            columns = slice(start, end := min(start + width, len(site)))
            own, index = np.unique(site[columns], return_inverse=True)
            above = _summation(site[:end], sites), _summation(time[:end], times)
            self.strips.append(_Strip(columns, *above, own, _summation(index, len(own))))


def factor(
    outputs: tuple[np.ndarray, np.ndarray],
    tables: Tables,
    site: np.ndarray,
    time: np.ndarray,
    size: int,
) -> None:
    log_det, buffer = outputs
    layout = _layout(tables, site[:size], time[:size])
    matrix = _unpack(buffer, size)
    shared, correlated = (table.take(layout.time, axis=1) for table in tables[1:3])
    with serial_blas(size < THREADED_ORDER):
        for rows, *_ in layout.strips:
            rest = slice(rows.start, int(size))
            strip = tables.space[site[rows]].take(layout.site[rest], axis=1, mode="clip")
            strip *= correlated[time[rows], rest]
            if tables.added is not None:
                strip += tables.added[rows, rest]
            np.add(strip, shared[time[rows], rest], out=matrix[rows, rest])
        matrix.ravel()[layout.pairs] += tables.independent.ravel()[layout.pair_times]
        # Rounding can leave a singular matrix with small positive pivots.
        rounding = size * np.finfo(float).eps * matrix[0, 0]
        matrix.ravel()[:: size + 1] += tables.diagonal[:size]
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
    out: Tables,
    buffer: np.ndarray,
    tables: Tables,
    site: np.ndarray,
    time: np.ndarray,
    size: int,
    rows: np.ndarray,
) -> None:
    """Sum G = Σ⁻¹ − BB′ back into the tables: the transpose of building Σ from them."""
    layout = _layout(tables, site[:size], time[:size])
    diagonal, by_time = out.diagonal, layout.by_time
    with serial_blas(size < THREADED_ORDER):
        # One triangle with half the diagonal, counted twice below, stands for the whole of G.
        half = _inverse(buffer, size)
        lapack.subtract_squares(half, rows)
        diagonal[:size], diagonal[size:] = half.diagonal(), 0
        half.ravel()[:: size + 1] /= 2
        out.space[...] = 0
        if out.added is not None:
            out.added[...] = 0
            np.multiply(half, 2, out=out.added[:size, :size])
        at_pairs = 2 * half.ravel()[layout.pairs]
        out.independent.flat[:] = np.bincount(layout.pair_times, at_pairs, out.independent.size)
        shared, correlated = np.empty((2, size, len(tables.shared)))
        for columns, rows_by_site, rows_by_time, sites, columns_by_site in layout.strips:
            above = slice(columns.stop)
            strip = 2 * half[above, columns]
            shared[columns] = (rows_by_time @ strip).T
            in_space = tables.space[site[columns]].take(layout.site[above], axis=1, mode="clip")
            correlated[columns] = (rows_by_time @ np.multiply(strip, in_space.T, order="C")).T
            strip *= tables.correlated[:, time[columns]].take(layout.time[above], axis=0)
            out.space[sites] += columns_by_site @ (rows_by_site @ strip).T
        out.shared[...], out.correlated[...] = by_time @ shared, by_time @ correlated


def _layout(tables: Tables, site: np.ndarray, time: np.ndarray) -> _Layout:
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


def _summation(index: np.ndarray, groups: int) -> sparse.csc_array:
    """Z′ (groups, n), which adds up the rows that share an index."""
    count = len(index)
    return sparse.csc_array((np.ones(count), index, np.arange(count + 1)), shape=(groups, count))
