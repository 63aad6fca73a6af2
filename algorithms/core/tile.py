"""The pieces of a cube that methods see: no gaps, no bad bands, always float32."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .cube import Array
from .windows import Window


@dataclass(frozen=True)
class Tile:
    """A window to clean, and as much of its halo as the raster has."""

    data: Array
    """(bands, rows, columns). Nodata pixels hold a copy of a valid neighbour, or the mean spectrum."""
    valid: Array
    """(rows, columns): the pixels that were observed."""
    missing: Array | None
    """Like `data`: the samples of valid pixels that are estimates. None if there are none."""
    window: Window
    core: Window

    def crop(self, array: Array) -> Array:
        """The core of an array that covers the tile."""
        return array[(..., *self.core.relative_to(self.window).slices)]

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


def select(data: Array, mask: Array) -> Array:
    """The spectra under a mask, as (bands, pixels). A full mask costs no copy."""
    spectra = data.reshape(len(data), -1)
    return spectra if mask.all() else spectra.compress(mask.ravel(), axis=1)


def put_columns(spectra: Array, pixels: Array, values: Array) -> None:
    """`spectra[:, pixels] = values`, band by band. NumPy would go pixel by pixel, and miss the cache each time."""
    for band, new in zip(spectra, values):
        band[pixels] = new


def thinned(spectra: Array, count: int) -> Array:
    """At most `count` of the spectra, chosen at random with a fixed seed."""
    if spectra.shape[1] <= count:
        return spectra
    return spectra.take(np.sort(np.random.default_rng(0).choice(spectra.shape[1], count, replace=False)), axis=1)
