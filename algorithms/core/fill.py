"""Undeclared fill: pixels whose good bands all hold one same value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .cube import Array

# With fewer bands a real pixel can be flat by chance, as grey is in a colour photograph.
_BANDS_TO_BE_SURE = 8


@dataclass(frozen=True)
class Fill:
    """Which flat pixels count as fill."""

    values: tuple[float, ...] | None
    """None means every flat pixel."""

    @classmethod
    def learn(cls, data: Array) -> Fill:
        """From the good bands of a sample. With few bands, only a common value at an end of the range counts."""
        if len(data) >= _BANDS_TO_BE_SURE:
            return cls(None)
        if len(data) < 2:
            return cls(())
        flat = cls(None).find(data)
        values, counts = np.unique(data[0][flat], return_counts=True)
        ends = (0, np.nanmin(data), np.nanmax(data))
        return cls(tuple(float(v) for v, count in zip(values, counts) if v in ends and count > 0.005 * flat.size))

    def find(self, data: Array) -> Array:
        """A mask of the fill pixels in an array whose first axis is the bands."""
        flat = (data[0] == data[-1]) & (data[0] == data[len(data) // 2])
        if self.values is not None:
            flat &= np.isin(data[0], self.values)
        if flat.any():
            flat &= np.fmax.reduce(data) == np.fmin.reduce(data)
        return np.asarray(flat)
