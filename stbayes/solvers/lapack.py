"""SciPy's LAPACK and BLAS, called in place on row-major arrays.

SciPy's own wrappers would copy each matrix and hold the GIL, which stops chains from running side
by side. Here a symmetric or triangular matrix lives in its upper triangle, with Σ = U′U.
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
