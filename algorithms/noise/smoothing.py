"""The covariance of noise that one kernel has smoothed along the spectrum.

The model is N = S K K' S + W, where K convolves with a symmetric kernel, and S and W are diagonal: each band's scale
and its white noise. That takes two parameters a band. An autoregression of high enough order takes a dozen, and misfits
the low frequencies, which matter most.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, linalg, ndimage

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.marchenko_pastur import signal_rank
from ..linalg.moments import principal_axes
from ..linalg.parallel import checkpoint
from ..linalg.products import product

_ROUNDS = 25
_REACH_IN_WIDTHS = 4  # Where a Gaussian kernel is truncated.
_GAUSSIAN_WIDTHS, _WIDEST_WINDOW = np.geomspace(0.6, 6, 16), 10
_FLOORS = (0.001, 0.004, 0.016, 0.06, 0.25)
"""The first kernel is searched for over these ratios of white noise, and the above widths and half-widths in bands."""
_STRONG = 4  # Whitened eigenvalues above this are signal, in that search.
_SETTLED = 1e-3  # The unit of the tolerances on a step.


def smoothed_covariance(covariance: Array, start: Array, count: float) -> Array:
    """Fit N by Fisher scoring to the covariance of `count` spectra, from the estimate `start`."""
    bands, sigma = len(start), np.sqrt(np.diag(start))
    covariance, correlation = covariance / np.outer(sigma, sigma), start / np.outer(sigma, sigma)
    taps, floor = _first_kernel(covariance, correlation)
    lags = np.arange(len(taps))
    shifts = np.array(
        [ndimage.convolve1d(np.eye(bands), 1.0 * (abs(np.arange(-lag, lag + 1)) == lag), 0) for lag in lags]
    )
    white = np.full(bands, floor)
    scale = np.sqrt(1 - white) / np.linalg.norm(np.tensordot(taps, shifts, 1), axis=1)
    for _ in range(_ROUNDS):
        checkpoint()
        blur = scale[:, None] * np.tensordot(taps, shifts, 1)
        smoothed = product(blur, blur.T)
        whiten = linalg.solve_triangular(decompose.cholesky(smoothed + np.diag(white)), np.eye(bands), lower=True)
        variances, axes = principal_axes(product(whiten, covariance, whiten.T))
        rank = min(signal_rank(variances, count), bands // 3)
        null_rows = product(axes[:, rank:].T, whiten)
        precision, misfit = product(null_rows.T, null_rows), product(null_rows.T * (variances[rank:] - 1), null_rows)
        by_tap = [product(scale[:, None] * shift, blur.T) for shift in shifts[1:]]
        step = _scoring_step(precision, misfit, smoothed, white, by_tap)
        step /= max(1, np.abs(step[:bands]).max() / 0.3, np.abs(step[2 * bands :]).max(initial=0) / 0.1)
        scale *= np.exp(step[:bands])
        white = np.maximum(white * np.clip(1 + step[bands : 2 * bands], 0.3, 3), 1e-7)
        taps[1:] += step[2 * bands :]
        if np.abs(step[:bands]).max() < _SETTLED * 5 and np.median(np.abs(step[bands : 2 * bands])) < _SETTLED * 10:
            break
    blur = scale[:, None] * np.tensordot(taps, shifts, 1)
    return np.asarray((product(blur, blur.T) + np.diag(white)) * np.outer(sigma, sigma))


def _first_kernel(covariance: Array, start: Array) -> tuple[Array, float]:
    """The taps, from the centre on, and the white share of the standard kernel with the best Whittle likelihood."""
    bands = len(start)
    variances, filters = linalg.eigh(covariance, start)
    signal = product(start, filters[:, variances > _STRONG]) * np.sqrt(variances[variances > _STRONG] - 1)
    waves = fft.dct(np.eye(bands), axis=0, norm="ortho")
    power = (product(waves, covariance - product(signal, signal.T)) * waves).sum(1)
    kernels = [np.exp(-((np.arange(int(_REACH_IN_WIDTHS * width) + 2) / width) ** 2) / 2) for width in _GAUSSIAN_WIDTHS]
    for half in range(1, min(_WIDEST_WINDOW, bands // 4) + 1):
        lags = np.arange(half + 1)
        # A moving mean, a triangle, and Savitzky and Golay's parabola.
        shapes = np.ones(half + 1), half + 1.0 - lags, 3.0 * half * (half + 1) - 1 - 5 * lags**2
        kernels += [np.append(shape / shape[0], [0, 0]) for shape in shapes[: 2 + (half > 1)]]

    def misfit(choice: tuple[Array, float]) -> float:
        taps, floor = choice
        gain = (2 * np.cos(np.outer(np.arange(bands) * np.pi / bands, np.arange(len(taps)))) @ taps - 1) ** 2
        ratio = power / (gain / gain.mean() + floor)
        return float(np.log(ratio.mean()) - np.log(ratio).mean())

    return min(((taps[: bands // 2], floor) for taps in kernels for floor in _FLOORS), key=misfit)


def _scoring_step(precision: Array, misfit: Array, smoothed: Array, white: Array, by_tap: list[Array]) -> Array:
    """Solve Fisher information x step = score, for log S, log W and the taps after the first, in that order."""
    by_tap = [change + change.T for change in by_tap]
    mixed = product(precision, smoothed)
    seen = [product(precision, change) for change in by_tap]
    twice = [product(each, precision) for each in seen]
    scales = 2 * (mixed * mixed.T + precision * product(smoothed, mixed))
    scales_white = 2 * precision * mixed.T * white
    scales_taps = np.column_stack([2 * (each * smoothed).sum(1) for each in twice])
    white_taps = np.column_stack([np.diag(each) * white for each in twice])
    taps = np.array([[np.vdot(each, change) for change in by_tap] for each in twice])
    fisher = np.block(
        [
            [scales, scales_white, scales_taps],
            [scales_white.T, precision**2 * np.outer(white, white), white_taps],
            [scales_taps.T, white_taps.T, taps],
        ]
    )
    tap_scores = [np.vdot(misfit, change) for change in by_tap]
    score = np.concatenate([2 * (misfit * smoothed).sum(1), np.diag(misfit) * white, tap_scores])
    return decompose.solve(fisher + 1e-3 * np.eye(len(fisher)), score)
