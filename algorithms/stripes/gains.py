"""Streaks and flicker: a gain that a whole line has in all bands, from dust on the slit or an unsteady lamp.

A line stores z + exp(g) (ground - z), where z is the dark level: the stored value of no light. So two neighbours across
the lines, with the mean x, differ by d = (x - z) (g[l + 1] - g[l]) + the ground's own difference. Each first difference
of g is estimated by weighted least squares. The ground's differences change a spectrum's shape too, and that change
sets each line's null variance. The prior of g is normal, for flicker, plus spike-and-slab, for streaks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from ..linalg.products import product
from .components import FEWEST_LINES
from .course import by_line
from .posterior import SpikeAndSlab, Tridiagonal, posterior_mean, transposed_differences
from .profiles import TINY, Profiles, differences
from .shared import LARGEST_GAIN
from .significance import MEDIAN_ERROR, MEDIAN_SQUARE, z_limit
from .sums import LineCorrection, LineSums, Scope

_ZEROS = 9  # The grid search for z has this many points, from stored zero to `Ground.darkness`.
_FAINTEST = 0.003  # A floor on the null standard deviation of a difference of g: the ground never averages out.
_ROUNDS, _DAMPING = 16, 0.3  # Of expectation propagation, and the share of the old variance that each round keeps.
_STUDENT_DEGREES = 4  # The degrees of freedom of Student's t for the differences' errors.


class _GainDiffs(NamedTuple):
    """The dark level z, and the first differences of g: by lane, and as (lines,) values with their precision."""

    zero: float
    by_lane: Profiles
    values: Array
    precision: Array


def shows(sums: LineSums) -> bool:
    return fit(sums) is not None


def fit(sums: LineSums) -> LineCorrection | None:
    if (diffs := _measure(sums)) is None:
        return None
    flicker, split = _flicker(diffs), sums.lanes.split
    streaks, has_streaks = _streak_variances(diffs, flicker)
    if not (flicker or has_streaks):
        return None
    precision = np.repeat(diffs.precision / np.maximum(by_line(diffs.by_lane.weight, split), TINY), split)
    variance = flicker + sums.lanes.widened(streaks[None])
    logs = posterior_mean(variance, split, diffs=(diffs.by_lane.mean, precision * diffs.by_lane.weight))
    factors = np.exp(-np.clip(logs, -LARGEST_GAIN, LARGEST_GAIN))
    if flicker:
        words = f"The brightness flickers by {np.sqrt(flicker):.1%} in {{bands}}, between lines that run {{course}}."
    else:
        largest = np.abs(1 / factors - 1).max()
        words = f"Streaks that change the brightness by up to {largest:.0%} run {{course}} in {{bands}}."
    light = sums.means.mean + ((sums.ground.mean - diffs.zero) / sums.ground.sigma)[:, None]
    return LineCorrection(Scope.LIGHT, words, light * (1 - factors), factors)


def _measure(sums: LineSums) -> _GainDiffs | None:
    """Estimate the differences of g, with the z that explains the largest sum of squares. None if lines are too few."""
    ground, pairs, split = sums.ground, sums.pairs, sums.lanes.split
    unit = ground.leading @ (1 / ground.sigma)
    unit_d, unit_x = (np.einsum("k,skl->sl", unit, part) for part in (pairs.d, pairs.x))

    def fitted(zero: float) -> Profiles:
        weights = pairs.xx - 2 * zero * unit_x + zero**2 * (unit @ unit) * pairs.weights
        return Profiles.from_sums((pairs.xd - zero * unit_d)[:, None], weights.clip(0))

    zero = max(np.linspace(0, ground.darkness, _ZEROS), key=lambda zero: np.sum(fitted(zero).merged(split).scaled ** 2))
    gains = fitted(zero).merged(split)
    if (seen := gains.degrees_of_freedom > 0).sum() < FEWEST_LINES:
        return None
    light = pairs.x - zero * unit[:, None] * pairs.weights[:, None]
    light, diff = (Profiles.from_sums(part, pairs.weights).merged(split) for part in (light, pairs.d))
    misfit = Profiles(diff.values - gains.mean * light.values, diff.weights)
    # The null variance is the largest of three: the typical scatter, the line's own, and what its misfit implies.
    usual, own = max(float(gains.typical_scatter()[0]), TINY), gains.scatter[0]
    implied = usual * (misfit.scaled**2).sum(0) / max(misfit.typical_scatter().sum(), TINY)
    null = np.maximum(np.maximum(own, usual), implied) / np.maximum(gains.weight, TINY)
    # Stripes of single bands leak into the estimate. Their variance shows outside the signal subspace.
    residual = sums.diffs.mean - product(ground.axes, ground.axes.T, sums.diffs.mean)
    residual_variance = (residual**2).sum(0) / max(len(residual) - len(ground.variances), 1)
    estimator = product(ground.leading.T, light.mean) / np.maximum((light.mean**2).sum(0), TINY)
    null += residual_variance * (estimator**2).sum(0) + _FAINTEST**2
    return _GainDiffs(float(zero), fitted(zero), gains.mean[0], seen / null)


def _flicker(diffs: _GainDiffs) -> float:
    """The variance of g that all lines have, from the median squared difference. Zero unless it is significant."""
    values, precision = diffs.values[diffs.precision > 0], diffs.precision[diffs.precision > 0]
    ratio = max(np.median(values**2 * precision) / MEDIAN_SQUARE, 1)
    is_significant = np.log(ratio) > z_limit(2) * MEDIAN_ERROR / np.sqrt(len(values))
    return float(np.median(values**2) / MEDIAN_SQUARE * (1 - 1 / ratio) / 2 * is_significant)


def _streak_variances(diffs: _GainDiffs, flicker: float) -> tuple[Array, bool]:
    """Each line's prior variance beyond the flicker, and whether any line has a significant streak.

    By expectation propagation (Minka, 2001): each line's prior is refitted to its cavity distribution, which is the
    posterior without that prior. The differences' errors follow Student's t, as some are the edges of fields.
    """
    values, coupling = diffs.values[None], diffs.precision[None]
    seen = (diffs.precision > 0) | (np.roll(diffs.precision, 1) > 0)
    variance = np.full(values.shape, np.mean(values[0, seen] ** 2) + TINY)
    prior = SpikeAndSlab(np.full((1, 1), 0.3), 4 * variance[:, :1])
    for _ in range(_ROUNDS):
        system = Tridiagonal(precision := 1 / (variance + flicker + _FAINTEST**2 / 10), coupling)
        mean, posterior = system.solve(transposed_differences(values * coupling)), system.variances()
        error = 1 / np.maximum(1 / posterior - precision, 1)
        loo_residual, error = mean * error / posterior, error + flicker
        prior = prior.refitted(loo_residual, error, seen)
        variance = _DAMPING * variance + (1 - _DAMPING) * (fitted := prior.variance(loo_residual, error))
        coupling = diffs.precision / (1 + diffs.precision * (values - differences(mean)) ** 2 / _STUDENT_DEGREES)
    return fitted[0] * seen, bool((loo_residual**2 / error)[0, seen].max() > z_limit(2 * len(seen)) ** 2)
