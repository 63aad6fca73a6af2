"""Harm to an analyst's next step: plot means that moved, and a covariance that can no longer be inverted.

Removing random noise moves the mean of n pixels by about sigma / sqrt(n). A plot has moved if the mean of r, the input
minus the signal, is far beyond that. Removing stripes moves means too, and rightly. But stripes differ from line to
line and from band to band, so r must also be far beyond its own lines, and alike in adjacent bands.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...core.cube import Array
from ...linalg import decompose
from ...linalg.arrays import cached_parts
from ...linalg.block_sums import block_sums
from ...linalg.moments import LARGE_SIDE, moments
from ...linalg.products import product
from ...linalg.robust import MEDIAN_SIZE
from .lines import Lines

_LEAST_MOVE = 0.3
"""In sigmas. That is five standard errors of the mean of 16 x 16 pixels."""
_Z = 6  # A plot must move by so many standard errors too. Noise does that once in 500 million.
_STRIP_WIDTH = 5
"""In lines. A running median over twice this, less one, takes out all that is narrower."""
_PLAIN_MOVE, _PLAIN_ROUGHNESS = 1.5, 0.1
"""Strips that moved by so many sigmas count however many there are, if narrower lines have under this share of r."""
_STANDS_OUT = 4
"""Any other strip must have moved so many times as far as the median line, which a ripple's crest has not."""
_ADJACENT_BANDS = 3
_LEAST_AMPLITUDE = 0.001
"""A direction is lost if the signal's standard deviation in it is under this share of the input's, and of a sigma."""
_PIXELS_PER_BAND, _LEAST_VARIANCE = 2, 1e-4
"""A covariance needs so many pixels. A direction with less variance, in sigmas squared, is lost in the input too."""


def moved_strips(families: list[Lines], profiles: list[Array]) -> tuple[Array, Array]:
    """A mask of the bands in which a strip has moved, and the least move that counts in each band, in sigmas.

    `profiles` are each family's (bands, lines) means of r.
    """
    broads, roughs = [], []
    for lines, profile in zip(families, profiles):
        moved, weights = profile * (lines.length > np.median(lines.length) / 2), lines.length / lines.length.sum()
        broads.append((broad := ndimage.median_filter(moved, (1, 2 * _STRIP_WIDTH - 1), mode="constant"), weights))
        roughs.append((moved - broad) ** 2 @ weights)
    # The median of n normal variables has a variance near pi / (2 n). Stripes shift the lines that cross them too.
    rough = np.max(roughs, axis=0)
    least = np.maximum(_Z * np.sqrt(rough * np.pi / 2 / (2 * _STRIP_WIDTH - 1)), _LEAST_MOVE)
    found = np.zeros(len(least), bool)
    for broad, weights in broads:
        plain = np.where(rough < _PLAIN_ROUGHNESS * (broad**2 @ weights), _PLAIN_MOVE, np.inf)
        limit = np.minimum(np.maximum(least, _STANDS_OUT * np.median(np.abs(broad), axis=1)), plain)
        found |= _in_adjacent_bands(np.sign(broad) * (np.abs(broad) > limit[:, None]))
    return found, least


def moved_plots(removed: Array, limit: Array, least: Array) -> Array:
    """A mask of the bands in which a square of 16 x 16 pixels has moved, and by the band's `least` or more.

    `removed` is r in sigmas without its lines, as (bands, blocks, rows, columns). Samples at the `limit` are spikes.
    """
    if min(removed.shape[-2:]) < 16:
        return np.zeros(len(removed), bool)
    signs, least = [], least.reshape(limit.shape) * 16**2
    for bands in cached_parts(removed):
        own = removed[bands] * (np.abs(removed[bands]) < limit[bands])
        cells, energy = (block_sums(block_sums(each)) for each in (own, own**2))
        # Resampling makes neighbours share their noise. The cells' differences show that, whatever has moved.
        steps = np.abs(np.diff(cells)) / np.sqrt(np.maximum(energy[..., 1:] + energy[..., :-1], 1e-30))
        grain = np.maximum(np.median(steps.reshape(len(own), -1), axis=1) / MEDIAN_SIZE, 1).reshape(-1, 1, 1, 1)
        quarters, energy = block_sums(cells, 1), block_sums(energy, 1)
        corners = [np.s_[..., rows, columns] for rows in (np.s_[:-2], np.s_[2:]) for columns in (np.s_[:-2], np.s_[2:])]
        total, energy = (np.sum([each[corner] for corner in corners], axis=0) for each in (quarters, energy))
        has_moved = np.abs(total) > np.maximum(least[bands], _Z * grain * np.sqrt(energy))
        for corner in corners:  # Each quarter must have moved along, or it is a road or a stripe.
            has_moved &= quarters[corner] * np.sign(total) > np.abs(total) / 10
        signs.append(np.sign(total) * has_moved)
    return _in_adjacent_bands(np.concatenate(signs))


def _in_adjacent_bands(signs: Array) -> Array:
    """A mask of the bands in which, at some place, several adjacent bands have one of the (bands, ...) signs."""
    signs, run = signs.reshape(len(signs), -1), np.ones((min(_ADJACENT_BANDS, len(signs)), 1))
    return np.any([ndimage.binary_opening(signs == sign, run).any(1) for sign in (-1, 1)], axis=0)


def lost_directions(signal: Array, noisy: Array) -> int:
    """How many of the input's spectral directions the signal lacks. Both are (bands, pixels), in sigmas."""
    if signal.shape[1] < _PIXELS_PER_BAND * len(signal):
        return 0
    if (bands := len(signal)) > LARGE_SIDE:  # Some of the bands show as well how few directions are left.
        some = np.s_[:: -(-bands // LARGE_SIDE)]
        return (lost := lost_directions(signal[some], noisy[some])) and lost + bands - len(signal[some])
    variances, axes = decompose.eigh(moments(noisy)[1])
    whiten = (axes / np.sqrt(variances.clip(_LEAST_VARIANCE, 1)))[:, variances > _LEAST_VARIANCE]
    return int((decompose.eigvalsh(product(whiten.T, moments(signal)[1], whiten)) < _LEAST_AMPLITUDE**2).sum())
