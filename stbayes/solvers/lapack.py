"""SciPy's LAPACK and BLAS, called in place on row-major arrays.

SciPy's own wrappers would copy each matrix and hold the GIL, which stops chains from running side
by side. Here a symmetric or triangular matrix lives in its upper triangle, with Σ = U′U.
A block is a matrix whose rows are contiguous but may lie apart, such as a slice of a larger one.
"""

import ctypes
import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import cython_blas, cython_lapack


def cholesky(matrix: np.ndarray) -> bool:
    """Overwrite Σ with U, and say whether Σ was positive definite."""
    order, info = len(matrix), np.zeros(1, np.intc)
    _call("dpotrf", b"L", order, matrix, order, info)
    return not info[0]


def invert(factor: np.ndarray) -> None:
    """Overwrite U with Σ⁻¹."""
    order = len(factor)
    _call("dpotri", b"L", order, factor, order, np.zeros(1, np.intc))


def solve(factor: np.ndarray, rows: np.ndarray) -> None:
    """Overwrite the start of each row b with Σ⁻¹b."""
    order, (count, stride) = len(factor), rows.shape
    _call("dpotrs", b"L", order, count, factor, order, rows, stride, np.zeros(1, np.intc))


def copy_triangle(source: np.ndarray, target: np.ndarray) -> None:
    order = len(source)
    _call("dlacpy", b"L", order, order, source, order, target, order)


def subtract_squares(matrix: np.ndarray, rows: np.ndarray) -> None:
    """Subtract bb′ from the matrix, for the start of each row b."""
    order, (count, stride) = len(matrix), rows.shape
    minus, plus = np.array([-1.0]), np.array([1.0])
    _call("dsyrk", b"L", b"N", order, count, minus, rows, stride, plus, matrix, order)


def solve_triangle(factor: np.ndarray, block: np.ndarray, *, transposed: bool = False) -> None:
    """Overwrite the block B with U⁻¹B, or with U′⁻¹B."""
    order, count = block.shape
    if count == 1:
        turn = b"N" if transposed else b"T"
        _routine("dtrsv")(b"L", turn, b"N", _integer(order), *_block(factor), *_block(block))
    else:
        turn, sizes = b"T" if transposed else b"N", (_integer(count), _integer(order))
        _routine("dtrsm")(b"R", b"L", turn, b"N", *sizes, _ONE, *_block(factor), *_block(block))


def subtract_gram(target: np.ndarray, block: np.ndarray) -> None:
    """Subtract B′B from the symmetric block `target`."""
    count, order = map(_integer, block.shape)
    _routine("dsyrk")(b"L", b"N", order, count, _MINUS_ONE, *_block(block), _ONE, *_block(target))


def negated_product(block: np.ndarray, symmetric: np.ndarray, target: np.ndarray) -> None:
    """Overwrite the block `target` with −BS, for the symmetric block S."""
    count, order = map(_integer, block.shape)
    factors = *_block(symmetric), *_block(block)
    _routine("dsymm")(b"L", b"L", order, count, _MINUS_ONE, *factors, _ZERO, *_block(target))


_ZERO, _ONE, _MINUS_ONE = (ctypes.byref(ctypes.c_double(value)) for value in (0, 1, -1))


def _integer(value: int) -> object:
    return ctypes.byref(ctypes.c_int(value))


def _block(block: np.ndarray) -> tuple[int, object]:
    """A block's address and leading dimension."""
    (height, width), (down, along) = block.shape, block.strides
    if block.dtype != np.float64 or (width > 1 and along != 8):
        raise TypeError("BLAS needs contiguous rows of float64")
    return block.ctypes.data, _integer(max(down // 8 if height > 1 else width, 1))


def _call(name: str, *arguments: bytes | int | np.ndarray) -> None:
    pointers: list[object] = []
    for item in arguments:
        if isinstance(item, np.ndarray):
            if not item.flags.c_contiguous or item.dtype not in (np.float64, np.intc):
                raise TypeError(f"{name} needs contiguous float64 arrays")
            pointers.append(item.ctypes.data)
        else:
            pointers.append(item if isinstance(item, bytes) else ctypes.byref(ctypes.c_int(item)))
    _routine(name)(*pointers)


@functools.cache
def _routine(name: str) -> Callable[..., None]:
    """A routine from the tables of C pointers that SciPy exports for Cython."""
    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    gives_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    gives_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = gives_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = gives_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (signature.count(b",") + 1))(address)
