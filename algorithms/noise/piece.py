"""The working copy of a tile, while the kinds of noise transform it."""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.tile import Tile, put_columns
from ..linalg import memory
from .projector import Projection, Projector


class Piece:
    """What the kinds of noise work on, one after the other. The tile itself is left as it is."""

    def __init__(self, tile: Tile, in_place: bool = False) -> None:
        self.tile, self.window, self.valid = tile, tile.window, tile.valid
        self.data = tile.data
        self.changed = in_place
        self.imputed = tile.missing
        """A mask, shaped like `data`, of the samples that are estimates. None if there are none."""
        self.maps: dict[type, Array] = {}
        """For each kind, the (rows, columns) map that its inverse transform needs."""
        self.impulses: tuple[Array, Array] = np.zeros(0, int), np.zeros(0, int)
        """The bands and the pixels of the samples that were replaced as impulses."""
        self.sigma_map: Array | None = None
        """(rows, columns): the relative sigma by which each pixel was divided."""
        self._projected: tuple[Projector, Projection] | None = None

    @property
    def spectra(self) -> Array:
        """A view of the data as (bands, pixels)."""
        return self.data.reshape(len(self.data), -1)

    def edit(self) -> Array:
        """The data, to change in place."""
        if not self.changed:
            self.data, self.changed = memory.copied(self.data), True
        self._projected = None
        return self.data

    def release(self) -> None:
        """Free the working copies. What the kinds have noted stays."""
        self.data, self.changed, self._projected = self.tile.data, False, None

    def note_divisor(self, divisor: Array) -> None:
        self.sigma_map = divisor if self.sigma_map is None else self.sigma_map * divisor

    def projection(self, projector: Projector) -> Projection:
        if self._projected is None or self._projected[0] is not projector:
            self._projected = projector, projector.project(self.spectra)
        return self._projected[1]

    def replace(self, pixels: Array, spectra: Array, projector: Projector) -> None:
        """Change a few pixels, without projecting the others again."""
        projection = self.projection(projector)
        self.edit()
        put_columns(self.spectra, pixels, spectra)
        values, projection.residual_energy[pixels] = projector.project(spectra)
        put_columns(projection.values, pixels, values)
        self._projected = projector, projection
