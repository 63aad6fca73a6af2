"""Regress every variable on all the others, with one matrix inverse."""

from __future__ import annotations

import numpy as np

from .arrays import Array
from .moments import precision, spreads


def residual_matrix(gram: Array) -> Array:
    """The (bands, bands) matrix that gives each band's residual after regression on all other bands."""
    inverse = precision(gram)
    return np.asarray(inverse / np.diag(inverse)[:, None])


def residual_sigma(gram: Array, count: int) -> Array:
    """Each band's residual standard deviation, corrected for the degrees of freedom used."""
    sigma = np.sqrt(count / (count - len(gram) + 1) / np.diag(precision(gram)))
    return np.asarray(np.maximum(sigma, 1e-6 * spreads(gram)))
