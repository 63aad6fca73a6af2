"""Streaks and flicker: a gain that a whole line has in all bands, from dust on the slit or an unsteady lamp.

A gain keeps the shape of each pixel's spectrum and the texture of the ground, and a road keeps neither.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..linalg.products import product
from .coherence import sharp_peaks, stray_variance
from .course import by_line
from .line_kind import Correction, LineKind, Pattern, are_scattered, variance_over_pixels
from .line_survey import Family
from .steps import MEDIAN_SQUARE, Steps
from .texture import Texture

_DEVIATIONS = 3
_GRID, _STREAKED, _USUAL_STREAK, _SCENE_STEPS = 101, 0.08, 0.12, 0.02
_FEWEST_LINES = 12
_FLICKER_RATIO = 3
"""Flicker must make the usual step's variance this many times that of chance."""
_FLICKERING = 0.25
"""The share of the lines that must flicker along their whole length."""
_FAINTEST, _STRONGEST = 0.003, 0.5
_SHAPE_KEPT = 0.4
"""A line whose pairs have less than this of the usual weight changes the spectra's shape."""
_CONFIRMED, _EXPLAINED = 0.5, 0.25
"""The brightness alone must show this share of a gain, and the gain explain this share of the step."""
_PERIODIC = 0.4
"""With more of their power in sharp peaks, the steps are crop rows."""
_AROUND = 9
_ROUNDS = 3


@dataclass(frozen=True)
class Streaks(LineKind):
    @classmethod
    def shows_in(cls, family: Family) -> bool:
        """All stretches of a line must differ from both sides by three deviations, or a quarter of the lines by one.

        Gaussian noise does that in under one line of 100,000. Evenly spaced lines are crop rows, and stay.
        """
        if (gains := _Gains.of(family)) is None:
            return False
        found = gains.certain_streaks()
        # Any straight road gives a direction to look in. So away from the axes, one streak is not enough.
        lone = family.lanes.course.on_an_axis and (found & gains.calm()).any()
        return bool(lone or are_scattered(found) or gains.flicker())

    @classmethod
    def measure(cls, family: Family) -> Pattern | None:
        totals, split = family.totals, family.totals.split
        if (gains := _Gains.of(family)) is None:
            return None
        flicker = gains.flicker()
        precision = np.repeat(
            gains.precision / np.maximum(by_line(totals.gain_steps.weights.sum(0), split), 1e-30), split
        )
        suspects = gains.likely_streaks(flicker)
        suspects = np.repeat(ndimage.binary_dilation(suspects) if split > 1 else suspects, split)
        variance = flicker + suspects * _USUAL_STREAK**2
        for _ in range(_ROUNDS):
            logs = _best(family).profile(precision, variance[None])[0]
            variance = flicker + suspects * np.maximum(ndimage.uniform_filter1d(logs**2, split) - 9 * flicker, 0)
        logs = np.clip(logs, -_STRONGEST, _STRONGEST)
        offsets = ((totals.means + family.basis.mean[:, None]) * -np.expm1(-logs)).astype(np.float32)
        totals.subtract(offsets, family.basis)
        if flicker:
            words = f"The brightness flickers by {np.sqrt(flicker):.1%} between lines {{course}}, in {{bands}}."
        else:
            largest = np.abs(np.expm1(logs)).max()
            words = f"Streaks that change the brightness by up to {largest:.0%} run {{course}}, in {{bands}}."
        everywhere, variance = np.ones(len(offsets), bool), variance_over_pixels(offsets, family)
        correction = Correction(family.lanes, None, np.exp(-logs)[None].astype(np.float32))
        return Pattern(family.lanes.course, everywhere, variance, words, correction)


def _best(family: Family) -> Steps:
    return family.totals.gain_steps.mapped(np.array([[1.0, 0.0]]))


@dataclass(frozen=True)
class _Gains:
    """The step in the logarithm of the gain, from each line to the next."""

    steps: Array
    precision: Array
    """Zero where the step is the scene's."""
    agreed: Array
    """The step that the whole line has, in deviations. NaN for a short line."""

    @classmethod
    def of(cls, family: Family) -> _Gains | None:
        basis, steps = family.basis, _best(family).by_line()
        if steps.measured.sum() < _FEWEST_LINES:
            return None
        # Stripes of single bands pass for a little gain.
        totals = family.totals
        counts = np.maximum(by_line(totals.counts.sum(0), totals.split), 1e-9)
        spectra = product(basis.analysis, by_line(totals.sums.sum(0), totals.split)) / counts + basis.origin[:, None]
        pull = product(basis.step_precision, spectra)
        stray = stray_variance(family, basis.rank)
        leak = stray * (pull**2).sum(0) / np.maximum((pull * spectra).sum(0), 1e-30) ** 2
        chance = steps.chance[0, 0] * np.maximum(steps.roughness, 1) / np.maximum(steps.weights, 1e-30)
        chance += leak + _FAINTEST**2
        weights = steps.weights / np.maximum(counts, 1)
        usual = np.zeros_like(weights)
        usual[steps.measured] = ndimage.median_filter(weights[steps.measured], 2 * _AROUND + 1, mode="mirror")
        texture = Texture.of(family)
        usable = (
            steps.measured
            & ~texture.breaks(steps.means[0])
            & (weights > _SHAPE_KEPT * usual)
            & (np.abs(steps.means[0]) < _STRONGEST)
        )
        # The best measure leans on the quietest bands, where a lone stripe can mislead it.
        best, plain = family.totals.gain_steps.by_line().means
        confirmed = plain * best > _CONFIRMED * best**2
        confirmed &= best**2 * (spectra**2).sum(0) > _EXPLAINED * stray * len(basis.mean)
        agreed = _best(family).agreed()[0] * usable * confirmed
        gains = cls(best, usable / chance, agreed / np.sqrt(np.maximum(steps.weights, 1e-30) * chance))
        if usable.sum() < _FEWEST_LINES or sharp_peaks(gains.steps * usable)[1].sum() > _PERIODIC:
            return None
        if texture.outruns(best * (np.abs(np.nan_to_num(gains.agreed)) > 1)):
            return None
        return gains

    def calm(self) -> Array:
        """A mask of the lines that have no edge of the scene near them."""
        edges = (self.precision == 0) & ~np.isnan(self.agreed)
        return ~ndimage.binary_dilation(edges, iterations=_AROUND // 2)

    def likely_streaks(self, flicker: float) -> Array:
        """A mask of the lines that more likely than not have a gain of their own.

        Each has none, or a normally distributed one; a few steps are the scene's. The posterior follows from one pass
        forward and one back, over a grid of gains.
        """
        grid = np.linspace(-_STRONGEST, _STRONGEST, _GRID)
        prior = np.exp(-((grid / _USUAL_STREAK) ** 2) / 2)
        prior *= _STREAKED / prior.sum()
        prior[_GRID // 2] += 1 - _STREAKED
        changes = np.linspace(-2 * _STRONGEST, 2 * _STRONGEST, 2 * _GRID - 1)
        variance = (1 / np.maximum(self.precision, 1e-3) + 2 * flicker + (grid[1] - grid[0]) ** 2 / 6)[:, None]
        likelihood = np.exp(-((changes - self.steps[:, None]) ** 2) / variance / 2) / np.sqrt(variance)
        likelihood += _SCENE_STEPS / _USUAL_STREAK
        forward, backward = np.ones((2, len(self.steps), _GRID))
        for line in range(1, len(self.steps)):
            onward = np.convolve(likelihood[line - 1], forward[line - 1] * prior, "valid")
            back = np.convolve(likelihood[-line - 1, ::-1], backward[-line] * prior, "valid")
            forward[line], backward[-line - 1] = onward / onward.max(), back / back.max()
        posterior = forward * backward * prior
        return np.asarray(posterior[:, _GRID // 2] < posterior.sum(1) / 2)

    def flicker(self) -> float:
        """The variance that all lines have, or zero. Its steps go up and down by turns, as a slope's do not."""
        usable, long = self.precision > 0, ~np.isnan(self.agreed)
        if (np.abs(self.agreed[long]) > 1).sum() < max(_FEWEST_LINES, _FLICKERING * long.sum()):
            return 0.0
        ratio = np.median((self.steps**2 * self.precision)[usable]) / MEDIAN_SQUARE
        scores = np.clip(self.steps * np.sqrt(self.precision / max(ratio, 1e-9)), -3, 3)
        if ratio < _FLICKER_RATIO * (1 + 3 / np.sqrt(usable.sum())) or scores[1:] @ scores[:-1] > 0.3 * scores @ scores:
            return 0.0
        return float(
            np.mean(np.minimum(self.steps**2, 9 * ratio / np.maximum(self.precision, 1e-30))[usable])
            * (1 - 1 / ratio)
            / 2
        )

    def certain_streaks(self) -> Array:
        """A mask of the lines between a significant step and a like one back, a few lines on."""
        scores, found = np.nan_to_num(self.agreed), np.zeros(len(self.steps), bool)
        # On a map, a step spreads over two lines.
        for width in range(1, _AROUND // 2 + 1):
            first, second = scores[:-width], scores[width:]
            alike = np.abs(self.steps[:-width] + self.steps[width:]) < 0.5 * np.abs(
                self.steps[:-width] - self.steps[width:]
            )
            starts = np.flatnonzero((np.minimum(np.abs(first), np.abs(second)) > _DEVIATIONS) & alike)
            for offset in range(1, width + 1):
                found[starts + offset] = True
        return found
