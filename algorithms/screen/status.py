"""What can become of a sample."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Array

ORDINARY = 0
"""A method learns from it, and its estimate is written."""
GAP = 1
"""Nodata. It stays so."""
FILL = 2
"""Nodata that the file does not declare. It keeps its value, and has no noise."""
KEPT = 3
"""Excluded, saturated, unreliable or far out of range. It keeps its value."""
REPLACED = 4
"""A fault. The estimate from its pixel's other bands is written."""
RARE = 5
"""Part of a pixel unlike all others, such as a ship. It keeps its value."""


class Statuses(NamedTuple):
    """Only ordinary samples enter a statistic. In a pixel that has some, a method sees estimates of the others."""

    pixels: Array
    """(..., rows, columns): the status that all of a pixel's samples have, or else `ORDINARY`."""
    samples: Array | None
    """(bands, ..., rows, columns): the statuses within the other pixels. None if all of those are ordinary."""

    def within(self, place: tuple[slice, slice]) -> Statuses:
        return Statuses(self.pixels[place], None if self.samples is None else self.samples[(..., *place)])

    def are(self, status: int, shape: tuple[int, ...]) -> Array:
        """A mask of the samples with a status, in the shape of the data."""
        own = np.where(self.pixels, self.pixels, ORDINARY if self.samples is None else self.samples)
        return np.broadcast_to(own == status, shape)
