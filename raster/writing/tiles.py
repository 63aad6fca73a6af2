"""The outputs' samples, tile by tile: as a plan cleans them, or moved into their place from such a result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, Union

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.plan import Plan
from ...algorithms.core.windows import Window, tile_shape
from ..access.gdal_calls import reporting
from ..access.readers import OPEN_OPTIONS, DatasetReader
from ..geometry.placement import Placement
from ..metadata.provenance import NOISE, SIGNAL
from .encoding import encode_signal
from .layer import Layer

Tally = Union[Array, int]
"""Counts of the pixels that passed through, which add up over the tiles. See `Cleaned.tally`."""


class Tiles(Protocol):
    @property
    def layers(self) -> dict[str, Layer]: ...

    @property
    def tile_shape(self) -> tuple[int, int]: ...

    def encode(self, roles: list[str], tile: Window) -> tuple[dict[str, Array], Tally]:
        """A tile's samples by role, and its tally. A sparse layer may be left out."""


@dataclass(frozen=True)
class Denoised:
    plan: Plan
    layers: dict[str, Layer]
    area: Window
    """The part of the input that the layers cover, in whole tiles of the plan."""
    bands: Array | None = None
    """Those of the input that the layers have, in their order. None is all, as stored."""

    @property
    def tile_shape(self) -> tuple[int, int]:
        return self.plan.tile_shape

    def encode(self, roles: list[str], tile: Window) -> tuple[dict[str, Array], Tally]:
        cleaned = self.plan.clean(tile._replace(row=tile.row + self.area.row, column=tile.column + self.area.column))
        signal = self.layers[SIGNAL]
        samples = {SIGNAL: encode_signal(cleaned.signal, signal.description.dtype, signal.nodata)}
        spare = None if samples[SIGNAL] is cleaned.signal else cleaned.signal
        for role in set(roles) - {SIGNAL}:
            layer = self.layers[role]
            values = cleaned.noise(out=spare) if role == NOISE else cleaned.extras.get(role)
            if values is None:
                values = np.full((layer.description.shape[0], tile.rows, tile.columns), np.nan)
            values = values if layer.description.dtype.kind == "f" else np.nan_to_num(values)
            samples[role] = values.astype(layer.description.dtype, copy=False)
        for role, values in samples.items() if self.bands is not None else ():
            has_the_inputs = role in (SIGNAL, NOISE) or self.plan.model.extra_bands(role) is None
            if has_the_inputs and len(values) == len(cleaned.signal):
                samples[role] = values[self.bands]
        return {role: samples[role] for role in roles}, cleaned.tally


@dataclass(frozen=True)
class Placed:
    readers: dict[str, DatasetReader]
    """Of the denoised layers, which cover `area` of the input."""
    area: Window
    placement: Placement
    layers: dict[str, Layer]

    @property
    def tile_shape(self) -> tuple[int, int]:
        """As for a wide halo they are square, and so cover little of a swath at any angle."""
        return tile_shape(self.layers[SIGNAL].description.shape, halo=32, size=0.5)

    def encode(self, roles: list[str], tile: Window) -> tuple[dict[str, Array], Tally]:
        return {role: self._gather(role, tile) for role in roles}, 0

    def _gather(self, role: str, tile: Window) -> Array:
        layer, reader = self.layers[role], self.readers[role]
        empty = np.full(
            (layer.description.shape[0], tile.rows, tile.columns), layer.nodata or 0, layer.description.dtype
        )
        with reporting(f"Cannot read back the unfinished {layer.path}", strict=True, **OPEN_OPTIONS):
            return self.placement.gather(tile, lambda window: reader.read(window.relative_to(self.area)), empty)
