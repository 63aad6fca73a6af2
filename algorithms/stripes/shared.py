"""Stripes that the bands of one spectrometer share, as when its offset jumps in some scan lines.

The other bands witness the ground, so their regression takes most of it out of the striped ones. With N the null
covariance of what is left of the steps between lines and T their actual covariance, the stripes lie along the
generalised eigenvectors T v = e N v with e above the Marchenko-Pastur edge. Each gets Wiener shrinkage.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..core.cube import Array
from ..linalg.moments import noise_edge
from ..linalg.products import product
from .components import strong_components, unexplained, witnesses
from .posterior import posterior_mean
from .profiles import TINY, Profiles
from .sums import Correction, LineSums, Reach

LARGEST_GAIN = 0.5
SUSPECT = 0.3
"""Lines of the ground seldom have over this share of the variance that it has along the lines."""
_FAINT_GROUND = 3
"""In sigmas. A band that rises with the brightness by less cannot show a gain."""


def shows(sums: LineSums) -> bool:
    return bool(len(strong_components(sums).scores))


def fit(sums: LineSums) -> Correction | None:
    if not (strong := strong_components(sums)).shared.any():
        return None
    witness, split = witnesses(sums, strong.scores[strong.shared]), sums.lanes.split
    residual = unexplained(sums, witness)
    steps = sums.steps.mapped(residual)
    # The stretches alone are too few for a covariance of many bands, so a pixel's is averaged in.
    null = (steps.null_covariance() + product(residual, sums.ground.covariance, residual.T)) / 2
    count = np.count_nonzero(steps.weight)
    sizes, filters = linalg.eigh(product(steps.scaled, steps.scaled.T) / count, null)
    of_ground = sums.ground.variances @ product(sums.ground.axes.T, residual.T, filters) ** 2
    over_ground = (sizes - 1) * count / (2 * steps.weight.sum()) / np.maximum(of_ground, TINY)
    above = (sizes > noise_edge(len(null), count)) & ((over_ground > SUSPECT) | ~witness.any())
    if not above.any():
        return None
    spectra, filters = np.zeros((len(witness), above.sum())), filters[:, above]
    spectra[~witness] = product(null, filters)
    amounts = sums.means.mapped(product(filters.T, residual))

    levels, lines = _about_the_median(amounts.mean, amounts.weight), amounts.merged(split)
    variance = (sizes[above, None] - 1) / np.median(lines.weight[lines.weight > 0])
    # Most such stripes come and go, so each line has its own scale.
    scale = np.mean(levels**2 / (variance + 1 / np.maximum(amounts.weight, TINY)), axis=0) * (amounts.weight > 0)
    level_null = np.maximum(np.diag(lines.null_covariance()), 1)[:, None]
    by_lane = amounts.steps(split)
    profiles = posterior_mean(
        variance * scale, split, (levels, amounts.weight / level_null), (by_lane.mean, by_lane.weight)
    )

    slopes = sums.slopes.mapped(product(filters.T, residual))
    rises = _about_the_median(slopes.mean, slopes.weight)
    rises = posterior_mean(_excess(rises, slopes, level_null) * scale, split, (rises, slopes.weight / level_null))
    return Correction(
        Reach.SPECTROMETER,
        "Stripes that many bands share run {course}, in {bands}.",
        product(spectra, profiles),
        factors_for(gains_from(product(spectra, rises), sums)),
        may_lapse=True,
    )


def factors_for(gains: Array) -> Array:
    return np.asarray(1 / (1 + np.clip(gains, -LARGEST_GAIN, LARGEST_GAIN)))


def gains_from(rises: Array, sums: LineSums) -> Array:
    """From (bands, lanes) excess slopes on the brightness."""
    return np.asarray(rises * sums.usual_slope / (sums.usual_slope**2 + _FAINT_GROUND**2))


def _about_the_median(values: Array, weight: Array) -> Array:
    return np.asarray(values - np.median(values[:, weight >= np.median(weight)], axis=1, keepdims=True))


def _excess(values: Array, measured: Profiles, null: Array) -> Array:
    """The variance of each row beyond its null variance, by the method of moments."""
    excess = values**2 @ measured.weight - null[:, 0] * np.count_nonzero(measured.weight)
    return np.asarray(excess.clip(0)[:, None] / max(measured.weight.sum(), TINY))
