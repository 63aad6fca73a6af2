"""The last check of a tile, in stored units, so that no error of an earlier step removes signal.

The input less the signal is made of repairs and of random noise. `repairs.py` undoes each repair that lacks evidence.
Everything else must look like noise to `residual_test.py`, which gives back what does not. Of the noise itself,
`turn_down.py` gives back a little.
"""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.tile import Tile
from ..core.windows import Window
from ..linalg.arrays import cached_parts
from ..noise.model import NoiseModel
from ..spectra.signatures import Signatures
from .known import Known
from .model import SignalModel
from .repairs import undo_unconfirmed
from .residual_test import ResidualTest, frame
from .subspace import STRONG
from .turn_down import TurnDown
from .uncertainty import Misfit


class Safeguard:
    def __init__(
        self, noise: NoiseModel, signal: SignalModel, expected: Array, signatures: Signatures, wanted: float
    ) -> None:
        """`wanted` is the part of the random noise that the user wants removed. For `expected`, see `ErrorModel`."""
        self.test = ResidualTest(
            noise.covariance,
            noise.spatial_correlation,
            int((signal.subspace.variances > STRONG).sum()),
            noise.count_size / noise.sigma,
            noise.peak_variance,
            is_resampled=min(noise.spatial_correlation.neighbours) > 0 or noise.repeats > 0,
        )
        known = Known.of(signatures, signal.subspace, noise.sigma, self.test)
        self.test.materials = known.axes
        self.turn_down = TurnDown.within(expected, noise.spatial_correlation, known)
        self.misfit, self.wanted = Misfit(noise), np.float32(wanted)
        self.added = (self.turn_down.variance(noise.spatial_correlation) * (1 - expected)).astype(np.float32)
        """(bands,): the variance that turning down adds to the error, in sigmas squared."""

    def correct(
        self, signal: Array, sigma: Array, tile: Tile, core: Window, impulses: tuple[Array, Array], error: Array | None
    ) -> None:
        """Correct the signal and its standard `error` over `core`, in place.

        `signal`, `error` and `sigma`, which is that of each sample's noise, cover the tile's own core: `core` and its
        margin. `impulses` are the bands and the tile's pixels of the samples that were replaced.
        """
        area, replaced = frame(core), undo_unconfirmed(signal, sigma, tile, impulses)
        inside = (..., *tile.core.relative_to(area).slices)
        framed, valid = np.empty((len(signal), *area[2:]), np.float32), np.zeros(area[2:], bool)
        if area != tile.core:
            framed.fill(0)
        valid[inside] = tile.crop(tile.valid)
        removed = _removed(tile, signal, sigma, replaced, framed[inside])
        lost, has_feature = (each[inside] for each in self.test.lost_signal(framed, valid, self.turn_down.kept))
        if error is not None:
            misfit = self.misfit.variance((removed - lost) * valid[inside])
            for bands in cached_parts(error):
                # A feature brings its noise along, but no more than there is.
                brought = np.minimum(lost[bands] ** 2, 1) * has_feature + self.added[bands, None, None]
                variance = error[bands] ** 2 + (brought + misfit[bands] * self.wanted**2) * sigma[bands] ** 2
                # The error of a posterior mean is uncorrelated with what it removed.
                variance += (1 - self.wanted) ** 2 * np.maximum(sigma[bands] ** 2 - variance, 0)
                np.sqrt(variance, out=error[bands])
        share = np.float32(self.wanted * (1 - self.turn_down.share))
        for bands in cached_parts(signal):
            back = lost[bands] * share
            back += (1 - share) * removed[bands]
            back *= sigma[bands]
            signal[bands] += back


def _removed(tile: Tile, signal: Array, sigma: Array, replaced: tuple[Array, ...], out: Array) -> Array:
    """The core less its signal, in sigmas. It is zero where the tile has no measurement."""
    given, valid = tile.crop(tile.data), tile.crop(tile.valid).astype(np.float32)
    for bands in cached_parts(signal):
        part = np.subtract(given[bands], signal[bands], out=out[bands])
        part /= sigma[bands]
        if not valid.all():
            part *= valid
    out[replaced] = 0
    if tile.status is not None:
        out[tile.crop(tile.status) > 0] = 0
    return out
