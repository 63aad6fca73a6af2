"""The noise is turned down, and not erased: a little of all that the filter removed goes back.

A filter that sets the weak spectral directions to zero has the least squared error. But its result has a singular
covariance, which ruins detectors that whiten, and it loses whatever is faint and wide, as a plume or a plot's
difference is. So the signal gets back three parts of the residual r, which is the input less the filter's result:

    m = c G r           A local mean G with the gain c. It keeps anything wide, whatever its spectrum.
    k = g P (r - m)     The share g, in the few directions on which P projects: those of real materials and of methane.
                        Methane's is a single direction, so it can afford a narrower G with the gain 1.
    a (r - m - k)       The share a of the rest. It keeps the full rank.

A posterior mean's error is uncorrelated with its residual, so the price is the variance of what goes back. One level
from 0 to 1 sets a, c, g and the width of G. It is the highest whose price is a small part of the filter's own error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..filters.spatial_correlation import SpatialCorrelation
from ..linalg.products import product, product_into
from ..linalg.scratch import scratch
from .known import Known

LOWEST_PRICE, HIGHEST_PRICE = 0.05, 0.15
"""The part by which the expected squared error may grow: 0.2 to 0.6 dB. Between these, it is the share of the noise's
variance that the filter leaves. So a very noisy cube pays least, and a product that gains little pays most."""
_SHARE, _KNOWN_SHARE = 0.12, 0.3
"""a and g at the level 1. On real cubes, larger ones add little to what a matched filter finds."""
_LEAST_SHARE = 0.012
"""Whatever the price. Under 0.01, a covariance is as good as singular in single precision."""
_FULL_GAIN = 0.4
"""From this level, c is 1. A plot's mean needs that more than a detector needs a and g."""
_BLOCK = 4
"""G works on the sums of blocks with this side, in pixels, which is as good for a wide window and far quicker."""
_PANEL = 48  # So many columns are interpolated at a time, from the few blocks that reach them.
_NARROWEST, _WIDEST = 7, 9.5
"""Half-widths of G's Hann window, in pixels. A wider one would reach blocks beyond the safeguard's margin."""
_METHANE_WIDTHS = range(2, 8)  # Likewise, for methane's window.


@dataclass(frozen=True)
class TurnDown:
    level: float
    known: Known
    methane_width: int

    @classmethod
    def within(cls, expected: Array, spatial: SpatialCorrelation, known: Known) -> TurnDown:
        """`expected` is the filter's squared error in each band, as a share of the variance of its noise."""
        price = np.clip(1 / np.mean(1 / expected), LOWEST_PRICE, HIGHEST_PRICE)
        # Methane's noise falls in a few bands, so the worst of those sets its window.
        worst = (known.spectra[:, : known.has_methane] ** 2 / expected[:, None]).max(initial=0)
        widths = (each for each in _METHANE_WIDTHS if worst * spatial.after(_window(each))[0] <= LOWEST_PRICE)
        width = next(widths, _METHANE_WIDTHS[-1])
        for level in np.geomspace(1, 0.01, 120):
            chosen = cls(float(level), known, width)
            if np.mean(chosen.variance(spatial) * (1 / expected - 1)) <= price:
                break
        return chosen

    @property
    def share(self) -> float:
        return max(_SHARE * self.level, _LEAST_SHARE)

    @property
    def gain(self) -> float:
        return min(self.level / _FULL_GAIN, 1)

    @property
    def half_width(self) -> float:
        return float(np.interp(self.level, (_FULL_GAIN, 1), (_WIDEST, _NARROWEST)))

    def variance(self, spatial: SpatialCorrelation) -> Array:
        """(bands,): of what goes back of noise with unit variance."""
        window = np.convolve(_window(self.half_width), np.full(_BLOCK, 1 / _BLOCK))
        of_mean, covariance = spatial.after(window)[0], window.max() ** 2 * spatial.correlation.sum()
        plain, known = (
            share**2 + 2 * share * (1 - share) * self.gain * covariance + ((1 - share) * self.gain) ** 2 * of_mean
            for share in (self.share, 1 - (1 - self.share) * (1 - _KNOWN_SHARE * self.level))
        )
        methane = (self.known.spectra[:, : self.known.has_methane] ** 2).sum(1)
        methane *= spatial.after(_window(self.methane_width))[0]
        return np.asarray(plain + (known - plain) * (self.known.spectra**2).sum(1) + methane)

    def kept(self, sums: Array, amounts: Array) -> Array:
        """m + k as (bands, rows, columns), from r's `sums` over blocks and its `amounts` along the known axes.

        r is in sigmas, and its corners lie on the raster's grid of blocks. The result is a working array.
        """
        bands, (rows, columns), share = len(sums), amounts.shape[1:], np.float32(_KNOWN_SHARE * self.level)
        down, across = self._interpolation(rows) * np.float32(self.gain), self._interpolation(columns).T
        tall = np.ascontiguousarray(product(down, sums.swapaxes(0, 1)).swapaxes(0, 1))
        means = product(product(self.known.weights, tall).reshape(-1, len(across)), across).reshape(amounts.shape)
        rest = share * (amounts - means)
        if self.known.has_methane:
            window = _window(self.methane_width)
            narrow = ndimage.convolve1d(
                ndimage.convolve1d(amounts[0], window, 0, mode="constant"), window, mode="constant"
            )
            rest[0] += (1 - share) * (narrow - means[0])
        kept = scratch("input", (bands, rows, columns))  # The destriped tile has been used up by now.
        by_row, tall = kept.reshape(-1, columns), tall.reshape(bands * rows, -1)
        for own in (slice(start, start + _PANEL) for start in range(0, columns, _PANEL)):
            blocks = slice(*np.flatnonzero(across[:, own].any(1))[[0, -1]] + [0, 1])
            product_into(by_row[:, own], tall[:, blocks], across[blocks, own])
        if len(rest):
            product_into(kept.reshape(bands, -1), self.known.spectra, rest.reshape(len(rest), -1), add=True)
        return kept

    def _interpolation(self, length: int) -> Array:
        """(pixels, blocks): along one axis, each block's weight in each pixel's mean."""
        blocks = np.arange(-_BLOCK, length // _BLOCK + _BLOCK)
        weights = _hann(np.arange(length)[:, None] - (_BLOCK * blocks + (_BLOCK - 1) / 2), self.half_width)
        return np.asarray(weights[:, _BLOCK:-_BLOCK] / (_BLOCK * weights.sum(1, keepdims=True)), np.float32)


def _hann(offsets: Array, half_width: float) -> Array:
    return np.asarray(np.sin(np.pi / 2 * (1 - np.abs(offsets) / half_width).clip(0)) ** 2)


def _window(half_width: float) -> Array:
    """The taps of a Hann window, which sum to 1."""
    taps = _hann(np.arange(-int(half_width), int(half_width) + 1), half_width)
    return np.asarray(taps / taps.sum())
