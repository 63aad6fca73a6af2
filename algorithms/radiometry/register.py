"""Bring flight lines into register, by whole pixels. A line that is out of register would show things twice at a seam.

Each overlap gives the shift at which its two images differ least. Least squares turns those into a shift for each line,
and the median line stays where it is. No pixel is resampled.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import lsqr

from ..core.cube import Array

REACH, CHIP = 6, 32  # In pixels: the largest shift between two lines, and the side of a compared square.
_FEWEST_PIXELS = 100  # That a square has in both lines.
_DISTINCT = 0.4
"""The best shift must leave less than this share of the median shift's mismatch, and of that of any distant one."""


def shift_between(chips: list[tuple[Array, Array]]) -> Array | None:
    """By how many rows and columns the ground lies further on in a second line. None if the images do not show it.

    Each pair is a square of the first line's brightness, and the same in the second with a margin of `REACH`.
    """
    surfaces = []
    for one, other in chips:
        with np.errstate(all="ignore"):
            logs = np.lib.stride_tricks.sliding_window_view(np.log(other), one.shape) - np.log(one)
        counts = (known := np.isfinite(logs)).sum((2, 3))
        if counts.min() >= _FEWEST_PIXELS:
            logs = np.where(known, logs, 0)
            mismatch = (logs**2).sum((2, 3)) / counts - (logs.sum((2, 3)) / counts) ** 2
            surfaces.append(mismatch / max(np.median(mismatch), 1e-12))
    if not surfaces:
        return None
    surface = np.mean(surfaces, 0)
    best = np.array(np.unravel_index(surface.argmin(), surface.shape))
    # Rows of crops and straight roads fit at many shifts.
    distant = np.abs(np.indices(surface.shape) - best[:, None, None]).max(0) > 2
    if (np.abs(best - REACH) == REACH).any() or not surface.min() < _DISTINCT * min(1, surface[distant].min()):
        return None
    lines = surface[best[0] - 1 : best[0] + 2, best[1]], surface[best[0], best[1] - 1 : best[1] + 2]
    vertices = [(before - after) / max(2 * (before + after - 2 * at), 1e-12) for before, at, after in lines]
    return np.asarray(best - REACH + vertices)


def shifts_of_lines(between: dict[tuple[int, int], Array], count: int) -> Array:
    """(lines, 2): by how many whole pixels each line shows the ground too far on."""
    shifts = np.zeros((count, 2))
    if between:
        pairs = np.array(list(between))
        design = sparse.csr_matrix((np.tile([-1.0, 1.0], len(pairs)), pairs.ravel(), 2 * np.arange(len(pairs) + 1)))
        design.resize(len(pairs), count)
        shifts = np.transpose([lsqr(design, each)[0] for each in np.transpose(list(between.values()))])
        groups = csgraph.connected_components(design.T @ design)[1]
        for group in np.unique(groups):
            shifts[groups == group] -= np.median(shifts[groups == group], axis=0)
    return np.asarray(shifts.round().astype(int))
