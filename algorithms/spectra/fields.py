"""The images that make up the varying gain: the smooth ones of `variation.py`, and the abrupt ones of `vapour.py`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.cube import Array
from ..core.tile import Sample
from ..core.windows import Window
from ..linalg.parallel import in_parallel
from .vapour import Vapour
from .variation import CELL, Variation, cell_means

Cells = tuple[Any, slice, slice]
"""The index of the part of (..., rows, columns) that starts at a cell's corner."""
ALIGNED: Cells = np.s_[..., 0:, 0:]


def cells_of(window: Window) -> Cells:
    """Cells lie on the raster's own grid, so that tiles leave no seam."""
    return np.s_[..., -window.row % CELL :, -window.column % CELL :]


def in_pixels(coarse: Array, shape: tuple[int, ...], cells: Cells, is_smooth: bool = True) -> Array:
    """From (images, rows, columns) of cells, by linear interpolation or from each pixel's own cell."""
    if not coarse.any():
        return np.zeros((len(coarse), *shape), np.float32)
    for axis, size, part in zip((1, 2), shape, cells[1:]):
        places = np.clip((np.arange(size) - part.start + 0.5) / CELL - 0.5, 0, coarse.shape[axis] - 1)
        places = places if is_smooth else places.round()
        below, above = (coarse.take(each(places).astype(int), axis) for each in (np.floor, np.ceil))
        coarse = below + (above - below) * np.float32(places % 1).reshape(-1, *[1] * (2 - axis))
    return coarse.astype(np.float32, copy=False)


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
        blocks = zip(sample.data.swapaxes(0, 1), sample.valid)
        return np.stack(in_parallel(lambda block: self.of(*block, cell_means(block[0])), blocks), 1)

    def of(self, data: Array, valid: Array, means: Array, cells: Cells = ALIGNED) -> Array:
        """(fields, rows, columns). `means` are those of the data's cells."""
        smooth = np.zeros((len(self.slopes), *valid.shape), np.float32)
        if self.variation and means.size:
            ordinary = valid & self.vapour.is_ordinary(data) if self.vapour else valid
            smooth = in_pixels(self.variation.in_cells(means, ordinary[cells]), valid.shape, cells)
            if self.variation.has_other_flight and (others := valid & ~ordinary).any():  # Neither blurs into the other.
                own = in_pixels(self.variation.in_cells(means, others[cells]), valid.shape, cells)
                smooth = np.where(others, own, smooth)
        if not (self.vapour and self.is_abrupt):
            return smooth
        return np.concatenate([smooth, self.vapour.departures(data, np.tensordot(self.slopes, smooth, 1))])
