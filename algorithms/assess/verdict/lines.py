"""Families of parallel lines through blocks: their direction, and the matrices that average along them."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage, sparse

from ...core.cube import Array
from ...core.windows import Window, centred_on

_SEARCHED_PIXELS, _SEARCHED_SIDE = 7000, 96
_ANGLES = np.arange(-90, 90, 0.25)
_LEAST_SEPARATION = 2
"""In degrees."""


def searched_part(valid: Array) -> tuple[Array, slice, slice]:
    """An index into (blocks, rows, columns) of the few fullest squares, in which directions are searched for."""
    row, column = np.argwhere(valid.any(0)).mean(0).astype(int)
    window = centred_on(Window(row, column, 1, 1), _SEARCHED_SIDE, *valid.shape[1:])
    blocks = np.argsort(-valid.sum((1, 2)), kind="stable")[: max(1, _SEARCHED_PIXELS // (window.rows * window.columns))]
    return blocks, *window.slices


def directions(images: Array, valid: Array, count: int) -> list[float]:
    """The columns, the rows, and the `count` strongest other directions in (images, blocks, rows, columns).

    They are in degrees from the columns. By the projection-slice theorem, parallel lines put their power on one ray
    of the 2-D Fourier spectrum.
    """
    detail = np.zeros_like(images)
    inner = valid[:, :-1, :-1] & valid[:, 1:, :-1] & valid[:, :-1, 1:]
    side, power = max(valid.shape[1:]), 0.0
    for differences in images[..., 1:, :-1] - images[..., :-1, :-1], images[..., :-1, 1:] - images[..., :-1, :-1]:
        differences *= inner
        differences /= np.mean(np.abs(differences), axis=(1, 2, 3), keepdims=True) + np.float32(1e-30)
        detail[..., :-1, :-1] = np.clip(differences, -3, 3)
        power = power + (np.abs(fft.rfft2(detail, (side, side))) ** 2).sum((0, 1))
    radii = np.linspace(0.08, 0.49, side) * side
    down, across = np.multiply.outer([-np.sin(np.radians(_ANGLES)), np.cos(np.radians(_ANGLES))], radii)
    along = ndimage.map_coordinates(fft.fftshift(power, 0), [down + side // 2, across], order=1, mode="nearest")
    strength = np.sqrt(along / np.maximum(np.median(along, axis=0), 1e-30)).mean(1)
    strength[np.abs((_ANGLES + 45) % 90 - 45) < _LEAST_SEPARATION / 2] = 0
    found = [0.0, 90.0]
    for _ in range(count):
        found.append(float(_ANGLES[strength.argmax()]))
        strength[np.abs(_ANGLES - found[-1]) < _LEAST_SEPARATION] = 0
    return found


class Lines:
    """The lines at one angle through the usable pixels of (blocks, rows, columns), in order across each block."""

    def __init__(self, usable: Array, degrees: float) -> None:
        block, rows, columns = np.nonzero(usable)
        if abs(degrees) > 45:
            rows, columns, degrees = columns, rows, 90 - degrees
        lanes = np.rint(columns - np.tan(np.radians(degrees)) * rows).astype(int)
        self.index = np.unique(block * (np.ptp(lanes) + 1) + lanes - lanes.min(), return_inverse=True)[1]
        """The line of each usable pixel."""
        self.length, self.pixels, self.size = np.bincount(self.index), np.flatnonzero(usable), usable.size
        self._is_second_half = rows > (np.bincount(self.index, rows) / self.length)[self.index]

    def means(self, values: Array, half: int | None = None) -> Array:
        """(images, lines), from (images, all pixels). `half` is 0 or 1 for only that half of each line."""
        chosen = np.s_[:] if half is None else self._is_second_half == half
        index = self.index[chosen]
        shares = (1 / np.bincount(index)[index]).astype(np.float32)
        averaging = sparse.csr_matrix((shares, (index, self.pixels[chosen])), (len(self.length), self.size))
        return np.array([averaging @ image.ravel() for image in values])
