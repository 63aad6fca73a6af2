"""Where the bands lie along the spectrum, for the methods that smooth along it."""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene

_GAP_IN_STEPS = 3.5


def unbroken_runs(scene: Scene) -> list[tuple[slice, Array]]:
    """Runs of bands with their rising positions: wavelengths, or band numbers where there are none.

    A run ends at a gap in the spectrum, and where the wavelengths step back as two detectors overlap.
    """
    positions = scene.screen.bands.astype(float) if scene.wavelengths is None else scene.wavelengths
    if np.median(np.diff(positions)) < 0:
        positions = -positions
    steps = np.diff(positions)
    nearby = [np.median(steps[max(0, index - 4) : index + 5]) for index in range(len(steps))]
    breaks = np.flatnonzero((steps <= 0) | (steps > _GAP_IN_STEPS * np.abs(nearby))) + 1
    if len(breaks):
        starts = ", ".join(str(band + 1) for band in scene.screen.bands[breaks])
        scene.note(f"The spectrum has gaps or overlaps before bands {starts}. Nothing is smoothed across them.")
    edges = [0, *breaks.tolist(), len(positions)]
    return [(slice(start, stop), positions[start:stop]) for start, stop in zip(edges, edges[1:])]
