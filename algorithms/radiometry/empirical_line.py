"""The empirical line: in each band, a target's value is slope x (its reflectance + haze).

Targets are weighted by their errors. The haze has a prior about zero, so one target gives a gain alone, and several
give an offset as far as their reflectances differ. That prior widens if the targets demand it, as a dark current does.

References
----------
Smith and Milton, "The use of the empirical line method", International Journal of Remote Sensing 20(13), 1999.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.cube import Array

_RELATIVE, _ABSOLUTE = 0.02, 0.002
"""The standard error of a target's reflectance, as the sensor saw it: a share of it, and in reflectance."""
_HAZE = 0.03  # Its prior standard deviation, in reflectance.
_SIGNIFICANT = 3  # The z-score of a slope that counts, and of a target that disagrees.


class EmpiricalLine(NamedTuple):
    """Reflectance = gain x value + offset. Both are NaN in a band that cannot be calibrated."""

    gain: Array
    offset: Array


class Targets(NamedTuple):
    """Each is (targets, bands), with NaN where it is not known."""

    values: Array
    errors: Array
    """The standard errors of the values."""
    reflectances: Array

    def without(self, target: int) -> Targets:
        return Targets(*(np.delete(each, target, 0) for each in self))

    def line(self) -> EmpiricalLine:
        known = np.isfinite(self.values + self.reflectances)
        x, errors, r = (
            np.where(known, each, 0) for each in (self.values, np.nan_to_num(self.errors), self.reflectances)
        )
        with np.errstate(all="ignore"):
            rough = np.abs(x).sum(0) / np.abs(r).sum(0)  # The slope, to put the values' errors in reflectance.
            weights = known / (_variance(r) + (errors / rough) ** 2)
            total, first, second = ((weights * r**power).sum(0) for power in range(3))
            sums, products = (weights * x).sum(0), (weights * r * x).sum(0)

            def solved(haze_variance: Array | float) -> tuple[Array, Array, Array]:
                """The slope, the intercept, and the haze's posterior variance."""
                determinant = second * (ones := total + 1 / haze_variance) - first**2
                slope, intercept = ones * products - first * sums, second * sums - first * products
                return slope / determinant, intercept / determinant, second / determinant

            slope, intercept, unsure = solved(100)
            demanded = np.nan_to_num((intercept / slope) ** 2 - _SIGNIFICANT**2 * unsure)
            slope, intercept, _ = solved(np.maximum(demanded, _HAZE**2))
            is_lit = np.abs(x * r).sum(0) > _SIGNIFICANT * np.sqrt(((errors * r) ** 2).sum(0))
            slope = np.where((slope > 0) & is_lit, slope, np.nan)
            return EmpiricalLine(1 / slope, -intercept / slope)

    def left_out(self) -> Array:
        """(targets, bands): each target's calibrated value less its reflectance, by the line through the others."""
        lines = (self.without(target).line() for target in range(len(self.values)))
        return np.array([gain * own + offset for (gain, offset), own in zip(lines, self.values)]) - self.reflectances

    def outlier(self) -> int | None:
        """The one target without which the others agree, if they do not with it."""
        if len(self.values) < 3 or self._misfit() < _SIGNIFICANT**2:
            return None
        others = [self.without(target)._misfit(with_haze=True) for target in range(len(self.values))]
        return int(np.argmin(others))

    def _misfit(self, with_haze: bool = False) -> float:
        """The median band's largest squared z-score. Any two targets lie on a line, but perhaps with an absurd haze."""
        gain, offset = self.line()
        squares = (gain * self.values + offset - self.reflectances) ** 2 / (
            _variance(self.reflectances) + np.nan_to_num(gain * self.errors) ** 2
        )
        worst = (np.fmax.reduce(squares) + with_haze * (offset / _HAZE) ** 2)[np.isfinite(gain)]
        return float(np.median(worst)) if len(worst) else 0


def _variance(reflectances: Array) -> Array:
    return np.asarray((_RELATIVE * reflectances) ** 2 + _ABSOLUTE**2)
