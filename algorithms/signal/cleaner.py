"""The default method's work on one tile. See `methods/denoise.py` for its steps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.cube import Array
from ..core.method import UNCERTAINTY, Model
from ..core.tile import Tile
from ..core.view import fill_from_nearest
from ..filters.wiener import HALO
from ..linalg.projector import Projector
from ..noise.impulses import ImpulseFinder, Places
from ..noise.model import Levels
from ..screen.bands import Copy
from ..screen.repeats import fingerprints, pooled_over_copies
from ..stripes.stage import Stripes
from .repairs import keep_clipped, without_stripes
from .residual_test import MARGIN
from .safeguard import Safeguard
from .uncertainty import ErrorModel

# A gap within the filter's halo has its nearest valid pixel no further away than this.
_FILL_REACH = HALO


class Cleaner(Model):
    extra_elsewhere = np.nan
    stays_in_range = True
    # A copy of the nearest pixel would bring its stripes and sigma along, so gaps are filled in the eigen-images.
    nearest_fill = False

    def __init__(self, stripes: Stripes, safeguard: Safeguard, errors: ErrorModel, floor: Array, fills: bool) -> None:
        self.stripes, self.safeguard, self.errors, self.floor = stripes, safeguard, errors, floor
        self.noise, self.signal, self.fills_gaps = safeguard.noise, (signal := safeguard.signal), fills
        self.prior, self.projector = signal.subspace.gaussian(), Projector(signal.subspace)
        centred = replace(signal.subspace, mean=np.zeros_like(signal.subspace.mean))
        self.finder = self.noise.impulses and ImpulseFinder.against(centred, self.noise.impulses.thresholds)
        self.halo = stripes.halo + self.noise.halo + _FILL_REACH + HALO + bool(self.noise.repeats) + MARGIN

    def apply(self, tile: Tile) -> Array:
        return self.apply_with(tile, frozenset())[0]

    def extra_in_copy(self, name: str, copy: Copy, layer: Array) -> Array:
        """The errors of nearby bands are almost fully correlated, so they add linearly."""
        return np.abs(super().extra_in_copy(name, copy, layer))

    def apply_with(self, tile: Tile, extra_layers: frozenset[str]) -> tuple[Array, dict[str, Array]]:
        part = tile.around_the_valid(self.halo, MARGIN)
        signal, error = self._cleaned(part, bool(extra_layers))

        def over_the_core(values: Array) -> Array:
            if part is tile:
                return values
            whole = tile.crop(tile.data).copy()
            whole[(..., *part.core.relative_to(tile.core).slices)] = values
            return whole

        return over_the_core(signal), {} if error is None else {UNCERTAINTY: over_the_core(error)}

    def _cleaned(self, given: Tile, with_error: bool) -> tuple[Array, Array | None]:
        """The signal of the tile's core, and its standard error."""
        core, window, border = given.core, given.window, int(self.noise.repeats > 0)
        tile = without_stripes(repaired := self.stripes.repaired(given), self.stripes)
        tile = replace(tile, core=core.grown(MARGIN, window.bottom, window.right).overlap(window))
        images, levels, impulses = self._eigen_images(tile)
        images = tile.padded(images, HALO + border)
        levels = Levels(*(each if each is None else tile.crop(each) for each in levels))
        labels = np.zeros(np.subtract(images.shape[1:], 2), int) if with_error else None
        denoised, variance = self.signal.patch_filter.apply(images, labels), None
        if self.noise.repeats:
            denoised = pooled_over_copies(denoised, tile.padded(fingerprints(given.data), 1))
        if labels is not None:
            own = core.relative_to(tile.core)
            labels = labels[own.row + border :, own.column + border :][: own.rows + 2, : own.columns + 2]
            variance = self.errors.variance(labels, denoised[(..., *own.slices)])
            if self.noise.zones and levels.zone is not None:
                # The filter's error follows a zone's mean sigma, and not each band's.
                logs = np.log(self.noise.zones.sigmas.T)
                variance *= np.exp(2 * (logs.mean(0) - logs)).take(levels.zone[own.slices], axis=1)
        signal = self.signal.spectra(denoised)
        del images, denoised
        signal, error = self.safeguard.corrected(signal, levels, tile, core, impulses, variance)
        keep_clipped(signal, repaired, self.floor)
        return signal, error

    def _eigen_images(self, tile: Tile) -> tuple[Array, Levels, Places]:
        """Those of a destriped tile, the levels of its noise, and the bands and pixels of its impulses."""
        data, levels = self.noise.normalised(tile.data, tile.valid)
        spectra = data.reshape(len(data), -1)
        if tile.status is not None and (self.stripes or not self.noise.is_normal):
            # These were estimated before the stripes were removed and the variance was stabilised.
            self.prior.impute(spectra, tile.status.reshape(spectra.shape) > 0)
        if self.noise.impulses and self.finder:
            values, impulses = self.noise.impulses.projected(self.finder, self.projector, replace(tile, data=data))
        else:
            values, impulses = self.projector.project(spectra).values, (np.zeros(0, int), np.zeros(0, int))
        images = values.reshape(-1, *tile.valid.shape)
        if self.signal.sigma_factor > 1:
            images /= np.float32(self.signal.sigma_factor)
        fill_from_nearest(images, tile.valid)
        return images, levels, impulses
