"""Smooth each spectrum by local polynomials, on the bands' true spacing.

References
----------
Savitzky and Golay, "Smoothing and differentiation of data by simplified least squares procedures",
Analytical Chemistry 36(8), 1964.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..core.errors import DenoiseError
from ..core.method import CLOSELY_SPACED_BANDS, LinearModel, Method, Model, integer
from ..core.scene import Scene
from ..core.survey import Needs
from ..estimates.spectral_axis import unbroken_runs


@dataclass(frozen=True)
class SavitzkyGolay(Method):
    """Savitzky-Golay smoothing along the spectrum.

    Parameters
    ----------
    window
        An odd number of bands.
    order
        The polynomial's degree, less than the window.
    """

    id = "savgol"
    needs = Needs(minimum_bands=CLOSELY_SPACED_BANDS)
    assumes_independent_noise = True

    window: int = integer(7, 3, 201)
    order: int = integer(2, 0, 10)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window % 2 == 0 or self.order >= self.window:
            raise DenoiseError(f"WINDOW must be odd and greater than ORDER ({self.order}), not {self.window}.")

    def fit(self, scene: Scene) -> Model:
        identity = np.eye(scene.shape[0])
        smoother = identity.copy()
        for run, positions in unbroken_runs(scene):
            if len(positions) > self.order + 1:
                smoother[run, run] = self._smoother(positions)
        return LinearModel(smoother, identity, np.zeros(len(identity)))

    def _smoother(self, positions: Array) -> Array:
        """At either end the window stops sliding, and its one polynomial serves the remaining bands."""
        count, width = len(positions), min(self.window, len(positions))
        smoother = np.zeros((count, count))
        for band in range(count):
            start = min(max(band - width // 2, 0), count - width)
            offsets = positions[start : start + width] - positions[band]
            powers = np.vander(offsets / np.abs(offsets).max(), self.order + 1, increasing=True)
            smoother[band, start : start + width] = np.linalg.pinv(powers)[0]
        return smoother
