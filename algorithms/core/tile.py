"""The pieces of a cube that methods see: no gaps, no bad bands, always float32."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg import memory
from ..linalg.moments import moments
from .cube import Array
from .windows import Window, round_up

_BLOCKS_AT_ONCE = 6


@dataclass(frozen=True)
class Tile:
    """A window to clean, and as much of its halo as the raster has."""

    data: Array
    """(bands, rows, columns). Nodata pixels hold the nearest valid spectrum, or the mean spectrum."""
    valid: Array
    """(rows, columns): the pixels that were observed."""
    missing: Array | None
    """Like `data`: the samples of valid pixels that are estimates. None if there are none."""
    window: Window
    core: Window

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
        window = core.grown(halo, self.window.bottom, self.window.right).overlap(self.window)
        kept = (..., *window.relative_to(self.window).slices)
        missing = None if self.missing is None else memory.contiguous(self.missing[kept])
        return Tile(memory.contiguous(self.data[kept]), self.valid[kept], missing, window, core)

    def padded(self, array: Array, halo: int, multiple: int = 1, mirrored: bool = True) -> Array:
        """Cut or mirror an array that covers the tile, so that its core starts at (halo, halo) with a full halo.

        Further rows and columns at the far ends bring each side to a multiple of `multiple`. Unless `mirrored`,
        what is added is zero.
        """
        core = self.core.relative_to(self.window)
        kept = core.grown(halo, *array.shape[-2:])
        array, core = array[(..., *kept.slices)], core.relative_to(kept)
        widths = [(0, 0)] * (array.ndim - 2)
        for start, length, size in zip(core[:2], core[2:], array.shape[-2:]):
            widths.append((halo - start, halo - (size - start - length) + -(length + 2 * halo) % multiple))
        return np.pad(array, widths, "reflect" if mirrored else "constant") if np.any(widths) else array

    def unpadded(self, array: Array, halo: int) -> Array:
        """The core of an array that `padded` made."""
        return array[..., halo : halo + self.core.rows, halo : halo + self.core.columns]


@dataclass(frozen=True)
class Sample:
    """Blocks of one shape, spread over the valid area. A small cube is one block."""

    data: Array
    """(bands, blocks, rows, columns), finite everywhere."""
    valid: Array
    """(blocks, rows, columns): the pixels that may enter a statistic."""
    windows: list[Window]
    missing: Array | None = None
    """Like `data`: the samples that a repair has estimated."""

    @cached_property
    def spectra(self) -> Array:
        """(bands, valid pixels)."""
        return select(self.data, self.valid)

    @property
    def batches(self) -> list[slice]:
        """Slices of a few blocks with some valid pixels. Each is one task for a thread, with small working copies."""
        batches = (slice(start, start + _BLOCKS_AT_ONCE) for start in range(0, len(self.valid), _BLOCKS_AT_ONCE))
        return [blocks for blocks in batches if self.valid[blocks].any()]

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and covariance of the valid spectra."""
        return moments(self.data.reshape(len(self.data), -1), np.flatnonzero(self.valid))


def select(data: Array, mask: Array) -> Array:
    """The spectra under a mask, as (bands, pixels). A full mask costs no copy."""
    spectra = data.reshape(len(data), -1)
    return spectra if mask.all() else take_columns(spectra, np.flatnonzero(mask))


def select_some(data: Array, mask: Array, count: int) -> Array:
    """As `thinned(select(data, mask), count)`, without touching the other spectra."""
    return take_columns(data, thinned(np.flatnonzero(mask)[None], count)[0])


def take_columns(data: Array, pixels: Array) -> Array:
    """A copy of the spectra at some flat indices, as (bands, pixels)."""
    taken = memory.empty((len(data), len(pixels)), data.dtype)
    # In its default mode, `take` fills a buffer first.
    return np.take(data.reshape(len(data), -1), pixels, 1, taken, "wrap")


def take_bands(data: Array, bands: Array) -> Array:
    return np.take(data, bands, 0, memory.empty((len(bands), *data.shape[1:]), data.dtype), "wrap")


def put_columns(spectra: Array, pixels: Array, values: Array) -> None:
    """`spectra[:, pixels] = values`, band by band. NumPy would go pixel by pixel, and miss the cache each time."""
    for band, new in zip(spectra, values):
        band[pixels] = new


def thinned(spectra: Array, count: int) -> Array:
    """At most `count` of the spectra, chosen at random with a fixed seed."""
    if spectra.shape[1] <= count:
        return spectra
    return spectra.take(np.sort(np.random.default_rng(0).choice(spectra.shape[1], count, replace=False)), axis=1)
