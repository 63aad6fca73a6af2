"""The standard deviation of Gaussian values among outliers (Hampel, J. Am. Stat. Assoc. 69(346), 1974)."""

from __future__ import annotations

import numpy as np

from .arrays import Array

MEDIAN_SIZE = 0.6745
"""The median of |z| for a standard normal z."""
_ENOUGH = 2500
"""So many values give the estimate a standard error of 2%."""
_TIED = 0.02
"""Z-scores whose median is under this are mostly ties, as in a coarsely quantised band."""


def medians(values: Array) -> Array:
    """As `numpy.median` along the last axis, in half the time. There must be some values, and no NaN."""
    ordered = np.partition(values, middle := values.shape[-1] // 2, axis=-1)
    upper = ordered[..., middle]
    return np.asarray(upper if values.shape[-1] % 2 else (upper + ordered[..., :middle].max(-1)) / 2)


def robust_sigma(values: Array) -> Array:
    """median |x| / 0.6745 along the last axis, for values about zero."""
    return np.asarray(np.median(np.abs(values), axis=-1) / MEDIAN_SIZE)


def score_sigma(scores: Array) -> Array:
    """(rows, 1): the same for rough z-scores, from enough of each row. It is 1 where ties hide the spread."""
    sigma = robust_sigma(scores[:, :: 1 + scores.shape[1] // _ENOUGH])
    return np.where(sigma > _TIED, sigma, 1).astype(np.float32)[:, None]
