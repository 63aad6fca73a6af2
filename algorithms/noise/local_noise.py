"""Estimate the noise's sigma around each pixel, robustly against the signal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.cube import Array
from ..linalg.projector import Projector
from ..linalg.robust import score_sigma
from .whitened import Whitened

RADIUS = 5
"""Half the side of the median filter's window, in pixels."""
_MEASURED_BANDS = 48


@dataclass(frozen=True)
class LocalNoise:
    """Works on first differences of the subspace's residual. A patch of a material outside the subspace cancels."""

    projector: Projector
    bands: Array
    unit: Array
    """(measured bands, 1): the robust standard deviation of each band's residual."""

    @classmethod
    def of(cls, seen: Whitened, most_bands: int = _MEASURED_BANDS) -> LocalNoise:
        count = seen.components.rank
        bands = np.linspace(0, count - 1, min(count, most_bands)).round().astype(int)
        return cls(seen.projector, bands, score_sigma(seen.projector.residual(seen.some_spectra(), bands)))

    def differences(self, data: Array, valid: Array) -> tuple[Array, Array]:
        """Absolute first differences along the diagonal, as (measured bands, ..., rows, columns), and their mask."""
        residual = self.projector.residual(data, self.bands)
        differences, measured = np.zeros_like(residual), np.zeros_like(valid)
        here, there = np.s_[..., :-1, :-1], np.s_[..., 1:, 1:]
        np.subtract(residual[here], residual[there], out=differences[here])
        np.abs(differences, out=differences)
        differences /= self.unit.reshape(-1, *[1] * valid.ndim)
        # A repeated pixel says nothing of the noise.
        measured[here] = valid[here] & valid[there] & (data[self.bands[:4]][here] != data[self.bands[:4]][there]).any(0)
        return differences, measured

    def local_sigma(self, data: Array, valid: Array) -> Array:
        """Their mean over the bands, capped against impulses, which is proportional to sigma. NaN outside the mask."""
        differences, measured = self.differences(data, valid)
        np.minimum(differences, 3 * differences.mean(0), out=differences)
        return np.where(measured, differences.mean(0), np.float32(np.nan))


def local_median(image: Array, radius: int = RADIUS) -> Array:
    """A separable median filter that ignores NaN. It keeps a seam sharp, and ignores roads and small objects."""
    for axis in -1, -2:
        widths = [(0, 0)] * image.ndim
        widths[axis] = radius, radius
        padded = np.pad(image, widths, constant_values=np.nan)
        ordered = np.sort(sliding_window_view(padded, 2 * radius + 1, axis), axis=-1)
        count = np.count_nonzero(ordered == ordered, axis=-1)[..., None]
        low, high = (np.take_along_axis(ordered, middle, -1)[..., 0] for middle in ((count - 1) // 2, count // 2))
        image = (low + high) / 2
    return image
