"""Stored samples as the values that they stand for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...algorithms.core.cube import Array
from ..metadata.description import Description

_FEWEST_BANDS = 3  # With fewer, a pixel with one value in all of them is no sign of fill.


def good_bands(description: Description) -> Array:
    good = description.spectrum.good
    return np.ones(description.shape[0], bool) if good is None else good


def scaled(data: Array, description: Description) -> Array:
    """As float32, with the scale and the offset applied. `data` is (bands, ...) with NaN gaps, and may be changed.

    If the file declares no fill, that is a pixel with zero, one negative value or the type's largest in all bands.
    """
    data, good = data.astype(np.float32, copy=False), np.flatnonzero(good_bands(description))
    if len(good) >= _FEWEST_BANDS and np.isnan(description.nodata).all():
        middle = data[good[len(good) // 2]]
        largest = np.iinfo(description.dtype).max if description.dtype.kind in "iu" else np.inf
        if (suspects := (middle <= 0) | (middle == largest)).any():
            for band in good:
                suspects &= (data[band] == middle) | np.isnan(data[band])
            np.copyto(data, np.nan, where=suspects)
    return scaled_bands(data, description)


def scaled_bands(data: Array, description: Description) -> Array:
    """In place."""
    shape = (-1, *[1] * (data.ndim - 1))
    if (description.scales != 1).any() or description.offsets.any():
        data *= description.scales.reshape(shape).astype(np.float32)
        data += description.offsets.reshape(shape).astype(np.float32)
    return data


def as_scaled(description: Description, good: Array) -> Description:
    """That of an output with such values."""
    ones = np.ones(description.shape[0])
    spectrum = replace(description.spectrum, good=None if good.all() else good)
    plain = replace(description, dtype=np.dtype(np.float32), scales=ones, offsets=0 * ones, nodata=np.nan * ones)
    return replace(plain, spectrum=spectrum, alpha=None, masked=False)
