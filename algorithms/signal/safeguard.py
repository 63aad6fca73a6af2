"""The last check of a tile, in stored units, so that no error of an earlier step removes signal.

The input less the signal is made of repairs and of random noise. `repairs.py` undoes each repair that lacks evidence.
Everything else must look like noise to `residual_test.py`, which gives back what does not. Of the noise itself,
`turn_down.py` gives back a little.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..core.cube import Array
from ..core.tile import Tile
from ..core.windows import Window
from ..linalg.arrays import cached_parts
from ..linalg.scratch import scratch
from ..noise.impulses import Places
from ..noise.model import Levels, NoiseModel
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
        strong = int((signal.subspace.variances > STRONG).sum())
        is_resampled = min(noise.spatial_correlation.neighbours) > 0 or noise.repeats > 0
        counts = noise.count_size / noise.sigma
        self.test = ResidualTest(
            noise.covariance, noise.spatial_correlation, strong, counts, noise.peak_variance, is_resampled
        )
        known = Known.of(signatures, signal.subspace, noise.sigma, self.test)
        self.test.materials = known.axes
        self.turn_down = TurnDown.within(expected, noise.spatial_correlation, known)
        self.noise, self.signal, self.wanted = noise, signal, np.float32(wanted)
        self.added = (self.turn_down.variance(noise.spatial_correlation) * (1 - expected)).astype(np.float32)
        """(bands,): the variance that turning down adds to the error, in sigmas squared."""

    @cached_property
    def misfit(self) -> Misfit:
        return Misfit(self.noise)

    def corrected(
        self, signal: Array, levels: Levels, tile: Tile, core: Window, impulses: Places, variance: Array | None
    ) -> tuple[Array, Array | None]:
        """The signal of `core` in stored units, and its standard error if there is a `variance`.

        The normalised `signal` and its `levels` cover the tile's own core: `core` and its margin. `impulses` are the
        bands and the tile's pixels of the samples that were replaced. `variance` covers `core`, in sigmas squared.
        """
        area = frame(core)
        valid, in_frame = np.zeros(area[2:], bool), (..., *tile.core.relative_to(area).slices)
        valid[in_frame] = tile.crop(tile.valid)
        residual, sigma = self._residual(signal, levels, tile, area)
        residual[in_frame][undo_unconfirmed(signal, sigma, tile, impulses)] = 0
        lost, has_feature = self.test.lost_signal(residual, valid, self.turn_down.kept)

        own, framed = ((..., *core.relative_to(each).slices) for each in (tile.core, area))
        result = np.empty((len(signal), *core[2:]), np.float32)
        share = np.float32(self.wanted * (1 - self.turn_down.share))
        for bands in cached_parts(result):
            back = lost[bands] * share
            back += (1 - share) * residual[bands]
            back = np.multiply(back[framed], sigma[bands][own], out=result[bands])
            back += signal[bands][own]
        if variance is None:
            return result, None
        residual -= lost
        residual[:, ~valid] = 0
        for bands, misfit in self.misfit.variances(residual):
            # A feature brings its noise along, but no more than there is.
            part = variance[bands]
            part += misfit[framed] * self.wanted**2 + self.added[bands, None, None]
            part[:, has_feature[framed]] += np.minimum(lost[bands][framed][:, has_feature[framed]] ** 2, 1)
            if self.wanted < 1:  # The error of a posterior mean is uncorrelated with what it removed.
                part += (1 - self.wanted) ** 2 * np.maximum(1 - part, 0)
            np.multiply(np.sqrt(part, out=part), sigma[bands][own], out=part)
        return result, variance

    def _residual(self, signal: Array, levels: Levels, tile: Tile, area: Window) -> tuple[Array, Array]:
        """One pass brings the signal to stored units, in place, and gives the input less it and each sample's sigma.

        That residual covers the `area`, is in sigmas, and is zero where the tile has no measurement.
        """
        framed, sigma = scratch("residual", (len(signal), *area[2:])), scratch("normalised", signal.shape)
        if area != tile.core:
            framed.fill(0)
        residual, given = framed[(..., *tile.core.relative_to(area).slices)], tile.crop(tile.data)
        valid = None if tile.valid.all() else tile.crop(tile.valid).astype(np.float32)
        for bands in self.noise.restore(signal, levels, sigma, self.signal.sigma_factor):
            part = np.subtract(given[bands], signal[bands], out=residual[bands])
            part /= sigma[bands]
            if valid is not None:
                part *= valid
            if tile.status is not None:
                np.copyto(part, 0, where=tile.crop(tile.status[bands]) > 0)
        return framed, sigma
