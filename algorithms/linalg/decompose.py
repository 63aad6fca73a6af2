"""Decompositions on the fastest LAPACK, with the results and errors of their namesakes in `numpy.linalg`.

See `blas.py` for why. As NumPy does, each works in float64 and returns the type that it was given.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
from numpy.linalg import LinAlgError
from scipy import linalg

from . import blas
from .arrays import Array
from .parallel import checkpoint

_SMALLEST_WORTH_A_CALL = 24
"""Below this side, NumPy's loop over a stack beats ours, whichever LAPACK it has."""


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix or a stack of them: the rising eigenvalues, and their eigenvectors as columns."""
    if not _is_worth_a_call(matrices):
        values, vectors = np.linalg.eigh(matrices)
        return values, vectors
    pairs = [_symmetric(matrix, "V") for matrix in matrices.reshape(-1, *matrices.shape[-2:])]
    values, vectors = (np.array(part, _result_type(matrices)) for part in zip(*pairs))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def eigvalsh(matrix: Array) -> Array:
    if not _is_worth_a_call(matrix):
        return np.linalg.eigvalsh(matrix)
    return _symmetric(matrix, "N")[0].astype(_result_type(matrix))


def solve(matrices: Array, right: Array) -> Array:
    """`right` is one vector, or a matrix for each of the `matrices`."""
    if not _is_worth_a_call(matrices, right.shape[-1] if right.ndim > 1 else 1):
        return np.linalg.solve(matrices, right)
    return _each(_solve, matrices, right)


def inv(matrices: Array) -> Array:
    if not _is_worth_a_call(matrices):
        return np.linalg.inv(matrices)
    return _each(lambda matrix: _solve(matrix, np.eye(len(matrix))), matrices)


def cholesky(matrices: Array) -> Array:
    """The lower factor."""
    if not _is_worth_a_call(matrices):
        return np.linalg.cholesky(matrices)
    return _each(lambda matrix: linalg.cholesky(matrix.astype(float), lower=True, check_finite=False), matrices)


def orthonormal(columns: Array) -> Array:
    """The Q of a QR decomposition."""
    return np.ascontiguousarray(linalg.qr(_finite(columns), mode="economic")[0], _result_type(columns))


def svd(matrix: Array, full_matrices: bool = False) -> tuple[Array, ...]:
    parts = linalg.svd(_finite(matrix), full_matrices) if matrix.size else np.linalg.svd(matrix, full_matrices)
    return tuple(np.ascontiguousarray(part, _result_type(matrix)) for part in parts)


def least_squares(matrix: Array, right: Array, rcond: float | None = None) -> Array:
    """The minimum-norm solution. Singular values under `rcond` times the largest count as zero."""
    cutoff = np.finfo(float).eps * max(matrix.shape) if rcond is None else rcond
    return np.asarray(linalg.lstsq(_finite(matrix), _finite(right), cutoff)[0], _result_type(matrix, right))


def _is_worth_a_call(matrices: Array, solutions: int = 1) -> bool:
    short, long = sorted(matrices.shape[-2:])
    is_large = short * long * max(short, solutions) >= _SMALLEST_WORTH_A_CALL**3
    return is_large and matrices.size > 0 and blas.choice().scipy


def _result_type(*arrays: Array) -> type:
    return np.float32 if all(array.dtype == np.float32 for array in arrays) else np.float64


def _finite(matrix: Array) -> Array:
    """LAPACK may never return from a NaN."""
    if not np.isfinite(matrix).all():
        raise LinAlgError("the matrix is not finite")
    return matrix.astype(float)


def _each(function: Callable[..., Array], *stacks: Array) -> Array:
    if stacks[0].ndim == 2:
        return np.ascontiguousarray(function(*stacks), _result_type(*stacks))
    return np.array([_each(function, *parts) for parts in zip(*stacks)])


def _symmetric(matrix: Array, job: str) -> tuple[Array, Array]:
    checkpoint()
    side, vectors = len(matrix), np.array(matrix, float, order="F")
    # The sizes that LAPACK documents, with room for its blocked reduction.
    work, indices = np.empty(1 + 70 * side + 2 * side**2), np.empty(3 + 5 * side, np.int64)
    values, failure = np.empty(side), np.zeros(1, np.int64)
    blas.call("dsyevd", job, "L", side, vectors, side, values, work, len(work), indices, len(indices), failure)
    if failure[0]:
        raise LinAlgError("the eigenvalues did not converge")
    return values, vectors


def _solve(matrix: Array, right: Array) -> Array:
    checkpoint()
    side, factors, solution = len(matrix), np.array(matrix, float, order="F"), np.array(right, float, order="F")
    if matrix.shape != (side, side) or len(right) != side:
        raise ValueError(f"cannot solve {matrix.shape} for {right.shape}")
    pivots, failure = np.empty(side, np.int64), np.zeros(1, np.int64)
    blas.call("dgesv", side, solution.size // side, factors, side, pivots, solution, side, failure)
    if failure[0]:
        raise LinAlgError("the matrix is singular")
    return solution
