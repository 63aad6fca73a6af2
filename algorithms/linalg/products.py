"""Matrix products that stay fast inside QGIS. Use `product` in place of `@` for anything large.

On Linux, QGIS links GSL, whose plain-C CBLAS then captures NumPy's calls: `@` runs tens of times slower than in
any other Python. There, and only there, we call the BLAS that NumPy itself was linked with.
"""

from __future__ import annotations

import ctypes
import sys
from ctypes import c_double, c_float, c_int, c_void_p
from functools import cache
from typing import Any

import numpy as np

from .arrays import Array
from .blas_threads import numpy_library

_ROW_MAJOR, _AS_IS, _TRANSPOSED, _UPPER = 101, 111, 112, 121
_SMALLEST_WORTH_A_CALL = 20_000


def product(*factors: Array) -> Array:
    """Multiply matrices, from the right. The last may have further axes, such as a cube's, which the result keeps."""
    *matrices, last = factors
    result = last.reshape(len(last), -1) if last.ndim > 2 else last
    for matrix in reversed(matrices):
        routines = _routines() if result.size * len(matrix) >= _SMALLEST_WORTH_A_CALL and is_captured() else {}
        kind = np.result_type(matrix, result)
        result = _call(routines[kind], matrix, result, kind) if kind in routines else matrix @ result
    return result.reshape(len(result), *last.shape[1:])


@cache
def is_captured() -> bool:
    """Whether the process offers another CBLAS, which the dynamic linker prefers to NumPy's own."""
    if not sys.platform.startswith("linux") or not _routines():
        return False
    first, own = getattr(ctypes.CDLL(None), "cblas_sgemm", None), _routines()[np.dtype(np.float32)][0]
    return first is not None and ctypes.cast(first, c_void_p).value != ctypes.cast(own, c_void_p).value


@cache
def _routines() -> dict[np.dtype[Any], tuple[Any, Any]]:
    """gemm and syrk by type. Empty where NumPy's BLAS has names of its own, which nothing can capture."""
    library, routines = ctypes.CDLL(numpy_library()), {}
    for letter, kind, number in ("s", np.float32, c_float), ("d", np.float64, c_double):
        if hasattr(library, f"cblas_{letter}gemm"):
            gemm, syrk = library[f"cblas_{letter}gemm"], library[f"cblas_{letter}syrk"]
            matrix: list[Any] = [c_void_p, c_int]
            gemm.argtypes = [*[c_int] * 6, number, *matrix, *matrix, number, *matrix]
            syrk.argtypes = [*[c_int] * 5, number, *matrix, number, *matrix]
            gemm.restype = syrk.restype = None
            routines[np.dtype(kind)] = gemm, syrk
    return routines


def _call(routines: tuple[Any, Any], left: Array, right: Array, kind: np.dtype[Any]) -> Array:
    (rows, inner), columns, (gemm, syrk) = left.shape, right.shape[1], routines
    if inner != len(right):
        raise ValueError(f"cannot multiply {left.shape} by {right.shape}")
    (left, left_order, left_step), (right, right_order, right_step) = _laid_out(left, kind), _laid_out(right, kind)
    first, second = (left.ctypes.data, left_step), (right.ctypes.data, right_step)
    if first == second and left_order != right_order and rows == columns:  # A matrix by its own transpose.
        upper = np.zeros((rows, rows), kind)
        syrk(_ROW_MAJOR, _UPPER, left_order, rows, inner, 1, *first, 0, upper.ctypes.data, rows)
        return np.asarray(upper + upper.T - np.diag(np.diag(upper)))
    result = np.empty((rows, columns), kind)
    gemm(_ROW_MAJOR, left_order, right_order, rows, columns, inner, 1, *first, *second, 0, result.ctypes.data, columns)
    return result


def _laid_out(matrix: Array, kind: np.dtype[Any]) -> tuple[Array, int, int]:
    """The matrix or a copy that BLAS can read, whether it lies transposed, and the step between its lines."""
    matrix = matrix.astype(kind, copy=False)
    for order, (line, item), length in (
        (_AS_IS, matrix.strides, matrix.shape[1]),
        (_TRANSPOSED, matrix.strides[::-1], len(matrix)),
    ):
        if matrix.flags.aligned and item == kind.itemsize and length <= line // item < 2**31 and line % item == 0:
            return matrix, order, line // item
    return matrix.copy(order="C"), _AS_IS, matrix.shape[1]
