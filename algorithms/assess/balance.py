"""Band by band: the noise that a window had, what a method took of it, and what it left."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..core.feedback import Feedback
from ..core.screening import Copy
from ..estimates.spatial import MEDIAN_TO_SIGMA
from .audit import mean_square
from .diagnostics import diagnose
from .yardstick import TOO_LITTLE, TOO_MUCH, measure_noise

_MUCH_LEAK = 0.15
"""Both of what was removed and of the noise's variance: a trace of scene in next to nothing does no harm."""
_VISIBLE_STRIPES = 0.3
"""In sigmas. The eye averages along a line, so it finds stripes well below the random noise."""
_MOSTLY = 0.5
_IMPULSE = 4
"""A sample that lost this many times the usual is an impulse, which the sigma leaves out. It counts as no more."""


@dataclass(frozen=True)
class Balance:
    """Each array has a value for every band, NaN where the band cannot be judged."""

    sigma: Array
    """Of the input's random noise."""
    removed: Array
    """The variance of what was removed, stripes and impulses aside, over that of the random noise."""
    leak: Array
    """The share of that which is scene."""
    stripes: Array
    """The root mean square of the input's stripes, ripple and dead lines, in sigmas."""
    stripes_left: Array
    """Likewise in the result."""

    @property
    def noisy(self) -> Array:
        """A mask of the bands that keep most of their random noise."""
        return np.asarray(self.removed < TOO_LITTLE)

    @property
    def had_stripes(self) -> Array:
        return np.asarray(self.stripes > _VISIBLE_STRIPES)

    @property
    def striped(self) -> Array:
        """A mask of the bands that keep most of their stripes."""
        return np.asarray(self.stripes_left > np.maximum(_VISIBLE_STRIPES, _MOSTLY * self.stripes))

    @property
    def leaky(self) -> Array:
        """A mask of the bands whose noise layer shows the scene."""
        return np.asarray(self.leak * np.minimum(self.removed / (1 + self.stripes**2), 1) > _MUCH_LEAK)

    @property
    def overdone(self) -> Array:
        """A mask of the bands that lost more than noise can account for. Two estimates of a stripe differ too."""
        return np.asarray(self.removed > TOO_MUCH + self.stripes**2)


def weigh(before: Array, after: Array, seen: Array, copies: list[Copy], feedback: Feedback) -> Balance | None:
    """From (bands, rows, columns) with NaN gaps. None if too few pixels are valid.

    The noise is measured in the `seen` bands. The others are `copies` of those, and have their noise.
    """
    noise = measure_noise(before[seen], feedback, with_patterns=True)
    if noise is None:
        return None
    sigma = np.linalg.norm(_with_copies(noise.colour, seen, copies), axis=1)
    sigma[sigma == 0] = np.nan
    removed, stripes, taken = before - after, np.zeros(len(before)), np.zeros(len(before))
    if noise.patterns is not None:
        for band, pattern in enumerate(_with_copies(noise.patterns, seen, copies)):
            valid = ~np.isnan(removed[band])
            if energy := np.square(pattern[valid], dtype=float).sum():
                stripes[band] = np.sqrt(energy / valid.sum())
                # The slope of what was removed on the pattern is the share of the pattern that went.
                taken[band] = np.clip((removed[band][valid] * pattern[valid].astype(float)).sum() / energy, 0, 1)
                removed[band] -= taken[band] * pattern
    leak = diagnose(after + removed, after).leak
    for lost, size in zip(removed, sigma):
        if len(sizes := np.abs(lost[~np.isnan(lost)])):
            limit = _IMPULSE * np.fmax(size, MEDIAN_TO_SIGMA * np.median(sizes))
            np.clip(lost, -limit, limit, out=lost)
    return Balance(sigma, mean_square(removed) / sigma**2, leak, stripes / sigma, (1 - taken) * stripes / sigma)


def _with_copies(values: Array, seen: Array, copies: list[Copy]) -> Array:
    every = np.zeros((len(seen) + len(copies), *values.shape[1:]), values.dtype)
    every[seen] = values
    for copy in copies:
        every[copy.band] = np.tensordot(copy.weights, values[copy.sources], 1)
    return every
