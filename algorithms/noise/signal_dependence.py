"""Signal-dependent noise, variance = gain x signal + constant, and the transform that stabilises its variance.

References
----------
Mäkitalo and Foi, "Optimal inversion of the generalized Anscombe transformation for Poisson-Gaussian noise",
IEEE Trans. Image Process. 22(1), 2013.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.cube import Array
from ..core.tile import Sample
from ..linalg.columns import select_some, thinned
from .whitened import Whitened

_LEAST_VARIANCE = 0.02
"""The least variance assumed, over the band's mean variance. The fit cannot resolve less, and dividing by less would
amplify dark pixels."""
_FIT_ROUNDS = 4
_LEAST_SLOPE = 0.12
"""Over one standard deviation of the signal, the variance must change by this share to be worth a transform."""
_LARGEST_SQUARE = 6  # Squared z-scores are capped here, so that impulses do not dominate.
_PAIRS, _APART = 4096, 3
"""How many pairs of nearby pixels are compared, and their distance in pixels."""
_MANY_ZEROS, _MANY_ONES, _COUNTED_PIXELS = 0.1, 0.1, 2048
"""A band holds sparse counts if these shares of its samples are 0, and of the others are 1. Poisson counts with a mean
under 2.3 exceed both."""
_MOSTLY_ZERO = 0.6  # As Poisson counts are under a mean of 0.5.
_FADING = 1.3
"""How far above the knee, in transformed units, the inverse has its whole correction for bias."""


@dataclass(frozen=True)
class _Trend:
    """Each band's noise variance: `variance` x (1 + `slope` x (value - `mean`)), in the residuals' units."""

    mean: Array
    variance: Array
    slope: Array


def _fit_trend(predicted: Array, residual: Array) -> _Trend:
    """Regress squared residuals on predictions, both (bands, pixels), by iteratively reweighted least squares."""
    mean = predicted.mean(1, keepdims=True)
    spread = np.maximum(predicted.std(1, keepdims=True), 1e-30)
    brightness = (predicted - mean) / spread
    squares = np.minimum(residual**2, 1e6)
    darkest = np.minimum(np.quantile(brightness, 0.002, axis=1, keepdims=True), -0.1).astype(np.float32)
    floor, gain = np.ones_like(mean), np.zeros_like(mean)
    for _ in range(_FIT_ROUNDS):
        variance = np.maximum(floor + gain * brightness, 0.05 * floor)
        # Impulses are left out, and each square is weighted by the inverse of its own variance.
        weights = (squares < 12 * variance) / variance / variance
        weighted = weights * brightness
        total, first, second, plain, cross = (
            terms.sum(1, keepdims=True, dtype=float)
            for terms in (weights, weighted, weighted * brightness, weights * squares, weighted * squares)
        )
        determinant = np.maximum(total * second - first**2, 1e-30)
        floor = np.maximum((second * plain - first * cross) / determinant, 1e-3).astype(np.float32)
        gain = np.clip((total * cross - first * plain) / determinant, 0, floor / -darkest).astype(np.float32)
    relative = gain / floor
    return _Trend(mean, floor, np.where(relative > _LEAST_SLOPE / 3, relative / spread, 0).astype(np.float32))


@dataclass(frozen=True)
class Stabiliser:
    """The generalised Anscombe transform, for a variance of `gain` x (value - `zero`) in some of the bands.

    It is 2 sqrt(counts + 3/8), with counts = (value - zero) / gain. Below its `knee` it continues as a straight line,
    so that nothing is clipped.
    """

    bands: Array
    gain: Array
    zero: Array
    knee: Array
    """The transformed value at zero counts, or where the variance falls to `_LEAST_VARIANCE` if that is higher."""

    @classmethod
    def from_trend(cls, trend: _Trend, sigma: Array) -> Stabiliser:
        """`sigma` is the unit of the residuals that the trend was fitted to."""
        bands = np.flatnonzero(trend.slope[:, 0])
        slope = trend.slope[bands, 0].astype(float)
        gain = slope * trend.variance[bands, 0] * sigma[bands] ** 2
        knee = 2 * np.sqrt(np.maximum(_LEAST_VARIANCE / slope / gain, 3 / 8))
        return cls(bands, gain, trend.mean[bands, 0] - 1 / slope, knee.astype(np.float32))

    @classmethod
    def for_photons(cls, bands: int, gain: float) -> Stabiliser:
        """For Poisson noise alone."""
        return cls(np.arange(bands), np.full(bands, gain), np.zeros(bands), np.full(bands, 1.5**0.5, np.float32))

    def forward(self, data: Array, first: int = 0) -> None:
        """In place, on an array whose first axis is the bands from `first` on."""
        for bands, gain, zero, knee in self._runs(data, first):
            squares = data[bands]
            squares -= (zero - 3 / 8 * gain).astype(np.float32)
            squares *= (4 / gain).astype(np.float32)
            if _exceeds(squares, knee * knee):
                np.sqrt(squares, out=squares)
            else:
                below = np.minimum(squares - knee * knee, 0)
                np.add(np.sqrt(np.maximum(squares, knee * knee)), below / (2 * knee), out=squares)

    def inverse(self, data: Array, first: int = 0, sigma: Array | None = None) -> None:
        """The approximately unbiased inverse, in place, for a denoised signal. `sigma` is multiplied by its slope."""
        for bands, gain, zero, knee in self._runs(data, first):
            is_bright = _exceeds(values := data[bands], knee + _FADING)
            if sigma is not None:
                sigma[bands] *= (values if is_bright else np.maximum(values, knee)) * (gain / 2).astype(np.float32)
            if is_bright:
                values *= values
            else:
                above = values - knee
                # The bias is a quarter of a count, and fades out towards the knee as in the exact unbiased inverse.
                bias = np.clip(above / _FADING - 1, -1, 0)
                values[...] = np.maximum(above, 0) ** 2 + (2 * above + knee) * knee + bias
            values *= (gain / 4).astype(np.float32)
            values += (zero - gain / 8).astype(np.float32)

    def _runs(self, data: Array, first: int) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Adjacent bands of `data`, with their gain, zero and knee in a shape that broadcasts over them."""
        low, high = self.bands.searchsorted([first, first + len(data)]).tolist()
        own, shape = self.bands.tolist(), (-1, *[1] * (data.ndim - 1))
        starts = [index for index in range(low, high) if index == low or own[index] > own[index - 1] + 1]
        for run in map(slice, starts, [*starts[1:], high]):
            bands = slice(own[run.start] - first, own[run.stop - 1] + 1 - first)
            yield bands, self.gain[run].reshape(shape), self.zero[run].reshape(shape), self.knee[run].reshape(shape)

    def slopes(self, mean: Array) -> Array:
        """Stored units per transformed unit, at a mean spectrum in stored units."""
        slopes = np.ones(len(mean))
        slopes[self.bands] = self.gain * np.sqrt(np.maximum((mean[self.bands] - self.zero) / self.gain, 1e-3))
        return slopes


def _exceeds(values: Array, limits: Array) -> bool:
    """Whether each band lies wholly above its limit."""
    return bool((values.min(tuple(range(1, values.ndim)), keepdims=True, initial=np.inf) >= limits).all())


NO_STABILISER = Stabiliser(np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0))


@dataclass(frozen=True)
class SparseCounts:
    """Bands of counts that are often zero. Their noise is far from Gaussian, and no transform makes it so."""

    size: Array
    """(bands,): one count in stored units, and zero in the other bands."""
    is_dark: Array
    """A mask of those that hold little but single photons."""

    @classmethod
    def find(cls, stored: Sample) -> SparseCounts:
        some, size = select_some(stored.data, stored.valid, _COUNTED_PIXELS), np.zeros(len(stored.data))
        zeros = (some == some.min(1, keepdims=True)).mean(1)
        for band in np.flatnonzero(zeros > _MANY_ZEROS):
            values, counts = np.unique(stored.data[band][stored.valid], return_counts=True)
            if len(values) > 1 and counts[1] > _MANY_ONES * counts[1:].sum():
                size[band] = values[1] - values[0]
        return cls(size, (size > 0) & (zeros > _MOSTLY_ZERO))

    @property
    def dominate(self) -> bool:
        """A transform would then bias the sum of the counts, and a single photon would pass for an impulse."""
        return 2 * np.count_nonzero(self.size) > len(self.size)


def fit_stabiliser(seen: Whitened, counts: SparseCounts) -> Stabiliser:
    """There is one if, in a tenth of the bands, the squared residuals rise with brightness by a z-score of about 7.

    The same must hold between neighbouring pixels. Otherwise the variance depends on position, not on the signal.
    """
    # With few bands the residual holds texture, which also grows with the signal.
    if not seen.shows_noise_alone or counts.dominate:
        return NO_STABILISER
    predicted, scores, unit = seen.residuals
    brightness = (predicted - predicted.mean(1, keepdims=True)) / np.maximum(predicted.std(1, keepdims=True), 1e-30)
    squares = np.minimum(scores**2, _LARGEST_SQUARE)
    trend = (brightness * squares).mean(1) / np.maximum(squares.mean(1), 1e-9)
    # A transform for each band would make smoothed spectra rough, and it cannot even out single photons.
    is_open = ~(counts.is_dark | seen.smoothed)
    grows = is_open & (trend > max(_LEAST_SLOPE, 7 / np.sqrt(brightness.shape[1])))
    if grows.mean() < 0.1 or _trend_between_neighbours(seen, grows) <= trend[grows].mean() / 3:
        return NO_STABILISER
    fitted = _fit_trend(predicted, scores)
    return Stabiliser.from_trend(replace(fitted, slope=fitted.slope * is_open[:, None]), unit[:, 0].astype(float))


def _trend_between_neighbours(seen: Whitened, bands: Array) -> float:
    """The same slope, from differences within pairs of nearby pixels. Infinite if there are too few pairs."""
    valid, subspace = seen.sample.valid, seen.subspace
    places, pairs = np.arange(valid.size).reshape(valid.shape), []
    for first, second in (np.s_[:, :-_APART], np.s_[:, _APART:]), (np.s_[..., :-_APART], np.s_[..., _APART:]):
        both = valid[first] & valid[second]
        pairs.append([places[first][both], places[second][both]])
    chosen = thinned(np.concatenate(pairs, axis=1), _PAIRS)
    if chosen.shape[1] < _PAIRS / 10:
        return np.inf
    spectra = seen.sample.data.reshape(len(bands), -1).take(chosen.ravel(), axis=1)
    residual = subspace.residual(spectra) * subspace.noise.sigma[:, None]
    predicted = (spectra - residual)[bands]
    brightness = np.subtract(*np.split(predicted / np.maximum(predicted.std(1, keepdims=True), 1e-30), 2, axis=1))
    squares = np.minimum((residual / seen.residuals.unit)[bands] ** 2, _LARGEST_SQUARE)
    rise = np.subtract(*np.split(squares / np.maximum(squares.mean(1, keepdims=True), 1e-9), 2, axis=1))
    return float((brightness * rise).sum() / max((brightness**2).sum(), 1e-30))
