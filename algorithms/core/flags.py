"""The samples that a product's own quality layers mark."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg.columns import put_columns, take_columns
from ..screen.status import KEPT, REPLACED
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

    def statuses(self, windows: list[Window], bands: Array, data: Array) -> Array | None:
        """Those that the flags give, in the shape of `data`, which has these `bands` of one window or of several.

        None if nothing is flagged. Gaps stay gaps, and a pixel with most of its bands flagged is kept, not imputed.
        """
        within = {kind: np.concatenate([bits[each.slices] for each in windows]) for kind, bits in self.bits.items()}
        if not len(pixels := np.flatnonzero(np.any([bits.any(2) for bits in within.values()], axis=0))):
            return None
        present = ~np.isnan(take_columns(data, pixels))
        defective, unreliable = (
            present & np.unpackbits(within[kind].reshape(data[0].size, -1)[pixels], axis=1).view(bool).T[bands]
            if kind in within
            else np.zeros_like(present)
            for kind in (DEFECTIVE, UNRELIABLE)
        )
        flagged, statuses = defective | unreliable, np.zeros(data.shape, np.uint8)
        defective &= 2 * flagged.sum(0) <= present.sum(0)
        put_columns(statuses.reshape(len(data), -1), pixels, np.where(defective, REPLACED, flagged * np.uint8(KEPT)))
        return statuses


def flags_of(cube: Cube) -> Flags | None:
    """The cube's quality flags, if any. Only some products have them, so they are not part of `Cube`."""
    return getattr(cube, "flags", None)
