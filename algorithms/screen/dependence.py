"""Find the bands that are linear functions of any others, and so have no noise of their own.

Each such band adds a null direction to the covariance: an eigenvector along which only rounding error varies. A gap in
the eigenvalues separates those from the directions of noise. The eigenvalues of noise that was smoothed along the
spectrum fall to the rounding error without a gap. Eigenvalues here are relative to the variance of rounding.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..linalg import decompose
from ..linalg.arrays import Array
from ..linalg.products import product

Sources = dict[int, list[int]]
"""For each dependent band, the bands that it comes from."""

_FLOAT_ROUNDING = 1e-12
"""A variance relative to a band's mean square, with room for a few operations in float32."""
_LEAST_VARIANCE = 1e-100
_STEP_PIXELS, _SMALL_GAP, _OFF_GRID = 512, 20, 0.1
"""Quantisation is sought in this many pixels. Gaps between their values of up to this many steps must be multiples of
the step, within this tolerance."""
_RESIDUAL_DOF = 32
"""The pixels needed beyond one for each band. With fewer, the sample covariance is nearly singular anyway."""
_NULL = 1.5
"""The eigenvalue below which a direction is null."""
_GAP, _WIDE_GAP = 6, 40
"""The eigenvalue at which the gap ends: if few directions are null, and if more than the share `_MANY` are."""
_MANY = 0.15
_IN_GAP = 0.005
"""The largest share of a relation's source variance that may lie in directions within the gap."""
_TAKES_PART, _FEWEST_TO_BE_LOCAL, _NEAREST, _LOCAL_SHARE = 0.01, 12, 6, 0.95
"""A band takes part in a relation above the first share. With so many kept bands, relations are local if so many of the
nearest bands supply the last share of their variance."""
_SWAP_CANDIDATES, _SWAP_ROUNDS, _LEAST_GAIN = 6, 8, 0.05
"""For `_prefer_independent_sources`: the sources tried for each band, its passes, and the least gain for a swap."""
_RUN, _RUN_WORTH = 3, 1.0
"""A prior that filled bands come in runs: the run's length, and its bonus. It decides where correlated noise makes a
source look like a filled band."""
_SIGNIFICANT = 4
"""The least z-score of a regression weight for its band to count as a source."""


def find_dependent(spectra: Array, covariance: Array) -> Sources | None:
    """The sources of each dependent band, from (bands, pixels) spectra and their covariance.

    None for a cube without noise, in which no band is special.
    """
    bands, pixels = spectra.shape
    variance = np.diag(covariance)
    floating = _FLOAT_ROUNDING * (variance + spectra.mean(1, dtype=float) ** 2) + _LEAST_VARIANCE
    stepped = floating + _quantisation_steps(spectra, variance) ** 2 / 12
    if pixels < bands + _RESIDUAL_DOF or _exceeds(covariance, _NULL * stepped):
        return {}
    # Resampling repeats pixels, and a repeat tells nothing new.
    pixels = len(np.unique(product(np.sqrt(np.arange(2.0, bands + 2))[None], spectra)))
    if pixels < bands + _RESIDUAL_DOF:
        return {}
    # An exact relation stands out even among bands whose noise is no more than their steps.
    exact = _at_rounding(covariance, floating, pixels)
    if exact is None or (stepped < 2 * floating).all():
        return exact
    rest = np.setdiff1d(np.arange(bands), list(exact))
    rounded = _at_rounding(covariance[np.ix_(rest, rest)], stepped[rest], pixels)
    return (exact or None) if rounded is None else joined(exact, rest, rounded)


def joined(first: Sources, rest: Array, second: Sources) -> Sources:
    """Add what was found among the `rest` of the bands, so that no source is itself dependent."""
    further = {int(rest[band]): rest[sources].tolist() for band, sources in second.items()}
    return {
        band: sorted({measured for source in sources for measured in further.get(source, [source])})
        for band, sources in sorted({**first, **further}.items())
    }


def _at_rounding(covariance: Array, rounding: Array, pixels: int) -> Sources | None:
    """The relations that hold up to each band's variance of `rounding`."""
    bands, scaled = len(covariance), covariance / np.sqrt(np.outer(rounding, rounding))
    variances, axes = decompose.eigh(scaled)
    null = axes[:, variances < _NULL]
    count = null.shape[1]
    if not count:
        return {}
    if count >= bands - 1:
        return None
    # One band for each null direction, so that the remaining bands have full rank.
    dependent = linalg.qr(null.T, mode="r", pivoting=True)[1][:count].astype(int)
    kept = np.setdiff1d(np.arange(bands), dependent)
    _prefer_independent_sources(scaled, dependent, kept)
    kept.sort()
    weights, precision = _regression(scaled, dependent, kept)
    # (dependent, kept): the variance that each band inherits from each source's leave-one-out residual.
    inherited = weights**2 / np.diag(precision)
    if _is_low_rank(null, inherited, dependent, kept):
        return None

    gap = _WIDE_GAP if count > _MANY * bands else _GAP
    in_gap = (axes[:, (variances >= _NULL) & (variances < gap)] ** 2).sum(1)
    unexplained = np.maximum(np.diag(scaled)[dependent] - (weights * scaled[np.ix_(dependent, kept)]).sum(1), 1)
    total = inherited.sum(1)
    clear = (inherited @ in_gap[kept] < _IN_GAP * total) & (total > _GAP * unexplained)
    if count > _MANY * bands and 2 * clear.sum() < count:
        return {}
    significant = inherited * pixels > _SIGNIFICANT**2 * unexplained[:, None]
    return {int(band): kept[row].tolist() for band, row in zip(dependent[clear], significant[clear]) if row.any()}


def _quantisation_steps(spectra: Array, variance: Array) -> Array:
    """(bands,): the step of each band that was rounded to integers, and perhaps scaled since. Zero for the others."""
    some = spectra[:, :: max(1, spectra.shape[1] // _STEP_PIXELS)]
    gaps = np.diff(np.sort(some)).astype(float)
    gaps[gaps == 0] = np.finfo(np.float32).max
    step = gaps.min(1)
    multiples = gaps / step[:, None]
    small = multiples < _SMALL_GAP
    off_grid = (small & (np.abs(multiples - np.rint(multiples)) > _OFF_GRID)).sum(1)
    on_grid = (small.sum(1) >= _SMALL_GAP) & (off_grid <= _OFF_GRID * small.sum(1)) & (step**2 < variance)
    whole = (some == np.rint(some)).mean(1) > 1 - _OFF_GRID
    return np.where(whole, 1, np.where(on_grid, step, 0))


def _exceeds(covariance: Array, variances: Array) -> bool:
    """Whether covariance - diag(variances) is positive definite. Cholesky is far quicker than the eigenvalues."""
    try:
        decompose.cholesky(covariance - np.diag(variances))
    except np.linalg.LinAlgError:
        return False
    return True


def _regression(covariance: Array, dependent: Array, kept: Array) -> tuple[Array, Array]:
    """The weights as (dependent, kept), and the precision matrix of the kept bands."""
    among = covariance[np.ix_(kept, kept)]
    return decompose.solve(among, covariance[np.ix_(kept, dependent)]).T, decompose.inv(among)


def _prefer_independent_sources(covariance: Array, dependent: Array, kept: Array) -> None:
    """Swap bands between the two lists, in place, while that makes the kept bands' noise more independent.

    A relation can be solved for any of its bands, but only the measured ones have unrelated noise. The measure is
    the sum of the logs of the precision's diagonal, less its log determinant, which is zero for a diagonal matrix.
    """
    weights, precision = _regression(covariance, dependent, kept)
    for _ in range(_SWAP_ROUNDS):
        before = dependent.copy()
        for row, own in enumerate(weights):
            diagonal = np.diag(precision)
            inherited = own**2 / diagonal
            sources = np.argsort(-inherited)[:_SWAP_CANDIDATES]
            sources = sources[inherited[sources] > max(1, _TAKES_PART * inherited.max())]
            ratios = own / own[sources, None]
            factors = 1 + (ratios**2 * diagonal[sources, None] - 2 * ratios * precision[sources]) / diagonal
            factors[np.arange(len(sources)), sources] = 1
            losses = np.log(np.maximum(factors, np.finfo(float).eps)).sum(1)
            losses -= _RUN_WORTH * _run_gains(dependent, row, kept[sources], len(covariance))
            if len(sources) and losses.min() < -_LEAST_GAIN:
                source = sources[losses.argmin()]
                # The old kept bands are the new ones plus `shift` of them, in the source's place.
                shift = -own / own[source]
                shift[source] = 1 / own[source] - 1
                weights[row] = np.arange(len(kept)) == source
                weights += np.outer(weights[:, source], shift)
                precision += np.outer(precision[:, source], shift)
                precision += np.outer(shift, precision[source])
                dependent[row], kept[source] = kept[source], dependent[row]
        if np.array_equal(before, dependent):
            return


def _run_gains(dependent: Array, row: int, candidates: Array, bands: int) -> Array:
    """How many more stretches of `_RUN` dependent bands there would be with each candidate in this row's place."""
    masks = np.zeros((len(candidates) + 1, bands), bool)
    masks[:, np.delete(dependent, row)] = True
    masks[np.arange(len(masks)), [dependent[row], *candidates]] = True
    counts = np.cumsum(np.pad(masks, ((0, 0), (1, 0))), axis=1)
    runs = (counts[:, _RUN:] - counts[:, :-_RUN] == _RUN).sum(1)
    return np.asarray(runs[1:] - runs[0])


def _is_low_rank(null: Array, inherited: Array, dependent: Array, kept: Array) -> bool:
    """Whether the cube has no noise, so that each band follows from all others, and not just from the nearest."""
    if np.quantile((null**2).sum(1), 0.25) < _TAKES_PART:
        return False
    if len(kept) < _FEWEST_TO_BE_LOCAL:
        return True
    near = np.abs(np.searchsorted(kept, dependent)[:, None] - 0.5 - np.arange(len(kept))) < _NEAREST / 2
    local = (inherited * near).sum() > _LOCAL_SHARE * inherited.sum()
    return 2 * len(dependent) > len(kept) and not local
