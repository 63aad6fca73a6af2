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
    tile: Tile | None
    """None where the core has no valid pixel."""
    flagged: Array | None = None
    """The core's saturated and flagged samples, as (3, samples) among the usable bands. The tile has estimates."""


class _Loaded(NamedTuple):
    stored: Array
    data: Array
    fill: Array
    valid: Array
    gaps: Array | None
    """The missing samples of valid pixels. None if there are none."""
    flagged: Array


@dataclass(frozen=True)
class View:
    """The usable part of a cube."""

    cube: Cube
    bands: Array
    fill: Fill
    prior: Gaussian
    """Estimates the bands that a pixel lacks from those that it has."""
    clipping: Clipping
    ranges: Ranges | None = None
    """Where given, gross outliers are estimated as gaps are."""
    uses_flags: bool = False
    """Whether samples that the cube's product flags are hidden too. Each worker of a cluster reads those for itself."""

    def tile(self, core: Window, halo: int = 0, nearest_fill: bool = True) -> Tile | None:
        """Without `nearest_fill`, nodata pixels hold the mean spectrum, which is quicker."""
        return self.read(core, halo, nearest_fill, keep_original=False).tile

    def read(self, core: Window, halo: int = 0, nearest_fill: bool = True, keep_original: bool = True) -> Reading:
        size = self.cube.shape[1:]
        window = outer = core.grown(halo, *size)
        stored, data, fill, valid, gaps, flagged = self._load(outer)
        inside = core.relative_to(outer).slices
        original = stored[(slice(None), *inside)]
        core_fill = fill[inside] & ~np.isin(original[self.bands[0]], self.fill.strays)
        if not valid[inside].any():
            return Reading(original, core_fill, None)
        flagged = flagged - np.array([0, *core.relative_to(outer)[:2]])[:, None]
        flagged = flagged[:, (flagged >= 0).all(0) & (flagged[1] < core.rows) & (flagged[2] < core.columns)]
        if halo and nearest_fill and not valid.all():
            # A gap's nearest valid pixel may lie outside the halo, and adjacent tiles must agree on it.
            outer = window.grown(min(2 * halo, _FARTHEST_FILL), *size)
            if outer != window:
                stored, data, _, valid, gaps, _ = self._load(outer)
        missing = None
        if gaps is not None or not valid.all():
            data = memory.copied(data) if data is stored and keep_original else data
            if gaps is not None:
                missing = gaps
                self.prior.impute(data.reshape(len(data), -1), missing.reshape(len(data), -1))
            if nearest_fill:
                fill_from_nearest(data, valid)
            else:
                data[:, ~valid] = self.prior.mean
        kept = (..., *window.relative_to(outer).slices)
        missing = None if missing is None else missing[kept]
        tile = Tile(memory.contiguous(data[kept]), valid[kept], missing, window, core)
        return Reading(original, core_fill, tile, flagged)

    def _load(self, window: Window) -> _Loaded:
        stored = self.cube.read(window)
        data = stored if len(self.bands) == len(stored) else take_bands(stored, self.bands)
        fill = self.fill.find(data)
        data = data.astype(np.float32, copy=False)
        data, defective, unreliable = self._without_flagged(window, data, stored, ~fill)
        outliers, flags = self._far_out(window, data, ~fill)
        flagged = np.column_stack([flags, self.clipping.find(data, ~fill)])
        if (hidden := np.column_stack([outliers, flagged])).size:
            data = memory.copied(data) if data is stored else data
            data[tuple(hidden)] = np.nan
        valid, has_gaps = ~fill, np.isnan(data.max(0))
        if has_gaps.any():
            valid &= ~np.isnan(np.fmax.reduce(data))
            valid[tuple(outliers[1:])] = valid[tuple(defective[1:])] = True
        gaps = np.isnan(data) & valid if (has_gaps & valid).any() else None
        return _Loaded(stored, data, fill, valid, gaps, np.column_stack([flagged, unreliable]))

    def _without_flagged(
        self, window: Window, data: Array, stored: Array | None = None, valid: Array | bool = True
    ) -> tuple[Array, Array, Array]:
        """With gaps for what the product flags, and the places of what is to be estimated and what is to be kept."""
        if not self.uses_flags or (flags := flags_of(self.cube)) is None or not flags.bits:
            return data, np.zeros((3, 0), int), np.zeros((3, 0), int)
        estimated, kept = flags.places(window, self.bands, data, valid)
        data = memory.copied(data) if data is stored else data
        data[tuple(estimated)] = data[tuple(kept)] = np.nan
        return data, estimated, kept

    def _far_out(self, window: Window, data: Array, valid: Array) -> tuple[Array, Array]:
        """The places of the gross outliers and of the flags, each as (3, samples)."""
        if self.ranges is None or not (places := self.ranges.far_out(data, valid)).size:
            return np.zeros((3, 0), int), np.zeros((3, 0), int)
        # Adjacent tiles must agree, so a sample near the edge is judged with what lies beyond.
        outer = window.grown(REACH, *self.cube.shape[1:])
        around = data
        if outer != window:
            around = self._without_flagged(outer, self.cube.read(outer)[self.bands].astype(np.float32, copy=False))[0]
        offset = np.array([0, *window.relative_to(outer)[:2]])[:, None]
        outliers, flags = self.ranges.classify(around, places + offset)
        return places[:, outliers], places[:, flags]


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
