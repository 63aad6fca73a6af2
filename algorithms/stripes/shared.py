"""Stripes that the bands of one spectrometer share, as when its offset jumps in some scan lines.

Regression on the control bands takes most of the ground out of the striped bands. Let T be the (bands, bands)
covariance of the residual's first differences between lines, and N its null covariance. The stripes lie along the
generalised eigenvectors T v = e N v with e above the Marchenko-Pastur edge. Each gets Wiener shrinkage.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..core.cube import Array
from ..linalg.marchenko_pastur import marchenko_pastur_edge
from ..linalg.products import product
from .components import control_bands, residual_operator, strong_components
from .posterior import posterior_mean
from .profiles import TINY
from .sums import LineCorrection, LineSums, Scope

LARGEST_GAIN = 0.5  # Estimated gains are clipped to within this of zero.
LEAST_VARIANCE_RATIO = 0.3  # The ground's variance between lines is seldom over this share of its variance along them.
_ROUNDING = 1e-5  # Relative to its diagonal: the error of a covariance from float32 sums.
_SLOPE_RIDGE = 3  # In sigmas. Gains are shrunk in bands whose slope on the brightness is under this.


def fit(sums: LineSums) -> LineCorrection | None:
    if not (strong := strong_components(sums)).shared.any():
        return None
    control, split = control_bands(sums, strong.scores[strong.shared]), sums.lanes.split
    residual = residual_operator(sums, control)
    diffs = sums.diffs.mapped(residual)
    # The segments alone are too few for a covariance of many bands, so a pixel's is averaged in.
    null = (diffs.null_covariance() + product(residual, sums.ground.covariance, residual.T)) / 2
    null += np.diag(_ROUNDING * np.diag(null))
    count = np.count_nonzero(diffs.weight)
    eigenvalues, filters = linalg.eigh(product(diffs.scaled, diffs.scaled.T) / count, null)
    ground_variance = sums.ground.variances @ product(sums.ground.axes.T, residual.T, filters) ** 2
    variance_ratio = (eigenvalues - 1) * count / (2 * diffs.weight.sum()) / np.maximum(ground_variance, TINY)
    above = eigenvalues > marchenko_pastur_edge(len(null), count)
    above &= (variance_ratio > LEAST_VARIANCE_RATIO) | ~control.any()
    if not above.any():
        return None
    spectra, filters = np.zeros((len(control), above.sum())), filters[:, above]
    spectra[~control] = product(null, filters)
    amounts = sums.means.mapped(product(filters.T, residual))

    centred, lines = _about_the_median(amounts.mean, amounts.weight), amounts.merged(split)
    variance = (eigenvalues[above, None] - 1) / np.median(lines.weight[lines.weight > 0])
    # Most such stripes come and go, so each line has its own scale.
    scale = np.mean(centred**2 / (variance + 1 / np.maximum(amounts.weight, TINY)), axis=0) * (amounts.weight > 0)
    line_null = np.maximum(np.diag(lines.null_covariance()), 1)[:, None]
    by_lane = amounts.differenced(split)
    direct = centred, amounts.weight / line_null
    profiles = posterior_mean(variance * scale, split, direct, (by_lane.mean, by_lane.weight))

    words = "Stripes that many bands share run {course} in {bands}."
    return LineCorrection(Scope.SPECTROMETER, words, product(spectra, profiles), may_lapse=True)


def factors_for(gains: Array) -> Array:
    return np.asarray(1 / (1 + np.clip(gains, -LARGEST_GAIN, LARGEST_GAIN)))


def gains_from(excess_slopes: Array, sums: LineSums) -> Array:
    """Gains from (bands, lanes) excess slopes on the brightness, by ridge regression on the mean slope."""
    return np.asarray(excess_slopes * sums.mean_slope / (sums.mean_slope**2 + _SLOPE_RIDGE**2))


def _about_the_median(values: Array, weight: Array) -> Array:
    return np.asarray(values - np.median(values[:, weight >= np.median(weight)], axis=1, keepdims=True))
