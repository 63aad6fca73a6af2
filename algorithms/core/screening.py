"""Decide which bands a method gets to see."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg import decompose
from ..linalg.moments import moments
from ..linalg.products import product
from .cube import Array
from .dependence import Sources, find_dependent, joined
from .tile import thinned

_SCREENED_PIXELS = 4096
_LEAST_COVERAGE = 0.02
_GARBAGE_RATIO = 5


@dataclass(frozen=True)
class Copy:
    """A band that is a weighted sum of others, and so has no noise of its own."""

    band: int
    sources: list[int]
    weights: list[float]
    offset: float = 0.0
    tolerance: float = np.inf
    """A sample further than this from the sum is wild."""

    def denoised(self, own: Array, seen: Array, estimate: Array, repaired: Array | None) -> Array:
        """This band less the noise of its sources. The other arrays have all the bands that a method sees."""
        weights, sources = np.array([self.weights]), seen[self.sources]
        removed = product(weights, sources - estimate[self.sources])[0]
        expected = product(weights, sources)[0] + self.offset
        wild = np.abs(own - expected) > self.tolerance
        if repaired is not None:
            wild |= repaired[self.sources].any(0) & ~np.isnan(own)
        return np.asarray(np.where(wild, expected, own) - removed)


def find_blank(spectra: Array) -> tuple[Array, Array]:
    """Masks of the empty and of the constant bands, from (bands, pixels) with NaN gaps."""
    counts = spectra.shape[1] - np.isnan(spectra).sum(1)
    empty = counts <= _LEAST_COVERAGE * counts.max()
    constant = np.fmax.reduce(spectra, 1, initial=-np.inf) == np.fmin.reduce(spectra, 1, initial=np.inf)
    return empty, constant & ~empty


def find_garbage(spectra: Array) -> Array:
    """A mask of the bands that swing far more than the others and show little of their scene."""
    spread = np.sqrt(np.maximum(spectra.var(1, dtype=float), np.finfo(float).tiny))
    wild = spread > _GARBAGE_RATIO * np.sort(spread)[len(spread) * 7 // 10]
    if not wild.any():
        return wild
    covariance = moments(spectra)[1] / np.outer(spread, spread)
    variances, directions = decompose.eigh(covariance[np.ix_(~wild, ~wild)])
    leading = np.flatnonzero(variances > 1e-9)[-min(10, max(1, spectra.shape[1] // 20)) :]
    explained = (product(covariance[:, ~wild], directions[:, leading]) ** 2 / variances[leading]).sum(1)
    return np.asarray(wild & (explained < 0.5))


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
