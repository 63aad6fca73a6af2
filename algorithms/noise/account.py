"""What the kinds of noise say of themselves, for the log, the outputs and the table."""

from __future__ import annotations

import numpy as np

from ..core.band_list import summarise_band_list
from ..core.cube import Array
from ..core.scene import Scene


class Account:
    def __init__(self, scene: Scene, sigma: Array) -> None:
        self.scene, self.sigma = scene, sigma
        self.stripe_variance = np.zeros(len(sigma))
        """Of all the patterns in each band, in stored units."""
        self.striped = np.zeros(len(sigma), bool)
        self.dead_lines = 0
        self.stripe_angles: list[tuple[float, float]] = []
        """Each pattern's variance over the noise's, and its angle."""

    def say(self, line: str) -> None:
        self.scene.note(line)

    def bands(self, mask: Array) -> str:
        """Such as "bands 3-5, 9", or a count where the list would be too long to read."""
        if mask.all():
            return "all bands"
        listed = summarise_band_list(self.scene.view.bands[mask])
        return listed if "bands" in listed else f"band{'s' * int(mask.sum() > 1)} {listed}"

    def add_pattern(self, variance: Array, bands: Array, degrees: float) -> None:
        self.stripe_variance += variance
        self.striped |= bands
        self.stripe_angles.append((float(np.mean(variance / self.sigma**2)), degrees))

    def close(self) -> None:
        self.scene.decide(STRIPED_BANDS=int(self.striped.sum()), DEAD_LINES=self.dead_lines)
        if self.stripe_angles:
            self.scene.decide(STRIPE_ANGLE=round(max(self.stripe_angles)[1], 2))
