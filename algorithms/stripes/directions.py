"""Find the directions of lines from the spatial autocorrelation of images."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from ..core.cube import Array
from ..linalg.parallel import in_parallel
from ..linalg.robust import robust_sigma

ANGLES = np.arange(-89.5, 90.5, 0.5)
_NEAREST, _FARTHEST = 3, 28  # The range of lags, in pixels. Resampling correlates the noise at shorter ones.
_ROBUST_Z, _FAINTEST = 6, 0.004  # A peak's least height: as a robust z-score (from the MAD), and as a correlation.
_APART = 8  # The least angle between two families, in degrees.


def autocorrelation(images: Array, valid: Array) -> Array:
    """For each of `ANGLES`, the mean autocorrelation over its lags. Images are (images, blocks, rows, columns)."""
    farthest = min(_FARTHEST, min(valid.shape[1:]) // 2)
    if farthest <= _NEAREST or not len(images):
        return np.zeros(len(ANGLES))
    shape = [fft.next_fast_len(size + farthest, True) for size in valid.shape[1:]]

    def power(stack: Array) -> Array:
        return np.asarray(sum((np.abs(fft.rfft2(image, shape)) ** 2).sum(0) for image in stack))

    total = sum(in_parallel(power, np.array_split(images, min(4, len(images)))))
    products, pairs = (fft.irfft2(part, shape) for part in (total, power(valid[None].astype(np.float32))))
    lags = np.arange(_NEAREST, farthest)[:, None]
    rays = [lags * np.cos(np.radians(ANGLES)) % shape[0], -lags * np.sin(np.radians(ANGLES)) % shape[1]]
    # SciPy wraps a grid by itself only from 1.6.
    wrapped = (np.pad(part, (0, 1), "wrap") for part in (products, pairs))
    along, count = (ndimage.map_coordinates(part, rays, order=1).sum(0) for part in wrapped)
    return np.asarray(along / np.maximum(count, 1) * pairs[0, 0] / max(products[0, 0], 1e-30))


def peaks(curve: Array) -> list[tuple[float, float]]:
    """The angle and height of each peak of an `autocorrelation`. The models test each one later."""
    excess = curve - np.median(curve)
    limit = max(_FAINTEST, _ROBUST_Z * float(robust_sigma(excess)))
    highest = ndimage.maximum_filter1d(excess, 4 * _APART + 1, mode="wrap")
    found = np.flatnonzero((excess == highest) & (excess > limit))
    return list(zip(ANGLES[found].tolist(), excess[found].tolist()))


def are_apart(first: float, second: float) -> bool:
    return _APART <= (first - second) % 180 <= 180 - _APART
