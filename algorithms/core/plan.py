"""Clean one window at a time with a fitted model. Arrays and files both come through here."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..screen.status import FILL, KEPT, RARE, Statuses
from .cube import Array
from .method import UNCERTAINTY, Model
from .scene import Scene
from .tile import Tile
from .view import View
from .windows import Window, round_up, split, tile_shape


class Cleaned(NamedTuple):
    """One window in every band of the input, with NaN gaps."""

    original: Array
    signal: Array
    pixels: Array
    """The status of each."""
    extras: dict[str, Array]

    @property
    def tally(self) -> Array:
        """For `note_tally`, once summed over the tiles."""
        return np.array([np.count_nonzero(self.pixels == status) for status in (FILL, RARE)])

    def noise(self, out: Array | None = None) -> Array:
        noise = np.subtract(self.original, self.signal, out=out)
        noise[:, self.pixels == FILL] = np.nan
        return np.asarray(noise)


@dataclass(frozen=True)
class Plan:
    """Everything that is needed to clean any window, on any thread or machine."""

    view: View
    model: Model
    extra_layers: frozenset[str]

    @property
    def halo(self) -> int:
        return max(self.model.halo, self.model.correction.halo if self.model.correction else 0)

    @property
    def tile_shape(self) -> tuple[int, int]:
        return tile_shape(self.view.cube.shape, self.halo, self.model.tile_size)

    @property
    def tiles(self) -> list[Window]:
        return split(Window(0, 0, *self.view.cube.shape[1:]), self.tile_shape)

    def tiles_over(self, window: Window) -> Window:
        """The smallest window of whole tiles that holds another."""
        height, width = self.tile_shape
        top, left = window.row - window.row % height, window.column - window.column % width
        whole = Window(top, left, round_up(window.bottom, height) - top, round_up(window.right, width) - left)
        return whole.overlap(Window(0, 0, *self.view.cube.shape[1:]))

    def clean(self, window: Window) -> Cleaned:
        model, screen = self.model, self.view.screen
        original, statuses, tile = self.view.read(window, self.halo, model.nearest_fill, not self.halo)
        if tile is None:
            return Cleaned(original, original.copy(), statuses.pixels, {})
        (estimate, layers), seen = model.apply_with(tile, self.extra_layers), tile.crop(tile.data)
        if model.spared is not None:
            estimate[model.spared] = seen[model.spared]
        screen.clipping.confine(estimate, original, screen.bands)
        if model.stays_in_range:
            screen.clipping.keep_in_range(estimate, seen)
        if model.correction:
            model.correction.apply(estimate, tile, layers.get(UNCERTAINTY))
            screen.clipping.confine(estimate, original, screen.bands)
        extras = {name: self._extra_layer(name, layer, tile, statuses, original) for name, layer in layers.items()}
        signal = screen.restore(original, seen, estimate, statuses, model.fills_gaps)
        return Cleaned(original, signal, statuses.pixels, extras)

    def _extra_layer(self, name: str, layer: Array, tile: Tile, statuses: Statuses, original: Array) -> Array:
        """NaN where the tile is not valid. One with the input's bands is `extra_elsewhere` where a value is kept."""
        model, screen = self.model, self.view.screen
        if model.extra_bands(name) is None:
            if statuses.samples is not None:
                layer[statuses.samples == KEPT] = model.extra_elsewhere
            if len(layer) < len(original):
                own, layer = layer, np.full(original.shape, model.extra_elsewhere, layer.dtype)
                layer[screen.bands] = own
                for copy in screen.copies:
                    layer[copy.band] = model.extra_in_copy(name, copy, own)
            layer[:, statuses.pixels == RARE] = model.extra_elsewhere
            if not model.fills_gaps and (statuses.samples is not None or len(screen.bands) < len(original)):
                layer[np.isnan(original)] = np.nan
        valid = tile.crop(tile.valid)
        return layer if valid.all() else np.where(valid, layer, np.nan)


def note_tally(scene: Scene, tally: Array | int) -> None:
    fill, rare = np.broadcast_to(tally, 2)
    if fill:
        scene.note(
            f"{fill:,} pixels have the same value in every good band, or repeat one spectrum over an area. "
            "They were treated as nodata that the file does not declare, and were left unchanged."
        )
    if rare:
        scene.note(
            f"{rare:,} {'pixels are' if rare > 1 else 'pixel is'} far brighter or darker than the rest of the scene, "
            "as a ship, a lamp or sun glint is. Such pixels are left unchanged, with their noise."
        )
