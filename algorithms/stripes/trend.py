"""The part of a profile across the lines that is too broad to be stripes."""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from .steps import MEDIAN_SQUARE

_LINES = 48


def broad_trend(profiles: Array, seen: Array, split: int = 1) -> Array:
    """From (values, lines) profiles and a mask of the lines that count, as (values, lanes)."""
    places, lanes = np.flatnonzero(seen), (np.arange(len(seen) * split) - (split - 1) / 2) / split
    if not len(places):
        return np.zeros((len(profiles), len(lanes)))
    values = profiles[:, places]
    level = np.median(values, axis=1, keepdims=True)
    if len(places) < _LINES // 2:
        return np.repeat(level, len(lanes), axis=1)
    middles = np.linspace(0, len(places) - 1, 2 * len(places) // _LINES + 2).round().astype(int)
    spans = [slice(max(middle - _LINES // 2, 0), middle + _LINES // 2) for middle in middles]
    knots = np.column_stack([np.median(values[:, span], axis=1) for span in spans]) - level
    # Dense stripes move a local median too, by chance. Only the excess over that counts.
    apart = values - level - _between(knots, places[middles], places)
    by_chance = np.pi / _LINES * np.median(apart**2, axis=1, keepdims=True) / MEDIAN_SQUARE
    knots *= 1 - by_chance / np.maximum(np.mean(knots**2, axis=1, keepdims=True), by_chance + 1e-30)
    return np.asarray(level + _between(knots, places[middles], lanes))


def _between(knots: Array, at: Array, places: Array) -> Array:
    return np.array([np.interp(places, at, row) for row in knots])
