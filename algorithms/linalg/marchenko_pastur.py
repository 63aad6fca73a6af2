"""What white noise does to the eigenvalues of a sample covariance. The mass of them that it explains is the "bulk".

References
----------
Marchenko and Pastur, "Distribution of eigenvalues for some sets of random matrices", Math. USSR-Sb. 1(4), 1967.
"""

from __future__ import annotations

import numpy as np

from .arrays import Array

_MARGIN = 1.05
"""The largest eigenvalue of noise scatters about the edge, and the whitening has errors of its own."""
_FLAT_BULK = 1.5


def marchenko_pastur_edge(dimensions: int, count: float) -> float:
    """About the largest sample eigenvalue of `count` draws of unit white noise: (1 + sqrt(dimensions / count))^2."""
    return float((1 + np.sqrt(dimensions / max(count, 1))) ** 2)


def signal_rank(eigenvalues: Array, count: float, dimensions: int | None = None) -> int:
    """How many whitened eigenvalues lie above the bulk. Give the `dimensions` if these are not all of them."""
    return int((eigenvalues > _MARGIN * marchenko_pastur_edge(dimensions or len(eigenvalues), count)).sum())


def noise_floor(bulk: Array, count: float) -> float:
    """The noise's variance. The law's median is close to 1 - aspect / 3, up to an aspect of 1.5."""
    return float(np.median(bulk) / max(1 - len(bulk) / max(count, 1) / 3, 0.5))


def is_flat(middle: float, low: float, dimensions: int, count: float) -> bool:
    """Whether the median eigenvalue and one of the least differ by little more than those of pure noise do."""
    return bool(middle < _FLAT_BULK * marchenko_pastur_edge(dimensions, count) * low)
