"""Apply `residual_test.py` to a finished tile, in stored units, so that no error of an earlier step removes signal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.tile import Tile
from ..core.windows import Window
from ..linalg import memory
from ..linalg.columns import take_columns
from ..noise.model import NoiseModel
from .residual_test import LARGEST_MOVE, ResidualTest, frame

_CLIPPED_BANDS = 3
"""A pixel counts as clipped if this many of its bands lie at their floor."""


@dataclass(frozen=True)
class Safeguard:
    test: ResidualTest
    floor: Array
    """(bands,): the value at which each band is clipped from below, or minus infinity."""
    share: float
    """Of the random noise, the share that is to be removed."""

    @classmethod
    def of(cls, noise: NoiseModel, strong: int, floor: Array, share: float) -> Safeguard:
        is_resampled = min(noise.spatial_correlation.neighbours) > 0 or noise.repeats > 0
        test = ResidualTest(
            noise.covariance,
            noise.spatial_correlation,
            strong,
            noise.count_size / noise.sigma,
            noise.peak_variance,
            is_resampled,
        )
        return cls(test, floor, share)

    def correct(
        self, signal: Array, sigma: Array, tile: Tile, core: Window, impulses: tuple[Array, Array], error: Array | None
    ) -> None:
        """Correct the signal and its standard `error` over `core`, in place.

        `signal`, `error` and `sigma`, which is that of each sample's noise, cover the tile's own core: `core` and its
        margin. `impulses` are the bands and the tile's pixels of the samples that were replaced.
        """
        area = frame(core)
        inside = (..., *tile.core.relative_to(area).slices)
        framed, valid = memory.empty((len(signal), *area[2:])), np.zeros(area[2:], bool)
        if area != tile.core:
            framed.fill(0)
        valid[inside] = tile.crop(tile.valid)
        residual, given, seen = framed[inside], tile.crop(tile.data), valid[inside].astype(np.float32)
        for bands in memory.cached_parts(signal):
            part = np.subtract(given[bands], signal[bands], out=residual[bands])
            part /= sigma[bands]
            if not valid.all():
                part *= seen
        residual[_confirmed_impulses(impulses, signal, sigma, tile, self.floor)] = 0
        if tile.missing is not None:
            residual[tile.crop(tile.missing)] = 0
        left_in = np.float32(1 - self.share) * residual * sigma if self.share < 1 else None

        pixels, back = self.test.lost_signal(framed, valid)
        rows, columns = np.divmod(pixels[kept := valid.take(pixels)], area.columns)
        pixels = (rows + area.row - tile.core.row) * tile.core.columns + columns + area.column - tile.core.column
        back, amended = take_columns(back, np.flatnonzero(kept)), signal.reshape(len(signal), -1)
        for band, (returned, sigmas) in enumerate(zip(back, sigma.reshape(amended.shape))):
            sigmas = sigmas.take(pixels)
            amended[band][pixels] = amended[band].take(pixels) + np.float32(self.share) * returned * sigmas
            if error is not None:
                # What goes back brings its noise along, but no more than there is.
                errors = error[band].reshape(-1)
                errors[pixels] = np.hypot(errors[pixels], np.minimum(np.abs(returned), 1) * sigmas)
        if left_in is not None:
            signal += left_in
            if error is not None:
                # The error of a posterior mean is uncorrelated with what it removed.
                np.sqrt(error**2 + np.float32((1 - self.share) ** 2) * np.maximum(sigma**2 - error**2, 0), out=error)


def _confirmed_impulses(
    impulses: tuple[Array, Array], signal: Array, sigma: Array, tile: Tile, floor: Array
) -> tuple[Array, Array, Array]:
    """The bands, rows and columns in the core of the impulse repairs that are exempt from the residual test.

    A repair is not exempt if it moves a sample away from the range of its eight neighbours.
    """
    core, (height, width) = tile.core.relative_to(tile.window), tile.valid.shape
    rows, columns = np.divmod(impulses[1], width)
    inside = (rows >= core.row) & (rows < core.bottom) & (columns >= core.column) & (columns < core.right)
    bands, rows, columns = impulses[0][inside], rows[inside], columns[inside]
    down, across = np.delete(np.indices((3, 3)).reshape(2, -1, 1), 4, axis=1) - 1
    near = (rows + down).clip(0, height - 1), (columns + across).clip(0, width - 1)
    places, given = (bands, rows - core.row, columns - core.column), tile.data[bands, rows, columns]
    usable = tile.valid[near] & ((near[0] != rows) | (near[1] != columns))
    around = np.where(usable, tile.data[(bands, *near)], signal[places])
    low, high = around.min(0), around.max(0)

    def distance(values: Array) -> Array:
        return np.asarray(np.maximum(np.maximum(low - values, values - high), 0))

    confirmed = distance(signal[places]) <= distance(given) + (high - low) + LARGEST_MOVE * sigma[places]
    if np.isfinite(floor).any():
        # A clipped pixel's bands contradict one another anyway, so there its neighbours must confirm an impulse.
        is_whole = (tile.data[:, rows, columns] <= floor[:, None]).sum(0) < _CLIPPED_BANDS
        usual = np.median(around, axis=0)
        confirmed &= is_whole | (np.abs(given - usual) > 2 * np.abs(signal[places] - usual))
    confirmed &= ~_in_patches(impulses, tile.valid.shape)[inside]
    return places[0][confirmed], places[1][confirmed], places[2][confirmed]


def _in_patches(impulses: tuple[Array, Array], shape: tuple[int, ...]) -> Array:
    """A mask of the impulses that fill a square of 3 x 3 in one band. True ones are scattered, so that is a feature."""
    patches = np.zeros(len(impulses[0]), bool)
    for band in np.flatnonzero(np.bincount(impulses[0]) >= 9):
        own, image = impulses[0] == band, np.zeros(shape, bool)
        image.put(impulses[1][own], True)
        if (image[:-2, 1:-1] & image[2:, 1:-1] & image[1:-1, :-2] & image[1:-1, 2:] & image[:-2, :-2]).any():
            patches[own] = ndimage.binary_opening(image, np.ones((3, 3))).take(impulses[1][own])
    return patches
