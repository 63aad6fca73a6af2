"""Gross outliers: faulty samples so far outside their band's range that one of them would wreck a covariance.

A bright object is far out too, but it spans adjacent bands or adjacent pixels, and its values vary. One far-out value
that is repeated in adjacent bands is a flag. A flag is hidden from the method as an outlier is, but keeps its value in
the output.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg import memory
from ..linalg.arrays import Array

_TAIL = 0.1
"""A band's `width` runs from this quantile to 1 less it, so the estimate's breakdown point is this share."""
FAR, _EXTREME = 6, 100
"""Distances from the band's median, in widths. Beyond the first, which is 15 standard deviations of a Gaussian, a
sample is a candidate. Beyond the second, less further evidence is needed."""
_ABOVE_NEIGHBOURS = 4
"""A neighbour supports a sample if it lies at least 1 / this as far from its own band's median."""
_BANDS_TO_BE_LONE = 14
"""With fewer bands, a fire or a lamp can show in just one."""
REACH = 3
"""How many pixels, or bands, to each side of a sample are its neighbours."""
_STEPS = np.array([step for step in range(-REACH, REACH + 1) if step])


@dataclass(frozen=True)
class Ranges:
    """A robust location (the median) and scale (the interdecile range) for each band."""

    middle: Array
    width: Array
    """Infinite for a band in which nothing counts as an outlier."""
    lines: bool = True
    samples: bool = True
    """Whether stuck lines count as outliers, and whether single samples do."""

    @classmethod
    def learn(cls, spectra: Array) -> Ranges:
        """From (bands, pixels) with NaN gaps."""
        last = np.maximum((~np.isnan(spectra)).sum(1, keepdims=True) - 1, 0)
        places = np.rint(last * np.array([_TAIL, 0.5, 1 - _TAIL])).astype(int)
        low, middle, high = np.nan_to_num(np.take_along_axis(np.sort(spectra), places, 1).T.astype(float))
        # A dark band is narrow, yet has room for whatever the other bands show. A clipped one may lie far from them.
        width = np.where(high > low, high - low, np.abs(middle - np.median(middle)))
        width = np.maximum(width, np.median(high - low))
        return cls(middle, np.where((width > 0) & (last[:, 0] * _TAIL >= 1), width, np.inf))

    def of_bands(self, bands: Array) -> Ranges:
        return replace(self, middle=self.middle[bands], width=self.width[bands])

    def far_out(self, data: Array, valid: Array) -> Array:
        """The indices of the valid samples that lie over `FAR` widths out, as (axes of `data`, samples)."""
        spectra, reach = data.reshape(len(data), -1), FAR * self.width
        low, high = self.middle - reach, self.middle + reach
        places = [np.zeros(0, int)]
        for part in memory.cached_parts(spectra):
            beyond = (np.fmax.reduce(spectra[part], 1) > high[part]) | (np.fmin.reduce(spectra[part], 1) < low[part])
            for band in part.start + np.flatnonzero(beyond):
                far = (spectra[band] > high[band]) | (spectra[band] < low[band])
                places.append(band * valid.size + np.flatnonzero(far & valid.ravel()))
        return np.array(np.unravel_index(np.concatenate(places), data.shape))

    def classify(self, data: Array, places: Array) -> tuple[Array, Array]:
        """Masks of the outliers and of the flags among the `far_out` samples. `data` ends in rows and columns."""
        bands, values = places[0], data[tuple(places)]
        distance = self._distance(values, bands)
        lines = np.stack([_along(data, places, axis) for axis in (-2, -1)])
        same, extreme = lines == values, distance > _EXTREME
        # A real object continues, with other values, in both directions.
        continues = (self._distance(lines, bands) > distance / _ABOVE_NEIGHBOURS) & ~same
        alone = ~continues[:, REACH - 1 : REACH + 1].any(1).all(0)
        down, across = (same | np.isnan(lines)).all(1) & (same.sum(1) >= REACH)
        pixels = np.ravel_multi_index(tuple(places[1:]), data.shape[1:])
        stuck = (down != across) & (2 * np.bincount(pixels)[pixels] <= len(data))
        # Such a pixel's other far-out samples are faulty too, even if their bands' wider ranges make them less extreme.
        faulty = np.isin(pixels, pixels[alone & extreme])
        adjacent = _along(data, places, 0)
        if len(data) >= _BANDS_TO_BE_LONE:
            distances = self._distance(adjacent, np.clip(bands + _STEPS[:, None], 0, len(data) - 1))
            lone = 2 * (distances > distance / _ABOVE_NEIGHBOURS).sum(0) < (~np.isnan(distances)).sum(0)
            faulty |= lone & (alone | extreme)
        flags = (adjacent[REACH - 1 : REACH + 1] == values).any(0) & ~stuck & ~faulty
        return np.where(stuck, self.lines, faulty & self.samples), flags

    def _distance(self, values: Array, bands: Array) -> Array:
        return np.asarray(np.abs(values - self.middle[bands]) / self.width[bands])


def _along(data: Array, places: Array, axis: int) -> Array:
    """The samples to both sides along an axis, as (steps, places). NaN beyond the ends."""
    index = list(places)
    moved = places[axis] + _STEPS[:, None]
    index[axis] = np.clip(moved, 0, data.shape[axis] - 1)
    return np.where(moved == index[axis], data[tuple(index)], np.nan)
