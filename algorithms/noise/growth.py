"""Noise that grows with the signal, and the transform that evens it out.

References
----------
Mäkitalo and Foi, "Optimal inversion of the generalized Anscombe transformation for Poisson-Gaussian noise",
IEEE Trans. Image Process. 22(1), 2013.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..core.tile import thinned
from ..linalg.memory import cached_parts
from .evidence import Evidence
from .kind import Kind
from .piece import Piece

_LEAST_VARIANCE = 0.02
"""Of a band's mean variance. The fit cannot tell less from none, and dividing by none would blow dark pixels up."""
_FIT_ROUNDS = 4
# Across one standard deviation of the signal, the variance must change by this share to be worth a transform.
_LEAST_GROWTH = 0.12
_LARGEST_SQUARE = 6  # Impulses count for no more.
_PAIRS, _APART = 4096, 3
_FADING = 1.3
"""How far above the knee, in transformed units, the inverse has its whole correction for bias."""


@dataclass(frozen=True)
class _Trend:
    """Each band's noise variance: `variance` x (1 + `slope` x (value - `mean`)), in the residuals' units."""

    mean: Array
    variance: Array
    slope: Array


def _fit_trend(predicted: Array, residual: Array) -> _Trend:
    """From predictions and residuals of about unit variance, both (bands, pixels)."""
    mean = predicted.mean(1, keepdims=True)
    spread = np.maximum(predicted.std(1, keepdims=True), 1e-30)
    level = (predicted - mean) / spread
    squares = np.minimum(residual**2, 1e6)
    darkest = np.minimum(np.quantile(level, 0.002, axis=1, keepdims=True), -0.1).astype(np.float32)
    floor, gain = np.ones_like(mean), np.zeros_like(mean)
    for _ in range(_FIT_ROUNDS):
        variance = np.maximum(floor + gain * level, 0.05 * floor)
        # Impulses are left out, and each square is weighted by the inverse of its own variance.
        weights = (squares < 12 * variance) / variance**2
        weighted = weights * level
        total, first, second, plain, cross = (
            terms.sum(1, keepdims=True, dtype=float)
            for terms in (weights, weighted, weighted * level, weights * squares, weighted * squares)
        )
        determinant = np.maximum(total * second - first**2, 1e-30)
        floor = np.maximum((second * plain - first * cross) / determinant, 1e-3).astype(np.float32)
        gain = np.clip((total * cross - first * plain) / determinant, 0, floor / -darkest).astype(np.float32)
    relative = gain / floor
    return _Trend(mean, floor, np.where(relative > _LEAST_GROWTH / 3, relative / spread, 0).astype(np.float32))


@dataclass(frozen=True)
class Stabiliser:
    """The generalised Anscombe transform, for a variance of `gain` x (value - `zero`) in some of the bands.

    It is 2 sqrt(counts + 3/8). Below its `knee` it goes on as a straight line, so that nothing is clipped.
    """

    bands: Array
    gain: Array
    zero: Array
    knee: Array
    """The transformed value at zero counts, or where the variance falls to the least that is believed."""

    @classmethod
    def from_trend(cls, growth: _Trend, sigma: Array) -> Stabiliser:
        """`sigma` is the unit of the residuals that the growth was fitted to."""
        bands = np.flatnonzero(growth.slope[:, 0])
        slope = growth.slope[bands, 0].astype(float)
        gain = slope * growth.variance[bands, 0] * sigma[bands] ** 2
        knee = 2 * np.sqrt(np.maximum(_LEAST_VARIANCE / slope / gain, 3 / 8))
        return cls(bands, gain, growth.mean[bands, 0] - 1 / slope, knee.astype(np.float32))

    @classmethod
    def for_photons(cls, bands: int, gain: float) -> Stabiliser:
        """For Poisson noise alone."""
        return cls(np.arange(bands), np.full(bands, gain), np.zeros(bands), np.full(bands, 1.5**0.5, np.float32))

    def forward(self, data: Array) -> None:
        """In place, on an array whose first axis is the bands."""
        for bands, gain, zero, knee in self._runs(data):
            squares = data[bands]
            squares -= (zero - 3 / 8 * gain).astype(np.float32)
            squares *= (4 / gain).astype(np.float32)
            if _exceeds(squares, knee * knee):
                np.sqrt(squares, out=squares)
            else:
                below = np.minimum(squares - knee * knee, 0)
                np.add(np.sqrt(np.maximum(squares, knee * knee)), below / (2 * knee), out=squares)

    def inverse(self, data: Array) -> None:
        """In place, for a signal without noise. The noise had biased the transform, which is undone too."""
        for bands, gain, zero, knee in self._runs(data):
            values = data[bands]
            if _exceeds(values, knee + _FADING):
                values *= values
            else:
                above = values - knee
                # The bias is a quarter of a count, and fades out towards the knee as in the exact unbiased inverse.
                values[...] = (
                    np.maximum(above, 0) ** 2 + (2 * above + knee) * knee + np.clip(above / _FADING - 1, -1, 0)
                )
            values *= (gain / 4).astype(np.float32)
            values += (zero - gain / 8).astype(np.float32)

    def restore_error(self, error: Array, signal: Array) -> None:
        """Multiply it, in place, by the slope of the inverse at a transformed signal."""
        for bands, gain, _, knee in self._runs(signal):
            error[bands] *= signal[bands] if _exceeds(signal[bands], knee) else np.maximum(signal[bands], knee)
            error[bands] *= (gain / 2).astype(np.float32)

    def _runs(self, data: Array) -> Iterator[tuple[slice, Array, Array, Array]]:
        """A few adjacent bands at a time, with their gain, zero and knee in a shape that broadcasts over them."""
        step, shape = cached_parts(data)[0].stop, (-1, *[1] * (data.ndim - 1))
        starts = np.flatnonzero((np.diff(self.bands, prepend=-2) > 1) | (self.bands % step == 0)).tolist()
        for own in map(slice, starts, [*starts[1:], None]):
            bands = slice(self.bands[own][0], self.bands[own][-1] + 1)
            yield bands, self.gain[own].reshape(shape), self.zero[own].reshape(shape), self.knee[own].reshape(shape)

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
class Growth(Kind):
    stabiliser: Stabiliser

    by_place = False

    @classmethod
    def detect(cls, evidence: Evidence) -> bool:
        """In a tenth of the bands, by seven deviations each: even noise all but never passes.

        Brighter pixels must also be noisier than their darker neighbours, or it is the place that is noisy.
        """
        # With few bands the residual holds texture, which also grows with the signal.
        if not evidence.shows_noise_alone or evidence.is_mostly_zero:
            return False
        predicted, scores, _ = evidence.diagnosed
        level = (predicted - predicted.mean(1, keepdims=True)) / np.maximum(predicted.std(1, keepdims=True), 1e-30)
        squares = np.minimum(scores**2, _LARGEST_SQUARE)
        trend = (level * squares).mean(1) / np.maximum(squares.mean(1), 1e-9)
        grows = trend > max(_LEAST_GROWTH, 7 / np.sqrt(level.shape[1]))
        return bool(grows.mean() >= 0.1 and _trend_between_neighbours(evidence, grows) > trend[grows].mean() / 3)

    @classmethod
    def estimate(cls, evidence: Evidence) -> Growth:
        predicted, scores, typical = evidence.diagnosed
        return cls(Stabiliser.from_trend(_fit_trend(predicted, scores), evidence.noise.sigma * typical))

    def remove(self, piece: Piece) -> None:
        self.stabiliser.forward(piece.edit())

    def restore(self, signal: Array, piece: Piece) -> None:
        self.stabiliser.inverse(signal)

    def restore_error(self, error: Array, signal: Array, piece: Piece) -> None:
        self.stabiliser.restore_error(error, signal)

    def describe(self, scene: Scene) -> None:
        scene.note(f"The noise grows with the signal in {len(self.stabiliser.bands)} of {scene.shape[0]} bands.")


def _trend_between_neighbours(evidence: Evidence, bands: Array) -> float:
    """As the trend in `Growth.detect`, from pairs of pixels in one row or column. Infinite without such pairs."""
    valid, subspace = evidence.valid, evidence.subspace
    places, pairs = np.arange(valid.size).reshape(valid.shape), []
    for first, second in (np.s_[:, :-_APART], np.s_[:, _APART:]), (np.s_[..., :-_APART], np.s_[..., _APART:]):
        both = valid[first] & valid[second]
        pairs.append([places[first][both], places[second][both]])
    chosen = thinned(np.concatenate(pairs, axis=1), _PAIRS)
    if chosen.shape[1] < _PAIRS / 10:
        return np.inf
    seen = evidence.data.reshape(len(bands), -1).take(chosen.ravel(), axis=1)
    residual = subspace.residual(seen)
    predicted = (seen - residual * subspace.noise.sigma[:, None])[bands]
    level = np.subtract(*np.split(predicted / np.maximum(predicted.std(1, keepdims=True), 1e-30), 2, axis=1))
    squares = np.minimum((residual / evidence.diagnosed[2][:, None])[bands] ** 2, _LARGEST_SQUARE)
    rise = np.subtract(*np.split(squares / np.maximum(squares.mean(1, keepdims=True), 1e-9), 2, axis=1))
    return float((level * rise).sum() / max((level**2).sum(), 1e-30))
