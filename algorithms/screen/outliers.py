"""Samples so far outside their band's range that one of them would wreck a covariance: faults, flags and rare ground.

Hiding such a sample from a fit is always safe. Replacing it is safe only if it is a fault, which lies in one detector
or one word of a file, and leaves the rest of its pixel as it was. So a pixel with far-out samples is judged by its
squared Mahalanobis distance D under the Gaussian model of the scene, against the distances of the sample's pixels:

    D is ordinary                              The model knows such ground, and nothing is hidden.
    D is ordinary without the far-out samples  They are hidden. Those that the adjacent bands and pixels do not share
                                               are faults, and so is a stuck line. The others keep their values.
    D is not ordinary even so                  The pixel is rare, as a ship or a lamp is. It keeps all its values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.arrays import Array, cached_parts
from ..linalg.columns import select_some
from ..linalg.gaussian import Gaussian
from .bands import LARGEST
from .status import KEPT, ORDINARY, RARE, REPLACED

_TAIL = 0.1
"""A band's `width` runs from this quantile to 1 less it, so the estimate's breakdown point is this share."""
FAR, _EXTREME = 6, 100
"""Distances from the band's median, in widths. The first is 15 standard deviations of a Gaussian."""
WIDEST = LARGEST / FAR
"""The width of a band in which only what would overflow is far out."""
_ADJACENT_BANDS = 14
"""With fewer bands, a fire or a lamp can show in just one. So there a fault must be extreme."""
_ABOVE_NEIGHBOURS = 4
"""A neighbouring pixel shares a sample's excess if it lies at least 1 / this as far out."""
_FLANK_Z, _FLANK_SHARE = 3.3, 0.02
"""The adjacent bands share it if their pooled residual has this z-score, and this share of its own. An emission line
puts 6% into each, even if it is no wider than a band."""
_ORDINARY, _MARGIN = 0.999, 2
"""D is ordinary up to this multiple of this quantile of the sample's."""
_RANGE_PIXELS = 512
_MOST_OUTLIER_VALUES = 0.02
"""A band with more distinct outlying values than this share of the pixels is not searched for outliers."""
REACH = 3
"""How many pixels to each side of a sample are its neighbours."""
_STEPS = np.array([step for step in range(-REACH, REACH + 1) if step])


@dataclass(frozen=True)
class Ranges:
    """A robust location (the median) and scale (the interdecile range) for each band."""

    middle: Array
    width: Array
    ordinary: float = np.inf
    """The limit on D. While it is infinite, nothing is judged."""
    lines: bool = True
    samples: bool = True
    """Whether stuck lines are replaced, and whether single faulty samples are."""

    @classmethod
    def learn(cls, data: Array, valid: Array, is_wanted: bool) -> tuple[Ranges, Array]:
        """From a sample with NaN gaps. Also the places of its far-out samples that are not part of an area."""
        spectra = select_some(data, valid, _RANGE_PIXELS)
        last = np.maximum((~np.isnan(spectra)).sum(1, keepdims=True) - 1, 0)
        places = np.rint(last * np.array([_TAIL, 0.5, 1 - _TAIL])).astype(int)
        low, middle, high = np.nan_to_num(np.take_along_axis(np.sort(spectra), places, 1).T.astype(float))
        # A dark band is narrow, yet has room for whatever the other bands show. A clipped one may lie far from them.
        width = np.where(high > low, high - low, np.abs(middle - np.median(middle)))
        width = np.maximum(width, np.median(high - low))
        ranges = cls(
            middle, np.where((width > 0) & (last[:, 0] * _TAIL >= 1), width, WIDEST) + (0 if is_wanted else np.inf)
        )
        far = ranges.far_out(data, valid, *extremes(data)[:2])
        thin = far[:, ranges.outlines(data, far)[0]]
        for band in np.unique(thin[0]):
            own = tuple(thin[1:, thin[0] == band])
            ordinary = valid & ~np.isnan(data[band])
            ordinary[own] = False
            varied = len(np.unique(data[band][own])) > max(1, _MOST_OUTLIER_VALUES * valid.sum())
            # A band with nothing else in it would be left without any noise.
            if varied or len(np.unique(data[band][ordinary])) < 2:
                ranges.width[band] = WIDEST
        return ranges, thin[:, (ranges.width[thin[0]] < WIDEST) | (np.abs(data[tuple(thin)]) > LARGEST)]

    def under(self, prior: Gaussian, spectra: Array, bands: Array | slice = np.s_[:]) -> Ranges:
        """For some of the bands, with the limit that these complete spectra of them give under this model."""
        ordinary = _MARGIN * float(np.quantile(prior.distance(spectra), _ORDINARY))
        return replace(self, middle=self.middle[bands], width=self.width[bands], ordinary=ordinary)

    def far_out(self, data: Array, valid: Array, lowest: Array, highest: Array) -> Array:
        """The indices of the valid samples that lie over `FAR` widths out, as (axes of `data`, samples)."""
        low, high, places = self.middle - FAR * self.width, self.middle + FAR * self.width, [np.zeros(0, int)]
        for band in np.flatnonzero((lowest < low) | (highest > high)):
            places.append(
                band * valid.size + np.flatnonzero(((data[band] > high[band]) | (data[band] < low[band])) & valid)
            )
        return np.array(np.unravel_index(np.concatenate(places), data.shape))

    def outlines(self, data: Array, places: Array) -> tuple[Array, Array]:
        """Masks of the far-out samples that are not part of an area of varying values, and of those in a stuck line."""
        bands, values = places[0], data[tuple(places)]
        lines = np.stack([_along(data, places, axis) for axis in (-2, -1)])
        same = lines == values
        continues = (self._distance(lines, bands) > self._distance(values, bands) / _ABOVE_NEIGHBOURS) & ~same
        down, across = (same | np.isnan(lines)).all(1) & (same.sum(1) >= REACH)
        return ~continues[:, REACH - 1 : REACH + 1].any(1).all(0), down != across

    def judge(self, whole: Array, bands: Array, column: Array, outlines: tuple[Array, Array], prior: Gaussian) -> Array:
        """The status of each far-out sample, which lies at a band and a `column` of (bands, pixels) with NaN gaps."""
        gaps, far, rest, values = np.isnan(whole), np.zeros(whole.shape, bool), whole.copy(), whole[bands, column]
        far[bands, column] = True
        whole = prior.bounded(whole)
        prior.impute(whole, gaps)
        prior.impute(rest, gaps | far)
        is_known = (prior.distance(whole) <= self.ordinary)[column]
        is_rare = ((prior.distance(rest) > self.ordinary) | (2 * far.sum(0) > (~gaps).sum(0)))[column] & ~is_known

        scores = np.pad(np.where(far, (whole - rest) / prior.error, prior.leave_one_out(rest)), ((1, 1), (0, 0)))
        own, flanks = scores[bands + 1, column], scores[bands, column] + scores[bands + 2, column]
        is_lone = flanks * np.sign(own) < np.maximum(_FLANK_Z * np.sqrt(2), _FLANK_SHARE * np.abs(own))
        # In a pixel that is bright throughout, a band that happens to cross the limit is no spike.
        for side in np.abs(bands - 1), len(whole) - 1 - np.abs(len(whole) - 2 - bands):
            is_lone &= 2 * np.abs(whole[side, column] - self.middle[side]) < np.abs(values - self.middle[bands])
        if len(whole) < _ADJACENT_BANDS:
            is_lone &= self._distance(values, bands) > _EXTREME
        is_thin, is_stuck = outlines
        is_fault = np.where(is_stuck, self.lines, is_thin & is_lone & self.samples)
        return np.select([is_known, is_rare, is_fault], [ORDINARY, RARE, REPLACED], KEPT)

    def _distance(self, values: Array, bands: Array) -> Array:
        return np.asarray(np.abs(values - self.middle[bands]) / self.width[bands])


def extremes(data: Array) -> tuple[Array, Array, Array]:
    """Each band's least and greatest value, and each pixel's number of gaps. Without gaps, that is two reductions."""
    spectra, gaps = data.reshape(len(data), -1), np.zeros(data[0].size, np.uint16)
    lowest, highest = np.empty((2, len(data)), np.float32)
    for bands in cached_parts(spectra):
        lowest[bands], highest[bands] = spectra[bands].min(1), np.fmax.reduce(spectra[bands], 1)
        if np.isnan(lowest[bands]).any():
            lowest[bands] = np.fmin.reduce(spectra[bands], 1)
            gaps += np.isnan(spectra[bands]).view(np.uint8).sum(0, dtype=np.uint16)
    return lowest, highest, gaps.reshape(data.shape[1:])


def _along(data: Array, places: Array, axis: int) -> Array:
    """The samples to both sides along an axis, as (steps, places). NaN beyond the ends."""
    index = list(places)
    moved = places[axis] + _STEPS[:, None]
    index[axis] = np.clip(moved, 0, data.shape[axis] - 1)
    return np.where(moved == index[axis], data[tuple(index)], np.nan)
