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


def window_of(combine: np.ufunc, flat: Array, steps: range, width: int) -> Array:
    """A moving sum or maximum over a square of offsets `steps`, in flattened images with rows of this `width`.

    Each shift is then one contiguous slice. Within the reach of an image's edge, the result means nothing.
    """
    for stride in (width, 1) if len(steps) > 1 else ():
        given, flat = flat, np.empty_like(flat)
        start, stop = -steps[0] * stride, len(flat) - steps[-1] * stride
        first, *others = (given[start + step * stride : stop + step * stride] for step in steps)
        for other in others:
            first = combine(first, other, out=flat[start:stop])
        flat[:start] = flat[stop:] = 0
    return flat
