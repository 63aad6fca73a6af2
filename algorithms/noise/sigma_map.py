"""Noise whose sigma varies across the scene by one factor for all bands: sigma(band, pixel) = sigma(band) m(pixel).

The residual of the signal subspace is noise in dozens of bands, so each tile can estimate its own map m. The centred
spectra are divided by m, which makes the noise stationary and keeps the signal in its subspace.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from .local_noise import RADIUS, LocalNoise, local_median
from .whitened import Whitened

_LEAST_SPREAD = 0.06
"""The least standard deviation of log m that is corrected. Correcting less gains under 0.05 dB."""
_NULL_RATIO = 3
"""That standard deviation must also be this many times what stationary noise would give."""
_EXTRAPOLATION = 1.5
"""The factor by which m may leave the range that the sample shows."""


@dataclass(frozen=True)
class SigmaMap:
    estimator: LocalNoise
    unit: float
    """The estimator's root mean square over the sample, at which m is 1."""
    lowest: float
    highest: float

    halo = RADIUS + 1

    def equalise(self, data: Array, valid: Array) -> Array:
        """Divide (bands, rows, columns) by its own map, in place, and return that map."""
        estimate = local_median(self.estimator.local_sigma(data, valid)) / np.float32(self.unit)
        factor = np.clip(np.nan_to_num(estimate, nan=1), self.lowest / _EXTRAPOLATION, self.highest * _EXTRAPOLATION)
        self.scale(data, 1 / factor)
        return np.asarray(factor)

    def scale(self, data: Array, factor: Array) -> None:
        for band, mean in zip(data, self.estimator.projector.mean[:, 0]):
            band -= mean
            band *= factor
            band += mean


def fit_sigma_map(seen: Whitened) -> SigmaMap | None:
    """None unless the map varies significantly, and by enough to matter."""
    sample, side = seen.sample, 2 * RADIUS + 1
    if not seen.shows_noise_alone or sample.count < 4 * side**2:
        return None
    estimator = LocalNoise.of(seen)
    estimates = local_median(estimator.local_sigma(sample.data, sample.valid))[sample.valid]
    if not len(estimates := estimates[estimates > 0]):
        return None
    null_spread = np.sqrt(seen.spatial_correlation.redundancy / len(estimator.bands)) / side
    if np.log(estimates).std() <= max(_LEAST_SPREAD, _NULL_RATIO * null_spread):
        return None
    unit = float(np.sqrt(np.mean(estimates**2)))
    return SigmaMap(estimator, unit, *np.quantile(estimates / unit, [0.005, 0.995]).tolist())
