"""Turn a window of a cube into a tile: drop the bands that pass through, and fill the gaps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..linalg import memory
from ..linalg.columns import take_bands
from ..linalg.gaussian import Gaussian
from ..survey.clipping import Clipping
from ..survey.fill import Fill
from ..survey.outliers import REACH, Ranges
from ..survey.screening import LARGEST
from .cube import Array, Cube
from .flags import flags_of
from .tile import Tile
from .windows import Window

# Beyond this distance from valid data, it no longer matters which pixel fills a gap.
_FARTHEST_FILL = 16


class Reading(NamedTuple):
    """One window, as stored and as a method sees it."""

    original: Array
    """Every band of the core, with NaN gaps."""
    fill: Array
    """The core's undeclared fill pixels."""
    rare: Array
    """The core's rare pixels, which keep their values. See `outliers.py`."""
    kept: Array
    """The core's other samples that do so, as (3, samples) among the usable bands. The tile has estimates for them."""
    tile: Tile | None
    """None where the core has no valid pixel."""


class _Loaded(NamedTuple):
    original: Array
    stored: Array
    """The usable bands, in float32."""
    data: Array
    """The same, with a gap for each hidden sample."""
    fill: Array
    rare: Array
    kept: Array


@dataclass(frozen=True)
class View:
    """The usable part of a cube."""

    cube: Cube
    bands: Array
    fill: Fill
    prior: Gaussian
    """Estimates the bands that a pixel lacks from those that it has."""
    clipping: Clipping
    ranges: Ranges
    uses_flags: bool = False
    """Whether samples that the cube's product flags are hidden too. Each worker of a cluster reads those for itself."""

    def read(self, core: Window, halo: int = 0, nearest_fill: bool = True, shows_rare: bool = False) -> Reading:
        """Without `nearest_fill`, nodata pixels hold the mean spectrum, which is quicker.

        Rare pixels count as nodata unless `shows_rare`, so that they neither enter a sum nor bleed into a neighbour.
        """
        size = self.cube.shape[1:]
        window = outer = core.grown(halo, *size)
        loaded, inside = self._load(outer), core.relative_to(outer)
        original = loaded.original[(..., *inside.slices)]
        fill = loaded.fill[inside.slices] & ~np.isin(original[self.bands[0]], self.fill.strays)
        kept = loaded.kept - np.array([0, *inside[:2]])[:, None]
        kept = kept[:, (kept >= 0).all(0) & (kept[1] < core.rows) & (kept[2] < core.columns)]
        reading = Reading(original, fill, loaded.rare[inside.slices], kept, None)
        valid, missing = _observed(loaded, shows_rare)
        if not valid[inside.slices].any():
            return reading
        if halo and nearest_fill and not valid.all():
            # A gap's nearest valid pixel may lie outside the halo, and adjacent tiles must agree on it.
            outer = window.grown(min(2 * halo, _FARTHEST_FILL), *size)
            if outer != window:
                valid, missing = _observed(loaded := self._load(outer), shows_rare)
        data = loaded.data
        if data is loaded.stored and (missing is not None or (data is loaded.original and not valid.all())):
            data = memory.copied(data)
        if missing is not None:
            self.prior.impute(data.reshape(len(data), -1), missing.reshape(len(data), -1))
        if nearest_fill:
            fill_from_nearest(data, valid)
        elif not valid.all():
            np.copyto(data, self.prior.mean[..., None], where=~valid)
        stored = None if missing is None else loaded.stored
        return reading._replace(tile=Tile(data, valid, missing, outer, core, stored).within(window))

    def _load(self, window: Window) -> _Loaded:
        original = self.cube.read(window)
        stored = original if len(self.bands) == len(original) else take_bands(original, self.bands)
        fill = self.fill.find(stored)
        stored, rare = stored.astype(np.float32, copy=False), np.zeros_like(fill)
        data, kept = self._without_flagged(window, stored, ~fill)
        if (far := self.ranges.far_out(data, ~fill)).size:
            # Adjacent tiles must agree, so a sample near the edge is judged with what lies beyond.
            outer, around = window.grown(REACH, *self.cube.shape[1:]), data
            if outer != window:
                around = self.cube.read(outer)[self.bands].astype(np.float32, copy=False)
                around = self._without_flagged(outer, around, np.ones(outer[2:], bool))[0]
            fates = self.ranges.judge(around, far + np.array([0, *window.relative_to(outer)[:2]])[:, None], self.prior)
            data, kept = (
                _hidden(data, stored, far[:, fates.replaced | fates.kept]),
                np.hstack([kept, far[:, fates.kept]]),
            )
            rare[tuple(far[1:, fates.in_rare_pixel])] = True
        return _Loaded(original, stored, data, fill, rare, kept)

    def _without_flagged(self, window: Window, stored: Array, valid: Array) -> tuple[Array, Array]:
        """With gaps for what the product flags and for saturated samples, and the places of those that are kept."""
        hidden = kept = self.clipping.find(stored, valid)
        if self.uses_flags and (flags := flags_of(self.cube)) and flags.bits:
            defective, unreliable = flags.places(window, self.bands, stored, valid)
            hidden, kept = np.hstack([kept, unreliable, defective]), np.hstack([kept, unreliable])
        return _hidden(stored, stored, hidden), kept


def _hidden(data: Array, stored: Array, places: Array) -> Array:
    """`data` with gaps at some places. It is copied first if it is `stored`, which stays as it is."""
    if places.size:
        data = memory.copied(data) if data is stored else data
        data[tuple(places)] = np.nan
    return data


def _observed(loaded: _Loaded, shows_rare: bool) -> tuple[Array, Array | None]:
    """The valid pixels, and a mask of their missing samples unless they have none."""
    valid, has_gaps = ~loaded.fill & ~loaded.rare, np.isnan(loaded.data.max(0))
    if shows_rare:
        valid[loaded.rare] = ~(np.abs(loaded.data[:, loaded.rare]) > LARGEST).any(0)
    if has_gaps.any():
        valid &= ~np.isnan(np.fmax.reduce(loaded.data))
    return valid, np.isnan(loaded.data) & valid if (has_gaps & valid).any() else None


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
