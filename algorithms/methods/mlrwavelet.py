"""Predict each band from all the others, and add back what BayesShrink keeps of the residual.

Departures from the paper:

- It names no wavelet and no depth; the defaults are ours.
- The thresholds are fitted once, on sampled blocks of a large cube, so that all tiles share them.

References
----------
Xu, Sun and Luo, "Denoising of hyperspectral remote sensing image using multiple linear regression and wavelet
shrinkage".
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.cube import Array
from ..core.method import CLOSELY_SPACED_BANDS, Method, Model, choice, integer
from ..core.packages import require
from ..core.scene import Scene
from ..core.survey import Needs
from ..core.tile import Tile
from ..estimates.band_regression import second_moments
from ..estimates.spatial import median_sigma
from ..filters.wavelets import wavelet_halo
from ..linalg.columns import select, thinned
from ..linalg.products import product
from ..linalg.regression import residual_matrix
from .sparing import sparing


@dataclass(frozen=True)
class MLRWavelet(Method):
    """Multiple linear regression and wavelet shrinkage (Xu, Sun and Luo).

    Parameters
    ----------
    wavelet, levels
        The transform of the residual.
    as_published
        Whether every band is filtered. Otherwise those that the method would harm are left unchanged.
    """

    id = "mlrwavelet"
    needs = Needs(minimum_bands=CLOSELY_SPACED_BANDS)
    assumes_independent_noise = True

    wavelet: str = choice("db2", "haar", "db2", "db4")
    levels: int = integer(3, 1, 4)
    as_published: bool = False

    def check_packages(self) -> None:
        require("pywt")

    def fit(self, scene: Scene) -> Model:
        to_residual = residual_matrix(second_moments(scene)).astype(np.float32)
        model = _MLRWaveletModel(self, to_residual, wavelet_halo(self.wavelet, self.levels))
        measured = (part for _, part in scene.stream(model.measure, model.halo, scene.large_blocks(160, 6)))
        energies, counts, finest = zip(*measured)
        sigma = median_sigma(thinned(np.hstack(finest), 32_768), np.abs(scene.moments[0]) + 1e-30)
        # Equations 9 and 7. A subband with no variance above the noise gets a threshold that nothing passes.
        signal = np.sqrt(np.maximum(sum(energies) / sum(counts) - sigma**2, (1e-6 * sigma) ** 2))
        return sparing(replace(model, thresholds=(sigma**2 / signal).astype(np.float32)), scene, not self.as_published)


@dataclass(frozen=True)
class _MLRWaveletModel(Model):
    options: MLRWavelet
    to_residual: Array
    halo: int = 0
    thresholds: Array | None = None
    """(levels, orientations, bands), finest level first."""

    def apply(self, tile: Tile) -> Array:
        residual, coarse, levels = self._decompose(tile)
        for details, thresholds in zip(levels[::-1], np.asarray(self.thresholds)[::-1, :, :, None, None]):
            shrunk = tuple(subband - subband.clip(-limit, limit) for subband, limit in zip(details, thresholds))
            coarse = require("pywt").idwt2((coarse, shrunk), self.options.wavelet, "periodization")
        return np.asarray(tile.crop(tile.data) - residual + tile.unpadded(coarse, self.halo))

    def measure(self, tile: Tile) -> tuple[Array, Array, Array]:
        """Each subband's energy and count over the valid core, and the finest diagonal coefficients there."""
        levels, valid = self._decompose(tile)[2], tile.crop(tile.valid)
        energies, counts, finest = [], [], []
        for level, details in enumerate(levels, 1):
            cell = 2**level
            cells = np.pad(valid, [(0, -size % cell) for size in valid.shape])
            mask = cells.reshape(len(cells) // cell, cell, -1, cell).any((1, 3))
            start = self.halo // cell
            inside = [select(part[:, start:, start:][:, : mask.shape[0], : mask.shape[1]], mask) for part in details]
            energies.append([np.square(part, dtype=float).sum(1) for part in inside])
            counts.append(mask.sum())
            finest.append(inside[2])
        return np.array(energies), np.array(counts)[:, None, None], finest[0]

    def _decompose(self, tile: Tile) -> tuple[Array, Array, list[tuple[Array, Array, Array]]]:
        """The core's residual, then its coarsest subband and its details from the finest level up."""
        residual = product(self.to_residual, tile.data)
        coarse, levels = tile.padded(residual, self.halo, 2**self.options.levels), []
        for _ in range(self.options.levels):
            coarse, details = require("pywt").dwt2(coarse, self.options.wavelet, "periodization")
            levels.append(details)
        return tile.crop(residual), coarse, levels
