"""A raster that has another's bands in a different order, as an output that was sorted by wavelength does."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algorithms.core.cube import Array, Cube
from ..algorithms.core.windows import Window
from .source import Source


@dataclass(frozen=True)
class _Reordered:
    cube: Cube
    bands: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.cube.shape

    def read(self, window: Window) -> Array:
        return self.cube.read(window)[self.bands]


def in_order_of(model: Source, other: Source) -> tuple[Cube, Array]:
    """`other` with its bands in the order of `model` if both have the same wavelengths, and those bands' indices."""
    wanted, own = (each.description.spectrum.nanometres for each in (model, other))
    if wanted is not None and own is not None and len(wanted) == len(own) and not np.allclose(wanted, own, atol=0.01):
        bands = np.argsort(own, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))]
        if np.allclose(wanted, own[bands], atol=0.01):
            return _Reordered(other, bands), bands
    return other, np.arange(other.shape[0])
