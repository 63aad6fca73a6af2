"""Ripple, from vibration or electrical pick-up: a plane wave whose amplitude and phase differ by band.

Its frequency is a peak in the periodogram of a component that many bands share. Each band's cosine and sine then
follow by least squares, from what the witness bands leave of it.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, optimize

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.products import product
from .components import innovations, strong_components, unexplained, witnesses
from .profiles import Profiles
from .shared import factors_for, gains_from
from .significance import z_limit
from .sums import Correction, LineSums, Reach

_PADDING = 4
_PEAK_SHARE = 0.4
"""A periodic series has this share of its power in one peak."""
_FEWEST_WAVES = 3
_FEWEST_BANDS = 5
_ROUNDS = 20


def fit(sums: LineSums) -> Correction | None:
    rough = next((found for score in strong_components(sums).scores if (found := periodicity(score))), None)
    if rough is None:
        return None
    whitened, roots = innovations(sums.ground.covariance, sums.steps.scaled), np.sqrt(sums.steps.weight)

    def scores(frequency: float) -> Array:
        return decompose.orthonormal((_waves(frequency, len(roots)) * roots).T).T

    reach = np.pi / len(roots)
    frequency = optimize.minimize_scalar(
        lambda trial: -np.sum(product(whitened, scores(trial).T) ** 2),
        bounds=(rough - reach, rough + reach),
        method="bounded",
    ).x
    witness = witnesses(sums, scores(frequency))
    if (~witness).sum() < _FEWEST_BANDS:
        return None
    residual, waves = unexplained(sums, witness), _waves(frequency / sums.lanes.split, sums.lanes.count)
    null = product(residual, sums.ground.covariance, residual.T)
    offsets, rises = np.zeros((2, len(witness), sums.lanes.count))
    offsets[~witness] = _wave_in(sums.means.steps(sums.lanes.split).mapped(residual), waves, null, sums.lanes.split)
    rises[~witness] = _wave_in(sums.slopes.steps(sums.lanes.split).mapped(residual), waves, null, sums.lanes.split)
    period = 2 * np.pi / frequency * max(sums.lanes.course.normal)
    words = f"Ripple with a period of {period:.1f} pixels has its crests {{course}}, in {{bands}}."
    return Correction(Reach.SPECTROMETER, words, offsets, factors_for(gains_from(rises, sums)), is_ripple=True)


def periodicity(series: Array) -> float | None:
    """The frequency of a series that is mostly one wave, in radians a line.

    This is Fisher's g test: a peak of the periodogram of white noise holds the share g of the power in n ordinates
    with a probability near n (1 - g)^n. The steps of white noise have their power in about half of them.
    """
    size, ordinates = fft.next_fast_len(_PADDING * len(series), True), max(np.count_nonzero(series) / 4, 1)
    power = np.abs(fft.rfft(series, size)) ** 2
    peak = int(power.argmax())
    share = power[max(peak - _PADDING, 0) : peak + _PADDING + 1].sum() / max(power.sum(), 1e-300)
    by_chance = -np.expm1(-(z_limit(len(power)) ** 2) / 2 / ordinates)
    return 2 * np.pi * peak / size if share > max(_PEAK_SHARE, by_chance) and peak >= _FEWEST_WAVES * _PADDING else None


def _waves(frequency: float, count: int) -> Array:
    phases = frequency * np.arange(count)
    return np.array([np.cos(phases), np.sin(phases)])


def _wave_in(steps: Profiles, waves: Array, null: Array, lag: int) -> Array:
    """Each band's wave, from its steps. `null` is the covariance of a pixel.

    The measured amplitudes y are the ripple's plus the ground's, which has the covariance N. The ripple's have
    a diagonal prior S, fitted by expectation-maximisation, so the posterior mean is S (S + N)^-1 y. Bands without
    ripple then witness the ground for those beside them.
    """
    design = Profiles(waves[None], np.ones((1, waves.shape[1]))).steps(lag).values[0]
    normal = design * steps.weight @ design.T
    amplitudes = decompose.least_squares(normal, product(design * steps.weight, steps.mean.T), rcond=1e-4).T
    rest = (steps.mean - product(amplitudes, design)) * np.sqrt(steps.weight)
    # The ground's own waves show in what the fit leaves. The lines alone are too few for a covariance of many bands.
    error = (null + product(rest, rest.T) / np.count_nonzero(steps.weight)) / np.trace(normal)
    prior = (amplitudes**2).mean(1) + np.diag(error)
    for _ in range(_ROUNDS):
        gain = decompose.solve(np.diag(prior) + error, np.diag(prior)).T
        posterior = product(gain, amplitudes)
        prior = (posterior**2).mean(1) + np.maximum(prior * (1 - np.diag(gain)), 0)
    return product(posterior, waves)
