"""The one false-alarm rate from which every detection threshold in this package follows."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..core.cube import Array

FALSE_ALARMS = 1e-3
"""The probability that one model reports a pattern in one family of lines that has Gaussian noise alone."""

MEDIAN_SQUARE = 0.455
"""The median of the square of a standard normal variable."""
MEDIAN_ERROR = 2.33
"""The relative standard error of the median of n such squares, times the root of n."""


def median_chi_square(degrees_of_freedom: Array) -> Array:
    return np.asarray(special.chdtri(degrees_of_freedom, 0.5))


def z_limit(trials: float) -> float:
    """The z-score that the largest of so many trials exceeds, in either sign, at that rate (Bonferroni's bound)."""
    return float(-special.ndtri(FALSE_ALARMS / 2 / max(trials, 1)))
