"""What a method removed from each band, and how much of that is scene."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.moments import moments

_LAG = 2  # Resampled noise is shared by adjacent pixels, and hardly by those further apart.


@dataclass(frozen=True)
class Diagnostics:
    """Each array has a value for every band, NaN where the band has too few valid pixels."""

    mean: Array
    removed: Array
    """The root mean square of the noise."""
    contrast: Array
    """The standard deviation of the signal."""
    leak: Array
    """The share of the noise's variance that is scene."""

    @property
    def _by_noise(self) -> Array:
        return np.argsort(np.nan_to_num(self.removed / np.maximum(self.contrast, 1e-300), nan=-1), kind="stable")

    @property
    def noisiest(self) -> int:
        return int(self._by_noise[-1])

    @property
    def typical(self) -> int:
        return int(self._by_noise[len(self.mean) // 2])


def diagnose(before: Array, after: Array) -> Diagnostics:
    """From (bands, rows, columns) with NaN gaps."""
    return Diagnostics(*np.array([_diagnose_band(band - signal, signal) for band, signal in zip(before, after)]).T)


def _diagnose_band(noise: Array, signal: Array) -> tuple[float, float, float, float]:
    valid = ~np.isnan(noise)
    if valid.sum() < 2:
        return np.nan, np.nan, np.nan, np.nan
    level, removed = signal[valid].astype(float), noise[valid].astype(float)
    return level.mean(), float(np.sqrt(np.mean(removed**2))), level.std(), _leak(noise, signal)


def _leak(noise: Array, signal: Array) -> float:
    """Scene shows in the noise in two ways: as the signal's edges, or as patches of its own. Take the larger.

    Patches are looked for along the diagonal, where stripes do not count.
    """
    here = np.s_[1:-_LAG, 1:-_LAG]
    edges = 4 * signal - sum(np.roll(signal, step, axis) for step in (-1, 1) for axis in (0, 1))
    columns = np.array([noise[here], noise[1 + _LAG :, 1 + _LAG :], signal[here], edges[here]]).reshape(4, -1)
    columns = columns[:, ~np.isnan(columns).any(0)]
    if columns.shape[1] < 50 or not columns[0].any():
        return np.nan
    covariance = moments(columns)[1]
    weights = decompose.least_squares(covariance[2:, 2:], covariance[2:, 0])
    return float(np.clip(max(weights @ covariance[2:, 0], covariance[0, 1]) / max(covariance[0, 0], 1e-300), 0, 1))


def principal_variances(cube: Array) -> Array:
    """Eigenvalues in falling order, for a method that has none of its own to show."""
    spectra = cube.reshape(len(cube), -1)
    return decompose.eigvalsh(moments(np.nan_to_num(spectra[:, ~np.isnan(spectra).all(0)]))[1])[::-1]
