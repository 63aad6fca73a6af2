"""Spatially correlated noise, as resampling onto a map leaves it.

It cannot be removed from a tile beforehand. The spatial filter and the choice of rank allow for the correlation. This
kind reports it, and records how far the variance differs from pixel to pixel.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..core.cube import Array
from ..core.scene import Scene
from ..filters.spatial_correlation import SpatialCorrelation
from .evidence import Evidence
from .kind import Kind
from .piece import Piece

_PEAK_VARIANCE = 9 / 4
"""A pixel that coincides with a sensor pixel keeps all its variance: 9/4 of the mean after bilinear resampling."""
_RESAMPLED = 0.1
"""The log names resampling as the cause if neighbours correlate by this much along both axes."""


@dataclass(frozen=True)
class Resampling(Kind):
    spatial_correlation: SpatialCorrelation
    peak_variance: float
    """The largest noise variance of a pixel, over the mean variance."""
    repeats: float
    """The share of the pixels that copy a neighbour."""

    by_place = False

    @classmethod
    def detect(cls, evidence: Evidence) -> bool:
        """See `SpatialCorrelation.measure`. Nearest-neighbour resampling may repeat too few pixels for that to show."""
        return bool(evidence.spatial_correlation or (evidence.scene.repeats and evidence.shows_noise_alone))

    @classmethod
    def estimate(cls, evidence: Evidence) -> Resampling:
        projector = evidence.projector
        energy = projector.project(evidence.some_spectra()).residual_energy / projector.residual_dof
        null_quantile = 1 + 2 * np.sqrt(2 / projector.residual_dof)
        peak_variance = float(np.clip(np.quantile(energy, 0.99) / null_quantile, 1, _PEAK_VARIANCE))
        return cls(evidence.spatial_correlation, peak_variance, evidence.scene.repeats)

    def remove(self, piece: Piece) -> None:
        """Nothing: see the module's docstring."""

    def clear(self, evidence: Evidence) -> None:
        """The sample does not change either."""

    def describe(self, scene: Scene) -> None:
        across, down = self.spatial_correlation.neighbours
        cause = ", as after resampling onto a map" * bool(min(across, down) >= _RESAMPLED or self.repeats)
        line = (
            f"The noise of neighbouring pixels is correlated{cause}, and the denoising allows for that. "
            f"The correlation is {across:.2f} along a row and {down:.2f} down a column."
        )
        scene.note(line + f" Resampling has also duplicated {self.repeats:.0%} of the pixels." * bool(self.repeats))


def pooled_over_copies(images: Array, hashes: Array) -> Array:
    """Average each pixel with its neighbours of the same hash. The inputs have a border of one pixel, which is cut."""
    places = np.arange(hashes.size).reshape(hashes.shape)[1:-1, 1:-1]
    around = places.reshape(-1, 1) + np.add.outer(hashes.shape[1] * np.arange(-1, 2), np.arange(-1, 2)).ravel()
    same = hashes.take(around) == hashes.take(places).reshape(-1, 1)
    counts = same.sum(1)
    shares = np.repeat(1 / counts, counts).astype(np.float32)
    means = sparse.csr_matrix((shares, around[same], np.r_[0, counts.cumsum()]), (places.size, hashes.size))
    return np.array([means @ image.ravel() for image in images]).reshape(-1, *places.shape)
