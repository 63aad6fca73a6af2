"""Undeclared fill: pixels whose good bands all hold one same value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .cube import Array
from .tile import select

# With fewer bands a real pixel can be flat by chance, as grey is in a colour photograph.
_BANDS_TO_BE_SURE = 8


@dataclass(frozen=True)
class Fill:
    """Which flat pixels count as fill."""

    values: tuple[float, ...] | None
    """None means every flat pixel."""
    strays: tuple[float, ...] = ()
    """Values of a few flat pixels, such as clipped ones. They pass through too, but stay valid in the noise."""

    @classmethod
    def learn(cls, data: Array) -> Fill:
        """From the good bands of a sample. With few bands, only a common value at an end of the range counts."""
        if len(data) < 2:
            return cls(())
        flat = cls(None).find(data)
        values, counts = np.unique(data[0][flat], return_counts=True)
        if len(data) >= _BANDS_TO_BE_SURE:
            return cls(None, tuple(values[counts < min(16, 0.005 * flat.size)].tolist()))
        at_an_end = np.isin(values, (0, np.nanmin(data), np.nanmax(data)))
        return cls(tuple(values[at_an_end & (counts > 0.005 * flat.size)].tolist()))

    def find(self, data: Array) -> Array:
        """A mask of the fill pixels in an array whose first axis is the bands."""
        flat = (data[0] == data[-1]) & (data[0] == data[len(data) // 2])
        if self.values is not None:
            flat &= np.isin(data[0], self.values)
        if 0 < flat.sum() < flat.size / 20:
            candidates = select(data, flat)
            flat[flat] = np.fmax.reduce(candidates) == np.fmin.reduce(candidates)
        elif flat.any():
            flat &= np.fmax.reduce(data) == np.fmin.reduce(data)
        return np.asarray(flat)
