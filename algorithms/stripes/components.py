"""Principal components of the differences between lines, and the control bands, which do not show them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.moments import axes_of_columns
from ..linalg.products import product
from .ground import Ground
from .profiles import TINY
from .significance import z_limit
from .sums import LineSums

SMOOTH_SPECTRUM = 0.4
"""Above this correlation between adjacent bands, a pattern is a material's or a spectrometer's, not one band's."""
FEWEST_LINES = 12  # Fewer lines give no usable estimate of the null variance.
_MOST_COMPONENTS = 16  # Bounds the work.
_DIFF_INFLATION = 1.5
"""First differences have the lag-one correlation -1/2. That inflates an inner product's variance by 1 + 2 / 4."""
_FEWEST_CONTROLS = 0.2  # The least share of the bands that must remain as control bands.


def adjacent_correlation(spectra: Array, ground: Ground, pooled: bool = False) -> Array:
    """The lag-one correlation along the bands of each of (bands, spectra), or of all, with the bands standardised."""
    spectra, axis = spectra / np.sqrt(np.diag(ground.covariance))[:, None], None if pooled else 0
    return np.asarray((spectra[1:] * spectra[:-1]).sum(axis) / np.maximum((spectra**2).sum(axis), TINY))


def innovations(covariance: Array, spectra: Array) -> Array:
    """L^-1 spectra, where covariance = L L': each band's standardised error of prediction from the bands before it."""
    return np.asarray(linalg.solve_triangular(decompose.cholesky(covariance), spectra, lower=True, check_finite=False))


def eigenvalue_limit(bands: int, lines: int) -> float:
    """The detection threshold for the largest eigenvalue of X X', where X is (bands, lines) differenced white noise.

    X has unit variance, and its power spectrum peaks at twice its mean. So by Gordon's inequality the largest singular
    value has a mean below sqrt(2 bands) + sqrt(lines), and its tails are Gaussian (Vershynin, "High-Dimensional
    Probability", chapter 7).
    """
    return float((np.sqrt(2 * bands) + np.sqrt(lines) + z_limit(1)) ** 2)


class LineComponents(NamedTuple):
    """Principal components of the first differences between lines. Each may come from the sensor or the ground."""

    scores: Array  # (components, lines), orthonormal.
    spectra: Array  # (bands, components), in sigmas.
    shared: Array  # (components,): a mask of those whose spectrum is smooth, and so spans adjacent bands.


def strong_components(sums: LineSums) -> LineComponents:
    """The principal components of the whitened first differences whose eigenvalues are significant."""
    ground, diffs, count = sums.ground, sums.diffs.scaled, int(np.count_nonzero(sums.diffs.weight))
    whitened = innovations(ground.covariance, diffs)
    eigenvalues, axes = axes_of_columns(whitened)
    # Dense stripes of single bands raise all eigenvalues. For unit noise, the upper quartile is max(bands, lines) or
    # more.
    noise_floor = max(eigenvalues[min(len(diffs), count) // 4] / max(len(diffs), count), 1)
    significant = int((eigenvalues > noise_floor * eigenvalue_limit(len(diffs), count)).sum())
    rank = min(significant, _MOST_COMPONENTS) * (count >= FEWEST_LINES)
    scores = product(axes[:, :rank].T, whitened) / np.sqrt(eigenvalues[:rank, None])
    spectra = product(diffs, scores.T)
    # Any profile correlates with the ground by chance. That part is smooth, and would hide a spike in one band.
    ground_share = ground.variances[:, None] / (ground.variances[:, None] + eigenvalues[:rank] / len(diffs))
    own = spectra - product(ground.axes, ground_share * product(ground.axes.T, spectra))
    # But a spike in a band that the ground's axes lean on leaves a smooth rest, so both must be smooth.
    smoothness = np.minimum(adjacent_correlation(own, ground), adjacent_correlation(spectra, ground))
    return LineComponents(scores, spectra, smoothness > SMOOTH_SPECTRUM)


def control_bands(sums: LineSums, scores: Array) -> Array:
    """A (bands,) mask of the control bands: those that do not show the orthonormal (profiles, lines) `scores`.

    A profile is taken to affect one interval of bands. Scanning the spectrum from each end, the interval starts at the
    first band whose innovations correlate significantly with the profile. A profile that would leave too few control
    bands is ignored, as ground. If all are ignored, the mask is all False.
    """
    bands, seen = len(sums.ground.mean), sums.diffs.weight > 0
    shown = []
    for order in np.s_[:], np.s_[::-1]:
        whitened = innovations(sums.ground.covariance[order, order], sums.diffs.scaled[order])
        loadings = product(whitened, scores.T)
        residual_variance = ((whitened**2).sum(1) - (loadings**2).sum(1)) / max(seen.sum() - len(scores), 1)
        significant = loadings**2 > z_limit(bands) ** 2 * _DIFF_INFLATION * np.maximum(residual_variance, 1)[:, None]
        shown.append(np.logical_or.accumulate(significant)[order])
    inside = np.zeros(bands, bool)
    for run in (shown[0] & shown[1]).T:
        if (inside | run).mean() <= 1 - _FEWEST_CONTROLS:
            inside |= run
    return np.asarray(~inside & inside.any())


def residual_operator(sums: LineSums, control: Array) -> Array:
    """The (other bands, bands) matrix that gives the other bands' residuals after regression on the control bands."""
    covariance, matrix = sums.ground.covariance, np.eye(len(control))[~control]
    if control.any():
        matrix[:, control] = -decompose.solve(covariance[control][:, control], covariance[control][:, ~control]).T
    return np.asarray(matrix)
