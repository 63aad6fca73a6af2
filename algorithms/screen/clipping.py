"""Clipped and saturated samples: values that the sensor or the processor wrote in place of a measurement.

Measurements spread over many values, so a written value shows as an atom of the distribution: a spike in the histogram.
Impulses and dead lines make atoms too, but they fall anywhere in the image. Saturation falls in the brightest areas,
whichever value marks it, and clipping at a floor falls in the darkest.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Array, cached_parts
from .repeats import fingerprints

_NEXT_VALUES, _EXCESS = 4, 3
"""A value is an atom if it is `_EXCESS` times as common as the mean of the `_NEXT_VALUES` nearest values."""
_FEWEST_SAMPLES, _FEWEST_AT_A_FLOOR = 4, 32
"""The fewest samples in an atom, and the fewest dark pixels around one that is a floor. The second is high because
still water is uniform enough to repeat its lowest value a few times."""
_AT_AN_EXTREME = 0.75
"""An atom is on bright or dark areas if this share of the adjacent pixels is in the band's top or bottom third."""
_COMMONER_THAN_FAULTS = 0.15
"""An atom at an end of the range with this share of the samples is clipping wherever it lies. Faults are rarer."""
_BELOW_ZERO = 0.1
"""A band shares the other bands' floor at zero if it has fewer negative samples than this for each zero."""
_LEAST_AREA = 9  # In pixels.
_OVERSHOOT = 0.05
"""The share of a band's range by which `keep_in_range` lets the signal leave that range."""


@dataclass(frozen=True)
class Clipping:
    """Each array has one row for every band."""

    saturated: Array
    """(bands, 3): the band's minimum, its maximum and zero, each if it marks saturation, and otherwise NaN."""
    floor: Array
    ceiling: Array
    """(bands,): the values at which the band is clipped. Infinite if it is not."""
    ends: Array
    """(bands, 2): the lowest and the highest value in the sample."""

    @classmethod
    def none(cls, bands: int) -> Clipping:
        ends = np.full((bands, 2), [-np.inf, np.inf], np.float32)
        return cls(np.full((bands, 3), np.nan, np.float32), ends[:, 0].copy(), ends[:, 1].copy(), ends)

    @classmethod
    def learn(cls, data: Array, valid: Array) -> Clipping:
        """From a float32 sample of (bands, blocks, rows, columns) with NaN gaps."""
        found, ends = cls.none(len(data)), np.zeros((len(data), 3), np.float32)
        keys = fingerprints(data)
        for band, image in enumerate(data):
            image = image if valid.all() else np.where(valid, image, np.float32(np.nan))
            ends[band, :2] = lowest, highest = np.fmin.reduce(image, None), np.fmax.reduce(image, None)
            for slot, value in enumerate(ends[band, : 2 + (lowest < 0 < highest)]):
                if (atom := _atom(image, value, keys)) is None:
                    continue
                if atom.on_bright:
                    found.saturated[band, slot] = value
                if slot == 0 and not atom.on_bright and (atom.on_dark or atom.is_common):
                    found.floor[band] = value
                if slot == 1 and (atom.on_bright or atom.is_common):
                    found.ceiling[band] = value
        # A band with only a sample or two of a value cannot show that it is an atom, but the others have shown it.
        marks = np.isin(ends, found.saturated)
        found.saturated[marks] = ends[marks]
        for slot, limits in enumerate((found.floor, found.ceiling)):
            shared = np.isin(ends[:, slot], limits)
            limits[shared] = ends[shared, slot]
        for band in np.flatnonzero(ends[:, 0] < 0) if 0 in found.floor else ():
            if np.count_nonzero(data[band][valid] < 0) < _BELOW_ZERO * np.count_nonzero(data[band][valid] == 0):
                found.floor[band] = 0
        found.ends[:] = ends[:, :2]
        return found

    def of_bands(self, bands: Array) -> Clipping:
        return Clipping(self.saturated[bands], self.floor[bands], self.ceiling[bands], self.ends[bands])

    @property
    def lowest(self) -> Array:
        """Each band's floor, or else its lowest value in the sample. A lake with steep shores shows no floor."""
        return np.where(np.isfinite(self.floor), self.floor, self.ends[:, 0])

    def censoring(self, data: Array, valid: Array) -> Array:
        """`lowest`, where a sample has enough of it for an area. In counts it is a measurement, and lies among ones."""
        floor = self.lowest
        for band, image in enumerate(data):
            hit = (image == floor[band]) & valid
            beside = image[_adjacent(hit) & valid & ~hit] if hit.sum() >= _LEAST_AREA else None
            if beside is None or 2 * np.count_nonzero(beside == beside.min(initial=np.inf)) > len(beside):
                floor[band] = -np.inf
        return floor

    def find(self, data: Array, valid: Array) -> Array:
        """The places of the valid samples that are saturated, as (axes of `data`, samples)."""
        places = [np.zeros(0, int)]
        for band, slot in np.argwhere(~np.isnan(self.saturated)):
            places.append(band * valid.size + np.flatnonzero((data[band] == self.saturated[band, slot]) & valid))
        return np.array(np.unravel_index(np.concatenate(places), data.shape))

    def confine(self, signal: Array, original: Array, bands: Array) -> None:
        """Keep a signal of some `bands` within the limits, in place, except where the original lies beyond them."""
        for band in np.flatnonzero(np.isfinite(self.floor)):
            np.maximum(signal[band], np.fmin(original[bands[band]], self.floor[band]), out=signal[band])
        for band in np.flatnonzero(np.isfinite(self.ceiling)):
            np.minimum(signal[band], np.fmax(original[bands[band]], self.ceiling[band]), out=signal[band])

    def keep_in_range(self, signal: Array, seen: Array) -> None:
        """The same for each band's range, with slack because the sample may lack the brightest or darkest pixels.

        The slack stops at zero, so that a band without negative values does not get any.
        """
        slack = np.float32(_OVERSHOOT) * (self.ends[:, 1] - self.ends[:, 0])
        ends = np.hstack([(signal[part].min((1, 2)), signal[part].max((1, 2))) for part in cached_parts(signal)])
        beyond = (ends[0] < _lowered(self.ends[:, 0], slack)) | (ends[1] > self.ends[:, 1] + slack)
        for band in np.flatnonzero(beyond):
            low, high = np.minimum(seen[band], self.ends[band, 0]), np.maximum(seen[band], self.ends[band, 1])
            np.clip(signal[band], _lowered(low, slack[band]), high + slack[band], out=signal[band])


def _lowered(values: Array, slack: Array) -> Array:
    return np.where(values < 0, values - slack, np.maximum(values - slack, 0))


class _Atom(NamedTuple):
    on_bright: bool
    on_dark: bool
    is_common: bool


def _usual_count(samples: Array, value: float) -> float:
    """The mean count of the few values that are nearest to one. Sorting only the nearest samples is quicker."""
    distances = np.abs(samples - value)
    for reach in *np.quantile(distances[:: 1 + len(distances) // 512], [0.02, 0.2]).tolist(), np.inf:
        values, counts = np.unique(samples[distances <= reach], return_counts=True)
        if len(values) >= _NEXT_VALUES:
            break
    return float(counts[np.argsort(np.abs(values - value))[:_NEXT_VALUES]].mean())


def _adjacent(hit: Array) -> Array:
    near = np.zeros_like(hit)
    for here, there in (np.s_[:, 1:], np.s_[:, :-1]), (np.s_[..., 1:], np.s_[..., :-1]):
        near[here] |= hit[there]
        near[there] |= hit[here]
    return near


def _atom(image: Array, value: float, keys: Array) -> _Atom | None:
    """Classify one value of (blocks, rows, columns). None if it is no atom, or mostly fills whole lines."""
    hit = image == value
    # Copies of one pixel, as in a mirrored or enlarged scene, show nothing of the sensor.
    if (count := np.count_nonzero(hit)) < _FEWEST_SAMPLES or len(np.unique(keys[hit])) < _FEWEST_SAMPLES:
        return None
    measured = ~(hit | np.isnan(image))
    if not len(others := image[measured]) or count < _EXCESS * _usual_count(others, value) + _FEWEST_SAMPLES:
        return None
    is_common = count > _COMMONER_THAN_FAULTS * (count + len(others))
    in_lines = (~measured).all(-1, keepdims=True) | (~measured).all(-2, keepdims=True)
    if 2 * np.count_nonzero(hit & in_lines) > count and not is_common:
        return None
    around, (dark, bright) = image[_adjacent(hit) & measured], np.quantile(others, [1 / 3, 2 / 3])
    enough = max(_AT_AN_EXTREME * len(around), _FEWEST_SAMPLES)
    return _Atom((around > bright).sum() >= enough, (around < dark).sum() >= max(enough, _FEWEST_AT_A_FLOOR), is_common)
