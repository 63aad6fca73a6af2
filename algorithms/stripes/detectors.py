"""Stripes of single bands: each detector element, or each scan line, has its own offset and gain.

In sigmas, the mean spectrum of line l is m = U a + o + e, with
- U (bands, rank): the signal subspace, and any spectrum that many bands show across the lines, such as a road's;
- a (rank, lines): a Gaussian random walk across the lines. Each increment has a scale that all components share;
- o (bands, lines): the stripes, all independent. Each band's prior is normal plus spike-and-slab;
- e (bands, lines): the noise of a mean, and the little ground that lies outside U.

The priors are fitted by empirical Bayes to leave-one-out residuals, and the estimate is the posterior mean of o. So the
other bands determine the part of the stripes outside U, and the adjacent lines determine the part inside it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.parallel import checkpoint, in_parallel
from ..linalg.products import product
from ..linalg.robust import medians
from .components import strong_components
from .course import by_line
from .posterior import SpikeAndSlab, Tridiagonal, posterior_mean, transposed_differences
from .profiles import TINY, Profiles, differences
from .shared import factors_for
from .significance import MEDIAN_ERROR, MEDIAN_SQUARE, median_chi_square, z_limit
from .sums import LineCorrection, LineSums, Scope

_ROUNDS, _SOLVER_ROUNDS = 8, 6  # Iterations of empirical Bayes, and of conjugate gradients within each.
_LINES_AT_ONCE = 700  # The most lines in one group of `fit`.
_REFITS, _WORTH_REFITTING = 4, 0.85
"""The fit is repeated while undoing the gains lowers the null variance to this share."""
_SHORTEST = 4  # In pixels. Shorter lines are left out of the fit.
_COHERENT_SHARE = 0.15
"""For detection, this share of the ground's variance is assumed to be constant along the lines, as roads are."""
_LEAST_SCALE = 0.25  # The least variance of an increment of a, relative to the usual.
_PRIOR_WEIGHT = 0.5
"""The weight, in components, that shrinks an increment's scale towards zero where stripes outweigh the ground."""
_RESIDUAL_FLOOR, _RESIDUAL_PER_CONTRAST = 0.0025, 0.05
"""The ground's variance outside U, in sigmas squared: a floor, and a term for each unit of contrast between lines."""
_UNDETECTED_VARIANCE, _FEWEST_RESIDUAL_AXES = 2, 4
"""The ground's total variance below the Marchenko-Pastur edge, and the fewest dimensions that it is spread over."""
_FIELD_LINES = 9  # The width of the running median across the lines that takes out fields before detection.
_TREND_LINES = 6  # The sigma, in lines, of the Gaussian smoothing that gives the trend: ground, or smile.
_MANY_BANDS = 0.1  # If over this share of the bands has stripes, all bands are candidates.
_OWN_AXIS = 0.98
"""A band with this leverage, among bands that have far less, is a component by itself. Its sigma is then too low, so
it shows lines in every direction, which count only if another band has stripes in that direction too."""
_CLIP = 3  # The largest z-score that counts towards a band's mean square.
_FEATURE_BANDS = 5  # The width, in bands, of the narrowest absorption that is kept.
_FAINTEST_GAIN = 0.02
"""Gains are dropped if their effect on every line is under this, in sigmas squared summed over the bands."""
_SHARE_SIGMA = 0.25  # The prior standard deviation, between bands, of the share of a stripe that is gain.


class _NullModel:
    """The variances that the lines' means would have without stripes, from the scatter between their segments."""

    def __init__(self, sums: LineSums) -> None:
        ground, lines, self.axes = sums.ground, sums.lines, _ground_axes(sums)
        self.seen, self.pixel_variance = lines.weight >= _SHORTEST, ground.variances[:, None] + 1

        diffs, robust = sums.diffs.mapped(ground.axes.T), sums.robust_diffs.merged(sums.lanes.split)
        self.has_diff = (diffs.weight > 0) & (robust.weight > 0)
        self.leading = leading = len(robust.mean)  # This many components use the robust differences.
        self.diff_variance = np.diag(diffs.null_covariance() - 1).clip(0.01)[:, None] / np.maximum(diffs.weight, TINY)
        robust_variance = np.diag(robust.null_covariance()).clip(0.01)[:, None]
        self.diff_variance[:leading] = robust_variance / np.maximum(robust.weight, TINY)
        # Subtract the ground's edges beforehand: they are the plain differences less the robust ones.
        known = (differences(product(ground.axes[:, :leading].T, lines.mean)) - robust.mean) * self.has_diff
        self.values = lines.mean - product(ground.axes[:, :leading], np.cumsum(known, axis=1) - known)

        residuals = Profiles(lines.values - lines.mapped(self.axes.T).mapped(self.axes).values, lines.weights)
        deviations, testable = residuals.deviations, lines.degrees_of_freedom > 0
        for deviation, roots in zip(deviations, np.sqrt(lines.weights) * testable):
            if roots.any():  # Another family's stripes shift one segment of all lines alike.
                deviation -= medians(deviation[:, roots > 0] / roots[roots > 0])[:, None] * roots
        self.noise_variance = np.ones(lines.mean.shape)
        """(bands, lines): the variance of e at unit weight."""
        if testable.any():
            leverage = np.minimum((self.axes**2).sum(1, keepdims=True), 0.9)
            scatter = (deviations**2).sum(0) / (1 - leverage) / median_chi_square(lines.degrees_of_freedom.clip(1))
            by_band = medians(scatter[:, testable])[:, None]
            by_band = np.maximum(by_band, max(np.median(by_band), 1))
            self.noise_variance = by_band * np.maximum(np.median(scatter / by_band, axis=0), 1)


def _ground_axes(sums: LineSums) -> Array:
    """U. Ground that is constant along the lines, such as a runway, shows only in the differences between them."""
    axes, strong = sums.ground.axes, strong_components(sums)
    spectra = strong.spectra[:, strong.shared]
    further, sizes, _ = decompose.svd(spectra - product(axes, axes.T, spectra))
    return np.column_stack([axes, further[:, sizes**2 > len(axes)]])[:, : len(axes)]


class _Priors(NamedTuple):
    variance: Array  # (bands, lines): the prior variance of o. It is zero in the bands that show no stripes.
    trend: Array  # (bands, lines): the smooth part of the residual outside U, which is not removed.
    floor: Array  # (lines,): the variance of the ground outside U.
    coupling: Array  # (rank, lines): the precision of the increments of a.
    residuals: tuple[Array, Array]
    """Of the lines that are long enough: the leave-one-out residuals, and their variance without stripes."""


def shows(sums: LineSums) -> bool:
    return bool(_candidate_bands(sums, _NullModel(sums)).any())


def fit(sums: LineSums) -> LineCorrection | None:
    """Many lines are fitted in groups, which bounds the memory and uses every core."""
    groups, offsets, factors = _groups(sums), np.zeros(sums.means.mean.shape), None
    for lanes, found in zip(groups, in_parallel(lambda lanes: _fit_group(sums.within(lanes)), groups)):
        offsets[:, lanes] = found[0]
        if found[1] is not None:
            factors = np.ones(offsets.shape) if factors is None else factors
            factors[:, lanes] = found[1]
    if not offsets.any():
        return None
    gains = "" if factors is None else " They are partly additive, and partly proportional to brightness."
    words = "Stripes run {course} in {bands}." + gains
    return LineCorrection(Scope.BAND, words, offsets, factors)


def _groups(sums: LineSums) -> list[slice]:
    """Slices of the lanes, each with an equal number of the lines that have pixels."""
    split, seen = sums.lanes.split, np.flatnonzero(by_line(sums.means.weight, sums.lanes.split))
    parts = np.array_split(seen, max(1, -(-len(seen) // _LINES_AT_ONCE)))
    edges = [0, *(split * int(part[0]) for part in parts[1:]), sums.lanes.count]
    return list(map(slice, edges, edges[1:]))


def _fit_group(sums: LineSums) -> tuple[Array | float, Array | None]:
    """The (bands, lanes) offsets and factors of a `LineCorrection`, or 0 and None."""
    if not (candidates := _candidate_bands(sums, null := _NullModel(sums))).any():
        return 0, None
    even = sums
    for _ in range(_REFITS):
        priors = _fit_priors(even, null, candidates, _ROUNDS, 0)
        offsets = _offsets(even, null, priors) * np.repeat(~_absorptions(null, priors), sums.lanes.split, axis=1)
        factors = _factors(sums, null, offsets)
        if factors is None or (((factors - 1) * sums.mean_slope) ** 2).sum(0).max() < _FAINTEST_GAIN:
            factors = None
            break
        # Gains make bright and dark segments differ, which inflates the null variance. Estimate it again without them.
        even = sums.less(LineCorrection(Scope.BAND, "", 0 * offsets, factors))
        before, null = null, _NullModel(even)
        if null.noise_variance.mean() > before.noise_variance.mean() * _WORTH_REFITTING:
            break
    return offsets, factors


def _candidate_bands(sums: LineSums, null: _NullModel) -> Array:
    """A (bands,) mask of the bands whose lines are significant even if the ground is full of roads."""
    if not null.seen.any():
        return np.zeros(len(null.axes), bool)
    loo_residual, error = _fit_priors(sums, null, np.ones(len(null.axes), bool), 1, _COHERENT_SHARE).residuals
    # The median is of pairs of lines, or it would follow odd and even columns.
    fields = ndimage.median_filter(ndimage.uniform_filter1d(loo_residual, 2), (1, _FIELD_LINES), mode="mirror")
    scores = (loo_residual - fields) / np.sqrt(error)
    # A short line at a corner may lie in one field from end to end.
    length = sums.lines.weight[null.seen]
    certain = _striped_bands(scores[:, length >= np.median(length) / 2])
    leverage = (null.axes**2).sum(1)
    certain &= (certain & (leverage < _OWN_AXIS)).any() | (np.median(leverage) > 0.5)
    return np.asarray(certain | (certain.mean() > _MANY_BANDS))


def _fit_priors(sums: LineSums, null: _NullModel, bands: Array, rounds: int, coherent: float) -> _Priors:
    """Empirical Bayes: alternate between the posterior mean of a, and the priors given its leave-one-out residuals.

    Only the `bands` of a mask may have stripes. `coherent` is `_COHERENT_SHARE` for detection, and else 0.
    """
    axes, seen, squares, values = null.axes, null.seen, null.axes**2, null.values
    noise, floor = null.noise_variance / np.maximum(sums.lines.weight, TINY), np.full(len(seen), _RESIDUAL_FLOOR)
    variance, trend = np.zeros((2, *noise.shape))
    ground = unsmoothed = product(axes.T, values)
    sparse, ceiling = None, np.full(len(seen), np.inf)
    for _ in range(rounds):
        checkpoint()
        precision = product(squares.T, seen / (variance + noise + floor))
        coupling, floor = _walk_precision(null, coherent, unsmoothed, precision)
        floor = np.minimum(floor, ceiling)
        weights = seen / (variance + noise + floor)
        system = Tridiagonal(precision := product(squares.T, weights), coupling)
        ground = _solve(axes, weights, system, values - trend, ground)
        residual = values - product(axes, ground)
        unsmoothed = ground + product(axes.T, weights * (residual - trend)) / np.maximum(precision, TINY)
        trend = _trend(residual, weights)

        # The leave-one-out variance of U a is h / (1 - h) / weight, for the leverage h.
        leverage = np.minimum(weights * product(squares, system.variances()), 0.999)
        predictive = leverage / (1 - leverage) / np.maximum(weights, TINY)
        loo_residual, error = (residual - trend) * seen * (1 + weights * predictive), noise + floor + predictive
        loo_residual -= medians(loo_residual[:, seen])[:, None] * seen
        if coherent:  # Detection needs only these residuals.
            break
        dense = _dense_variance(loo_residual[:, seen], error[:, seen])
        # The ground outside U cannot be more than the line shows.
        ceiling = _RESIDUAL_FLOOR + (loo_residual**2 - dense - noise - predictive).mean(0).clip(0)
        sparse = sparse or SpikeAndSlab.start(loo_residual, error + dense, seen)
        sparse = sparse.refitted(loo_residual, error + dense, seen)
        variance = (dense + sparse.variance(loo_residual, error + dense)) * seen * bands[:, None]
    residuals = loo_residual[:, seen], error[:, seen]
    is_striped = _striped_bands(residuals[0] / np.sqrt(residuals[1]))
    return _Priors(variance * is_striped[:, None], trend, floor, coupling, residuals)


def _striped_bands(scores: Array) -> Array:
    """A mask of the bands that have an outlier among their (bands, lines) z-scores, or too large a mean square."""
    has_outlier = np.abs(scores).max(1) > z_limit(2 * scores.size)
    spread = np.log(np.minimum(scores**2, _CLIP**2).mean(1) + TINY) * np.sqrt(scores.shape[1] / 2)
    striped = has_outlier | (spread > z_limit(2 * len(scores)))
    # Where most bands have stripes, the others more likely have faint ones than none.
    return np.asarray(striped | (spread > 0) if striped.mean() > 0.5 else striped)


def _walk_precision(null: _NullModel, coherent: float, ground: Array, precision: Array) -> tuple[Array, Array]:
    """The (rank, lines) precision of the increments of a, and the (lines,) variance of the ground outside U.

    An increment's scale is a weighted mean over the components of (its square - its error variance) / its usual
    variance. The usual variance comes from the scatter between segments, which misses ground that is constant along the
    lines. So in estimation, each component after the `leading` ones also gets any significant excess variance. The axes
    that `_ground_axes` adds have zero precision, which is a robust prior.
    """
    usual, rank = null.diff_variance + coherent * null.pixel_variance, len(null.diff_variance)
    error = 1 / np.maximum(precision[:rank], TINY)
    error += np.roll(error, -1, axis=1)
    weights = (usual / (usual + error)) ** 2
    squares = differences(ground[:rank]) ** 2
    excess = weights / (weights.sum(0) + _PRIOR_WEIGHT) * (squares - error) * null.has_diff
    variance = usual * np.maximum((excess / usual).sum(0), _LEAST_SCALE)
    if not coherent and null.has_diff.any():
        measured = np.sqrt(squares[:, null.has_diff]), (variance + error)[:, null.has_diff]
        variance[null.leading :] += _dense_variance(*measured, z_limit(rank))[null.leading :]
    coupling = np.zeros(ground.shape)
    coupling[:rank] = null.has_diff / variance
    contrast = (excess / null.pixel_variance).sum(0).clip(0)
    hidden = coherent * _UNDETECTED_VARIANCE / max(len(null.axes) - rank, _FEWEST_RESIDUAL_AXES)
    return coupling, _RESIDUAL_FLOOR + hidden + _RESIDUAL_PER_CONTRAST * np.maximum(contrast, np.roll(contrast, 1))


def _solve(
    axes: Array, weights: Array, system: Tridiagonal, values: Array, start: Array, rounds: int = _SOLVER_ROUNDS
) -> Array:
    """The posterior mean of a, by conjugate gradients on (U' W U + D' Q D) a = U' W values.

    D takes first differences, and Q is their precision. The preconditioner, `system`, omits only the terms of U' W U
    between components.
    """

    def normal(ground: Array) -> Array:
        diffs = transposed_differences(system.coupling * differences(ground))
        return np.asarray(product(axes.T, weights * product(axes, ground)) + diffs)

    ground, residual = start, product(axes.T, weights * values) - normal(start)
    direction, size = np.zeros_like(start), 1.0
    for _ in range(rounds):
        solved, before = system.solve(residual), size
        if (size := float(np.sum(residual * solved))) < 1e-4 * start.size:
            break
        direction = solved + size / before * direction
        change = normal(direction)
        length = size / np.sum(direction * change)
        ground, residual = ground + length * direction, residual - length * change
    return ground


def _trend(residual: Array, weights: Array) -> Array:
    """Gaussian smoothing across the lines, with Wiener shrinkage against the variance that independent lines give."""
    total = np.maximum(ndimage.gaussian_filter1d(weights, _TREND_LINES, mode="constant"), TINY)
    trend = ndimage.gaussian_filter1d(weights * residual, _TREND_LINES, mode="constant") / total
    ratio = (trend**2 * total).mean(1, keepdims=True) * 2 * np.sqrt(np.pi) * _TREND_LINES
    return np.asarray(trend * (1 - 1 / np.maximum(ratio, 1)))


def _dense_variance(residual: Array, null: Array, z_score: float = 2) -> Array:
    """(profiles, 1): the variance beyond `null` that all lines have, from the median. Zero unless it is significant."""
    excess = medians(residual**2 / MEDIAN_SQUARE - null)[:, None]
    error = MEDIAN_ERROR * medians(null)[:, None] / np.sqrt(null.shape[1])
    return np.asarray(excess * (excess > z_score * error))


def _offsets(sums: LineSums, null: _NullModel, priors: _Priors) -> Array:
    """The (bands, lanes) posterior mean of o. Lanes sample different ground, so a is first fitted freely in each.

    That fit absorbs the part of the stripes inside U, which is then recovered from the differences between lanes that
    are one line apart.
    """
    split, axes, means = sums.lanes.split, null.axes, sums.means

    def by_lane(values: Array) -> Array:
        return np.repeat(values, split, axis=-1)

    variance = sums.lanes.widened(priors.variance)
    noise = by_lane(null.noise_variance) / np.maximum(means.weight, TINY) + by_lane(priors.floor)
    weights, values = 1 / (variance + noise), (means.mean - by_lane(priors.trend)) * (means.weight > 0)
    precision, plain = product(axes.T**2, weights), product(axes.T, values)
    ground = _solve(axes, weights, Tridiagonal(precision, np.zeros(1)), values, plain, 3 * _SOLVER_ROUNDS)

    diffs, robust = means.mapped(axes.T).differenced(split), sums.robust_diffs
    diff = diffs.mean.copy()
    shares = np.tile(diffs.weight / by_lane(np.maximum(sums.diffs.weight, TINY)), (len(plain), 1))
    diff[: len(robust.mean)] = robust.mean
    shares[: len(robust.mean)] = robust.weight / by_lane(np.maximum(by_line(robust.weight, split), TINY))
    taken = (1 / precision - 1 / product(axes.T**2, 1 / noise)).clip(0) + by_lane(1 / sums.lines.weight.clip(1))
    measured = diff - differences(plain - ground, split), by_lane(priors.coupling) * shares
    ground = ground - posterior_mean(taken, split, diffs=measured)
    return posterior_mean(variance, split, (values - product(axes, ground), 1 / noise))


def _absorptions(null: _NullModel, priors: _Priors) -> Array:
    """A (bands, lines) mask of the residuals that adjacent bands share: the absorption of a material, as in a dyke."""
    (loo_residual, error), found = priors.residuals, np.zeros(priors.variance.shape, bool)
    scores = loo_residual / np.sqrt(error + _dense_variance(loo_residual, error))
    # The median of n normal variables has a variance near pi / (2 n).
    medians = ndimage.median_filter(scores, (_FEATURE_BANDS, 1), mode="constant") * np.sqrt(2 * _FEATURE_BANDS / np.pi)
    found[:, null.seen] = ndimage.maximum_filter1d(np.abs(medians) > z_limit(len(scores)), _FEATURE_BANDS, axis=0)
    return found


def _factors(sums: LineSums, null: _NullModel, offsets: Array) -> Array | None:
    """The (bands, lanes) factors that undo the stripes' gains, or None if those are not significant.

    Each band's share of gain is the regression of the lanes' slopes on those that pure gains would imply, shrunk
    towards the share pooled over all bands.
    """
    light, usual = sums.means.mean + sums.ground.origin, sums.mean_slope
    gains = offsets * light / (light**2 + usual**2 + 1)
    implied, seen = (part - product(null.axes, null.axes.T, part) for part in (gains * usual, sums.slopes.mean - usual))
    weighted = implied * sums.slopes.weight / np.repeat(null.noise_variance, sums.lanes.split, axis=1)
    information, right_side = (weighted * implied).sum(1), (weighted * seen).sum(1)
    if right_side.sum() <= z_limit(1) * np.sqrt(information.sum()):
        return None
    share = (right_side + right_side.sum() / information.sum() / _SHARE_SIGMA**2) / (information + _SHARE_SIGMA**-2)
    return factors_for(share.clip(0, 2)[:, None] * gains)
