"""Sums over square blocks of pixels."""

from __future__ import annotations

import numpy as np

from .arrays import Array, cached_parts


def block_sums(images: Array, step: int = 2) -> Array:
    """Of (images, ..., rows, columns), over the blocks of 2 x 2 pixels that start `step` apart.

    Applied n times, the step 2 gives blocks of side 2^n, and the step 1 a binomial filter of n + 1 taps.
    """
    first, second = np.s_[:-1:step], np.s_[1::step]
    sums = np.empty(images[..., first, first].shape, np.float32)
    for part in cached_parts(images):
        rows = np.add(images[part, ..., first, :], images[part, ..., second, :], dtype=np.float32)
        np.add(rows[..., first], rows[..., second], out=sums[part])
    return sums
