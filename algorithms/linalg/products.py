"""Matrix products on the fastest BLAS. Use these in place of `@` for anything large: see `blas.py`."""

from __future__ import annotations

import math

import numpy as np

from . import blas
from .arrays import Array
from .parallel import in_parallel

_SMALLEST_WORTH_A_CALL = 20_000
"""Multiplications that take a plain loop about as long as a call through ctypes takes."""
_WORTH_SHARING = 3_000_000_000  # A tenth of a second. Larger products are halved, for other cores and for Cancel.


def product(*factors: Array) -> Array:
    """Multiply matrices, from the right. The last may have further axes, such as a cube's, which the result keeps."""
    *matrices, last = factors
    result = last.reshape(len(last), math.prod(last.shape[1:])) if last.ndim != 2 else last
    for matrix in reversed(matrices):
        result = _by_scipy(matrix, result) if _is_worth_a_call(matrix, result) else matrix @ result
    return result.reshape(len(result), *last.shape[1:])


def product_into(result: Array, left: Array, right: Array, add: bool = False) -> Array:
    """Write or add a product of two matrices to a third, whose rows are each contiguous. All have one type."""
    if _is_worth_a_call(left, right):
        return _by_scipy(left, right, result, add)
    return np.asarray(np.add(result, left @ right, out=result) if add else np.matmul(left, right, out=result))


def stacked_product(left: Array, right: Array) -> Array:
    """For two stacks of as many matrices, the product of each pair."""
    if not len(left) or not _is_worth_a_call(left[0], right[0]):
        return np.asarray(left @ right)
    return np.array([_by_scipy(*pair) for pair in zip(left, right)])


def _is_worth_a_call(left: Array, right: Array) -> bool:
    is_large = len(left) * right.size >= _SMALLEST_WORTH_A_CALL
    return is_large and np.result_type(left, right) in blas.LETTERS and blas.choice().scipy


def _by_scipy(left: Array, right: Array, result: Array | None = None, add: bool = False) -> Array:
    """Fortran sees each of our matrices transposed, so it is asked for right' left'."""
    (rows, inner), columns, kind = left.shape, right.shape[1], np.result_type(left, right)
    if inner != len(right):
        raise ValueError(f"cannot multiply {left.shape} by {right.shape}")
    (left, left_order, left_step), (right, right_order, right_step) = _laid_out(left, kind), _laid_out(right, kind)
    letter, one, zero = blas.LETTERS[kind], kind.type(1), kind.type(0)
    is_same = (left.ctypes.data, left_step) == (right.ctypes.data, right_step)
    if is_same and left_order != right_order and rows == columns and result is None:
        # A matrix by its own transpose: half the work.
        half = np.zeros((rows, rows), kind)
        blas.call(letter + "syrk", "U", right_order, rows, inner, one, left, left_step, zero, half, rows)
        whole = half + half.T
        np.fill_diagonal(whole, np.diag(half))
        return np.asarray(whole)
    result = np.empty((rows, columns), kind) if result is None else result
    if result.shape != (rows, columns) or result.dtype != kind or (columns > 1 and result.strides[1] != kind.itemsize):
        raise ValueError(f"cannot write {rows} x {columns} to this array")
    if rows * inner * columns > _WORTH_SHARING and rows > 1:
        halves = np.s_[: rows // 2], np.s_[rows // 2 :]
        in_parallel(lambda own: _by_scipy(left[own], right, result[own], add), halves)
        return result
    beta = one if add else zero
    factors, step = (right, right_step, left, left_step), max(result.strides[0] // kind.itemsize, columns)
    blas.call(letter + "gemm", right_order, left_order, columns, rows, inner, one, *factors, beta, result, step)
    return result


def _laid_out(matrix: Array, kind: np.dtype) -> tuple[Array, str, int]:
    """The matrix or a copy that BLAS can read, "T" if it lies transposed or else "N", and its leading dimension."""
    matrix = matrix.astype(kind, copy=False)
    for order, (line, item), length in ("N", matrix.strides, matrix.shape[1]), ("T", matrix.strides[::-1], len(matrix)):
        if matrix.flags.aligned and item == kind.itemsize and length <= line // item < 2**31 and line % item == 0:
            return matrix, order, line // item
    return matrix.copy(order="C"), "N", matrix.shape[1]
