"""The last check of a tile, in stored units, so that no error of an earlier step removes signal.

The input less the signal is made of repairs and of random noise. `repairs.py` undoes each repair that lacks evidence.
Everything else must look like noise to `residual_test.py`, which gives back what does not.
"""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.tile import Tile
from ..core.windows import Window
from ..linalg import memory
from ..linalg.columns import take_columns
from ..noise.model import NoiseModel
from .model import SignalModel
from .repairs import undo_unconfirmed
from .residual_test import ResidualTest, frame
from .subspace import STRONG
from .uncertainty import Misfit


class Safeguard:
    def __init__(self, noise: NoiseModel, signal: SignalModel, share: float) -> None:
        """`share` is the part of the random noise that is to be removed."""
        self.test = ResidualTest(
            noise.covariance,
            noise.spatial_correlation,
            int((signal.subspace.variances > STRONG).sum()),
            noise.count_size / noise.sigma,
            noise.peak_variance,
            is_resampled=min(noise.spatial_correlation.neighbours) > 0 or noise.repeats > 0,
        )
        self.misfit, self.share = Misfit(noise), np.float32(share)

    def correct(
        self, signal: Array, sigma: Array, tile: Tile, core: Window, impulses: tuple[Array, Array], error: Array | None
    ) -> None:
        """Correct the signal and its standard `error` over `core`, in place.

        `signal`, `error` and `sigma`, which is that of each sample's noise, cover the tile's own core: `core` and its
        margin. `impulses` are the bands and the tile's pixels of the samples that were replaced.
        """
        area, replaced = frame(core), undo_unconfirmed(signal, sigma, tile, impulses)
        inside = (..., *tile.core.relative_to(area).slices)
        framed, valid = memory.empty((len(signal), *area[2:])), np.zeros(area[2:], bool)
        if area != tile.core:
            framed.fill(0)
        valid[inside] = tile.crop(tile.valid)
        removed = _removed(tile, signal, sigma, replaced, framed[inside])
        left_in = (1 - self.share) * removed * sigma if self.share < 1 else None

        pixels, back = self.test.lost_signal(framed, valid)
        rows, columns = np.divmod(pixels[kept := valid.take(pixels)], area.columns)
        pixels = (rows + area.row - tile.core.row) * tile.core.columns + columns + area.column - tile.core.column
        back, amended = take_columns(back, np.flatnonzero(kept)), signal.reshape(len(signal), -1)
        for band, (returned, sigmas) in enumerate(zip(back, sigma.reshape(amended.shape))):
            sigmas = sigmas.take(pixels)
            amended[band][pixels] = amended[band].take(pixels) + self.share * returned * sigmas
            if error is not None:
                # What goes back brings its noise along, but no more than there is.
                errors = error[band].reshape(-1)
                errors[pixels] = np.hypot(errors[pixels], np.minimum(np.abs(returned), 1) * sigmas)
        if error is not None:
            removed = _removed(tile, signal, sigma, replaced, memory.empty(signal.shape))
            misfit = self.misfit.variance(removed)
            for bands in memory.cached_parts(error):
                variance = error[bands] ** 2 + misfit[bands] * (self.share * sigma[bands]) ** 2
                # The error of a posterior mean is uncorrelated with what it removed.
                variance += (1 - self.share) ** 2 * np.maximum(sigma[bands] ** 2 - variance, 0)
                np.sqrt(variance, out=error[bands])
        if left_in is not None:
            signal += left_in


def _removed(tile: Tile, signal: Array, sigma: Array, replaced: tuple[Array, ...], out: Array) -> Array:
    """The core less its signal, in sigmas. It is zero where the tile has no measurement."""
    given, valid = tile.crop(tile.data), tile.crop(tile.valid).astype(np.float32)
    for bands in memory.cached_parts(signal):
        part = np.subtract(given[bands], signal[bands], out=out[bands])
        part /= sigma[bands]
        if not valid.all():
            part *= valid
    out[replaced] = 0
    if tile.missing is not None:
        out[tile.crop(tile.missing)] = 0
    return out
