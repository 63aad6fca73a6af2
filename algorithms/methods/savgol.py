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
from .sparing import Trial

_EXTRA_WIDTHS = (2, 4, 6, 8, 12, 16, 22, 30)
"""The windows that are tried have so many bands more than the fewest that the polynomial passes through."""


@dataclass(frozen=True)
class SavitzkyGolay(Method):
    """Savitzky-Golay smoothing along the spectrum.

    Parameters
    ----------
    window
        An odd number of bands. None takes the one with the least expected error.
    order
        The polynomial's degree, less than the window.
    as_published
        Whether every band is filtered. Otherwise those that an automatic window would harm are left unchanged.
    """

    id = "savgol"
    needs = Needs(minimum_bands=CLOSELY_SPACED_BANDS)
    assumes_independent_noise = True

    window: int | None = integer(None, 3, 201)
    order: int = integer(2, 0, 10)
    as_published: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window and (self.window % 2 == 0 or self.order >= self.window):
            raise DenoiseError(f"WINDOW must be odd and greater than ORDER ({self.order}), not {self.window}.")

    def fit(self, scene: Scene) -> Model:
        runs = unbroken_runs(scene)
        if self.window:
            scene.decide(WINDOW=self.window)
            return self._model(runs, self.window)
        trial, windows = Trial(scene), [self.order // 2 * 2 + 1 + extra for extra in _EXTRA_WIDTHS]
        window = max(windows, key=lambda each: trial.gain(self._model(runs, each), spares=not self.as_published))
        scene.decide(WINDOW=window)
        scene.note(f"A window of {window} bands suits this cube's noise best.")
        return self._model(runs, window) if self.as_published else trial.spare(self._model(runs, window))

    def _model(self, runs: list[tuple[slice, Array]], window: int) -> Model:
        identity = np.eye(runs[-1][0].stop)
        smoother = identity.copy()
        for run, positions in runs:
            if len(positions) > self.order + 1:
                smoother[run, run] = self._smoother(positions, window)
        return LinearModel(smoother, identity, np.zeros(len(identity)))

    def _smoother(self, positions: Array, window: int) -> Array:
        """At either end the window stops sliding, and its one polynomial serves the remaining bands."""
        count, width = len(positions), min(window, len(positions))
        smoother = np.zeros((count, count))
        for band in range(count):
            start = min(max(band - width // 2, 0), count - width)
            offsets = positions[start : start + width] - positions[band]
            powers = np.vander(offsets / np.abs(offsets).max(), self.order + 1, increasing=True)
            smoother[band, start : start + width] = np.linalg.pinv(powers)[0]
        return smoother
