"""Where two spectrometers overlap, make them agree in each pixel.

They do not see quite the same ground, so they differ by an amount d that varies between pixels. A low polynomial in the
wavelength is fitted to d. Across the overlap, the spectrum then passes gradually from the first one's level to the
second's. An absorption that both see is not in d, and stays.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..core.cube import Array
from ..linalg.moments import spreads

_FEWEST_BANDS = 3  # Of a spectrometer, outside the overlap and for its spline.
_BANDS_PER_DEGREE, _HIGHEST_DEGREE = 6, 2
_MARGIN = 3  # Each spline also uses this many steps beyond the overlap.
_REACH = 5  # A band's neighbour in its own spectrometer lies within this many places by wavelength.
_APART = 4  # Two spectrometers differ this many times as much as the adjacent bands of one.
_NOISE_LEFT = 0.3  # The share of the noise's variance that is not subtracted, as it is only an estimate.


class Overlap(NamedTuple):
    bands: Array
    change: Array
    """(bands, bands): times those bands of a pixel, it gives what is added to them."""
    span: tuple[float, float]


def spectrometers_shown(wavelengths: Array, covariance: Array, sigma: Array) -> Array:
    """A label for each band, which tells apart the spectrometers that overlap and are seen to disagree.

    Join each band to those that it correlates best with, in a minimum spanning tree. That follows each spectrometer,
    with one long edge between two. So an edge counts if it is long, and parts bands whose wavelengths interleave.
    """
    order, count = wavelengths.argsort(kind="stable"), len(wavelengths)
    at, spread = wavelengths[order], spreads(covariance)[order]
    noise = np.minimum(sigma[order] / spread, 1) ** 2
    lags = range(1, min(_REACH, count - 1) + 1)
    correlations = [covariance[order[:-lag], order[lag:]] / (spread[:-lag] * spread[lag:]) for lag in lags]
    shares = [(noise[:-lag] + noise[lag:]) / 2 for lag in lags]
    distances = [(1 - each - share).clip(0) + _NOISE_LEFT * share + 1e-12 for each, share in zip(correlations, shares)]
    tree, labels = csgraph.minimum_spanning_tree(sparse.diags(distances, lags)).tocoo(), np.zeros(count, int)
    for edge, (place, length) in enumerate(zip(tree.row, tree.data)):
        near = np.abs(tree.row - place) <= _REACH
        # Without an edge that skips a band, none interleave.
        if length < _APART * np.median(tree.data[near]) or (tree.col - tree.row)[near].max() == 1:
            continue
        kept = np.arange(tree.nnz) != edge
        cut = sparse.coo_matrix((tree.data[kept], (tree.row[kept], tree.col[kept])), tree.shape)
        parts = csgraph.connected_components(cut)[1]
        is_second = parts != parts[0]
        low, high = at[is_second].min(), at[~is_second].max()
        inside = kept & (at[tree.col] >= low) & (at[tree.row] <= high)
        has_own = min((at < low).sum(), (at > high).sum()) >= _FEWEST_BANDS
        if low < high and has_own and length > _APART * np.median(tree.data[inside]):
            labels[order] += is_second
    return labels


def find_overlaps(wavelengths: Array, spectrometers: Array) -> list[Overlap]:
    order = wavelengths.argsort(kind="stable")
    groups = [order[spectrometers[order] == label] for label in np.unique(spectrometers)]
    groups = sorted((each for each in groups if len(each) >= _FEWEST_BANDS), key=lambda each: wavelengths[each[0]])
    return [found for pair in zip(groups, groups[1:]) if (found := _blend(wavelengths, *pair))]


def _blend(wavelengths: Array, first: Array, second: Array) -> Overlap | None:
    low, high = wavelengths[second[0]], wavelengths[first[-1]]
    if not wavelengths[first[0]] < low <= high < wavelengths[second[-1]]:
        return None
    step = max(float(np.median(np.diff(wavelengths[group]))) for group in (first, second))
    first, second = (
        each[np.abs(wavelengths[each] - (low + high) / 2) < (high - low) / 2 + _MARGIN * step]
        for each in (first, second)
    )
    # Where bands were left out, a spline would have to guess.
    gaps = [np.diff(wavelengths[each]) for each in (first, second)]
    if any(len(each) < _FEWEST_BANDS - 1 or each.max() > 2.5 * step or not each.all() for each in gaps):
        return None
    from scipy.interpolate import CubicSpline  # It is slow to load.

    at, is_first = wavelengths[bands := np.r_[first, second]], np.arange(len(first) + len(second)) < len(first)
    inside, unit = (at >= low) & (at <= high), np.eye(len(bands))
    difference = np.subtract(*(CubicSpline(at[own], unit[own])(at[inside]) for own in (is_first, ~is_first)))
    progress = (at[inside] - low + step / 2) / (high - low + step)
    powers = np.vander(progress, 1 + min(_HIGHEST_DEGREE, len(progress) // _BANDS_PER_DEGREE))
    change = np.zeros_like(unit)
    change[inside] = (~is_first[inside] - progress)[:, None] * (powers @ np.linalg.pinv(powers) @ difference)
    return Overlap(bands, change.astype(np.float32), (float(low), float(high)))
