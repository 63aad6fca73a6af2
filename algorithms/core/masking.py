"""Hide pixels or bands of a cube from a method, and give them back as they were."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .cube import Array, Cube, detectors_are_rows
from .flags import Flags, flags_of
from .windows import Window


@dataclass(frozen=True)
class PixelMask:
    bits: Array
    """Eight columns to a byte, so that the mask of a large raster is small, and travels with the model."""

    @classmethod
    def of(cls, marks: Array) -> PixelMask:
        return cls(np.packbits(marks, axis=1))

    def within(self, window: Window) -> Array:
        marks = np.unpackbits(self.bits[window.slices[0], window.column // 8 : -(-window.right // 8)], axis=1)
        return marks[:, window.column % 8 :][:, : window.columns].astype(bool)

    def count(self) -> int:
        return sum(int(np.unpackbits(row).sum()) for row in self.bits)


@dataclass(frozen=True)
class Masked:
    """A cube with gaps in place of some pixels and bands."""

    cube: Cube
    pixels: PixelMask | None = None
    bands: tuple[int, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.cube.shape

    @property
    def flags(self) -> Flags | None:
        return flags_of(self.cube)

    @property
    def detectors_are_rows(self) -> bool:
        return detectors_are_rows(self.cube)

    def read(self, window: Window) -> Array:
        data = self.cube.read(window)
        if (hidden := self._hidden(window)) is not None:
            np.copyto(data, np.nan, where=hidden)
        return data

    def give_back(self, window: Window, *cubes: Array) -> None:
        """Put the hidden samples into each of these arrays over the window."""
        if (hidden := self._hidden(window)) is not None:
            stored = self.cube.read(window)
            for cube in cubes:
                np.copyto(cube, stored, where=hidden)

    def _hidden(self, window: Window) -> Array | None:
        hidden = self.pixels.within(window) if self.pixels else np.zeros((1, 1), bool)
        if self.bands:
            return np.asarray(hidden | np.isin(np.arange(self.shape[0]), self.bands)[:, None, None])
        return hidden if hidden.any() else None
