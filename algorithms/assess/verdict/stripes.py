"""The stripes in a cube: narrow lines that run right through its blocks, and that distant bands do not show.

Each band's residual from its regression on distant bands is high-passed across the lines by a second difference, and
averaged along each half of each line, giving a and b. A stripe is the same in both halves, so its variance is estimated
by the mean of sign(a b) min(a^2, b^2), and counts if that is five standard errors above zero.

A verge or a canal can be such a line too, but it shows in the adjacent bands and lies in one place. So lines that
adjacent bands share count only if they are spread over the blocks. Stripes that all bands share leave no residual, and
count only if nearly every line has one, as with flicker.
"""

from __future__ import annotations

import numpy as np

from ...core.cube import Array
from ...linalg import decompose
from ...linalg.arrays import cached_parts
from ...linalg.columns import thinned
from ...linalg.products import product
from .distant_bands import DistantBands
from .lines import Lines, directions, searched_part

_SHORTEST = 20
"""In pixels."""
_CLIP = 4
"""In robust standard deviations. Residuals are winsorised here, to bound the edges of objects."""
_OVER_LEAKAGE = 2.5
"""Real lines leak into the residual. A stripe must be this many times the expected amplitude of that leakage."""
_REAL_PROFILES, _STANDS_OUT = 3, 5
_Z_LIMIT = 5
_AGREEMENT, _WAVE = 0.8, 0.4
"""For flicker: the least share of lines whose halves agree, and the most power in one peak, as crop rows have."""
_FEWEST_BANDS, _FEWEST_BANDS_TO_BE_ADJACENT = 16, 24
_LONGEST_PERIOD = 48  # In lines, of a grid that is recognised by its repeats.
_SPARSE = 0.3  # The median size over the root mean square. A Gaussian has 0.67.
_LINE_GROUPS, _FEWEST_STRIPED_GROUPS = 8, 4
"""The lines fall into so many groups, of which so many must have stripes."""


def measure_stripes(signal: Array, noisy: Array, valid: Array, distant: DistantBands, sigma: Array) -> Array:
    """The root mean square of the stripes in a signal and in its input, in sigmas, as (2, bands).

    The input is measured only along the directions in which the signal has some.
    """
    part = searched_part(valid)
    some = np.ascontiguousarray(signal[(slice(None), *part)])
    angles = directions(some - distant.predicted(some), valid[part], 2)
    after = _variances(signal, valid, distant, sigma, angles)
    angles = [degrees for degrees, variance in zip(angles, after) if (variance > (sigma / 4) ** 2).any()]
    before = _variances(noisy, valid, distant, sigma, angles)
    return np.asarray(np.sqrt([after.max(0), before.max(0, initial=0)]) / sigma)


def can_show_stripes(valid: Array, bands: int) -> bool:
    """Whether finding none means that there are none. That takes long lines, both ways, and bands to compare."""
    lines = ((valid.sum(axis) >= _SHORTEST).sum() for axis in (-1, -2))
    return bands >= _FEWEST_BANDS and min(lines) >= _LINE_GROUPS + 2


def _variances(cube: Array, valid: Array, distant: DistantBands, sigma: Array, angles: list[float]) -> Array:
    """(angles, bands): the variance of the stripes at each angle, from (bands, blocks, rows, columns)."""
    found = np.zeros((len(angles), len(cube)))
    for axis in -1, -2:
        chosen = [index for index, degrees in enumerate(angles) if (abs(degrees) > 45) == (axis == -2)]
        first, middle, last = ((..., step, *[slice(None)] * (-1 - axis)) for step in np.s_[:-2, 1:-1, 2:])
        if not chosen or not (usable := valid[first] & valid[middle] & valid[last]).any():
            continue
        # So scaled, the second difference keeps the variance of independent lines.
        residual = np.empty(cube[middle].shape, np.float32)
        for bands in cached_parts(cube):
            part = np.add(cube[bands][first], cube[bands][last], out=residual[bands])
            part -= 2 * cube[bands][middle]
            part *= np.float32(6**-0.5)
        residual = residual.reshape(len(residual), -1)
        pooled = product(distant.pooling, residual)
        residual -= product(distant.weights, pooled)
        some = thinned(np.flatnonzero(usable)[None], 1024)[0]
        robust_sigma = np.median(np.abs(residual.take(some, axis=1)), axis=1) / 0.6745
        limit = (_CLIP * np.maximum(robust_sigma, sigma)).astype(np.float32)[:, None]
        np.clip(residual, -limit, limit, out=residual)
        mean_norms = distant.squared_norms(pooled.take(some, axis=1)).mean(1)
        leakage = np.mean(residual.take(some, axis=1) ** 2, axis=1) / mean_norms
        for index in chosen:
            lines = Lines(usable, angles[index])
            if (long := lines.length >= _SHORTEST).sum() >= _LINE_GROUPS:
                halves = [(lines.means(residual, half)[:, long], lines.means(pooled, half)[:, long]) for half in (0, 1)]
                if _is_flicker(*(means.sum(0) for _, means in halves)):
                    whole = (residual_means + distant.weights @ means for residual_means, means in halves)
                    found[index] = _signed_min_square(*whole).mean(1)
                leaked = leakage[:, None] * distant.squared_norms((halves[0][1] + halves[1][1]) / 2)
                own = _less_real_lines(np.array([halves[0][0], halves[1][0]]), halves[0][1] + halves[1][1], distant)
                found[index] = np.maximum(found[index], _stripe_variance(own[0], own[1], leaked))
    return found


def _less_real_lines(profiles: Array, pooled: Array, distant: DistantBands) -> Array:
    """(halves, bands, lines), less the profiles that the distant bands clearly show too, from (groups, lines).

    The lines of a grid all have one spectrum, which the regression between pixels need not have learned.
    """
    for group, precision in enumerate(distant.precisions):
        _, sizes, shown = decompose.svd(pooled[np.diag(precision) > 0])
        # A profile must stand out from the others, which are noise, or the distant bands' own stripes.
        shown, own = shown[:_REAL_PROFILES][sizes[:_REAL_PROFILES] > _STANDS_OUT * sizes[-1]], distant.groups == group
        profiles[:, own] -= profiles[:, own] @ shown.T @ shown
    return profiles


def _is_flicker(first: Array, second: Array) -> bool:
    """Whether nearly every line differs from its neighbours in the same way in both halves, and not in a cycle."""
    signs = np.sign(first + second)
    agreement, power = np.mean(first * second > 0), np.abs(np.fft.rfft(signs)) ** 2
    repeats = (np.mean(signs[lag:] * signs[:-lag]) for lag in range(3, min(len(signs) // 2, _LONGEST_PERIOD)))
    # A grid's lines repeat, or they are few and far stronger than the rest.
    is_sparse = np.median(np.abs(first + second)) < _SPARSE * np.sqrt(np.mean((first + second) ** 2))
    if is_sparse or max(repeats, default=0) > max(_WAVE, _Z_LIMIT / np.sqrt(len(signs))):
        return False
    is_wave = np.convolve(power, np.ones(1 + 2 * max(1, len(power) // 24))).max() > _WAVE * power.sum()
    return bool(agreement > max(_AGREEMENT, 0.5 + _Z_LIMIT / 2 / np.sqrt(len(first))) and not is_wave)


def _signed_min_square(first: Array, second: Array) -> Array:
    """A stripe is about as strong in both halves, so the weaker one gives its size."""
    return np.asarray(np.sign(first * second) * np.minimum(first**2, second**2))


def _stripe_variance(first: Array, second: Array, leaked: Array) -> Array:
    """(bands,), from the (bands, lines) means of each half and the variance that real lines have `leaked` there."""
    squares = _signed_min_square(first, second)
    null_variance = np.mean((first - second) ** 2, axis=1) / 2
    profiles = np.pad(first + second, ((1, 1), (0, 0)), "reflect")
    is_single_band = np.maximum(profiles[:-2] * profiles[1:-1], profiles[2:] * profiles[1:-1]) < profiles[1:-1] ** 2 / 2
    is_single_band &= np.minimum(np.abs(profiles[:-2]), np.abs(profiles[2:])) < 2 * np.abs(profiles[1:-1])
    is_single_band &= len(first) >= _FEWEST_BANDS_TO_BE_ADJACENT
    single_band = (squares * is_single_band).mean(1)
    shared = squares * ~is_single_band * (np.abs(squares) > _OVER_LEAKAGE**2 * leaked)
    by_group = np.sort([part.mean(1) for part in np.array_split(shared, _LINE_GROUPS, axis=1)], axis=0)
    is_spread = by_group[-_FEWEST_STRIPED_GROUPS] > np.maximum(-by_group[0], null_variance / 2)
    total = single_band + is_spread * shared.mean(1)
    return np.where(total > _Z_LIMIT * null_variance / np.sqrt(first.shape[1]), total, 0)
