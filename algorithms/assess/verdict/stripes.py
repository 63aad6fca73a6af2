"""Stripes in a cube: narrow lines that run right through its blocks, and that distant bands do not show.

What the witnesses leave of each band is high-passed across the lines, and averaged along each half of each line. Only
a line that is the same in both halves counts. A verge or a canal can be such a line too, but it shows in the adjacent
bands and lies in one place. So lines that adjacent bands share count only if they are spread over the blocks.
Stripes in all bands alike have no witness, and count only if nearly every line has one, as with flicker.
"""

from __future__ import annotations

import numpy as np

from ...core.cube import Array
from ...core.tile import thinned
from ...linalg import memory
from ...linalg.products import product
from .lines import Lines, directions, searched_part
from .witnesses import Witnesses

_SHORTEST = 20
"""In pixels."""
_CLIP = 4
"""In robust standard deviations. The edge of an object counts for no more."""
_OVER_THE_GROUND = 2.5
"""The regression leaves a trace of the ground's own lines. A stripe must be this many times the trace expected."""
_Z_LIMIT = 5
_AGREEMENT, _WAVE = 0.8, 0.4
"""Shares of the lines, and of their power in one peak. Crop rows are steady too, but evenly spaced."""
_FEWEST_BANDS_TO_BE_ADJACENT = 24
_PLACES, _FEWEST_PLACES = 8, 4
"""The lines fall into so many groups, of which so many must have stripes."""


def measure_stripes(signal: Array, given: Array, valid: Array, witnesses: Witnesses, sigma: Array) -> Array:
    """The root mean square of the stripes in a signal and in its input, in sigmas, as (2, bands).

    The input is measured only along the directions in which the signal has some.
    """
    part = searched_part(valid)
    some = np.ascontiguousarray(signal[(slice(None), *part)])
    angles = directions(some - witnesses.predicted(some), valid[part], 2)
    after = _variances(signal, valid, witnesses, sigma, angles)
    angles = [degrees for degrees, variance in zip(angles, after) if (variance > (sigma / 4) ** 2).any()]
    before = _variances(given, valid, witnesses, sigma, angles)
    return np.asarray(np.sqrt([after.max(0), before.max(0, initial=0)]) / sigma)


def _variances(cube: Array, valid: Array, witnesses: Witnesses, sigma: Array, angles: list[float]) -> Array:
    """(angles, bands)."""
    found = np.zeros((len(angles), len(cube)))
    for axis in -1, -2:
        chosen = [index for index, degrees in enumerate(angles) if (abs(degrees) > 45) == (axis == -2)]
        first, middle, last = ((..., step, *[slice(None)] * (-1 - axis)) for step in np.s_[:-2, 1:-1, 2:])
        if not chosen or not (usable := valid[first] & valid[middle] & valid[last]).any():
            continue
        # So scaled, the second difference keeps the variance of independent lines.
        own = memory.empty(cube[middle].shape)
        for bands in memory.cached_parts(cube):
            part = np.add(cube[bands][first], cube[bands][last], out=own[bands])
            part -= 2 * cube[bands][middle]
            part *= np.float32(6**-0.5)
        own = own.reshape(len(own), -1)
        ground = product(witnesses.pooling, own)
        own -= product(witnesses.weights, ground)
        some = thinned(np.flatnonzero(usable)[None], 1024)[0]
        usual = np.median(np.abs(own.take(some, axis=1)), axis=1) / 0.6745
        limit = (_CLIP * np.maximum(usual, sigma)).astype(np.float32)[:, None]
        np.clip(own, -limit, limit, out=own)
        leakage = np.mean(own.take(some, axis=1) ** 2, axis=1) / witnesses.norms(ground.take(some, axis=1)).mean(1)
        for index in chosen:
            lines = Lines(usable, angles[index])
            if (long := lines.length >= _SHORTEST).sum() >= _PLACES:
                halves = [(lines.means(own, half)[:, long], lines.means(ground, half)[:, long]) for half in (0, 1)]
                if _fill_the_swath(*(pooled.sum(0) for _, pooled in halves)):
                    found[index] = _squares(*(left + witnesses.weights @ pooled for left, pooled in halves)).mean(1)
                trace = leakage[:, None] * witnesses.norms((halves[0][1] + halves[1][1]) / 2)
                found[index] = np.maximum(found[index], _steady(halves[0][0], halves[1][0], trace))
    return found


def _fill_the_swath(first: Array, second: Array) -> bool:
    """Whether nearly every line differs from its neighbours in the same way in both halves, and not as a wave does."""
    agreement, power = np.mean(first * second > 0), np.abs(np.fft.rfft(np.sign(first + second))) ** 2
    is_wave = np.convolve(power, np.ones(1 + 2 * max(1, len(power) // 24))).max() > _WAVE * power.sum()
    return bool(agreement > max(_AGREEMENT, 0.5 + _Z_LIMIT / 2 / np.sqrt(len(first))) and not is_wave)


def _squares(first: Array, second: Array) -> Array:
    """A stripe is about as strong in both halves, so the weaker one gives its size."""
    return np.asarray(np.sign(first * second) * np.minimum(first**2, second**2))


def _steady(first: Array, second: Array, trace: Array) -> Array:
    """The variance of the stripes, from the (bands, lines) means of each half and the ground's `trace`."""
    squares = _squares(first, second)
    null = np.mean((first - second) ** 2, axis=1) / 2
    beside = np.pad(first + second, ((1, 1), (0, 0)), "reflect")
    is_own = np.maximum(beside[:-2] * beside[1:-1], beside[2:] * beside[1:-1]) < beside[1:-1] ** 2 / 2
    is_own &= np.minimum(np.abs(beside[:-2]), np.abs(beside[2:])) < 2 * np.abs(beside[1:-1])
    is_own &= len(first) >= _FEWEST_BANDS_TO_BE_ADJACENT
    own = (squares * is_own).mean(1)
    shared = squares * ~is_own * (np.abs(squares) > _OVER_THE_GROUND**2 * trace)
    by_place = np.sort([part.mean(1) for part in np.array_split(shared, _PLACES, axis=1)], axis=0)
    is_spread = by_place[-_FEWEST_PLACES] > np.maximum(-by_place[0], null / 2)
    total = own + is_spread * shared.mean(1)
    return np.where(total > _Z_LIMIT * null / np.sqrt(first.shape[1]), total, 0)
