"""What the scene's components leave of each line's mean, and which lines are the scene's own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..linalg.moments import principal_axes
from ..linalg.products import product
from .course import by_line
from .line_survey import SHORTEST_LINE, Family
from .steps import MEDIAN_SQUARE
from .texture import Texture
from .totals import in_halves
from .trend import broad_trend

INEXACT = 0.0025
"""As a share of the noise variance: the scene's components are not exact, however long the line."""
WIDEST_STRIPE = 7
_STANDS_OUT, _ALIKE_IN_ADJACENT_BANDS = 4, 0.5
_BROKEN_DEVIATIONS, _BROKEN_SHARE = 3.5, 0.7
_COVER_SPECTRA = 2


@dataclass(frozen=True)
class LineMeans:
    """What the scene's components leave of each whole line's mean, in sigmas."""

    counts: Array
    halves: Array
    outside: Array
    unit_chance: Array
    """(bands, 1): the variance of a mean, times its count."""
    scale: Array
    """By line: a factor on that, where the scene leaves more than usual."""
    usable: Array
    """Long enough, and no road or field."""
    level: Array
    """The broad trend, which was taken from `outside` and stays in the scene."""
    broken: Array
    """(bands, lines): where a stripe covers only a part of its line."""

    @classmethod
    def of(cls, family: Family) -> LineMeans:
        totals, basis = family.totals, family.basis
        lengths, sums = by_line(totals.counts, totals.split), by_line(totals.sums, totals.split)
        sums, counts = np.stack([basis.outside(part) for part in sums]), in_halves(lengths)
        halves = in_halves(sums) / np.maximum(counts, 1e-9)[:, None]
        outside = (halves * counts[:, None]).sum(0) / np.maximum(counts.sum(0), 1e-9)
        long, both = counts.sum(0) >= SHORTEST_LINE / 2, counts.min(0) >= 2
        leverage = (basis.synthesis[:, : basis.rank] * basis.analysis[: basis.rank].T).sum(1, keepdims=True)
        unit_chance, scale = np.clip(1 - leverage, 0.05, 1), np.ones(len(long))
        if both.sum() >= 4:
            apart = (halves[0] - halves[1])[:, both]
            # Stripes of another family move all lines alike.
            squares = (apart - np.median(apart, axis=1, keepdims=True)) ** 2 * (counts.prod(0) / counts.sum(0).clip(1))[
                both
            ]
            unit_chance = np.maximum(np.median(squares, axis=1, keepdims=True) / MEDIAN_SQUARE, unit_chance)
            scale[both] = np.maximum(np.median(squares / unit_chance, axis=0) / MEDIAN_SQUARE, 1)
        level = broad_trend(outside, long)
        texture = Texture.of(family)
        level += _ground_cover((outside - level) * long, texture)
        outside -= level
        stretches = sums / np.maximum(lengths, 1e-9)[:, None] - level
        for stretch, length in zip(stretches, lengths):
            if (length > 2).any():
                stretch -= np.median((stretch - outside)[:, length > 2], axis=1, keepdims=True)
        # A gain shows less where the ground is dark.
        brightness = by_line(totals.sums, totals.split) / np.maximum(lengths, 1e-9)[:, None] + basis.mean[:, None]
        whole = (brightness * lengths[:, None]).sum(0) / np.maximum(lengths.sum(0), 1e-9)
        dimmed = np.clip(brightness * whole / np.maximum(whole**2, 1e-30), 0, 1)
        broken = _broken(stretches, lengths, outside * dimmed, unit_chance * scale)
        usable = (
            long & ~texture.covered() & ~_scene_lines(outside * long, unit_chance / np.maximum(counts.sum(0), 1), long)
        )
        return cls(counts, halves, outside, unit_chance, scale, usable, level, broken)

    @property
    def chance(self) -> Array:
        return np.asarray(self.unit_chance * self.scale / np.maximum(self.counts.sum(0), 1e-3) + INEXACT)


def _ground_cover(outside: Array, texture: Texture) -> Array:
    """The part of the lines' means that comes and goes with the ground's texture, as rows of one crop do."""
    spectra = principal_axes(product(outside, outside.T))[1][:, :_COVER_SPECTRA]
    amounts = product(spectra.T, outside)
    covers = [texture.follows(np.diff(amount, append=amount[-1])) for amount in amounts]
    return product(spectra[:, covers], amounts[covers]) if any(covers) else np.zeros_like(outside)


def _broken(stretches: Array, lengths: Array, expected: Array, unit_chance: Array) -> Array:
    """Whether some stretch lacks the stripe that the mean of its line shows, beyond chance."""
    lacking = (expected - stretches) * np.sign(expected)
    certain = lacking**2 * lengths[:, None] > _BROKEN_DEVIATIONS**2 * unit_chance
    return np.asarray((certain & (lacking > _BROKEN_SHARE * np.abs(expected))).any(0))


def _scene_lines(outside: Array, chance: Array, long: Array) -> Array:
    """Lines that stand out as a material does: alike in adjacent bands (a road), or in adjacent lines (a field)."""
    if not long.any():
        return long
    expected = np.quantile((outside[:, long] ** 2).sum(0), 0.25) + (
        chance - np.median(chance[:, long], axis=1, keepdims=True)
    ).sum(0).clip(0)
    energy = (outside**2).sum(0)
    road = (energy > _STANDS_OUT * expected) & ((outside[1:] * outside[:-1]).sum(0) > _ALIKE_IN_ADJACENT_BANDS * energy)
    field = energy > _STANDS_OUT * expected
    field &= ndimage.binary_opening(field, np.ones(WIDEST_STRIPE))
    if field.any():
        lines = np.flatnonzero(field)
        around = np.clip(lines[:, None] + np.arange(-WIDEST_STRIPE, WIDEST_STRIPE + 1), 0, len(long) - 1)
        field[lines] = (np.median(outside[:, around], axis=2) ** 2).sum(0) > energy[lines] / 2
    return np.asarray(road | field)
