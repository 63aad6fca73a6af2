"""How much noise the input has, how much of it was removed, and the error that is left.

Let the input be y, the signal s and what was removed r = y - s. Let U hold the principal components that carry the
scene, and Q = I - U U' project on the rest.

- Q y is noise alone. The noise's covariance N is banded, so it follows from Q N Q = Cov(Q y) by iteration.
- Q s is error, all of it. The share of Q y that is in Q r is the method's strength a.
- So is any of Q y that the method let into U, which a regression finds.
- The rest of the error within U cannot be seen. But the variance v of r can, along each of its axes and in units of N.
  A filter that is a share a of the best one leaves 1 - v (2 / a - 1), by the orthogonality principle. A variance above
  a^2 is lost detail.
- Components too faint to be found were lost too. They are taken to add 0.7 x rank x sqrt(bands / pixels).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.cube import Array
from ...linalg import decompose
from ...linalg.marchenko_pastur import noise_floor, signal_rank
from ...linalg.moments import moments, principal_axes
from ...linalg.parallel import checkpoint
from ...linalg.products import product

FEWEST_PIXELS = 256
MOST_PIXELS = 20_000
_PIXELS_PER_BAND, _MOST_AT_ONCE, _FEWEST_BANDS = 4, 256, 6
"""A longer spectrum is split into groups of adjacent bands."""
_CORRELATED, _BANDS_PER_LAG = 0.05, 8
"""The noise joins bands for as many lags as have this median correlation, and one more."""
_ROUNDS, _RIDGE = 20, 0.03
_FAINT = 0.7  # On four real scenes, what the other terms missed called for 0.4 to 1.1.
_TURNED_DOWN = 0.05  # A signal with more of the variance of the median component does not tell scene from noise.
_CARRIES_SCENE = 0.3  # With correlated noise: the least variance of a component of the signal, in units of the noise.


class Budget(NamedTuple):
    """Each array has a value for every band, or NaN where no component is noise alone."""

    variance: Array
    """Of the noise, in the units of the spectra."""
    removed: Array
    left: Array
    """Variances over the noise's: of what was removed, and of the signal's error."""


def measure_budget(signal: Array, removed: Array) -> Budget:
    """From (bands, pixels), scaled so that the noise is about equal in all bands."""
    bands, pixels = signal.shape
    if pixels < FEWEST_PIXELS or bands < _FEWEST_BANDS:
        return Budget(*np.full((3, bands), np.nan))
    groups = np.array_split(np.arange(bands), -(-bands // min(pixels // _PIXELS_PER_BAND, _MOST_AT_ONCE)))
    return Budget(*np.hstack([_of_group(moments(np.vstack([signal[own], removed[own]]))[1], pixels) for own in groups]))


def _of_group(joint: Array, pixels: int) -> Array:
    checkpoint()
    bands = len(joint) // 2
    (signal, cross), (_, removed) = joint.reshape(2, bands, 2, bands).swapaxes(1, 2)
    given = signal + removed + cross + cross.T
    axes, reach = _scene_axes(given, signal, pixels)
    if (rank := axes.shape[1]) > bands / (4 if reach else 2):  # The rest is too small to tell noise from texture.
        return np.full((3, bands), np.nan)
    rest = np.eye(bands) - product(axes, axes.T)
    noise = _banded_noise(given, axes, reach)
    strength = np.clip(np.sum(rest * (removed + cross)) / max(np.sum(rest * given), 1e-30), 1e-3, 1)

    # What Q y predicts of the noise and of r is known exactly. Their difference is error.
    ridge = _RIDGE * np.diag(noise).mean() * np.eye(bands)
    weights = product(rest, decompose.inv(product(rest, given, rest) + ridge), rest)
    of_noise, of_removed = product(axes.T, noise), product(axes.T, removed + cross.T)
    leak = product(axes, of_noise - of_removed)
    leaked = (product(leak, weights) * (leak + 2 * product(rest, signal + cross))).sum(1)
    noise_within = product(of_noise, axes) - product(of_noise, weights, of_noise.T)
    removed_within = product(axes.T, removed, axes) - product(of_removed, weights, of_removed.T)

    variances, turn = decompose.eigh(noise_within)
    root = np.sqrt(variances.clip(0.05 * np.diag(noise).mean() + 1e-30))
    taken, own = decompose.eigh(product((turn / root).T, removed_within, turn / root))
    errors = np.where(taken < strength**2, 1 - taken * (2 / strength - 1), 1 - 2 * strength + taken)
    left = (product(rest, signal) * rest).sum(1) + product(axes, turn * root, own) ** 2 @ errors + leaked
    variance = np.diag(noise).clip(1e-12)
    faint = _FAINT * strength * rank / np.sqrt(bands * pixels)
    return np.array([variance, np.diag(removed) / variance, left / variance + faint])


def _scene_axes(given: Array, signal: Array, pixels: int) -> tuple[Array, int]:
    """U, and the widest lag at which the noise is correlated."""
    bands = len(given)
    strengths, axes = principal_axes(signal)
    # A signal that keeps a share of every component has the noise's own leading axes next after the scene's.
    inputs = (product(given, axes) * axes).sum(0)
    share = np.median(strengths / inputs.clip(1e-30))
    first = bands // 6 if share > _TURNED_DOWN else min(bands // 6, int((strengths > 10 * share * inputs).sum()))
    outside = product(axes[:, first:], axes[:, first:].T)
    spread = np.sqrt(np.diag(residual := product(outside, given, outside)).clip(1e-30))
    lags = [np.median(np.diag(residual / np.outer(spread, spread), lag + 1)) for lag in range(bands // _BANDS_PER_LAG)]
    if reach := int(np.cumprod(np.array(lags) > _CORRELATED).sum()):
        noise = _banded_noise(given, axes[:, :first], reach := reach + 1)
        rank = int((strengths > _CARRIES_SCENE * (product(noise, axes) * axes).sum(0)).sum())
        return axes[:, : max(rank, 1)], reach
    variances, axes = principal_axes(given)
    return axes[:, : max(signal_rank(variances / max(min(noise_floor(variances, pixels), 1.5), 1e-30), pixels), 1)], 0


def _banded_noise(given: Array, axes: Array, reach: int) -> Array:
    def outside(matrix: Array) -> Array:
        half = matrix - product(axes, axes.T, matrix)
        return np.asarray(half - product(product(half, axes), axes.T))

    band = np.abs(np.subtract.outer(*[np.arange(len(given))] * 2)) <= reach
    noise = np.zeros_like(given)
    for _ in range(_ROUNDS):
        noise += outside(given - noise) * band
    return noise
