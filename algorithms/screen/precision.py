"""Bands that 32-bit arithmetic cannot hold, because they lie far from zero and vary little."""

from __future__ import annotations

import numpy as np

from ..linalg.arrays import Array

_PIXELS = 4096
_STEPS = 16
"""Neighbouring pixels differ by the noise at least, and often by several times that. Rounding to a sixteenth of their
difference adds well under a tenth of the noise's variance."""


def coarsely_rounded(data: Array) -> Array:
    """A mask of the bands of (bands, ...), which has NaN in its gaps."""
    if data.dtype == np.float32:
        return np.zeros(len(data), bool)
    coarse = []
    for band in data.reshape(len(data), -1):
        values = band[~np.isnan(band)][:_PIXELS]
        rounding = np.abs(values - values.astype(np.float32))
        differences = np.abs(np.diff(values))
        differences = differences[differences > 0]
        # The median error of rounding is a quarter of its step.
        coarse.append(differences.size > 0 and 4 * _STEPS * np.median(rounding) > np.median(differences))
    return np.array(coarse, bool)
