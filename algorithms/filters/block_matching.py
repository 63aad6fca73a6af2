"""Safe calls into the bm3d and bm4d packages."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..core.cube import Array
from ..core.packages import require
from ..core.runner import POLL_SECONDS
from ..core.windows import Window
from ..linalg.parallel import checkpoint

HALO = 12  # Pixels of context. It also keeps every image above the 8x8 pixels at which the packages crash the process.
_FEWEST_LAYERS = 12  # A thinner volume is padded to this for BM4D.
# Between reference blocks. The default of 3 takes twice as long, for some hundredths of a decibel.
_STEP = 5

# Two calls at once hang, and each call uses every core by itself.
_one_call = threading.Lock()


@contextmanager
def _turn() -> Iterator[None]:
    while not _one_call.acquire(timeout=POLL_SECONDS):
        checkpoint()
    try:
        checkpoint()
        yield
    finally:
        _one_call.release()


def bm3d_each(images: Array, low: Array, high: Array, core: Window) -> Array:
    """BM3D on each of a tile's (images, rows, columns), whose noise has unit variance and whose ranges are given."""
    package = require("bm3d")
    # Keep the reference blocks on one grid for the whole raster, so that adjacent tiles agree.
    top, left = core.row % _STEP, core.column % _STEP
    images = np.pad(images, ((0, 0), (top, 0), (left, 0)), "reflect")
    result = np.empty(images.shape, np.float32)
    for index, (image, start, span) in enumerate(zip(images, low, np.maximum(high - low, 1))):
        profile = package.BM3DProfile()
        profile.nf = 0  # The noise is white, so exact transform variances only cost time.
        profile.step_ht = profile.step_wiener = _STEP
        profile.search_window_ht = profile.search_window_wiener = 31
        with _turn():
            result[index] = package.bm3d((image - start) / span, 1 / span, profile) * span + start
    return result[:, top:, left:]


def bm4d(volume: Array, low: float, high: float) -> Array:
    """BM4D on (layers, rows, columns), whose noise has unit variance and whose range is given."""
    package = require("bm4d")
    span, profile = max(high - low, 1), package.BM4DProfile()
    profile.nf = (0, 0, 0)
    padded = np.pad((volume - low) / span, ((0, max(0, _FEWEST_LAYERS - len(volume))), (0, 0), (0, 0)), "symmetric")
    with _turn():
        result = package.bm4d(np.moveaxis(padded, 0, -1), 1 / span, profile)
    return np.asarray(np.moveaxis(result, -1, 0)[: len(volume)] * span + low, np.float32)
