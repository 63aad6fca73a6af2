"""Decide which bands a method gets to see."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg import decompose
from ..linalg.arrays import Array, cached_parts
from ..linalg.columns import select_some, take_columns, thinned
from ..linalg.moments import moments
from ..linalg.products import product
from ..linalg.robust import medians
from .dependence import Sources, find_dependent, joined
from .status import KEPT, REPLACED

_SCREENED_PIXELS = 4096
_LEAST_COVERAGE = 0.02
"""A band is empty if it has at most this share of the samples that the fullest band has."""
_SMALLEST, LARGEST = 1e-30, 1e17
"""Float32 cannot hold the inverse of a smaller range with its noise, or the sum of a larger value's squares."""
_GARBAGE_RATIO = 5
"""A band may be garbage if its standard deviation is this many times the bands' 70th percentile."""
_MOST_CLASSES, _MOST_FLAGS = 256, 16
"""The most distinct values in a class map, and in a band of scattered bit flags."""
_RARE_VALUE = 0.002  # A value with a smaller share of a band's samples says nothing of its kind.
_FEWEST_VARYING = 4
"""A band is constant if fewer samples, and under a hundredth of them, differ from the rest. Any two such bands would
pass for copies of each other."""
_FEWEST_VALUES = 32
"""Among spectra with fewer values than this, no band stands out for having few."""


@dataclass(frozen=True)
class Copy:
    """A band that is a weighted sum of others, and so has no noise of its own."""

    band: int
    sources: list[int]
    weights: list[float]
    offset: float = 0.0
    tolerance: float = np.inf
    """A sample further than this from the sum is a gross outlier, and is replaced by the sum."""

    def denoised(self, own: Array, seen: Array, estimate: Array, statuses: Array | None) -> Array:
        """This band less the noise of its sources. The other arrays have all the bands that a method sees."""
        weights, sources = np.array([self.weights]), seen[self.sources]
        removed = product(weights, sources - estimate[self.sources])[0]
        expected = product(weights, sources)[0] + self.offset
        outlying = np.abs(own - expected) > self.tolerance
        if statuses is None:
            return np.asarray(np.where(outlying, expected, own) - removed)
        outlying |= (statuses[self.sources] == REPLACED).any(0) & ~np.isnan(own)
        return np.where((statuses[self.sources] == KEPT).any(0), own, np.where(outlying, expected, own) - removed)


def find_blank(data: Array, valid: Array) -> dict[str, Array]:
    """By reason, masks of the bands that hold nothing to compute with, from a sample with NaN gaps."""
    counts, pixels = np.zeros(len(data), int), np.flatnonzero(valid)
    lowest, highest = np.zeros((2, len(data)))
    for bands in cached_parts(data):
        spectra = take_columns(data[bands], pixels)
        counts[bands] = [len(pixels) - np.count_nonzero(gaps) for gaps in np.isnan(spectra)]
        lowest[bands], highest[bands] = np.fmin.reduce(spectra, 1), np.fmax.reduce(spectra, 1)
    is_beyond = highest - lowest < _SMALLEST
    for band in np.flatnonzero(np.maximum(-lowest, highest) > LARGEST):
        # One such value is a fault or a flag, and will be hidden.
        is_beyond[band] = len(np.unique(data[band][valid & (np.abs(data[band]) > LARGEST)])) > 1
    empty = counts <= _LEAST_COVERAGE * counts.max()
    return {"empty": empty, "constant": lowest == highest, "too large or too small": is_beyond}


def find_flag_bands(data: Array, valid: Array) -> Array:
    """A mask of the bands of flags or classes in (bands, blocks, rows, columns) with NaN gaps.

    Such a band has far fewer values than the spectra have. So has a dark band of counts, but its values follow one
    another without gaps, and its noise makes neighbours differ. Zeros and ones alone could be either. They are counts
    if an adjacent band is dark too, since light does not end between one band and the next.
    """
    some = np.sort(select_some(data, valid, _SCREENED_PIXELS // 4))
    distinct_values = 1 + (some[:, 1:] > some[:, :-1]).sum(1)
    richest = np.argsort(distinct_values, kind="stable")[len(distinct_values) * 3 // 4]
    flags = np.zeros(len(data), bool)
    if distinct_values[richest] < _FEWEST_VALUES:
        return flags
    span = np.nanmax(some[richest]) - np.nanmin(some[richest])
    steps, is_binary = np.full(len(data) + 2, np.nan), flags.copy()
    for band in np.flatnonzero(distinct_values <= min(_MOST_CLASSES, distinct_values[richest] / 2)):
        values, counts = np.unique(data[band][valid & ~np.isnan(data[band])], return_counts=True)
        if 1 < len(values) <= _MOST_CLASSES:
            step, is_binary[band] = np.diff(values).min(), len(values) == 2
            # A few bright pixels leave a gap among a dim band's values too.
            usual = values[counts >= _RARE_VALUE * counts.sum()]
            has_gaps = len(values) <= _MOST_FLAGS and np.ptp(usual) > 2 * len(values) * step
            is_patchy = 2 * _agreement(data[band], valid) > 1 + _agreement(data[richest], valid)
            flags[band] = (has_gaps or is_patchy) and np.median(counts) > 2
            steps[band + 1] = np.nan if flags[band] or step * (_FEWEST_VALUES - 1) > span else step
    is_dark = np.isclose(steps[1:-1], steps[:-2], 0.01, 0) | np.isclose(steps[1:-1], steps[2:], 0.01, 0)
    return np.asarray(flags | (is_binary & ~is_dark))


def _agreement(image: Array, valid: Array) -> float:
    """Cohen's kappa between a pixel and the next in its row. The commonest value may be fill, and is left out."""
    valid = valid & ~np.isnan(image)
    values, counts = np.unique(image[valid], return_counts=True)
    pairs = valid[..., 1:] & valid[..., :-1] & (image[..., :-1] != values[counts.argmax()])
    null_agreement = ((counts**2.0).sum() - counts.max() ** 2.0) / max(counts.sum() * (counts.sum() - counts.max()), 1)
    same = (pairs & (image[..., 1:] == image[..., :-1])).sum() / max(pairs.sum(), 1)
    return float((same - null_agreement) / (1 - null_agreement))


def find_nearly_constant(spectra: Array) -> Array:
    """A mask of the bands of (bands, pixels) that hold one value in nearly all pixels, as they do over clipped water.

    With fewer other pixels than there are bands, the other bands predict such a band exactly, and so hide its noise.
    Single photons are an exception. They all have one value, and their noise is known.
    """
    (bands, pixels), found = spectra.shape, np.zeros(len(spectra), bool)
    varies = spectra != medians(spectra)[:, None]
    for band in np.flatnonzero((counts := varies.sum(1)) < min(bands, pixels / 4)):
        are_photons = 2 * len(np.unique(spectra[band, varies[band]])) <= counts[band]
        found[band] = counts[band] < min(_FEWEST_VARYING, pixels / 100) or (
            not are_photons and counts[band] >= _FEWEST_VARYING
        )
    return found


def find_garbage(spectra: Array) -> Array:
    """A mask of the bands with an outlying variance, under half of which the others' leading components explain."""
    spread = np.sqrt(np.maximum(spectra.var(1, dtype=float), np.finfo(float).tiny))
    outlying = spread > _GARBAGE_RATIO * np.sort(spread)[len(spread) * 7 // 10]
    if not outlying.any():
        return outlying
    covariance = moments(spectra)[1] / np.outer(spread, spread)
    variances, directions = decompose.eigh(covariance[np.ix_(~outlying, ~outlying)])
    leading = np.flatnonzero(variances > 1e-9)[-min(10, max(1, spectra.shape[1] // 20)) :]
    explained = (product(covariance[:, ~outlying], directions[:, leading]) ** 2 / variances[leading]).sum(1)
    return np.asarray(outlying & (explained < 0.5))


def find_copies(spectra: Array) -> list[Copy]:
    """Bands that are linear functions of others."""
    spectra = thinned(spectra, max(_SCREENED_PIXELS, 2 * len(spectra)))
    bands, pixels = spectra.shape
    if bands < 4 or pixels < 16:
        return []
    mean, covariance = moments(spectra)
    sources = _simple_copies(spectra, mean, covariance)
    rest = np.setdiff1d(np.arange(bands), list(sources))
    dependent = find_dependent(spectra[rest] if sources else spectra, covariance[np.ix_(rest, rest)])
    if dependent is None:
        sources, dependent = {band: others for band, others in sources.items() if len(others) == 1}, {}
    copies = []
    for band, measured in joined(sources, rest, dependent).items():
        weights = _regress(covariance, band, measured)[0]
        copies.append(Copy(band, measured, weights.tolist(), float(mean[band] - weights @ mean[measured])))
    return copies


def _simple_copies(spectra: Array, mean: Array, covariance: Array) -> Sources:
    """The sources of the bands that repeat another, or lie between their neighbours. A few pixels show these."""
    bands = len(spectra)
    variance = np.maximum(np.diag(covariance), np.finfo(float).tiny)
    float_rounding = 1e-13 * (variance + mean**2)
    repeats = np.tril(variance[:, None] - covariance**2 / variance <= float_rounding[:, None], -1)
    repeated = repeats.any(1)
    distinct = np.flatnonzero(~repeated)

    between = {b: _regress(covariance, b, [low, high]) for low, b, high in zip(distinct, distinct[1:], distinct[2:])}
    typical = float(np.quantile([error for _, error in between.values()] or [0], 0.75))
    # Rounding to whole numbers leaves a variance of 1/12 in each of the three bands.
    integer_rounding = min(0.3, typical / 30) if np.all(spectra[:, :64] % 1 == 0) else 0
    interpolated = {
        band
        for band, (weights, error) in between.items()
        if error <= max(float_rounding[band], integer_rounding) and weights.min() > 0 and abs(weights.sum() - 1) < 0.02
    }
    kept = np.array([band for band in distinct if band not in interpolated])
    # In a cube without noise every band follows from the others, and none is special.
    if len(kept) < max(3, bands // 4):
        return {}
    copies = {}
    for band in sorted({*interpolated, *np.flatnonzero(repeated)}):
        original = repeats[band].argmax() if repeated[band] else band
        after = int(np.searchsorted(kept, original))
        copies[int(band)] = [int(original)] if original in kept else kept[max(after - 1, 0) : after + 1].tolist()
    return copies


def _regress(covariance: Array, band: int, sources: list[int]) -> tuple[Array, float]:
    """The weights that predict a band from others, and the variance that is left."""
    weights = decompose.least_squares(covariance[np.ix_(sources, sources)], covariance[sources, band])
    return weights, float(covariance[band, band] - weights @ covariance[sources, band])
