"""A small map of the noise's sigma over the whole raster, for the report."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from .evidence import Evidence

_LONGEST_SIDE = 256
_BANDS = 16


def sigma_overview(evidence: Evidence, stabilised: Array) -> Array:
    """Relative to its root mean square, and NaN where unknown. In the `stabilised` bands it depends on the signal."""
    sigma = np.ones(evidence.valid.shape, np.float32) if evidence.sigma_map is None else evidence.sigma_map
    if len(stabilised):
        # The stabilised value is in proportion to the sigma before stabilising.
        some = stabilised[:: max(1, len(stabilised) // _BANDS)]
        relative = (evidence.data[some] / evidence.moments[0][some, None, None, None]).clip(0)
        sigma = sigma * (1 + (relative.mean(0) - 1) * len(stabilised) / len(evidence.data))
    sigma = sigma / np.sqrt(np.mean(sigma[evidence.valid] ** 2))

    windows, size = evidence.scene.sample.windows, evidence.scene.shape[1:]
    stride = -(-max(size) // _LONGEST_SIDE)
    overview = np.full([-(-length // stride) for length in size], np.nan, np.float32)
    for window, block, valid in zip(windows, sigma, evidence.valid):
        rows, columns = np.nonzero(valid)
        overview[(rows + window.row) // stride, (columns + window.column) // stride] = block[valid]
    if len(windows) == 1:
        return overview
    # Each sampled block stands for the area around it.
    distance, nearest = ndimage.distance_transform_edt(np.isnan(overview), return_indices=True)
    return np.where(distance <= np.sqrt(overview.size / len(windows)) / 2, overview[tuple(nearest)], np.nan)
