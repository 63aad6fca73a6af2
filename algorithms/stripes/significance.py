"""The false-alarm rate of the tests against noise. The limits that tell lines from the ground are empirical."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..core.cube import Array
from ..linalg.robust import MEDIAN_SIZE

FALSE_ALARM_RATE = 1e-3
"""The probability that one model reports a pattern in one family of lines that has Gaussian noise alone."""

MEDIAN_SQUARE = MEDIAN_SIZE**2  # The median of the square of a standard normal variable.
MEDIAN_ERROR = 2.33  # The relative standard error of the median of n such squares, times sqrt(n).


def median_chi_square(degrees_of_freedom: Array) -> Array:
    return np.asarray(special.chdtri(degrees_of_freedom, 0.5))


def z_limit(trials: float) -> float:
    """The two-sided z-score threshold for `FALSE_ALARM_RATE`, with Bonferroni's correction for `trials` tests."""
    return float(-special.ndtri(FALSE_ALARM_RATE / 2 / max(trials, 1)))
