"""Fit the whole correction, and apply it to tiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..core.tile import Sample, Tile
from ..core.windows import Window
from ..linalg.arrays import cached_parts
from ..linalg.columns import select
from ..linalg.moments import gram
from ..linalg.parallel import in_parallel
from ..linalg.products import product
from .overlap import Overlap
from .reflectance import Reflectance
from .shared import fit_shared, shows_errors
from .variation import HALO, Variation, fit_variation

_MISFIT, _UNSURE_SIZES = 0.15, 2
"""The priors' shapes are not exact, so about this share of a correction is wrong beyond its posterior error. Their
sizes are estimates too, so the posterior variance is doubled. Both were set so that two errors cover about 95%."""


@dataclass(frozen=True)
class Correction:
    """With light = stored - `zero`, a sample becomes gain x light / (the varying gain) + offset + `zero`.

    Then the overlaps are blended. An offset is cut to the size of the value itself, because dark water that was clipped
    at zero does not have it. Each array has a value for every band of a tile, in stored units.
    """

    zero: Array
    gain: Array
    offset: Array
    error: Array
    """(3, bands), as in `Shared`."""
    variation: Variation | None
    overlaps: list[Overlap]

    @property
    def halo(self) -> int:
        return HALO if self.variation else 0

    def apply(self, signal: Array, tile: Tile, error: Array | None = None) -> None:
        """In place, on the signal of a tile's core and on its standard error."""
        fields = self.variation.fields(tile) if self.variation else None
        for bands in cached_parts(signal):
            light, factor = signal[bands], self._factor(bands, fields)
            zero, offset = (each[bands, None, None].astype(np.float32) for each in (self.zero, self.offset))
            if zero.any():
                light -= zero
            light *= factor
            if error is not None:
                gains, cross, offsets = self.error[:, bands, None, None].astype(np.float32)
                variance = (error[bands] * factor) ** 2 + ((gains * light + 2 * cross) * light + offsets).clip(0)
                varied = _MISFIT * (factor / self.gain[bands, None, None].astype(np.float32) - 1) * light
                error[bands] = np.sqrt(variance + varied**2)
            is_dark = (light.min((1, 2), keepdims=True) < np.abs(offset)).any()
            light += np.clip(offset, -np.abs(light), np.abs(light)) + zero if is_dark else offset + zero
        for shared, change, *_ in self.overlaps:
            signal[shared] += product(change, signal[shared] - self.zero[shared, None, None].astype(np.float32))

    def undo(self, signal: Array, tile: Tile) -> None:
        """In place. What is left of the input less this signal is what other steps removed."""
        self.apply(polished := tile.crop(tile.data).copy(), tile)
        factor = self._factor(np.s_[:], self.variation.fields(tile) if self.variation else None)
        removed = polished - signal
        for shared, change, *_ in self.overlaps:  # Blending forgets the difference, so this is the nearest inverse.
            removed[shared] = product(
                np.linalg.pinv(np.eye(len(shared), dtype=np.float32) + change, 0.1), removed[shared]
            )
        signal[...] = tile.crop(tile.data) - removed / factor

    def _factor(self, bands: slice, fields: Array | None) -> Array:
        gain = self.gain[bands, None, None].astype(np.float32)
        if fields is None or not self.variation:
            return gain
        factor = product(-self.variation.patterns[bands], fields)
        return np.asarray(np.multiply(np.exp(factor, out=factor), gain, out=factor))


def fit_correction(reflectance: Reflectance, sample: Sample) -> Correction:
    """The varying part goes first, or the shared fit would take one place's atmosphere for the whole scene's."""
    bands = len(sample.data)
    variation = fit_variation(sample, reflectance)
    varying = Correction(reflectance.zero, np.ones(bands), np.zeros(bands), np.zeros((3, bands)), variation, [])
    if variation:
        reflectance = reflectance.with_moments(*_moments_after(varying, sample))
    gain, offset, error = np.ones(bands), np.zeros(bands), np.zeros((3, bands))
    for own, prior in reflectance.priors:
        if shows_errors(spectra := reflectance.of_range(own), prior):
            gain[own], offset[own], error[:, own] = fit_shared(spectra, prior)
            error[:, own] *= _UNSURE_SIZES
            error[::2, own] += _MISFIT**2 * np.array([np.log(gain[own]), offset[own]]) ** 2 @ prior.continuum.T
    unit = np.where(reflectance.is_polished, reflectance.unit, 0)
    overlaps = []
    for each in reflectance.overlaps:  # Their bands may have different scales.
        rescaled = each.change * np.outer(unit[each.bands], 1 / unit[each.bands])
        overlaps.append(each._replace(change=rescaled.astype(np.float32)))
    return Correction(reflectance.zero, gain, offset * unit, error * unit ** np.arange(3)[:, None], variation, overlaps)


def _moments_after(correction: Correction, sample: Sample) -> tuple[Array, Array]:
    """The mean and the covariance of the corrected sample, which is never held whole."""
    centre, whole = sample.moments[0], Window(0, 0, *sample.valid.shape[1:])

    def sums(blocks: slice) -> Array:
        parts = []
        for block, valid in zip(range(len(sample.valid))[blocks], sample.valid[blocks]):
            data = sample.data[:, block].copy()
            correction.apply(data, Tile(data, valid, None, whole, whole))
            parts.append(select(data, valid))
        spectra = np.vstack([np.hstack(parts), np.ones(sample.valid[blocks].sum(), np.float32)])
        return gram(spectra, np.r_[centre, 0]) * spectra.shape[1]

    raw = np.sum(in_parallel(sums, sample.batches), axis=0) / sample.count
    return centre + raw[:-1, -1], raw[:-1, :-1] - np.outer(raw[:-1, -1], raw[:-1, -1])
