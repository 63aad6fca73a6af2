"""Noise statistics from neighbouring pixels."""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.tile import Sample
from ..linalg.columns import select, thinned
from ..linalg.robust import robust_sigma


def neighbour_pairs(sample: Sample, down: int, across: int) -> tuple[Array, Array]:
    """Valid spectra and their valid neighbours, each (bands, pairs). Without such pairs, the next valid pixel."""
    first = np.s_[..., : -down or None, : -across or None]
    second = np.s_[..., down:, across:]
    both = sample.valid[first] & sample.valid[second]
    if both.sum() < sample.valid.sum() / 4:
        return sample.spectra[:, :-1], sample.spectra[:, 1:]
    return select(sample.data[first], both), select(sample.data[second], both)


def shift_differences(sample: Sample) -> Array | None:
    """ENVI's, as (bands, pixels): the mean of a pixel's differences from the next line and from the next sample.

    For white noise, x - (below + right) / 2 has 1.5 times the variance, which is divided out. None if few valid pixels
    have both neighbours, as in a strip.
    """
    places = np.s_[..., :-1, :-1], np.s_[..., 1:, :-1], np.s_[..., :-1, 1:]
    whole = np.logical_and.reduce([sample.valid[place] for place in places])
    if whole.sum() < sample.valid.sum() / 4:
        return None
    own, below, right = (select(sample.data[place], whole) for place in places)
    return np.asarray(((own - below) + (own - right)) / (2 * 1.5**0.5))


def haar_sigma(sample: Sample) -> Array:
    """Donoho's estimate for each band, from the finest diagonal Haar coefficients."""
    rows, columns = (size // 2 * 2 for size in sample.valid.shape[1:])
    corners = [np.s_[..., down:rows:2, across:columns:2] for down, across in np.ndindex(2, 2)]
    whole = np.logical_and.reduce([sample.valid[corner] for corner in corners])
    if whole.sum() >= max(1, sample.valid.sum() / 16):
        a, b, c, d = (sample.data[corner] for corner in corners)
        details = select(a - b - c + d, whole) / 2
    else:
        details = np.diff(sample.spectra) / np.sqrt(2)
    return median_sigma(thinned(details, 16_384), np.abs(sample.spectra[:, ::17]).mean(1))


def median_sigma(details: Array, magnitude: Array) -> Array:
    """From (bands, coefficients). Never zero, although the median is in a coarsely quantised band."""
    median = robust_sigma(details)
    sigma = np.where(median > 0, median, np.sqrt(np.mean(np.square(details, dtype=float), axis=1)))
    return np.asarray(np.maximum(sigma, 1e-6 * np.maximum(magnitude, 1e-3 * magnitude.max() or 1.0)))
