"""The pieces of a cube that methods see: no gaps, no bad bands, always float32."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Callable

import numpy as np
from scipy import ndimage

from ..linalg.columns import select
from ..linalg.moments import moments
from ..linalg.parallel import Outcome, in_parallel
from .cube import Array
from .windows import Window, round_up

_BLOCKS_AT_ONCE, _OVERVIEW_SIDE = 6, 256


@dataclass(frozen=True)
class Tile:
    """A window to clean, and as much of its halo as the raster has."""

    data: Array
    """(bands, rows, columns). Nodata pixels hold the nearest valid spectrum, or the mean spectrum."""
    valid: Array
    """(rows, columns): the pixels that were observed."""
    status: Array | None
    """Like `data`, for the samples of valid pixels. Those that are not ordinary hold estimates. None if all are."""
    window: Window
    core: Window
    stored: Array | None = None
    """Like `data`, with the file's own values or NaN in place of the estimates. Given along with `status`."""

    def crop(self, array: Array) -> Array:
        """The core of an array that covers the tile."""
        return array[(..., *self.core.relative_to(self.window).slices)]

    def around_the_valid(self, halo: int, grid: int) -> Tile:
        """This tile without the core's margins that hold no valid pixel, cut in steps of `grid`. One must be valid."""
        rows, columns = (np.flatnonzero(self.crop(self.valid).any(axis)) for axis in (1, 0))
        top, left = int(rows[0]) // grid * grid, int(columns[0]) // grid * grid
        size = round_up(rows[-1] + 1, grid) - top, round_up(columns[-1] + 1, grid) - left
        if (core := Window(self.core.row + top, self.core.column + left, *size).overlap(self.core)) == self.core:
            return self
        return replace(self, core=core).within(core.grown(halo, self.window.bottom, self.window.right))

    def within(self, window: Window) -> Tile:
        """The part of the tile in a window that holds its core. It shares the tile's arrays."""
        window = window.overlap(self.window)
        kept = (..., *window.relative_to(self.window).slices)
        status, stored = (each if each is None else each[kept] for each in (self.status, self.stored))
        return Tile(self.data[kept], self.valid[kept], status, window, self.core, stored)

    def padded(self, array: Array, halo: int, multiple: int = 1) -> Array:
        """Cut or mirror an array that covers the tile, so that its core starts at (halo, halo) with a full halo.

        Further rows and columns at the far ends bring each side to a multiple of `multiple`.
        """
        core = self.core.relative_to(self.window)
        kept = core.grown(halo, *array.shape[-2:])
        array, core = array[(..., *kept.slices)], core.relative_to(kept)
        widths = [(0, 0)] * (array.ndim - 2)
        for start, length, size in zip(core[:2], core[2:], array.shape[-2:]):
            widths.append((halo - start, halo - (size - start - length) + -(length + 2 * halo) % multiple))
        return np.pad(array, widths, "reflect") if np.any(widths) else array

    def unpadded(self, array: Array, halo: int) -> Array:
        """The core of an array that `padded` made."""
        return array[..., halo : halo + self.core.rows, halo : halo + self.core.columns]


@dataclass(frozen=True, eq=False)
class Sample:
    """Blocks of one shape, spread over the valid area. A small cube is one block."""

    data: Array
    """(bands, blocks, rows, columns), finite everywhere."""
    valid: Array
    """(blocks, rows, columns): the pixels that may enter a statistic."""
    windows: list[Window]
    estimated: Array | None = None
    """Like `data`: the samples that a repair has estimated, which lack noise."""
    drawn: Array | None = None
    """Likewise, those that the screen has hidden. They were drawn with noise."""

    def part(self, bands: Array | slice = np.s_[:], blocks: slice = np.s_[:]) -> Sample:
        estimated, drawn = (each if each is None else each[bands, blocks] for each in (self.estimated, self.drawn))
        return Sample(
            np.ascontiguousarray(self.data[bands, blocks]), self.valid[blocks], self.windows[blocks], estimated, drawn
        )

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.valid))

    @cached_property
    def spectra(self) -> Array:
        """(bands, valid pixels)."""
        return select(self.data, self.valid)

    @property
    def batches(self) -> list[slice]:
        """Slices of a few blocks with some valid pixels. Each is one task for a thread, with small working copies."""
        batches = (slice(start, start + _BLOCKS_AT_ONCE) for start in range(0, len(self.valid), _BLOCKS_AT_ONCE))
        return [blocks for blocks in batches if self.valid[blocks].any()]

    def transformed(self, change: Callable[[Array, Array], Outcome]) -> tuple[Sample, list[Outcome]]:
        """A copy in which `change(data, valid)` has edited each block in place, and what it returned for each."""
        data = np.empty(self.data.shape, np.float32)

        def change_block(block: int) -> Outcome:
            outcome = change(own := self.data[:, block].copy(), self.valid[block])
            data[:, block] = own
            return outcome

        return replace(self, data=data), in_parallel(change_block, range(len(self.valid)))

    def overview(self, values: Array, size: tuple[int, ...]) -> Array:
        """A small map of the whole raster, from (blocks, rows, columns). NaN where it is unknown."""
        stride = -(-max(size) // _OVERVIEW_SIDE)
        overview = np.full([-(-length // stride) for length in size], np.nan, np.float32)
        for window, block, valid in zip(self.windows, values, self.valid):
            rows, columns = np.nonzero(valid)
            overview[(rows + window.row) // stride, (columns + window.column) // stride] = block[valid]
        if len(self.windows) == 1:
            return overview
        # Each sampled block stands for the area around it.
        distance, nearest = ndimage.distance_transform_edt(np.isnan(overview), return_indices=True)
        return np.where(distance <= np.sqrt(overview.size / len(self.windows)) / 2, overview[tuple(nearest)], np.nan)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and covariance of the valid spectra."""
        return moments(self.data.reshape(len(self.data), -1), np.flatnonzero(self.valid))
