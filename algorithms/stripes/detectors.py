"""Stripes of single bands: each detector element, or each scan line, has its own offset and gain.

In sigmas, the mean spectrum of line l is m = U a + o + e, with
- U (bands, rank): the ground's axes, and any spectrum that many bands show across the lines, as a road's;
- a: a random walk across the lines, whose steps are larger on a line where all components step far;
- o: the stripes, independent between bands and lines. Each band's prior is normal plus spike-and-slab;
- e: the noise of a mean, and the little ground that lies outside U.

The priors are fitted by empirical Bayes to leave-one-out residuals. So the other bands judge each band's stripes, and
the adjacent lines judge the part of them that looks like ground.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.runner import checkpoint
from ..linalg import decompose
from ..linalg.parallel import in_parallel
from ..linalg.products import product
from .components import strong_components
from .course import by_line
from .posterior import Chain, SparsePrior, posterior_mean, transposed_differences
from .profiles import TINY, Profiles, differences
from .shared import factors_for
from .significance import MEDIAN_ERROR, MEDIAN_SQUARE, median_chi_square, z_limit
from .sums import Correction, LineSums, Reach

_ROUNDS, _SOLVER_ROUNDS = 8, 6
_LINES_AT_ONCE = 700
_REFITS, _WORTH_REFITTING = 4, 0.85
"""The fit is repeated while undoing the gains lowers the null variance to this share."""
_SHORTEST = 4
"""In pixels."""
_ROADS = 0.15
"""At worst, this share of the ground's variance runs along the lines, and does not average out."""
_CALMEST = 0.25
"""The least scale of the ground's steps on a line, relative to the usual."""
_PRIOR_WEIGHT = 0.5
"""In components. Where stripes outweigh the ground in all of them, the scale stays small."""
_INEXACT, _UNMODELLED = 0.0025, 0.05
"""The variance of the ground outside U, in sigmas squared: on any line, and along with a usual pixel's contrast."""
_HIDDEN, _FEWEST_OUTSIDE = 2, 4
"""The variance of the ground that lies just under the noise's edge, and over how few dimensions it may spread."""
_FIELD_LINES = 9
"""What fills over half of so many adjacent lines is no stripe."""
_TREND_LINES = 6
"""The sigma of the smoothing that leaves only the ground, or a lens's smile."""
_MANY_BANDS = 0.1
"""A sensor with stripes in this share of its bands may have them in any."""
_CLIP = 3
"""The largest z-score that counts towards a band's mean square."""
_FEATURE_BANDS = 5
"""The width of the narrowest absorption that is kept."""
_LACKING = 0.7
"""A stretch that lacks this share of its line's offset shows that the stripe is a broken one."""
_FAINTEST_GAIN = 0.02
"""In sigmas squared, summed over a line's bands. Long lines show gains that are too small to matter."""
_SHARE_SPREAD = 0.25
"""How much the bands differ in the share of their stripes that is gain."""


class _Null:
    """What the lines' means would be without stripes, from the disagreement between their stretches."""

    def __init__(self, sums: LineSums) -> None:
        ground, lines, self.axes = sums.ground, sums.lines, _ground_axes(sums)
        self.seen, self.pixel_variance = lines.weight >= _SHORTEST, ground.variances[:, None] + 1

        steps, flat = sums.steps.mapped(ground.axes.T), sums.flat_steps.merged(sums.lanes.split)
        self.has_step = (steps.weight > 0) & (flat.weight > 0)
        self.few = few = len(flat.mean)
        """In so many leading components, the steps are those of flat ground."""
        self.step_variance = np.diag(steps.null_covariance() - 1).clip(0.01)[:, None] / np.maximum(steps.weight, TINY)
        self.step_variance[:few] = np.diag(flat.null_covariance()).clip(0.01)[:, None] / np.maximum(flat.weight, TINY)
        # The ground's known steps, beyond those of its flat parts, are taken out beforehand.
        known = (differences(product(ground.axes[:, :few].T, lines.mean)) - flat.mean) * self.has_step
        self.values = lines.mean - product(ground.axes[:, :few], np.cumsum(known, axis=1) - known)

        self.outside = Profiles(lines.values - lines.mapped(self.axes.T).mapped(self.axes).values, lines.weights)
        self.deviations, judged = self.outside.deviations, lines.degrees_of_freedom > 0
        for deviation, roots in zip(self.deviations, np.sqrt(lines.weights) * judged):
            if roots.any():  # Stripes of another family move a stretch of all lines alike.
                deviation -= np.median(deviation[:, roots > 0] / roots[roots > 0], axis=1, keepdims=True) * roots
        self.unit_noise = np.ones(lines.mean.shape)
        """(bands, lines): the variance of e at unit weight."""
        if judged.any():
            leverage = np.minimum((self.axes**2).sum(1, keepdims=True), 0.9)
            scatter = (self.deviations**2).sum(0) / (1 - leverage) / median_chi_square(lines.degrees_of_freedom.clip(1))
            by_band = np.median(scatter[:, judged], axis=1, keepdims=True)
            by_band = np.maximum(by_band, max(np.median(by_band), 1))
            self.unit_noise = by_band * np.maximum(np.median(scatter / by_band, axis=0), 1)


def _ground_axes(sums: LineSums) -> Array:
    """U. Ground that lies wholly along the lines, as a runway can, shows only in the steps between them."""
    axes, strong = sums.ground.axes, strong_components(sums)
    spectra = strong.spectra[:, strong.shared]
    further, sizes, _ = decompose.svd(spectra - product(axes, axes.T, spectra), full_matrices=False)
    return np.column_stack([axes, further[:, sizes**2 > len(axes)]])[:, : len(axes)]


class _Priors(NamedTuple):
    variance: Array
    """(bands, lines): of o. It is zero in the bands that show no stripes."""
    trend: Array
    """Likewise: the broad part of what U leaves, which stays."""
    floor: Array
    """By line: the variance of the ground outside U."""
    coupling: Array
    """(rank, lines): the precision of the steps of a."""
    residuals: tuple[Array, Array]
    """Of the lines that are long enough: the leave-one-out residuals, and their variance without stripes."""


def shows(sums: LineSums) -> bool:
    return bool(_suspects(sums, _Null(sums)).any())


def fit(sums: LineSums) -> Correction | None:
    """Many lines are fitted in groups, which bounds the memory and uses every core."""
    groups, offsets, factors = _groups(sums), np.zeros(sums.means.mean.shape), None
    for lanes, found in zip(groups, in_parallel(lambda lanes: _fit_group(sums.within(lanes)), groups)):
        offsets[:, lanes] = found[0]
        if found[1] is not None:
            factors = np.ones(offsets.shape) if factors is None else factors
            factors[:, lanes] = found[1]
    if not offsets.any():
        return None
    words = "Stripes run {course} in {bands}" + ("." if factors is None else ", as gains and offsets.")
    return Correction(Reach.BAND, words, offsets, factors)


def _groups(sums: LineSums) -> list[slice]:
    """Of the lanes, each with as many of the lines that have pixels."""
    split, seen = sums.lanes.split, np.flatnonzero(by_line(sums.means.weight, sums.lanes.split))
    parts = np.array_split(seen, max(1, -(-len(seen) // _LINES_AT_ONCE)))
    edges = [0, *(split * int(part[0]) for part in parts[1:]), sums.lanes.count]
    return list(map(slice, edges, edges[1:]))


def _fit_group(sums: LineSums) -> tuple[Array | float, Array | None]:
    """The offsets and the factors."""
    if not (suspects := _suspects(sums, null := _Null(sums))).any():
        return 0, None
    even = sums
    for _ in range(_REFITS):
        priors = _fit_priors(even, null, suspects, _ROUNDS, 0, _first_guess(even, null) if suspects.all() else 0)
        left = _broken(even, null, priors) | _absorptions(null, priors)
        offsets = _offsets(even, null, priors) * np.repeat(~left, sums.lanes.split, axis=1)
        factors = _factors(sums, null, offsets)
        if factors is None or (((factors - 1) * sums.usual_slope) ** 2).sum(0).max() < _FAINTEST_GAIN:
            factors = None
            break
        # Gains make bright and dark stretches disagree, which passed for noise. It is measured again without them.
        even = sums.less(Correction(Reach.BAND, "", 0 * offsets, factors))
        before, null = null, _Null(even)
        if null.unit_noise.mean() > before.unit_noise.mean() * _WORTH_REFITTING:
            break
    return offsets, factors


def _suspects(sums: LineSums, null: _Null) -> Array:
    """A mask of the bands whose lines stand out more than ground could, even if it were full of roads. Or all."""
    if not null.seen.any():
        return np.zeros(len(null.axes), bool)
    left_out, error = _fit_priors(sums, null, np.ones(len(null.axes), bool), 1, _ROADS).residuals
    # The median is of pairs of lines, or it would follow odd and even columns.
    fields = ndimage.median_filter(ndimage.uniform_filter1d(left_out, 2), (1, _FIELD_LINES), mode="mirror")
    scores = (left_out - fields) / np.sqrt(error)
    # A short line at a corner may lie in one field from end to end.
    length = sums.lines.weight[null.seen]
    certain = _striped(scores[:, length >= np.median(length) / 2])
    return np.asarray(certain | (certain.mean() > _MANY_BANDS))


def _fit_priors(sums: LineSums, null: _Null, bands: Array, rounds: int, coherent: float, start: float = 0) -> _Priors:
    """Only the `bands` of a mask may have stripes, of the variance `start` at first. See `_ROADS` for `coherent`."""
    axes, seen, squares, values = null.axes, null.seen, null.axes**2, null.values
    noise, floor = null.unit_noise / np.maximum(sums.lines.weight, TINY), np.full(len(seen), _INEXACT)
    variance, trend = np.zeros((2, *noise.shape))
    ground = unsmoothed = product(axes.T, values)
    sparse, ceiling = None, np.full(len(seen), np.inf)
    variance += start
    for _ in range(rounds):
        checkpoint()
        coupling, floor = _ground_steps(
            null, coherent, unsmoothed, product(squares.T, seen / (variance + noise + floor))
        )
        floor = np.minimum(floor, ceiling)
        weights = seen / (variance + noise + floor)
        chain = Chain(precision := product(squares.T, weights), coupling)
        ground = _solve(axes, weights, chain, values - trend, ground)
        residual = values - product(axes, ground)
        unsmoothed = ground + product(axes.T, weights * (residual - trend)) / np.maximum(precision, TINY)
        trend = _trend(residual, weights)

        # A chain is exact for bands of equal weight, and otherwise errs low. So both are tried.
        even = weights.mean(0, keepdims=True)
        predictive = np.maximum(
            _predictive(squares, weights, chain), _predictive(squares, even, Chain(even + 0 * precision, coupling))
        )
        left_out, error = (residual - trend) * seen * (1 + weights * predictive), noise + floor + predictive
        left_out -= np.median(left_out[:, seen], axis=1, keepdims=True) * seen
        dense = _dense_variance(left_out[:, seen], error[:, seen])
        # The ground outside U cannot be more than the line shows.
        ceiling = _INEXACT + (left_out**2 - dense - noise - predictive).mean(0).clip(0)
        sparse = (sparse or SparsePrior.start(left_out, error + dense, seen)).refitted(left_out, error + dense, seen)
        variance = (dense + sparse.variance(left_out, error + dense)) * seen * bands[:, None]
    residuals = left_out[:, seen], error[:, seen]
    return _Priors(
        variance * _striped(residuals[0] / np.sqrt(residuals[1]))[:, None], trend, floor, coupling, residuals
    )


def _first_guess(sums: LineSums, null: _Null) -> float:
    """The variance of dense stripes, from the steps outside the stronger axes. From zero, they pass for ground."""
    strong, steps = null.axes[:, : min(null.axes.shape[1], len(null.axes) // 2)], sums.steps.mean[:, null.has_step]
    squares = (steps - product(strong, strong.T, steps)) ** 2 / (1 - strong.shape[1] / len(strong))
    return max(float(np.median(squares / MEDIAN_SQUARE - 1 / sums.steps.weight[null.has_step])) / 2, 0)


def _predictive(squares: Array, weights: Array, chain: Chain) -> Array:
    """The variance with which the other bands and lines predict each sample's ground, from its leverage."""
    leverage = np.minimum(weights * product(squares, chain.variances()), 0.999)
    return np.asarray(leverage / (1 - leverage) / np.maximum(weights, TINY))


def _striped(scores: Array) -> Array:
    """A mask of the bands that have an outlier among their (bands, lines) z-scores, or too large a mean square."""
    lone = np.abs(scores).max(1) > z_limit(2 * scores.size)
    spread = np.log(np.minimum(scores**2, _CLIP**2).mean(1) + TINY) * np.sqrt(scores.shape[1] / 2)
    striped = lone | (spread > z_limit(2 * len(scores)))
    # Where most bands have stripes, the others more likely have faint ones than none.
    return np.asarray(striped | (spread > 0) if striped.mean() > 0.5 else striped)


def _ground_steps(null: _Null, coherent: float, ground: Array, precision: Array) -> tuple[Array, Array]:
    """The precision of the random walk's steps, and each line's variance outside U.

    Each step's scale is a weighted mean over the components, led by those in which the ground outweighs the error.
    Ground that runs the lines' whole length makes the stretches agree. So in a fit, a component beyond the `few` whose
    steps exceed both that scale and the stripes' gets the excess too. Axes that only whole lines show are left free.
    """
    usual, rank = null.step_variance + coherent * null.pixel_variance, len(null.step_variance)
    error = 1 / np.maximum(precision[:rank], TINY)
    error += np.roll(error, -1, axis=1)
    weights = (usual / (usual + error)) ** 2
    squares = differences(ground[:rank]) ** 2
    excess = weights / (weights.sum(0) + _PRIOR_WEIGHT) * (squares - error) * null.has_step
    variance = usual * np.maximum((excess / usual).sum(0), _CALMEST)
    if not coherent and null.has_step.any():
        measured = np.sqrt(squares[:, null.has_step]), (variance + error)[:, null.has_step]
        variance[null.few :] += _dense_variance(*measured, z_limit(rank))[null.few :]
    coupling = np.zeros(ground.shape)
    coupling[:rank] = null.has_step / variance
    contrast = (excess / null.pixel_variance).sum(0).clip(0)
    hidden = coherent * _HIDDEN / max(len(null.axes) - rank, _FEWEST_OUTSIDE)
    return coupling, _INEXACT + hidden + _UNMODELLED * np.maximum(contrast, np.roll(contrast, 1))


def _solve(
    axes: Array, weights: Array, chain: Chain, values: Array, start: Array, rounds: int = _SOLVER_ROUNDS
) -> Array:
    """The posterior mean of a, by conjugate gradients. The chain leaves out only the coupling between components."""

    def normal(ground: Array) -> Array:
        steps = transposed_differences(chain.coupling * differences(ground))
        return np.asarray(product(axes.T, weights * product(axes, ground)) + steps)

    ground, residual = start, product(axes.T, weights * values) - normal(start)
    direction, size = np.zeros_like(start), 1.0
    for _ in range(rounds):
        solved, before = chain.solve(residual), size
        if (size := float(np.sum(residual * solved))) < 1e-4 * start.size:
            break
        direction = solved + size / before * direction
        change = normal(direction)
        length = size / np.sum(direction * change)
        ground, residual = ground + length * direction, residual - length * change
    return ground


def _trend(residual: Array, weights: Array) -> Array:
    """Smoothed, with Wiener's gain against what independent lines would leave."""
    total = np.maximum(ndimage.gaussian_filter1d(weights, _TREND_LINES, mode="constant"), TINY)
    trend = ndimage.gaussian_filter1d(weights * residual, _TREND_LINES, mode="constant") / total
    ratio = (trend**2 * total).mean(1, keepdims=True) * 2 * np.sqrt(np.pi) * _TREND_LINES
    return np.asarray(trend * (1 - 1 / np.maximum(ratio, 1)))


def _dense_variance(residual: Array, null: Array, z_score: float = 2) -> Array:
    """What every line of each profile has, from the median. It must exceed so many standard errors."""
    excess = np.median(residual**2 / MEDIAN_SQUARE - null, axis=1, keepdims=True)
    error = MEDIAN_ERROR * np.median(null, axis=1, keepdims=True) / np.sqrt(null.shape[1])
    return np.asarray(excess * (excess > z_score * error))


def _offsets(sums: LineSums, null: _Null, priors: _Priors) -> Array:
    """The posterior mean of o, by lane. Lanes sample different ground, so a is first fitted freely in each.

    What that takes of the stripes is then found from the steps between lanes that are a whole line apart.
    """
    split, axes, means = sums.lanes.split, null.axes, sums.means

    def by_lane(values: Array) -> Array:
        return np.repeat(values, split, axis=-1)

    variance = sums.lanes.widened(priors.variance)
    noise = by_lane(null.unit_noise) / np.maximum(means.weight, TINY) + by_lane(priors.floor)
    weights, values = 1 / (variance + noise), (means.mean - by_lane(priors.trend)) * (means.weight > 0)
    precision, plain = product(axes.T**2, weights), product(axes.T, values)
    ground = _solve(axes, weights, Chain(precision, np.zeros(1)), values, plain, 3 * _SOLVER_ROUNDS)

    steps, flat = means.mapped(axes.T).steps(split), sums.flat_steps
    step, shares = (
        steps.mean.copy(),
        np.tile(steps.weight / by_lane(np.maximum(sums.steps.weight, TINY)), (len(plain), 1)),
    )
    step[: len(flat.mean)] = flat.mean
    shares[: len(flat.mean)] = flat.weight / by_lane(np.maximum(by_line(flat.weight, split), TINY))
    taken = (1 / precision - 1 / product(axes.T**2, 1 / noise)).clip(0) + by_lane(1 / sums.lines.weight.clip(1))
    ground = ground - posterior_mean(
        taken, split, steps=(step - differences(plain - ground, split), by_lane(priors.coupling) * shares)
    )
    return posterior_mean(variance, split, (values - product(axes, ground), 1 / noise))


def _broken(sums: LineSums, null: _Null, priors: _Priors) -> Array:
    """A (bands, lines) mask of the stripes that some stretch lacks, beyond chance. A gain shows less on dark ground."""
    light = Profiles(sums.lines.values + sums.ground.origin, sums.lines.weights)
    mean, roots = null.outside.mean - priors.trend, np.sqrt(light.weights)[:, None]
    expected = mean * np.clip(light.values * light.mean / np.maximum(light.mean**2, TINY), 0, 1) * roots
    lacking = (expected - mean * roots - null.deviations) * np.sign(mean)
    return np.asarray((lacking > np.maximum(z_limit(1) * np.sqrt(null.unit_noise), _LACKING * np.abs(expected))).any(0))


def _absorptions(null: _Null, priors: _Priors) -> Array:
    """A (bands, lines) mask of the residuals that adjacent bands share. Those are a material's, as a dyke's can be."""
    (left_out, error), found = priors.residuals, np.zeros(priors.variance.shape, bool)
    scores = left_out / np.sqrt(error + _dense_variance(left_out, error))
    # The median of n normal variables has a variance near pi / (2 n).
    medians = ndimage.median_filter(scores, (_FEATURE_BANDS, 1), mode="constant") * np.sqrt(2 * _FEATURE_BANDS / np.pi)
    found[:, null.seen] = ndimage.maximum_filter1d(np.abs(medians) > z_limit(len(scores)), _FEATURE_BANDS, axis=0)
    return found


def _factors(sums: LineSums, null: _Null, offsets: Array) -> Array | None:
    """The share of each band's offsets that is gain, by regressing the lanes' slopes on those that gains imply."""
    light, usual = sums.means.mean + sums.ground.origin, sums.usual_slope
    gains = offsets * light / (light**2 + usual**2 + 1)
    implied, seen = (part - product(null.axes, null.axes.T, part) for part in (gains * usual, sums.slopes.mean - usual))
    weighted = implied * sums.slopes.weight / np.repeat(null.unit_noise, sums.lanes.split, axis=1)
    information, pull = (weighted * implied).sum(1), (weighted * seen).sum(1)
    if pull.sum() <= z_limit(1) * np.sqrt(information.sum()):
        return None
    share = (pull + pull.sum() / information.sum() / _SHARE_SPREAD**2) / (information + _SHARE_SPREAD**-2)
    return factors_for(share.clip(0, 2)[:, None] * gains)
