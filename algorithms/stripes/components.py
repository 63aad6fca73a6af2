"""Patterns across the lines that many bands share, and the bands that do not show them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.moments import principal_axes
from ..linalg.products import product
from .ground import Ground
from .profiles import TINY
from .significance import z_limit
from .sums import LineSums

ALIKE = 0.4
"""The correlation between adjacent bands from which a spectrum is a material's or a spectrometer's."""
FEWEST_LINES = 12
_MOST_COMPONENTS = 16
_STEPS_OVERLAP = 1.5
"""The variance of the product of two independent series of steps, as successive steps share a line."""
_FEWEST_WITNESSES = 0.2
"""As a share of the bands."""


def adjacent_correlation(spectra: Array, ground: Ground, pooled: bool = False) -> Array:
    """Between adjacent bands, for each column of (bands, spectra) or for all. The unit is each band's contrast."""
    spectra, axis = spectra / np.sqrt(np.diag(ground.covariance))[:, None], None if pooled else 0
    return np.asarray((spectra[1:] * spectra[:-1]).sum(axis) / np.maximum((spectra**2).sum(axis), TINY))


def innovations(covariance: Array, spectra: Array) -> Array:
    """Each band's standardised error of prediction from the bands before it. They are whitened spectra."""
    return np.asarray(linalg.solve_triangular(decompose.cholesky(covariance), spectra, lower=True, check_finite=False))


def eigenvalue_limit(bands: int, lines: int) -> float:
    """What the largest eigenvalue of the scatter matrix of the steps of white noise seldom exceeds, at unit variance.

    Their spectrum peaks at twice its mean. So by Gordon's inequality the largest singular value has a mean below
    sqrt(2 bands) + sqrt(lines), and its tails are Gaussian (Vershynin, "High-Dimensional Probability", chapter 7).
    """
    return float((np.sqrt(2 * bands) + np.sqrt(lines) + z_limit(1)) ** 2)


class Components(NamedTuple):
    """Principal components of the steps between lines. Each may be a sensor's or the ground's."""

    scores: Array
    """(components, lines), orthonormal."""
    spectra: Array
    """(bands, components), in sigmas."""
    shared: Array
    """A mask of those that span adjacent bands."""


def strong_components(sums: LineSums) -> Components:
    """Those of the whitened steps that stand above the rest."""
    ground, steps, count = sums.ground, sums.steps.scaled, int(np.count_nonzero(sums.steps.weight))
    whitened = innovations(ground.covariance, steps)
    sizes, axes = principal_axes(product(whitened, whitened.T))
    # Dense stripes of single bands raise the bulk, whose upper quartile is at least the larger dimension.
    level = max(sizes[min(len(steps), count) // 4] / max(len(steps), count), 1)
    rank = min(int((sizes > level * eigenvalue_limit(len(steps), count)).sum()), _MOST_COMPONENTS) * (
        count >= FEWEST_LINES
    )
    scores = product(axes[:, :rank].T, whitened) / np.sqrt(sizes[:rank, None])
    spectra = product(steps, scores.T)
    # Any profile picks up some ground by chance. That is smooth, and would hide the spike of a lone band.
    by_chance = ground.variances[:, None] / (ground.variances[:, None] + sizes[:rank] / len(steps))
    own = spectra - product(ground.axes, by_chance * product(ground.axes.T, spectra))
    return Components(scores, spectra, adjacent_correlation(own, ground) > ALIKE)


def witnesses(sums: LineSums, scores: Array) -> Array:
    """A mask of the bands outside the one run of bands that shows some orthonormal (profiles, lines) steps.

    The run starts at the first band whose innovations correlate with a profile, going up the spectrum, and ends at
    the first going down. A profile that would leave too few witnesses is passed over, as the ground's. If all are,
    there are none.
    """
    bands, seen = len(sums.ground.mean), sums.steps.weight > 0
    shown = []
    for order in np.s_[:], np.s_[::-1]:
        whitened = innovations(sums.ground.covariance[order, order], sums.steps.scaled[order])
        loadings = product(whitened, scores.T)
        rest = ((whitened**2).sum(1) - (loadings**2).sum(1)) / max(seen.sum() - len(scores), 1)
        significant = loadings**2 > z_limit(bands) ** 2 * _STEPS_OVERLAP * np.maximum(rest, 1)[:, None]
        shown.append(np.logical_or.accumulate(significant)[order])
    inside = np.zeros(bands, bool)
    for run in (shown[0] & shown[1]).T:
        if (inside | run).mean() <= 1 - _FEWEST_WITNESSES:
            inside |= run
    return np.asarray(~inside & inside.any())


def unexplained(sums: LineSums, witness: Array) -> Array:
    """The (other bands, bands) matrix that gives what the witnesses' regression leaves of the other bands."""
    covariance, matrix = sums.ground.covariance, np.eye(len(witness))[~witness]
    if witness.any():
        matrix[:, witness] = -decompose.solve(covariance[witness][:, witness], covariance[witness][:, ~witness]).T
    return np.asarray(matrix)
