"""Spectra that are exactly repeated over an area, as no sensor with noise records them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..linalg.arrays import Array
from ..linalg.columns import select

_KEY_BANDS = 8
"""About this many bands enter a pixel's hash."""
_FEWEST_REPEATS = 0.01
"""Below this share of the pixels, copies of a neighbour are ignored."""
_LEAST_AREA = 20
"""The fewest pixels in an area of fill. Nearest-neighbour resampling repeats a pixel up to about nine times."""
_BEYOND_RESAMPLING = 6
"""In an enlarged raster, fill must cover this many times the usual number of copies of a pixel."""
_JOINED_SHARE = 0.9
"""This share of an area's pixels must touch another of them. Accidental repeats lie scattered."""
_COARSE_TIES = 0.5
"""If differing neighbours agree in this share of their bands, the quantisation is too coarse to show the noise."""


def least_area(data: Array, valid: Array) -> int | None:
    """How many pixels a spectrum must cover to be fill, in (bands, ..., rows, columns). None if that cannot be told."""
    probes = _probes(data)
    keys = _keys(probes)
    if not (_joined(keys) & valid).any():
        return _LEAST_AREA
    if keys.shape[-1] < keys.shape[-2]:
        probes, keys, valid = (array.swapaxes(-1, -2) for array in (probes, keys, valid))
    differing = (keys[..., 1:] != keys[..., :-1]) & valid[..., 1:] & valid[..., :-1]
    if not differing.any() or select(probes[..., 1:] == probes[..., :-1], differing).mean() > _COARSE_TIES:
        return None
    usual = np.quantile(np.unique(keys[valid], return_counts=True)[1], 0.9)
    return max(_LEAST_AREA, int(_BEYOND_RESAMPLING * usual))


def repeated_spectra(data: Array, valid: Array, area: int) -> list[Array]:
    """The spectra that cover at least `area` valid pixels of (bands, rows, columns)."""
    keys = fingerprints(data)
    joined = _joined(keys) & valid
    if joined.sum() < area:
        return []
    values, counts = np.unique(keys[joined], return_counts=True)
    found = []
    for value in values[counts >= area]:
        members = (keys == value) & valid
        spectra = select(data, members & joined)
        # The key has seen only some bands.
        spectrum = spectra[:, spectra.shape[1] // 2]
        if _equal(spectra, spectrum).sum() >= max(area, _JOINED_SHARE * members.sum()):
            found.append(spectrum.copy())
    return found


def holding(data: Array, spectra: list[Array]) -> Array:
    """A mask of the pixels that hold one of these spectra."""
    found = np.zeros(data.shape[1:], bool)
    if spectra:
        keys = fingerprints(data)
        for spectrum in spectra:
            alike = (keys == _keys(_probes(spectrum[:, None]))) & ~found
            if alike.any():
                found[alike] = _equal(select(data, alike), spectrum)
    return found


def _equal(spectra: Array, spectrum: Array) -> Array:
    return np.asarray(((spectra == spectrum[:, None]) | (np.isnan(spectra) & np.isnan(spectrum)[:, None])).all(0))


def _probes(data: Array) -> Array:
    return data[:: max(1, len(data) // _KEY_BANDS)]


def _keys(probes: Array) -> Array:
    """A hash of each pixel's values."""
    keys = np.zeros(probes.shape[1:], np.uint64)
    for band in probes:
        keys *= np.uint64(0x9E3779B97F4A7C15)
        keys += band.astype(np.float32).view(np.uint32)
    return keys


def _joined(keys: Array) -> Array:
    """The pixels that equal one of their four neighbours."""
    joined = np.zeros(keys.shape, bool)
    for first, second in (np.s_[..., 1:], np.s_[..., :-1]), (np.s_[..., 1:, :], np.s_[..., :-1, :]):
        same = keys[first] == keys[second]
        joined[first] |= same
        joined[second] |= same
    return joined


def repeated_share(data: Array, valid: Array) -> float:
    """Of the pixels, those that copy a neighbour. Zero if they are too few to matter."""
    hashes = fingerprints(data)
    copies = np.zeros(hashes.shape, bool)
    copies[:, 1:] = (hashes[:, 1:] == hashes[:, :-1]) & valid[:, :-1]
    copies[..., 1:] |= (hashes[..., 1:] == hashes[..., :-1]) & valid[..., :-1]
    repeats = float(copies[valid].mean())
    return repeats * (repeats > _FEWEST_REPEATS)


def fingerprints(data: Array) -> Array:
    """A hash of each pixel's spectrum, from some of its bands."""
    return _keys(_probes(data))


def pooled_over_copies(images: Array, hashes: Array) -> Array:
    """Average each pixel with its neighbours of the same hash. The inputs have a border of one pixel, which is cut."""
    places = np.arange(hashes.size).reshape(hashes.shape)[1:-1, 1:-1]
    around = places.reshape(-1, 1) + np.add.outer(hashes.shape[1] * np.arange(-1, 2), np.arange(-1, 2)).ravel()
    same = hashes.take(around) == hashes.take(places).reshape(-1, 1)
    counts = same.sum(1)
    shares = np.repeat(1 / counts, counts).astype(np.float32)
    means = sparse.csr_matrix((shares, around[same], np.r_[0, counts.cumsum()]), (places.size, hashes.size))
    return np.array([means @ image.ravel() for image in images]).reshape(-1, *places.shape)
