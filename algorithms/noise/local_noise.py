"""Measure the random noise around each pixel, without taking the scene for it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.cube import Array
from .evidence import Evidence, typical_size
from .projector import Projector

RADIUS = 5
_METERED_BANDS = 48


@dataclass(frozen=True)
class NoiseMeter:
    """Reads what the subspace leaves of the step to a neighbour. A patch of a rare material cancels in that step."""

    projector: Projector
    bands: Array
    unit: Array

    @classmethod
    def of(cls, evidence: Evidence, most_bands: int = _METERED_BANDS) -> NoiseMeter:
        count = len(evidence.data)
        bands = np.linspace(0, count - 1, min(count, most_bands)).round().astype(int)
        return cls(evidence.projector, bands, typical_size(evidence.projector.residual(evidence.some_spectra(), bands)))

    def steps(self, data: Array, valid: Array) -> tuple[Array, Array]:
        """The size of each band's step to the next pixel on the diagonal, and where there is a step to measure."""
        residual = self.projector.residual(data, self.bands)
        steps, seen = np.zeros_like(residual), np.zeros_like(valid)
        here, there = np.s_[..., :-1, :-1], np.s_[..., 1:, 1:]
        np.subtract(residual[here], residual[there], out=steps[here])
        np.abs(steps, out=steps)
        steps /= self.unit.reshape(-1, *[1] * valid.ndim)
        # A repeated pixel says nothing of the noise.
        seen[here] = valid[here] & valid[there] & (data[self.bands[:4]][here] != data[self.bands[:4]][there]).any(0)
        return steps, seen

    def size(self, data: Array, valid: Array) -> Array:
        """The mean step over the bands, with impulses reined in. NaN where there is none."""
        steps, seen = self.steps(data, valid)
        np.minimum(steps, 3 * steps.mean(0), out=steps)
        return np.where(seen, steps.mean(0), np.float32(np.nan))


def local_median(image: Array, radius: int = RADIUS) -> Array:
    """Along the rows and then the columns, without NaN. It keeps a seam sharp, and ignores roads and small objects."""
    for axis in -1, -2:
        widths = [(0, 0)] * image.ndim
        widths[axis] = radius, radius
        padded = np.pad(image, widths, constant_values=np.nan)
        ordered = np.sort(sliding_window_view(padded, 2 * radius + 1, axis), axis=-1)
        count = np.count_nonzero(ordered == ordered, axis=-1)[..., None]
        low, high = (np.take_along_axis(ordered, middle, -1)[..., 0] for middle in ((count - 1) // 2, count // 2))
        image = (low + high) / 2
    return image
