"""Variance components: a covariance C = sum of size[i] x terms[i], with the sizes that make the data most likely.

References
----------
MacKay, "Bayesian interpolation", Neural Computation 4(3), 1992.
"""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.parallel import checkpoint
from ..linalg.products import product

_LARGEST_STEP = 10


def summed(terms: Array, sizes: Array) -> Array:
    return product(sizes[None], terms)[0]


def resized(terms: Array, sizes: Array, weighted: Array, precision: Array, doubt: float = 0) -> Array:
    """One fixed-point step. For data y, `weighted` is a = C^-1 y and `precision` is C^-1. They may be stacks.

    The likelihood's gradient in a size is (a' T a - trace(C^-1 T)) / 2, so each size is scaled by the ratio of the two.
    `doubt` adds so many degrees of freedom that show nothing, so a term with weak evidence drops out.
    """
    matrices = np.array([weighted[..., None] * weighted[..., None, :], precision]).reshape(-1, terms[0].size)
    seen, expected = product(matrices, terms.reshape(len(terms), -1).T).reshape(2, *sizes.shape)
    return np.asarray(
        sizes * np.clip(seen / (expected.clip(1e-300) + doubt / sizes.clip(1e-100)), 1 / _LARGEST_STEP, _LARGEST_STEP)
    )


def fitted_sizes(vector: Array, terms: Array, sizes: Array, known: Array, rounds: int) -> Array:
    """For one vector, whose covariance has a `known` part too."""
    for _ in range(rounds):
        checkpoint()
        precision = decompose.inv(summed(terms, sizes) + known)
        sizes = resized(terms, sizes, precision @ vector, precision)
    return sizes


def log_likelihood(vector: Array, covariance: Array) -> float:
    """Less its constant."""
    return float(
        -vector @ decompose.solve(covariance, vector) / 2 - np.log(np.diag(decompose.cholesky(covariance))).sum()
    )
