"""Ripple, from vibration or electrical pick-up: a plane wave whose amplitude and phase differ by band.

Its frequency is a peak in the periodogram of a component that many bands share. Each band's cosine and sine amplitudes
then follow by least squares, from its residual after regression on the control bands.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, special

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.products import product
from .components import control_bands, innovations, residual_operator, strong_components
from .profiles import Profiles
from .shared import factors_for, gains_from
from .significance import FALSE_ALARM_RATE
from .sums import LineCorrection, LineSums, Scope

_PADDING = 4  # The periodogram is zero-padded to this multiple of the series' length.
_PEAK_SHARE = 0.4  # A periodic series has at least this share of its power in one peak.
_FEWEST_WAVES = 3  # Ripple has at least this many periods across the raster.
_FEWEST_BANDS = 5  # A wave in fewer bands is left to the other models.
_ROUNDS = 20  # Of expectation-maximisation.


def fit(sums: LineSums) -> LineCorrection | None:
    rough = next((found for score in strong_components(sums).scores if (found := periodicity(score))), None)
    if rough is None:
        return None
    whitened, roots = innovations(sums.ground.covariance, sums.diffs.scaled), np.sqrt(sums.diffs.weight)

    def scores(frequency: float) -> Array:
        return decompose.orthonormal((_waves(frequency, len(roots)) * roots).T).T

    from scipy import optimize  # It is slow to load, and few cubes have ripple.

    reach = np.pi / len(roots)
    frequency = optimize.minimize_scalar(
        lambda trial: -np.sum(product(whitened, scores(trial).T) ** 2),
        bounds=(rough - reach, rough + reach),
        method="bounded",
    ).x
    control = control_bands(sums, scores(frequency))
    if (~control).sum() < _FEWEST_BANDS:
        return None
    residual, waves = residual_operator(sums, control), _waves(frequency / sums.lanes.split, sums.lanes.count)
    null = product(residual, sums.ground.covariance, residual.T)
    offsets, excess_slopes = np.zeros((2, len(control), sums.lanes.count))
    for fitted, profiles in (offsets, sums.means), (excess_slopes, sums.slopes):
        diffs = profiles.differenced(sums.lanes.split).mapped(residual)
        fitted[~control] = _fit_wave(diffs, waves, null, sums.lanes.split)
    period = 2 * np.pi / frequency * max(sums.lanes.course.normal)
    words = f"Ripple repeats every {period:.1f} pixels in {{bands}}, and its crests run {{course}}."
    return LineCorrection(
        Scope.SPECTROMETER, words, offsets, factors_for(gains_from(excess_slopes, sums)), is_ripple=True
    )


def periodicity(series: Array) -> float | None:
    """The frequency of a series that is mostly one wave, in radians a line.

    This is Fisher's g test. In the periodogram of white noise, k of m ordinates hold a share of the power that follows
    the beta law B(k, m - k). A peak spans two, and n differences of white noise have their power in about n / 3.
    """
    power = np.abs(fft.rfft(series, size := fft.next_fast_len(_PADDING * len(series), True))) ** 2
    peak = int(power.argmax())
    share = power[max(peak - _PADDING, 0) : peak + _PADDING + 1].sum() / max(power.sum(), 1e-300)
    is_peak = share > max(_PEAK_SHARE, peak_limit(np.count_nonzero(series)))
    return 2 * np.pi * peak / size if is_peak and peak >= _FEWEST_WAVES * _PADDING else None


def peak_limit(lines: int) -> float:
    return float(1 - special.betaincinv(max(lines / 3 - 2, 1), 2, FALSE_ALARM_RATE / max(2 * lines, 1)))


def _waves(frequency: float, count: int) -> Array:
    phases = frequency * np.arange(count)
    return np.array([np.cos(phases), np.sin(phases)])


def _fit_wave(diffs: Profiles, waves: Array, null: Array, lag: int) -> Array:
    """Each band's wave, as (bands, lanes), from its first differences. `null` is the covariance of a pixel.

    The least-squares amplitudes y are the ripple's plus the ground's, which have the covariance N. The ripple's have a
    diagonal prior covariance S, fitted by expectation-maximisation, so the posterior mean is S (S + N)^-1 y. Bands
    without ripple thus act as control bands for their neighbours.
    """
    if not diffs.weight.any():
        return np.zeros(diffs.mean.shape)
    design = Profiles(waves[None], np.ones((1, waves.shape[1]))).differenced(lag).values[0]
    normal = design * diffs.weight @ design.T
    amplitudes = decompose.least_squares(normal, product(design * diffs.weight, diffs.mean.T), rcond=1e-4).T
    misfit = (diffs.mean - product(amplitudes, design)) * np.sqrt(diffs.weight)
    # The misfit shows the ground's own waves. The lines are too few for a full covariance, so a pixel's is added.
    error = (null + product(misfit, misfit.T) / np.count_nonzero(diffs.weight)) / np.trace(normal)
    prior = (amplitudes**2).mean(1) + np.diag(error)
    for _ in range(_ROUNDS):
        gain = decompose.solve(np.diag(prior) + error, np.diag(prior)).T
        posterior = product(gain, amplitudes)
        prior = (posterior**2).mean(1) + np.maximum(prior * (1 - np.diag(gain)), 0)
    return product(posterior, waves)
