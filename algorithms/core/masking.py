"""Masks of pixels, and a cube with gaps in their place."""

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
    """A cube with gaps in place of some pixels."""

    cube: Cube
    pixels: PixelMask | None = None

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
        if self.pixels:
            np.copyto(data, np.nan, where=self.pixels.within(window))
        return data
