"""The images that make up the varying gain: the smooth ones of `variation.py`, and the abrupt ones of `vapour.py`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.tile import Sample
from ..core.windows import Window
from ..linalg.parallel import in_parallel
from .vapour import Vapour
from .variation import CELL, Variation

Cells = tuple[Any, slice, slice]
"""The index of the part of (..., rows, columns) that starts at a cell's corner."""
ALIGNED: Cells = np.s_[..., 0:, 0:]


def cells_of(window: Window) -> Cells:
    """Cells lie on the raster's own grid, so that tiles leave no seam."""
    return np.s_[..., -window.row % CELL :, -window.column % CELL :]


def in_pixels(coarse: Array, shape: tuple[int, ...], cells: Cells, order: int = 1) -> Array:
    """From (images, rows, columns) of cells, by interpolation of this order."""
    if not coarse.any():
        return np.zeros((len(coarse), *shape), np.float32)
    places = (np.indices(shape) - np.array([cells[1].start, cells[2].start])[:, None, None] + 0.5) / CELL - 0.5
    return np.array([ndimage.map_coordinates(each, places, order=order, mode="nearest") for each in coarse], np.float32)


@dataclass(frozen=True)
class Fields:
    """The varying gain is exp(patterns x fields)."""

    patterns: Array
    """(bands, fields): those of the variation, and then, if there are any, those of more and of less vapour."""
    variation: Variation | None
    vapour: Vapour | None
    slopes: Array
    """The change of the vapour's amount with each smooth field."""

    @property
    def is_abrupt(self) -> bool:
        return self.patterns.shape[1] > len(self.slopes)

    def of_sample(self, sample: Sample) -> Array:
        """(fields, blocks, rows, columns)."""
        return np.stack(in_parallel(lambda block: self.of(*block), zip(sample.data.swapaxes(0, 1), sample.valid)), 1)

    def of(self, data: Array, valid: Array, cells: Cells = ALIGNED) -> Array:
        """(fields, rows, columns)."""
        smooth = np.zeros((len(self.slopes), *valid.shape), np.float32)
        if self.variation and min(valid[cells].shape) >= CELL:
            ordinary = valid & self.vapour.is_ordinary(data) if self.vapour else valid
            smooth = in_pixels(self.variation.in_cells(data[cells], ordinary[cells]), valid.shape, cells)
            if self.variation.has_other_flight and (others := valid & ~ordinary).any():  # Neither blurs into the other.
                own = in_pixels(self.variation.in_cells(data[cells], others[cells]), valid.shape, cells)
                smooth = np.where(others, own, smooth)
        if not (self.vapour and self.is_abrupt):
            return smooth
        return np.concatenate([smooth, self.vapour.departures(data, np.tensordot(self.slopes, smooth, 1))])
