"""A subspace erases what is rare. Where a pixel lost more than noise could account for, give it back."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..linalg.products import product
from .covariance import NoiseCovariance

MEAN_REACH = 5
_LARGEST_LOSS = 5
_FEATURE_BANDS = 5
_BLOCK_BANDS = 24


def too_long(dimensions: int, deviations: float = 3.5) -> float:
    """A squared length that unit white noise rarely reaches."""
    return float(dimensions + deviations * (np.sqrt(2 * dimensions) + 1))


class NoiseGauge:
    """Measures (bands, pixels) against the noise."""

    def __init__(self, noise: NoiseCovariance) -> None:
        self._sigma = noise.sigma.astype(np.float32)[:, None]
        self._whiten = None if noise.independent else noise.whiten.astype(np.float32)
        self._reach = noise.reach
        self._feature_sigma = np.linalg.norm(_in_adjacent_bands(noise.colour / self._sigma), axis=1, keepdims=True)

    def energy(self, spectra: Array) -> Array:
        """Each pixel's squared length, once whitened."""
        if self._whiten is None:
            whitened = spectra / self._sigma
        else:
            whitened = np.empty_like(spectra)
            for start in range(0, len(spectra), _BLOCK_BANDS):  # The matrix is banded, so most blocks are zero.
                rows = slice(start, start + _BLOCK_BANDS)
                reach = slice(max(0, start - self._reach), rows.stop)
                whitened[rows] = product(self._whiten[rows, reach], spectra[reach])
        return np.asarray(np.einsum("ij,ij->j", whitened, whitened))

    def not_noise(self, removed: Array) -> Array:
        """The part of what pixels lost that is too large for noise: overall, or in adjacent bands."""
        limit, scores = too_long(len(removed)), removed / self._sigma
        overall = 1 - limit / np.maximum(self.energy(removed), limit)
        local = _in_adjacent_bands(scores**2)
        # Chance exceeds either level in about one window of 100,000.
        spike = local > (6.2 if self._whiten is None else 12)
        dip = np.abs(_in_adjacent_bands(scores)) > 4.5 * self._feature_sigma
        feature = ndimage.maximum_filter1d(spike | dip, _FEATURE_BANDS, axis=0)
        return np.asarray(np.maximum(overall, feature * (1 - 1 / np.maximum(local, 1))) * removed, np.float32)


def _in_adjacent_bands(values: Array) -> Array:
    return np.asarray(ndimage.uniform_filter1d(values, _FEATURE_BANDS, axis=0, mode="mirror"))


def lost_means(removed: Array, valid: Array, variance: float) -> Array:
    """The local means of what (images, rows, columns) lost, where noise cannot account for them.

    An area unlike the rest, such as a white panel, can lose too little in each pixel to show, but all in one way.
    `variance` is that of a sum of the noise over an area, for each pixel. The result lacks a border of `MEAN_REACH`.
    """
    inner = np.s_[..., MEAN_REACH:-MEAN_REACH, MEAN_REACH:-MEAN_REACH]

    removed = np.clip(removed, -_LARGEST_LOSS, _LARGEST_LOSS) * valid  # A lone spike must not spread.

    def significant(side: int, deviations: float) -> tuple[Array, Array]:
        share = np.maximum(ndimage.uniform_filter(valid.astype(np.float32), side)[inner], 0.5 / side**2)
        means = ndimage.uniform_filter(removed, (1, side, side))[inner] / share
        energy = np.einsum("irc,irc->rc", means, means) * share * side**2 / variance
        limit = too_long(len(removed), deviations)
        return means, 1 - (limit / np.maximum(energy, limit)) ** 2

    (wide, wide_gain), (narrow, narrow_gain) = significant(2 * MEAN_REACH + 1, 2), significant(3, 3)
    return np.asarray(narrow_gain * narrow + (1 - narrow_gain) * wide_gain * wide, np.float32)
