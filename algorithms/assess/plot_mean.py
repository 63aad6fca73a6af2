"""The mean spectrum of many denoised pixels, its spread, and its standard error.

The errors of neighbouring pixels are correlated, because the filter pools them. So the variance of a mean of n pixels
does not fall as 1 / n. It is

    shared + (mean variance - shared) x ((grain / n)^(2/3) + lines / 2)

`shared` is the error of polishing, which all pixels have in common. `grain` and `lines` describe the noise that was
removed. The form is empirical, and `benchmarks/run bars` measures how well it holds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..core.cube import Array
from ..core.windows import Window, centred_on

_SURROUNDINGS = 100
"""The side of the window in which to measure `Correlation`."""
_NEAR, _FAR = 5, (6, 9)
"""In pixels. Resampling correlates the noise at lags under the first, and only stripes reach across the second range.
The noise layer lacks its local mean, which spoils the sums of blocks, but hardly the correlation at those lags."""
_LINE_ERROR = 0.5  # Of the share `lines`: the part of a pixel's error that does not average out.
_MOST_BANDS = 60


class Correlation(NamedTuple):
    grain: float = 1
    """How many pixels share one independent sample of the noise: 1 in a sensor's image, 2 to 3 after resampling."""
    lines: float = 0
    """The share of the noise's variance that is constant along lines. The error of their removal does not average."""

    @classmethod
    def of(cls, noise: Array, signal: Array) -> Correlation:
        """From (bands, rows, columns) with NaN gaps. It is the median band's."""
        step, found, reach = -(-len(noise) // _MOST_BANDS), [], _FAR[1]
        for removed, kept in zip(noise[::step], signal[::step]):
            if (valid := np.isfinite(removed + kept)).sum() < 4 * _NEAR**2:
                continue
            removed, kept = (np.where(valid, each - each[valid].mean(), 0) for each in (removed, kept))
            # Polishing removes a gain and an offset too, which are no noise.
            removed = removed - kept * (removed * kept).sum() / max((kept**2).sum(), 1e-300)
            if removed.any():
                found.append(_autocorrelation(removed, reach))
        if not found:
            return cls()
        typical, lags = np.median(found, axis=0).clip(0), np.abs(np.mgrid[-reach : reach + 1, -reach : reach + 1])
        grain = (typical * (1 - lags / _NEAR).clip(0).prod(0)).sum()
        return cls(float(grain), float(typical[lags.max(0) >= _FAR[0]].max()))

    def share_left(self, pixels: Array) -> Array:
        """Of one pixel's variance, in a mean of so many."""
        return np.asarray(np.minimum((self.grain / np.maximum(pixels, 1)) ** (2 / 3) + _LINE_ERROR * self.lines, 1))


RESAMPLED = Correlation(grain=2)
"""The cautious guess, where the noise that was removed is not at hand."""


def surroundings(row: int, column: int, rows: int, columns: int) -> Window:
    """Where to measure the `Correlation` for a pixel of a raster. Nearby plots share one window."""
    step = _SURROUNDINGS // 2
    return centred_on(Window(row // step * step, column // step * step, step, step), _SURROUNDINGS, rows, columns)


def _autocorrelation(image: Array, reach: int) -> Array:
    """Of an image with zero mean, by lag in rows and columns, with the lag zero in the middle."""
    size = [side + 2 * reach for side in image.shape]
    products = fft.irfft2(np.abs(fft.rfft2(image, size)) ** 2, size)
    return np.asarray(np.roll(products, (reach, reach), (0, 1))[: 2 * reach + 1, : 2 * reach + 1] / products[0, 0])


def error_of_mean(variance: Array, pixels: Array, correlation: Correlation, shared: Array) -> Array:
    """`variance` is the mean square of the pixels' standard errors, of which `shared` is common to them all."""
    shared = np.minimum(shared, variance)
    return np.asarray(np.sqrt(shared + (variance - shared) * correlation.share_left(pixels)))


class Moments:
    """Each band's count, mean and spread, over batches of (bands, pixels) with NaN gaps."""

    def __init__(self, bands: int) -> None:
        self.count, self._sum, self._squares = np.zeros((3, bands))

    def add(self, spectra: Array) -> None:
        valid = np.isfinite(spectra)
        known = np.where(valid, spectra, 0).astype(float)
        self.count += valid.sum(1)
        self._sum += known.sum(1)
        self._squares += (known**2).sum(1)

    @property
    def mean(self) -> Array:
        return np.asarray(self._sum / np.where(self.count, self.count, np.nan))

    @property
    def mean_square(self) -> Array:
        return np.asarray(self._squares / np.where(self.count, self.count, np.nan))

    @property
    def spread(self) -> Array:
        """The standard deviation between the pixels."""
        variance = np.maximum(self.mean_square - self.mean**2, 0)
        return np.asarray(np.sqrt(variance * self.count / np.maximum(self.count - 1, 1)))
