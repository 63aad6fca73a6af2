"""A reference spectrum as a sensor with Gaussian bands would measure it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..core.cube import Array

_OFFSETS = np.linspace(-3, 3, 121)  # In sigmas.
_FWHM_IN_SIGMAS = 2.3548
_LEAST_COVERED = 0.9
_GAP = 5
"""A step of this many times those around it is a stretch that was cut out, such as a water absorption."""


def resampled(x: Array, values: Array, own_widths: Array | None, centres: Array, widths: Array | None) -> Array:
    """`values` at `x`, brought to `centres`. A band that they do not cover is NaN.

    Widths are FWHM, and are taken to be the spacing where they are missing. The reference is already blurred by its own
    bands, so only the difference is applied. A coarser reference is interpolated.
    """
    own_widths, order = _or_spacing(own_widths, x), np.argsort(x, kind="stable")
    x, values = x[order], values[order].astype(float)
    blur = _or_spacing(widths, centres) ** 2 - np.interp(centres, x, own_widths[order]) ** 2
    places = centres[:, None] + np.sqrt(blur.clip(0))[:, None] / _FWHM_IN_SIGMAS * _OFFSETS
    steps = np.diff(x)
    gaps = np.flatnonzero(steps > _GAP * np.maximum(ndimage.median_filter(steps, 5, mode="mirror"), np.median(steps)))
    x, values = np.insert(x, gaps + 1, x[gaps] + steps[gaps] / 2), np.insert(values, gaps + 1, np.nan)
    samples, response = np.interp(places, x, values, np.nan, np.nan), np.exp(-(_OFFSETS**2) / 2)
    covered = (np.isfinite(samples) * response).sum(1)
    covered[covered < _LEAST_COVERED * response.sum()] = np.nan
    return np.asarray(np.nansum(samples * response, axis=1) / covered)


def _or_spacing(widths: Array | None, centres: Array) -> Array:
    distinct = np.unique(centres[np.isfinite(centres)])
    if len(distinct) < 2:
        return np.zeros(len(centres))
    spacing = np.interp(centres, distinct, ndimage.median_filter(np.gradient(distinct), 5, mode="nearest"))
    return spacing if widths is None else np.where((widths > 0) & (widths < centres / 2), widths, spacing)
