"""Noise that was smoothed in a part of the spectrum, or differently in each part, and so hides among the signal.

A band's neighbours predict such noise, so `covariance.py` finds only the rounding that came after the smoothing. The
rest forms strong components. But their images are white and Gaussian, whereas the ground's have structure, and rare
objects give heavy tails (Green et al., 1988). They are rejected if they join distant bands, as the fine texture of a
material does.

The bands that those components lie in are the smoothed range. A regression on the other bands takes most of the ground
out of it, and the covariance K that is left bounds its noise from above. Each principal component of K that is white
is noise alone. One with structure gets the variance of the next white one, since smoothing passes broad spectral shapes
best, and the ground's components are the broadest.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.tile import Sample
from ..core.windows import shifted
from ..linalg import decompose
from ..linalg.moments import precision, principal_axes
from ..linalg.products import product
from ..linalg.subspace import Subspace
from ..linalg.whitening import NoiseCovariance

_STRONG = 3
"""The whitened variance from which a component is examined. A weaker one is mostly the noise that is known."""
_LAG, _WHITE, _KURTOSIS = 2, 0.1, 4.5
"""An image is white below this correlation, at a lag that resampling hardly reaches. A Gaussian's kurtosis is 3."""
_FEWEST_COMPONENTS, _FEWEST_BANDS, _EXCESS = 4, 8, 0.3
"""A smoothed range has so many white components, which add this share to the noise's variance in so many bands."""
_FLAT = 1.7
"""The leading components of smoothed noise are about equal, whereas those of texture fall steeply. So none counts as
larger than a white one whose two neighbours in the order differ by less than this factor."""
_WIDEST = 0.2
"""The largest share of the bands with which one band may share its noise."""
_MOST_PIXELS, _HOLE, _JOINED = 16_384, 7, 0.5
_GAP = 10
"""Bands this near to the range may share its noise, and are no predictors."""


def with_hidden_noise(sample: Sample, noise: NoiseCovariance, inside: Array) -> NoiseCovariance | None:
    """The known `noise`, plus what hides in a mask of smoothed bands. None if that would join distant bands."""
    inside = np.flatnonzero(inside)
    covariance, residual = sample.moments[1], np.eye(len(noise.sigma))[inside]
    if len(far := np.flatnonzero(~ndimage.maximum_filter1d(residual.any(0), 2 * _GAP + 1))):
        residual[:, far] = -product(covariance[np.ix_(inside, far)], precision(covariance[np.ix_(far, far)]))
    variances, axes = principal_axes(product(residual, covariance, residual.T))
    sizes = np.sqrt(variances.clip(1e-12 * variances[0]))
    is_white = _are_white(sample, product((axes / sizes).T, residual))
    plateau = sizes[1:-1][is_white[1:-1] & (sizes[:-2] < _FLAT * sizes[2:])].max(initial=0)
    factor = np.zeros((len(covariance), len(inside)))
    factor[inside] = axes * np.maximum.accumulate((sizes * is_white)[::-1])[::-1].clip(None, plateau)
    # In no direction does the noise fall below what was known.
    axes, sizes, _ = decompose.svd(product(noise.whiten, factor))
    factor = np.column_stack([noise.colour, product(noise.colour, axes) * np.sqrt((sizes**2 - 1).clip(0))])
    unit = factor / np.linalg.norm(factor, axis=1, keepdims=True)
    if np.median((product(unit[inside], unit.T) ** 2).sum(1)) > _WIDEST * len(unit):
        return None
    return NoiseCovariance.of(product(factor, factor.T) * (1 + 1e-12 * np.eye(len(unit))))


def smoothed_bands(sample: Sample, found: Subspace) -> Array:
    """A mask, from all principal components. It is empty if the ground is white too, as nothing then tells the two."""
    strong = found.leading(int((found.variances > _STRONG).sum()))
    if strong.rank <= _FEWEST_COMPONENTS:
        return np.zeros(found.rank, bool)
    # Ordered by their size in the bands, the ground's components come apart from the noise's.
    spread = np.sqrt(strong.variances)
    axes, sizes, turn = decompose.svd(strong.synthesis * spread)
    is_white = _are_white(sample, product(turn / spread, strong.analysis))
    # The white components are orthogonal to the ground's, which spreads a little of them over all bands.
    excess = axes**2 @ (sizes**2 * is_white) / found.noise.sigma**2
    is_smoothed = excess > np.clip(np.quantile(excess, 0.9) / 10, _EXCESS, _STRONG)
    is_smoothed &= is_white.sum() >= _FEWEST_COMPONENTS and not is_white[0]
    is_smoothed &= is_smoothed.sum() >= _FEWEST_BANDS
    is_smoothed = ndimage.binary_closing(np.pad(is_smoothed, _HOLE), np.ones(_HOLE))[_HOLE:-_HOLE]
    # The range goes on for as long as the known noise joins its bands, if others are left to predict it.
    joined = np.pad(found.noise.neighbour_correlation > _JOINED, 1)
    whole = ndimage.binary_propagation(is_smoothed, mask=is_smoothed | joined[1:] | joined[:-1])
    return np.asarray(whole if whole.mean() < 2 / 3 else is_smoothed)


def _are_white(sample: Sample, analysis: Array) -> Array:
    """A mask of the components, each of unit variance, whose images are white and Gaussian."""
    valid = sample.valid[: max(1, _MOST_PIXELS // sample.valid[0].size)]
    images = product(analysis.astype(np.float32), sample.data[:, : len(valid)])
    images = (images - (analysis @ sample.moments[0]).astype(np.float32)[:, None, None, None]) * valid
    power = np.maximum(np.einsum("ibrc,ibrc->i", images, images) / max(valid.sum(), 1), 1e-30)
    is_white = np.einsum("ibrc,ibrc->i", *[images**2] * 2) < _KURTOSIS * power**2 * valid.sum()
    for lag in (0, _LAG), (_LAG, 0):
        here, there = shifted(valid.shape, *lag)
        pairs = np.count_nonzero(valid[here] & valid[there])
        # Too few pairs could not show a correlation of that size.
        is_white &= np.abs(np.einsum("ibrc,ibrc->i", images[here], images[there])) < _WHITE * power * pairs
        is_white &= pairs > (3 / _WHITE) ** 2
    return np.asarray(is_white)
