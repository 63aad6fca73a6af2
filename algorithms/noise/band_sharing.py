"""Noise that adjacent bands share, as resampling or smoothing along the spectrum leaves it.

`covariance` fits it along with the bands' sigmas, and every projection whitens by it.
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
"""The correlation down to which bands are said to share their noise."""


@dataclass(frozen=True)
class BandSharing(Kind):
    neighbours: Array
    """The correlation of each band's noise with the next band's."""
    width: int
    """How many bands share a typical band's noise."""

    by_place = False

    @classmethod
    def detect(cls, evidence: Evidence) -> bool:
        """By the Bayesian information criterion, and only at correlations that chance never gives."""
        return not evidence.noise.independent

    @classmethod
    def estimate(cls, evidence: Evidence) -> BandSharing:
        noise = evidence.noise
        unit = noise.colour / noise.sigma[:, None]
        return cls(noise.neighbour_correlation, int(np.median((product(unit, unit.T) > _SHARED).sum(1))))

    def remove(self, piece: Piece) -> None:
        """Nothing: see the module's docstring."""

    def clear(self, evidence: Evidence) -> None:
        """Likewise."""

    def describe(self, scene: Scene) -> None:
        line = (
            f"The noise is correlated between neighbouring bands: {np.median(self.neighbours):.2f} in the median, "
            f"up to {self.neighbours.max():.2f}."
        )
        scene.note(line + f" About {self.width} adjacent bands share it." * (self.width > 1))
