"""Measurements that a result has destroyed outright. They are found against the input as it is stored.

The other measures see only samples that both cubes have, and that the survey did not hide.
"""

from __future__ import annotations

import numpy as np

from ...core.cube import Array
from ...core.view import Reading, View


def destroyed(view: View, reading: Reading, signal: Array) -> tuple[Array, Array]:
    """Two masks like `signal`, which has the usable bands: the samples that it lacks, and those that it overwrote.

    A saturated or outlying sample may keep its value, or move to what its pixel's other bands predict, or further out.
    It is overwritten if it went past that prediction by a quarter of the band's width. A pixel that is far out in many
    bands, as a ship is, is overwritten if it lost half of its contrast.
    """
    stored, tile, middle = reading.original[view.bands], reading.tile, view.ranges.middle
    is_valid = np.zeros(stored.shape[1:], bool) if tile is None else tile.crop(tile.valid)
    lacking = np.isnan(signal) & is_valid
    if tile is not None and tile.missing is not None:
        lacking &= ~tile.crop(tile.missing)

    overwritten, kept = np.zeros(stored.shape, bool), tuple(reading.kept)
    predicted = (
        middle[kept[0]] if tile is None else np.where(is_valid[kept[1:]], tile.crop(tile.data)[kept], middle[kept[0]])
    )
    outwards = np.sign(stored[kept] - middle[kept[0]])
    nearer = np.minimum(stored[kept] * outwards, predicted * outwards)
    overwritten[kept] = signal[kept] * outwards < nearer - view.ranges.width[kept[0]] / 4

    before, after = (np.nan_to_num(each[:, reading.rare] - middle[:, None]) for each in (stored, signal))
    is_erased = np.median(after * before / np.maximum(before**2, 1e-30), axis=0) < 0.5
    overwritten[:, reading.rare] = is_erased & (np.abs(after - before) > view.ranges.width[:, None])
    return lacking, overwritten
