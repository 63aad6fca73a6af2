"""The subspace that is filtered: the components that exceed the noise, in the spectra or in their local means."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.block_sums import block_sums
from ..linalg.marchenko_pastur import noise_floor, signal_rank
from ..linalg.moments import gram, principal_axes
from ..linalg.products import product
from ..linalg.subspace import Subspace
from ..noise.covariance import FEW_BANDS, PLENTY_OF_PIXELS
from ..noise.whitened import Whitened

STRONG = 3
"""A component with this many times the noise's variance is kept outright, and passes the filter almost unchanged."""
_FEWEST_MEANS = 100


def signal_subspace(seen: Whitened) -> Subspace:
    """Averaging lifts weak but spatially extended components above the bulk, so those are sought there first."""
    kept, noise, bands = seen.subspace, seen.noise, seen.components.rank
    if bands < FEW_BANDS:
        return kept
    whitened, axes = noise.whitened(seen.sample.moments[1]), kept.axes
    if smooth := _smooth_covariance(seen):
        axes = seen.components.axes[:, : max(1, (kept.variances > STRONG).sum())]
        for matrix, count in (noise.whitened(smooth[0]), smooth[1]), (whitened, seen.effective_count):
            # Projecting the known axes out leaves them the eigenvalue zero.
            matrix = matrix - product(axes, axes.T, matrix)
            variances, turn = principal_axes(matrix - product(product(matrix, axes), axes.T))
            variances = variances[: bands - axes.shape[1]]
            floor = max(1, noise_floor(variances, count)) if FEW_BANDS <= len(variances) <= count else 1
            axes = decompose.orthonormal(np.hstack([axes, turn[:, : signal_rank(variances / floor, count, bands)]]))
    variances = (product(whitened, axes) * axes).sum(0)
    # Whitening correlated noise inflates components that are tiny in the bands themselves.
    size = ((product(noise.colour, axes) / noise.sigma[:, None]) ** 2).sum(0) * (variances - 1)
    order = np.argsort(-size, kind="stable")
    return replace(kept, axes=axes[:, order], variances=variances[order])


def rotated(subspace: Subspace, covariance: Array, leading: int) -> Subspace:
    """The same span, rotated so that the `leading` axes hold the most signal, measured in each band's sigmas.

    Whitening spectrally correlated noise spreads the signal's broad shapes over many components.
    """
    inside = product(subspace.analysis, covariance, subspace.analysis.T)
    variances, axes = principal_axes(inside)
    loadings = subspace.synthesis / subspace.noise.sigma[:, None]
    signal = product(loadings, axes * np.sqrt(np.maximum(variances - 1, 0)), axes.T)
    first, rest = np.split(principal_axes(product(signal.T, signal))[1], [leading], axis=1)
    turn = np.column_stack([first, product(rest, principal_axes(product(rest.T, inside, rest))[1])])
    return replace(subspace, axes=product(subspace.axes, turn), variances=(product(inside, turn) * turn).sum(0))


def _smooth_covariance(seen: Whitened) -> tuple[Array, float] | None:
    """The covariance of 3 x 3 binomial means, scaled so that the noise keeps its variance; and its sample size."""
    sample = seen.sample
    step = 2 if sample.count > PLENTY_OF_PIXELS else 1
    whole = np.flatnonzero(block_sums(block_sums(sample.valid, 1), step) == 16)
    if len(whole) < _FEWEST_MEANS:
        return None
    sums = block_sums(block_sums(sample.data, 1), step).reshape(len(sample.data), -1)
    # Overlapping means share noise, so they count for less than their number.
    variance, redundancy = seen.spatial_correlation.after(np.array([1, 2, 1]), step)
    return gram(sums, 16 * seen.components.mean, whole) / variance, len(whole) / redundancy
