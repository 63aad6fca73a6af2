"""The first part of the safeguard: a change that is larger than noise needs evidence that did not propose it.

A stripe is estimated from its line, so each pixel's other bands must confirm it. A faulty sample is estimated from its
pixel's other bands, so the pixels around it must confirm that. What is not confirmed is undone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.cube import Array
from ..core.tile import Tile
from ..linalg.arrays import cached_parts
from ..linalg.block_sums import window_of
from ..linalg.columns import put_columns, take_columns
from ..linalg.scratch import scratch
from ..screen.status import REPLACED
from ..stripes.stage import Stripes
from ..stripes.subtraction import Subtraction
from .residual_test import LARGEST_MOVE

_LARGE = 3
"""In sigmas. A pixel's correction is examined if it is so large in some band."""


def without_stripes(repaired: Tile, stripes: Stripes) -> Tile:
    """A tile without dead lines, less as much of its stripes as each pixel shows. Its data may be a working array.

    Let c be a pixel's correction, r the corrected pixel less the mean, and P the precision of the ground within the
    lines. If the correction is right, z = c' P r / sqrt(c' P c) is standard normal. If z is significantly negative, the
    share -c' P r / c' P c of the correction overshoots, and is given back. A gain k makes k r a part of c, which would
    bias z, so the test is made without that part.
    """
    if not stripes.ground:
        return repaired
    ground, data = stripes.ground, stripes.subtracted(repaired, scratch("input", repaired.data.shape)).data
    before, after, is_large = repaired.data, data.reshape(len(data), -1), np.zeros(repaired.valid.shape, bool)
    for bands in cached_parts(data):
        change = before[bands] - data[bands]
        is_large |= (np.abs(change, out=change) > _LARGE * ground.error[bands, None]).any(0)
    spectra = take_columns(after, pixels := np.flatnonzero(is_large))
    correction = np.array([band[is_large] for band in before]) - spectra if len(pixels) else spectra
    gains = sum(each.gain(repaired.window) for each in stripes.removals if isinstance(each, Subtraction))
    tested = correction - np.broadcast_to(gains, repaired.valid.shape).take(pixels) * (spectra - ground.mean)
    along = np.einsum("ij,ij->j", tested / ground.error, ground.leave_one_out(spectra))
    length = np.maximum(ground.distance(ground.mean + tested), 1e-6)
    # A pixel that fits the model badly in other directions, as a bright one does, may do so in this one too.
    variance = np.maximum((ground.distance(spectra) - along**2 / length) / len(data), 1)
    if (overshoots := along < -LARGEST_MOVE * np.sqrt(length * variance)).any():
        share = np.minimum(-along / length, 1)
        put_columns(after, pixels[overshoots], (spectra + share * correction)[:, overshoots])
    return replace(repaired, data=data)


def keep_clipped(signal: Array, tile: Tile, floor: Array) -> None:
    """Put the areas that lie at their band's `floor` back there, in the signal of a tile without dead lines.

    Such an area, as a lake often is in the infrared, says only that the truth is no higher. An area is 3 x 3 or more.
    """
    for band in np.flatnonzero(np.isfinite(floor)):
        if np.count_nonzero(at_floor := (tile.data[band] == floor[band]) & tile.valid) >= 9:
            signal[band][tile.crop(_in_squares(at_floor))] = floor[band]


def undo_unconfirmed(signal: Array, sigma: Array, tile: Tile, impulses: tuple[Array, Array]) -> tuple[Array, ...]:
    """Give the replaced samples their values back, in place, if that has moved them off their neighbours or bands.

    `signal` and `sigma` cover the tile's core. `impulses` are bands and pixels of the whole tile. Returns the places
    in the core of the impulses.
    """
    core, (height, width) = tile.core.relative_to(tile.window), tile.valid.shape
    places = np.array([impulses[0], *np.divmod(impulses[1], width)])
    values, is_scattered = tile.data[tuple(places)], ~_in_patches(impulses, tile.valid.shape)
    if tile.status is not None and tile.stored is not None:
        faults = np.array(np.nonzero((tile.status == REPLACED) & tile.valid))
        places, values = np.hstack([places, faults]), np.r_[values, tile.stored[tuple(faults)]]
        is_scattered = np.r_[is_scattered, np.ones(faults.shape[1], bool)]
    own = places - np.array([[0], [core.row], [core.column]])
    inside = (own >= 0).all(0) & (own[1] < core.rows) & (own[2] < core.columns)
    (bands, rows, columns), own, values = places[:, inside], own[:, inside], values[inside]

    down, across = np.delete(np.indices((3, 3)).reshape(2, -1, 1), 4, axis=1) - 1
    near, estimates = ((rows + down).clip(0, height - 1), (columns + across).clip(0, width - 1)), signal[tuple(own)]
    usable = tile.valid[near] & ((near[0] != rows) | (near[1] != columns))
    around = np.where(usable, tile.data[(bands, *near)], estimates)
    last, limit = len(signal) - 1, LARGEST_MOVE * sigma[tuple(own)]
    adjacent = tile.data[np.array([np.abs(bands - 1), last - np.abs(last - bands - 1)]), rows, columns]
    undone = _beyond(estimates, around) > _beyond(values, around) + np.ptp(around, axis=0) + limit
    # Nor may a repair turn a smooth spectrum into a spike, as it does where a pixel is unlike the rest of the scene.
    undone |= (_beyond(estimates, adjacent) > limit) & (_beyond(values, adjacent) == 0)
    undone |= ~is_scattered[inside]
    signal[tuple(own[:, undone])] = values[undone]
    return tuple(own)


def _beyond(values: Array, others: Array) -> Array:
    """How far each value lies outside the range of its (any, values) others."""
    return np.asarray(np.maximum(others.min(0) - values, values - others.max(0)).clip(0))


def _in_patches(impulses: tuple[Array, Array], shape: tuple[int, ...]) -> Array:
    """A mask of the impulses that fill a square of 3 x 3 in one band. True ones are scattered, so that is a feature."""
    patches = np.zeros(len(impulses[0]), bool)
    for band in np.flatnonzero(np.bincount(impulses[0]) >= 9):
        own, image = impulses[0] == band, np.zeros(shape, bool)
        image.put(impulses[1][own], True)
        patches[own] = _in_squares(image).take(impulses[1][own])
    return patches


def _in_squares(mask: Array) -> Array:
    """The opening of a mask by a square of 3 x 3. SciPy's is ten times slower."""
    flat, width = np.pad(mask, 2).ravel(), mask.shape[1] + 4
    for combine in np.logical_and, np.logical_or:
        flat = window_of(combine, flat, range(-1, 2), width)
    return flat.reshape(-1, width)[2:-2, 2:-2]
