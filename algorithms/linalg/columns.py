"""Choose some columns of an array of (bands, ...), each of which is one pixel's spectrum."""

from __future__ import annotations

import numpy as np

from .arrays import Array


def select(data: Array, mask: Array) -> Array:
    """The spectra under a mask, as (bands, pixels). A full mask costs no copy."""
    spectra = data.reshape(len(data), -1)
    return spectra if mask.all() else take_columns(spectra, np.flatnonzero(mask))


def select_some(data: Array, mask: Array, count: int) -> Array:
    """As `thinned(select(data, mask), count)`, without touching the other spectra."""
    return take_columns(data, thinned(np.flatnonzero(mask)[None], count)[0])


def take_columns(data: Array, pixels: Array) -> Array:
    """A copy of the spectra at some flat indices, as (bands, pixels)."""
    return data.reshape(len(data), -1).take(pixels, axis=1, mode="wrap")  # The default mode is slower.


def put_columns(spectra: Array, pixels: Array, values: Array) -> None:
    """`spectra[:, pixels] = values`, band by band. NumPy would go pixel by pixel, and miss the cache each time."""
    for band, new in zip(spectra, values):
        band[pixels] = new


def thinned(spectra: Array, count: int) -> Array:
    """At most `count` of the spectra, chosen at random with a fixed seed."""
    if spectra.shape[1] <= count:
        return spectra
    return spectra.take(np.sort(np.random.default_rng(0).choice(spectra.shape[1], count, replace=False)), axis=1)
