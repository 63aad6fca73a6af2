"""Noise that is correlated between adjacent bands, as resampling or smoothing along the spectrum leaves it.

`covariance.py` fits the correlation along with the bands' sigmas, and every projection whitens by it. This kind
therefore only reports it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..linalg.products import product
from .evidence import Evidence
from .kind import Kind
from .piece import Piece

_SHARED = 0.2
"""The least correlation at which a band counts towards `width`."""


@dataclass(frozen=True)
class SpectralCorrelation(Kind):
    neighbours: Array
    """The correlation of each band's noise with the next band's."""
    width: int
    """The median number of bands whose noise is correlated with a band's, itself included."""

    by_place = False

    @classmethod
    def detect(cls, evidence: Evidence) -> bool:
        """Whether `fit_noise` chose a correlated model, by the Bayesian information criterion."""
        return not evidence.noise.independent

    @classmethod
    def estimate(cls, evidence: Evidence) -> SpectralCorrelation:
        noise = evidence.noise
        unit = noise.colour / noise.sigma[:, None]
        return cls(noise.neighbour_correlation, int(np.median((product(unit, unit.T) > _SHARED).sum(1))))

    def remove(self, piece: Piece) -> None:
        """Nothing: see the module's docstring."""

    def clear(self, evidence: Evidence) -> None:
        """The sample does not change either."""

    def describe(self, scene: Scene) -> None:
        line = (
            "The noise is correlated between neighbouring bands, and the denoising allows for that. The correlation "
            f"is {np.median(self.neighbours):.2f} for a typical pair of bands, and at most {self.neighbours.max():.2f}."
        )
        scene.note(line + f" About {self.width} adjacent bands share part of their noise." * (self.width > 1))
