"""The whole correction, and how it is applied to a tile."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..core.tile import Tile
from ..linalg.arrays import cached_parts
from ..linalg.products import product
from .check import Check
from .fields import ALIGNED, Cells, Fields, cells_of, in_pixels
from .overlap import Overlap
from .variation import CELL, HALO, cell_means

MISFIT = 0.15
"""The priors' shapes are not exact, so about this share of a correction is wrong beyond its posterior error."""


@dataclass(frozen=True)
class Correction:
    """With light = stored - `zero`, a sample becomes gain x light / (the varying gain) + offset + `zero`.

    Then the overlaps are blended. An offset is cut to the size of the value itself, because dark water that was clipped
    at zero does not have it. Each array has a value for every band of a tile, in stored units.
    """

    zero: Array
    gain: Array
    offset: Array
    error: Array
    """(3, bands), as in `Shared`."""
    fields: Fields
    overlaps: list[Overlap]
    check: Check | None = None

    @property
    def halo(self) -> int:
        return HALO if self.fields.variation else 2 * CELL

    def apply(self, signal: Array, tile: Tile, error: Array | None = None) -> None:
        """In place, on the signal of a tile's core and on its standard error."""
        fields, withheld = self._measured(tile)
        spared = (slice(None), *np.nonzero(withheld))
        before = signal[spared]
        self.correct(signal, fields, error)
        signal[spared] += (undone := (before - signal[spared]) * withheld[spared[1:]])
        if error is not None:
            error[spared] = np.hypot(error[spared], undone / 2)
        for shared, blend, _ in self.overlaps:
            signal[shared] += product(blend, signal[shared] - self.zero[shared, None, None].astype(np.float32))

    def undo(self, signal: Array, tile: Tile) -> None:
        """In place. What is left of the input less this signal is what other steps removed."""
        self.apply(polished := tile.crop(tile.data).copy(), tile)
        fields, withheld = self._measured(tile)
        factor, removed = self._factor(np.s_[:], fields), polished - signal
        for shared, blend, _ in self.overlaps:  # Blending forgets the difference, so this is the nearest inverse.
            removed[shared] = product(
                np.linalg.pinv(np.eye(len(shared), dtype=np.float32) + blend, 0.1), removed[shared]
            )
        signal[...] = tile.crop(tile.data) - removed / (factor + withheld * (1 - factor))

    def correct(self, signal: Array, fields: Array, error: Array | None = None) -> Array:
        """The gains and offsets alone, in place."""
        for bands in cached_parts(signal):
            light, factor = signal[bands], self._factor(bands, fields)
            zero, offset = (each[bands, None, None].astype(np.float32) for each in (self.zero, self.offset))
            if zero.any():
                light -= zero
            light *= factor
            if error is not None:
                gains, cross, offsets = self.error[:, bands, None, None].astype(np.float32)
                variance = (error[bands] * factor) ** 2 + ((gains * light + 2 * cross) * light + offsets).clip(0)
                varied = MISFIT * (factor / self.gain[bands, None, None].astype(np.float32) - 1) * light
                error[bands] = np.sqrt(variance + varied**2)
            is_dark = (light.min((1, 2), keepdims=True) < np.abs(offset)).any()
            light += np.clip(offset, -np.abs(light), np.abs(light)) + zero if is_dark else offset + zero
        return signal

    def withheld(self, means: Array, fields: Array, cells: Cells = ALIGNED) -> Array:
        """The share of the correction that each pixel does not get, from the means of the cells."""
        if not self.check or not means.size:
            return np.zeros(fields.shape[1:], np.float32)
        zero = self.zero[:, None, None].astype(np.float32)
        shares = self.check.withheld(means - zero, self.correct(means.copy(), cell_means(fields[cells])) - zero)
        return np.asarray(in_pixels(shares[None], fields.shape[1:], cells, is_smooth=False)[0])

    def _measured(self, tile: Tile) -> tuple[Array, Array]:
        """The fields, and the share that is withheld, over the tile's core."""
        tile = tile.within(tile.core.grown(self.halo, tile.window.bottom, tile.window.right))
        means = cell_means(tile.data[cells := cells_of(tile.window)])
        fields = self.fields.of(tile.data, tile.valid, means, cells)
        return tile.crop(fields), tile.crop(self.withheld(means, fields, cells))

    def _factor(self, bands: slice, fields: Array) -> Array:
        gain = self.gain[bands, None, None].astype(np.float32)
        if not fields.any():
            return gain
        factor = product(-self.fields.patterns[bands], fields)
        return np.asarray(np.multiply(np.exp(factor, out=factor), gain, out=factor))
