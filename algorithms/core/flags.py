"""The samples that a product's own quality layers mark."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .cube import Array, Cube
from .windows import Window

DEFECTIVE, UNRELIABLE = 1, 2
"""Defective samples are imputed. Unreliable ones (saturated or interpolated) are kept, and enter no statistic."""


@dataclass(frozen=True)
class Flags:
    bits: dict[int, Array]
    """For each kind that occurs: (rows, columns, bytes), with eight bands to a byte."""
    note: str
    """For the log: their counts, or why there are none."""

    def places(self, window: Window, bands: Array, data: Array, valid: Array | bool = True) -> tuple[Array, Array]:
        """The indices in `data` of the samples to impute and of those to keep, each (3, samples). Gaps stay gaps.

        `data` has these `bands` of the window. A pixel with most of them flagged is kept, not imputed.
        """
        within = {kind: bits[window.slices] for kind, bits in self.bits.items()}
        rows, columns = np.nonzero(np.any([bits.any(2) for bits in within.values()], axis=0) & valid)
        present = ~np.isnan(data[:, rows, columns])
        defective, unreliable = (
            present & np.unpackbits(within[kind][rows, columns], axis=1).view(bool).T[bands]
            if kind in within
            else np.zeros_like(present)
            for kind in (DEFECTIVE, UNRELIABLE)
        )
        flagged = defective | unreliable
        defective &= 2 * flagged.sum(0) <= present.sum(0)
        estimated, kept = (
            np.array([band, rows[pixel], columns[pixel]])
            for band, pixel in map(np.nonzero, (defective, flagged & ~defective))
        )
        return estimated, kept

    def places_in_sample(self, windows: list[Window], bands: Array, data: Array) -> Array:
        """The (4, samples) indices of both kinds, in blocks of (bands, blocks, rows, columns)."""
        by_block = (np.hstack(self.places(window, bands, data[:, block])) for block, window in enumerate(windows))
        return np.hstack([np.insert(places, 1, block, axis=0) for block, places in enumerate(by_block)])


def flags_of(cube: Cube) -> Flags | None:
    """The cube's quality flags, if any. Only some products have them, so they are not part of `Cube`."""
    return getattr(cube, "flags", None)
