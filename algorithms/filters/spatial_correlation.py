"""The spatial autocorrelation of the noise, which is taken to be the same in every band."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..core.cube import Array
from ..core.windows import shifted
from ..linalg import decompose

REACH = 4  # The largest lag, in pixels. The correlation beyond it is taken to be zero.
_FAINTEST = 0.06  # A lower correlation between neighbours may come from faint scene, and would change no filter.
_LEAST_Z_SCORE = 5  # A correlation is significant from this z-score.
_MOST_PIXELS = 16_384  # The sample size of the estimate.
# A floor on the noise's spectrum. Resampling leaves next to none at high frequencies, which a filter would over-trust.
_LEAST_VARIANCE = 0.02


@dataclass(frozen=True)
class SpatialCorrelation:
    correlation: Array  # (2 REACH + 1, 2 REACH + 1): by lag in rows and columns, with lag zero in the middle.
    redundancy: float = 1.0
    """The sum of the squared correlations. For a covariance, the effective sample size is the pixels over this."""

    @classmethod
    def measure(cls, images: Array, valid: Array) -> SpatialCorrelation:
        """From (images, blocks, rows, columns) of noise alone. The false-alarm rate is under one in a million a lag."""
        blocks = max(1, _MOST_PIXELS // valid[0].size)
        images, valid = images[:, :blocks], valid[:blocks]
        size = np.sqrt(np.mean(np.square(images), axis=0))
        # Limit each pixel's norm to twice the median, so that rare spectra cannot dominate.
        limit = 2 * np.median(size[valid]) if valid.any() else 0
        images = images * (valid / np.maximum(np.maximum(size, limit), 1e-30))
        power = np.einsum("ibrc,ibrc->i", images, images) / max(int(valid.sum()), 1)
        if len(images) < 2 or not power.all():
            return INDEPENDENT
        images /= np.sqrt(power)[:, None, None, None]
        correlation = np.zeros((2 * REACH + 1,) * 2)
        correlation[REACH, REACH], redundancy = 1, 1.0
        for distance in range(1, REACH + 1):
            ring = {lag: _correlation(images, valid, *lag) for lag in _half_ring(distance)}
            if max(abs(value) for value, _ in ring.values()) < (_FAINTEST if distance == 1 else _FAINTEST / 4):
                break
            for (down, across), (value, mean_square) in ring.items():
                correlation[REACH + down, REACH + across] = correlation[REACH - down, REACH - across] = value
                redundancy += 2 * mean_square
        return cls(correlation, redundancy)

    def __bool__(self) -> bool:
        return bool(np.count_nonzero(self.correlation) > 1)

    @property
    def neighbours(self) -> tuple[float, float]:
        """The correlation with the next pixel in a row, and in a column."""
        return float(self.correlation[REACH, REACH + 1]), float(self.correlation[REACH + 1, REACH])

    def after(self, kernel: Array, step: int = 1) -> tuple[float, float]:
        """The variance of unit noise after a separable filter, and its redundancy when every `step`th pixel is kept."""
        spread, overlap = np.pad(self.correlation, 2 * len(kernel)), np.correlate(kernel, kernel, "full")
        for axis in 0, 1:
            spread = ndimage.convolve1d(spread, overlap.astype(float), axis)
        middle = len(spread) // 2
        variance = max(spread[middle, middle], _LEAST_VARIANCE * np.sum(kernel**2) ** 2)
        return float(variance), max(
            1.0, float(np.sum((spread[middle % step :: step, middle % step :: step] / variance) ** 2))
        )

    def kernel_to(self, other: SpatialCorrelation) -> Array:
        """The filter that gives this noise the other's correlation: the root of the ratio of their power spectra."""
        own, wanted = (fft.fft2(fft.ifftshift(each.correlation)).real for each in (self, other))
        gains = np.sqrt(np.maximum(wanted, _LEAST_VARIANCE) / np.maximum(own, _LEAST_VARIANCE))
        return np.asarray(fft.fftshift(fft.ifft2(gains).real))

    def covariance(self, side: int, spacing: int = 1) -> Array:
        """The (side², side²) covariance of unit noise between the pixels of a square, in row-major order."""
        places = spacing * np.indices((side, side)).reshape(2, -1)
        lags = places[:, :, None] - places[:, None, :]
        within = (np.abs(lags) <= REACH).all(0)
        variances, axes = decompose.eigh(self.correlation[tuple(lags * within + REACH)] * within)
        return np.asarray(axes * np.maximum(variances, _LEAST_VARIANCE) @ axes.T)


INDEPENDENT = SpatialCorrelation(np.pad([[1.0]], REACH))


def _half_ring(distance: int) -> list[tuple[int, int]]:
    lags = ((down, across) for down in range(distance + 1) for across in range(-distance, distance + 1))
    return [lag for lag in lags if max(map(abs, lag)) == distance and lag > (0, 0)]


def _correlation(images: Array, valid: Array, down: int, across: int) -> tuple[float, float]:
    """The correlation at one lag, or 0 if it is not significant, and the mean square of its local value.

    The mean square exceeds the squared mean where the correlation varies, as after nearest-neighbour resampling.
    """
    first, second = shifted(valid.shape, down, across)
    if not (pairs := int((valid[first] & valid[second]).sum())):
        return 0.0, 0.0
    products = images[first] * images[second]
    value = float(np.median(products.sum((1, 2, 3)))) / pairs
    if abs(value) < _LEAST_Z_SCORE * np.sqrt(np.pi / 2 / (pairs * len(images))):
        return 0.0, 0.0
    mean_square = float(np.sum(products[::2].mean(0) * products[1::2].mean(0))) / pairs
    return value, float(np.clip(mean_square, value**2, abs(value)))
