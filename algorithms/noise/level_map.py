"""A small map of the noise level over the whole raster, for the report."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from .evidence import Evidence

_LONGEST_SIDE = 256
_BANDS = 16


def level_map(evidence: Evidence, growing: Array) -> Array:
    """Relative to its mean, with NaN where it is not known. In the `growing` bands, it grows with the signal."""
    level = np.ones(evidence.valid.shape, np.float32) if evidence.level is None else evidence.level
    if len(growing):
        # The stabilised value is in proportion to the sigma before stabilising.
        some = growing[:: max(1, len(growing) // _BANDS)]
        relative = (evidence.data[some] / evidence.moments[0][some, None, None, None]).clip(0)
        level = level * (1 + (relative.mean(0) - 1) * len(growing) / len(evidence.data))
    level = level / np.sqrt(np.mean(level[evidence.valid] ** 2))

    windows, size = evidence.scene.sample.windows, evidence.scene.shape[1:]
    step = -(-max(size) // _LONGEST_SIDE)
    overview = np.full([-(-length // step) for length in size], np.nan, np.float32)
    for window, block, valid in zip(windows, level, evidence.valid):
        rows, columns = np.nonzero(valid)
        overview[(rows + window.row) // step, (columns + window.column) // step] = block[valid]
    if len(windows) == 1:
        return overview
    # Each sampled block stands for the area around it.
    distance, nearest = ndimage.distance_transform_edt(np.isnan(overview), return_indices=True)
    return np.where(distance <= np.sqrt(overview.size / len(windows)) / 2, overview[tuple(nearest)], np.nan)
