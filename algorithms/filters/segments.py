"""Segmentation by spectral angle, and Gaussian filtering within the segments (Wang et al., 2014)."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.cube import Array

# The neighbours that a scan in row-major order has already passed. A pixel's link is an index into these.
_EARLIER = np.array([(0, -1), (-1, -1), (-1, 0), (-1, 1), (0, 0)])
_NO_LINK = 4
_SIDE_WEIGHT, _CORNER_WEIGHT = 0.0256, 0.0007  # The off-centre weights of the 3x3 Gaussian kernel.


def links(data: Array, valid: Array, threshold: float) -> Array:
    """For each pixel of (bands, rows, columns), the earlier neighbour at the least angle under the threshold."""
    length = np.sqrt(np.einsum("bij,bij->ij", data, data, dtype=float))
    unit = data / np.where(length > 0, length, 1).astype(np.float32)
    # Chords resolve small angles in float32, which cosines do not.
    chords = np.full((len(_EARLIER), *valid.shape), np.inf)
    chords[_NO_LINK] = (2 * np.sin(threshold / 2)) ** 2
    for chord, step in zip(chords, _EARLIER[:_NO_LINK]):
        here, there = _shifted(*step)
        difference = unit[here] - unit[there]
        chord[here] = np.where(valid[here] & valid[there], np.einsum("bij,bij->ij", difference, difference), np.inf)
    return np.asarray(chords.argmin(0), np.uint8)


def roots(linked: Array) -> Array:
    """The flat index of the first pixel of each pixel's segment, by pointer jumping in the forest of links."""
    parents = np.arange(linked.size) + (_EARLIER @ (linked.shape[1], 1))[linked.ravel()]
    while not np.array_equal(grandparents := parents[parents], parents):
        parents = grandparents
    return parents.reshape(linked.shape)


def no_links(rows: int, columns: int) -> Array:
    return np.full((rows, columns), _NO_LINK, np.uint8)


def high_pass(data: Array, segments: Array) -> Array:
    """The paper's 3x3 Gaussian high-pass, where a neighbour in another segment gives its weight to the centre."""
    result = np.zeros_like(data)
    for step in _EARLIER[:_NO_LINK]:
        here, there = _shifted(*step)
        weight = _CORNER_WEIGHT if step.all() else _SIDE_WEIGHT
        difference = (data[here] - data[there]) * (weight * (segments[here] == segments[there])).astype(data.dtype)
        result[here] += difference
        result[there] -= difference
    return result


def _shifted(down: int, across: int) -> tuple[Any, Any]:
    """Indices of the pixels that have a neighbour at this step, and of those neighbours."""

    def span(step: int) -> slice:
        return slice(max(-step, 0), -step if step > 0 else None)

    return (..., span(down), span(across)), (..., span(-down), span(-across))
