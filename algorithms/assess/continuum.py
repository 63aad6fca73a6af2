"""Continuum removal, after Clark and Roush (1984): a spectrum is divided by its upper convex hull."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.cube import Array


class Absorption(NamedTuple):
    depth: float
    """One less the lowest continuum-removed value."""
    position: float
    """The centre of that band."""


def continuum(x: Array, values: Array) -> Array:
    """The hull at each band, in any order of `x`. It is NaN where either is, and where the hull is not positive."""
    known = np.isfinite(x) & np.isfinite(values)
    if known.sum() < 3:
        return np.full(len(x), np.nan)
    hull: list[tuple[float, float]] = []
    # Of bands with one wavelength, the dictionary keeps the highest.
    for right, top in dict(sorted(zip(x[known].tolist(), values[known].tolist()))).items():
        while len(hull) > 1:
            (left, base), (middle, height) = hull[-2:]
            if (height - base) * (right - left) > (top - base) * (middle - left):
                break
            hull.pop()
        hull.append((right, top))
    level = np.interp(x, *np.transpose(hull))
    return np.where(known & (level > 0), level, np.nan)


def deepest(x: Array, removed: Array) -> Absorption | None:
    """Of a continuum-removed spectrum. None if it is nowhere below its hull."""
    band = np.nan_to_num(removed, nan=np.inf).argmin()
    return Absorption(float(1 - removed[band]), float(x[band])) if removed[band] < 1 - 1e-6 else None
