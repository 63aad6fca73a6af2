"""Measurements that a result has destroyed outright. They are found against the input as it is stored.

The other measures see only samples that both cubes have, and that the survey did not hide.
"""

from __future__ import annotations

import numpy as np

from ...core.cube import Array
from ...core.view import Reading
from ...screen.screen import Screen
from ...screen.status import KEPT, ORDINARY, RARE


def destroyed(screen: Screen, reading: Reading, signal: Array) -> tuple[Array, Array]:
    """Two masks like `signal`, which has the usable bands: the samples that it lacks, and those that it overwrote.

    A saturated or outlying sample may keep its value, or move to what its pixel's other bands predict, or further out.
    It is overwritten if it went past that prediction by a quarter of the band's width. A pixel that is far out in many
    bands, as a ship is, is overwritten if it lost half of its contrast.
    """
    stored, tile, ranges = reading.original[screen.bands], reading.tile, screen.ranges
    is_valid = np.zeros(stored.shape[1:], bool) if tile is None else tile.crop(tile.valid)
    lacking = np.isnan(signal) & is_valid
    if tile is not None and tile.status is not None:
        lacking &= tile.crop(tile.status) == ORDINARY

    overwritten, middle, rare = np.zeros(stored.shape, bool), ranges.middle, reading.statuses.pixels == RARE
    kept = np.nonzero(reading.statuses.are(KEPT, stored.shape))
    predicted = (
        middle[kept[0]] if tile is None else np.where(is_valid[kept[1:]], tile.crop(tile.data)[kept], middle[kept[0]])
    )
    outwards = np.sign(stored[kept] - middle[kept[0]])
    nearer = np.minimum(stored[kept] * outwards, predicted * outwards)
    overwritten[kept] = signal[kept] * outwards < nearer - ranges.width[kept[0]] / 4

    before, after = (np.nan_to_num(each[:, rare] - middle[:, None]) for each in (stored, signal))
    is_erased = np.median(after * before / np.maximum(before**2, 1e-30), axis=0) < 0.5
    overwritten[:, rare] = is_erased & (np.abs(after - before) > ranges.width[:, None])
    return lacking, overwritten
