"""Noise whose sigma varies across the scene by one factor for all bands: sigma(band, pixel) = sigma(band) m(pixel).

The residual of the signal subspace is noise in dozens of bands, so each tile can estimate its own map m. The centred
spectra are divided by m, which makes the noise stationary and keeps the signal in its subspace.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from .evidence import Evidence
from .kind import Kind
from .local_noise import RADIUS, LocalNoise, local_median
from .piece import Piece

_LEAST_SPREAD = 0.06
"""The least standard deviation of log m that is corrected. Correcting less gains under 0.05 dB."""
_NULL_RATIO = 3
"""That standard deviation must also be this many times what stationary noise would give."""
_EXTRAPOLATION = 1.5
"""The factor by which m may leave the range that the sample shows."""


@dataclass(frozen=True)
class SigmaMap(Kind):
    estimator: LocalNoise
    unit: float
    """The estimator's root mean square over the sample, at which m is 1."""
    lowest: float
    highest: float

    halo = RADIUS + 1

    @classmethod
    def detect(cls, evidence: Evidence) -> bool:
        return evidence.shows_noise_alone and evidence.count >= 4 * (2 * RADIUS + 1) ** 2

    @classmethod
    def estimate(cls, evidence: Evidence) -> SigmaMap | None:
        """Returns None unless the map varies significantly, and by enough to matter."""
        estimates = _local_sigmas(estimator := LocalNoise.of(evidence), evidence)
        null_spread = evidence.spatial_correlation.redundancy**0.5 / np.sqrt(len(estimator.bands)) / (2 * RADIUS + 1)
        varies = len(estimates) and np.log(estimates).std() > max(_LEAST_SPREAD, _NULL_RATIO * null_spread)
        return cls._of(estimator, estimates) if varies else None

    @classmethod
    def _of(cls, estimator: LocalNoise, estimates: Array) -> SigmaMap:
        unit = float(np.sqrt(np.mean(estimates**2)))
        return cls(estimator, unit, *np.quantile(estimates / unit, [0.005, 0.995]).tolist())

    @classmethod
    def carried_over(cls, learned: Kind | None, reference: Evidence, own: Evidence) -> list[Kind]:
        """Map the cube's sigma relative to the reference cube's. No map is needed if both are uniform and equal."""
        if not reference.shows_noise_alone:
            return super().carried_over(learned, reference, own)
        known = (
            learned
            if isinstance(learned, SigmaMap)
            else cls._of(estimator := LocalNoise.of(reference), _local_sigmas(estimator, reference))
        )
        estimates = _local_sigmas(known.estimator, own) / known.unit
        if not len(estimates):
            return super().carried_over(learned, reference, own)
        if not learned and np.sqrt(np.mean(np.log(estimates) ** 2)) < 2 * _LEAST_SPREAD:
            return []
        lowest, highest = np.quantile(estimates, [0.005, 0.995]).tolist()
        return [replace(known, lowest=min(lowest, known.lowest), highest=max(highest, known.highest))]

    def remove(self, piece: Piece) -> None:
        estimate = local_median(self.estimator.local_sigma(piece.data, piece.valid)) / np.float32(self.unit)
        sigma = np.clip(np.nan_to_num(estimate, nan=1), self.lowest / _EXTRAPOLATION, self.highest * _EXTRAPOLATION)
        piece.maps[SigmaMap] = sigma
        piece.note_divisor(sigma)
        self._scale(piece.edit(), 1 / sigma)

    def restore(self, signal: Array, piece: Piece) -> None:
        self._scale(signal, piece.tile.crop(piece.maps[SigmaMap]))

    def restore_error(self, error: Array, signal: Array, piece: Piece) -> None:
        error *= piece.tile.crop(piece.maps[SigmaMap])

    def _scale(self, data: Array, factor: Array) -> None:
        for band, mean in zip(data, self.estimator.projector.mean[:, 0]):
            band -= mean
            band *= factor
            band += mean

    def describe(self, scene: Scene) -> None:
        scene.note(
            f"The noise level varies across the image, from {self.lowest:.2f} to {self.highest:.2f} times its average. "
            "Noisier areas are filtered more strongly."
        )


def _local_sigmas(estimator: LocalNoise, evidence: Evidence) -> Array:
    estimates = local_median(estimator.local_sigma(evidence.data, evidence.valid))[evidence.valid]
    estimates = estimates[estimates > 0]
    if len(estimates) and evidence.is_stabilised:
        # Below a photon or so the stabiliser leaves less noise, and what is left is far from Gaussian.
        estimates = np.maximum(estimates, np.median(estimates))
    return np.asarray(estimates)
