"""Read a window of a cube through the screen, as a tile: only the usable bands, and an estimate in every gap."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..screen.bands import LARGEST
from ..screen.outliers import REACH
from ..screen.screen import Screen
from ..screen.status import ORDINARY, RARE, Statuses
from .cube import Array, Cube
from .flags import flags_of
from .masking import Masked, PixelMask
from .tile import Tile
from .windows import Window

# Beyond this distance from valid data, it no longer matters which pixel fills a gap.
_FARTHEST_FILL = 16


class Reading(NamedTuple):
    original: Array
    """Every band of the core, with NaN gaps."""
    statuses: Statuses
    """Of the core."""
    tile: Tile | None
    """None where the core has no valid pixel."""


@dataclass(frozen=True)
class View:
    cube: Cube
    screen: Screen
    excluded: PixelMask | None = None

    def read(self, core: Window, halo: int = 0, nearest_fill: bool = True, shows_rare: bool = False) -> Reading:
        """Without `nearest_fill`, pixels that are not valid hold the mean spectrum, which is quicker.

        Rare pixels are not valid unless `shows_rare`, so that they neither enter a sum nor bleed into a neighbour.
        """
        size, prior = self.cube.shape[1:], self.screen.prior
        window = outer = core.grown(halo, *size)
        original, stored, statuses = self._screened(outer)
        inside = core.relative_to(outer).slices
        reading = Reading(original[(..., *inside)], statuses.within(inside), None)
        if not (valid := _valid(stored, statuses, shows_rare))[inside].any():
            return reading
        # A gap's nearest valid pixel may lie outside the halo, and adjacent tiles must agree on it.
        if nearest_fill and not valid.all() and (outer := window.grown(min(2 * halo, _FARTHEST_FILL), *size)) != window:
            _, stored, statuses = self._screened(outer)
            valid = _valid(stored, statuses, shows_rare)
        data = stored = stored.astype(np.float32, copy=False)
        if statuses.samples is not None:
            data = stored.copy()
        elif data is original and not valid.all():
            reading = reading._replace(original=reading.original.copy())
        if (samples := None if statuses.samples is None else statuses.samples * valid) is not None:
            prior.impute(data.reshape(len(data), -1), samples.reshape(len(data), -1) != ORDINARY)
        if nearest_fill:
            fill_from_nearest(data, valid)
        elif not valid.all():
            np.copyto(data, prior.mean[..., None], where=~valid)
        tile = Tile(data, valid, samples, outer, core, None if samples is None else stored)
        tile = tile.within(window)
        return reading._replace(tile=replace(tile, data=np.ascontiguousarray(tile.data)))

    def _screened(self, window: Window) -> tuple[Array, Array, Statuses]:
        """The window in all its bands and in the usable ones, and the statuses of those."""
        original, bands = self.cube.read(window), self.screen.bands
        stored = original if len(bands) == len(original) else original[bands]

        def wider() -> tuple[Array, Array]:
            outer = window.grown(REACH, *self.cube.shape[1:])
            around = Masked(self.cube, self.excluded).read(outer)[bands].astype(np.float32, copy=False)
            return around, np.array([0, *window.relative_to(outer)[:2]])[:, None]

        flags = flags_of(self.cube) if self.screen.uses_flags else None  # A cluster's workers read their own.
        flagged = flags.statuses([window], bands, stored) if flags else None
        excluded = self.excluded.within(window) if self.excluded else None
        return original, stored, self.screen.statuses(stored, flagged, excluded, wider)


def _valid(stored: Array, statuses: Statuses, shows_rare: bool) -> Array:
    valid = statuses.pixels == ORDINARY
    if shows_rare and (rare := statuses.pixels == RARE).any():
        valid[rare] = ~(np.abs(stored[:, rare]) > LARGEST).any(0)
    return np.asarray(valid)


def fill_from_nearest(data: Array, valid: Array) -> None:
    """Give each invalid pixel the nearest valid spectrum, so that no filter meets an edge there."""
    if valid.all():
        return
    if not valid.any():
        data[...] = 0
        return
    rows, columns = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    gaps = ~valid
    nearest = (rows * valid.shape[1] + columns)[gaps]
    for band in data:
        band[gaps] = band.take(nearest)
