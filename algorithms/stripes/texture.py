"""Tell a sensor's lines from the scene's by what they do to the texture of the ground.

A stripe adds to the scene, so a line varies along its length just as its neighbours do. A gain scales that
variation as it scales the brightness. A road or a row of crops covers the ground, and takes its variation away.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from .course import by_line
from .line_survey import SHORTEST_LINE, Family
from .steps import MEDIAN_SQUARE

_DEVIATIONS = 4
_LEAST_CHANGE = 0.2
"""Of the logarithm of a line's contrast."""
_LEAST_CORRELATION = 0.4
_LEAST_EXCESS = 1.5
_SHORES = 0.85
"""Beyond this quantile, a step in contrast counts for no more."""
_AROUND = 9


@dataclass(frozen=True)
class Texture:
    contrast: Array
    """By line: the logarithm of the scene's standard deviation along it."""
    seen: Array

    @classmethod
    def of(cls, family: Family) -> Texture:
        totals, basis = family.totals, family.basis
        counts = totals.counts.sum(0)
        squares = by_line(basis.sigma**-2 @ totals.within_lanes(basis)[1].clip(0), totals.split)
        freedom = by_line((counts - 1).clip(0), totals.split)
        variance = squares / np.maximum(freedom, 1) + basis.rank
        return cls(np.log(variance) / 2, freedom >= SHORTEST_LINE)

    @property
    def steps(self) -> Array:
        """From each line to the next. Zero where either is too short."""
        return np.append(np.diff(self.contrast) * (self.seen[1:] & self.seen[:-1]), 0)

    def covered(self) -> Array:
        """A mask of the lines that have far less contrast than those around them."""
        covered, contrast = np.zeros(len(self.seen), bool), self.contrast[self.seen]
        if len(contrast):
            lack = ndimage.median_filter(contrast, _AROUND, mode="mirror") - contrast
            covered[self.seen] = lack > max(2 * _LEAST_CHANGE, _DEVIATIONS * _spread(np.diff(contrast)))
        return covered

    def breaks(self, gains: Array) -> Array:
        """A mask of the steps that change the contrast otherwise than these steps in the gain would."""
        misfit = (self.steps - gains) * (self.steps != 0)
        return np.asarray(np.abs(misfit) > max(_LEAST_CHANGE, _DEVIATIONS * _spread(misfit[misfit != 0])))

    def follows(self, steps: Array) -> bool:
        """Whether the contrast rises and falls with a pattern's steps. Water has none to lose, and counts for less."""
        seen = self.steps != 0
        if not seen.any():
            return False
        higher = np.maximum(self.contrast, np.roll(self.contrast, -1))[seen]
        weights = np.exp(np.minimum(higher - np.quantile(higher, 0.75), 0))
        changes, steps = self.steps[seen] * weights, steps[seen] * weights
        limit = np.quantile(np.abs(changes), _SHORES)
        changes = np.clip(changes, -limit, limit)
        explained = (changes @ steps) ** 2 / max(steps @ steps, 1e-300)
        return bool(explained > max(_LEAST_CORRELATION**2, _DEVIATIONS**2 / 2 / seen.sum()) * (changes @ changes) > 0)

    def outruns(self, gains: Array) -> bool:
        """Whether the contrast follows these steps in the gain, but by far more than a gain would make it."""
        return self.follows(gains) and not -_LEAST_EXCESS < self.steps @ gains / (gains @ gains) - 1 < _LEAST_EXCESS

    def has_rhythm(self, phases: Array) -> bool:
        """Whether the contrast follows a wave, whatever its lag."""
        wave = np.exp(1j * phases)
        return self.follows((wave * np.conj(wave @ self.steps)).real)


def _spread(values: Array) -> float:
    return float(np.sqrt(np.median(values**2) / MEDIAN_SQUARE)) if len(values) else 0.0
