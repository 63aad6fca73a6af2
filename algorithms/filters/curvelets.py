"""A real, tight curvelet frame, as smooth wedges of the Fourier plane.

References
----------
Candès, Demanet, Donoho and Ying, "Fast discrete curvelet transforms", Multiscale Model. Simul. 5(3), 2006.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import fft

from ..core.cube import Array


@lru_cache(maxsize=8)
def squared_windows(rows: int, columns: int, scales: int, orientations: int) -> Array:
    """The squared windows on the grid of `rfft2`, which sum to one: (subbands, rows, columns // 2 + 1).

    The coarsest scale comes first and the finest last, each with one window. Each scale between has one for
    each orientation: a wedge and its opposite, at k x 180 / `orientations` degrees from the column frequencies.
    """
    down, across = fft.fftfreq(rows)[:, None], fft.rfftfreq(columns)
    radius = np.hypot(down, across)
    # The lowpass of each scale falls from 1 to 0 over an octave; the widest does so from 1/6 to 1/3 cycle a pixel.
    lowpasses = [_falling(radius * 6 * 2**octave - 1) for octave in range(scales - 2, -1, -1)]
    turns = np.arctan2(down, across) / np.pi * orientations
    offsets = (turns - np.arange(orientations)[:, None, None] + orientations / 2) % orientations - orientations / 2
    wedges = _falling(np.abs(offsets))
    rings = [wedges * (outer - inner) for inner, outer in zip(lowpasses, lowpasses[1:])]
    return np.concatenate([lowpasses[0][None], *rings, 1 - lowpasses[-1][None]]).clip(0).astype(np.float32)


def _falling(x: Array) -> Array:
    """Meyer's smooth step, squared: 1 up to 0, 0 from 1, and f(x) + f(1 - x) = 1."""
    x = np.clip(x, 0, 1)
    return np.asarray((1 + np.cos(np.pi * x * x * (3 - 2 * x))) / 2)
