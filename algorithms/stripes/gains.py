"""Streaks and flicker: a gain that a whole line has in all bands, from dust on the slit or an unsteady lamp.

A line stores z + exp(g) (ground - z), where z is the stored value of no light. So two neighbours across the lines
differ by d = (x - z) (the step in g) + the ground's own step, and each line's step in g is a weighted least-squares
fit. The ground's steps change a spectrum's shape too, and how much they do on a line sets that line's null variance.
The prior of g is normal, for flicker, plus spike-and-slab, for streaks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from ..linalg.products import product
from .components import FEWEST_LINES
from .course import by_line
from .posterior import Chain, SparsePrior, posterior_mean, transposed_differences
from .profiles import TINY, Profiles, differences
from .shared import LARGEST_GAIN
from .significance import MEDIAN_ERROR, MEDIAN_SQUARE, z_limit
from .sums import Correction, LineSums, Reach

_ZEROS = 9
"""So many values of z are tried, from stored zero to the cube's darkness."""
_FAINTEST = 0.003
"""The ground's own steps in g never average out below this."""
_ROUNDS, _DAMPING = 16, 0.3
_STUDENT_FREEDOM = 4


class _Steps(NamedTuple):
    """Of g, from each line to the next."""

    zero: float
    by_lane: Profiles
    values: Array
    precision: Array


def shows(sums: LineSums) -> bool:
    return fit(sums) is not None


def fit(sums: LineSums) -> Correction | None:
    if (steps := _measure(sums)) is None:
        return None
    flicker, split = _flicker(steps), sums.lanes.split
    streaks, has_streaks = _streak_variances(steps, flicker)
    if not (flicker or has_streaks):
        return None
    precision = np.repeat(steps.precision / np.maximum(by_line(steps.by_lane.weight, split), TINY), split)
    variance = flicker + sums.lanes.widened(streaks[None])
    logs = posterior_mean(variance, split, steps=(steps.by_lane.mean, precision * steps.by_lane.weight))
    factors = np.exp(-np.clip(logs, -LARGEST_GAIN, LARGEST_GAIN))
    if flicker:
        words = f"The brightness flickers by {np.sqrt(flicker):.1%} between lines {{course}}, in {{bands}}."
    else:
        largest = np.abs(1 / factors - 1).max()
        words = f"Streaks that change the brightness by up to {largest:.0%} run {{course}}, in {{bands}}."
    light = sums.means.mean + ((sums.ground.mean - steps.zero) / sums.ground.sigma)[:, None]
    return Correction(Reach.LIGHT, words, light * (1 - factors), factors)


def _measure(sums: LineSums) -> _Steps | None:
    """With the z that explains the most of the pairs' differences. None if the lines are too few."""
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
    light, step = (Profiles.from_sums(part, pairs.weights).merged(split) for part in (light, pairs.d))
    misfit = Profiles(step.values - gains.mean * light.values, step.weights)
    # Three variances at unit weight: the usual scatter, the line's own, and what its change of shape implies.
    usual, own = max(float(gains.typical_scatter()[0]), TINY), gains.scatter[0]
    implied = usual * (misfit.scaled**2).sum(0) / max(misfit.typical_scatter().sum(), TINY)
    null = np.maximum(np.maximum(own, usual), implied) / np.maximum(gains.weight, TINY)
    # Stripes of single bands, which show outside the ground's axes, pass for a little gain.
    outside = sums.steps.mean - product(ground.axes, ground.axes.T, sums.steps.mean)
    stray = (outside**2).sum(0) / max(len(outside) - len(ground.variances), 1)
    estimator = product(ground.leading.T, light.mean) / np.maximum((light.mean**2).sum(0), TINY)
    null += stray * (estimator**2).sum(0) + _FAINTEST**2
    return _Steps(float(zero), fitted(zero), gains.mean[0], seen / null)


def _flicker(steps: _Steps) -> float:
    """The variance of g that all lines have, if the median step shows one beyond chance."""
    values, precision = steps.values[steps.precision > 0], steps.precision[steps.precision > 0]
    ratio = max(np.median(values**2 * precision) / MEDIAN_SQUARE, 1)
    is_significant = np.log(ratio) > z_limit(2) * MEDIAN_ERROR / np.sqrt(len(values))
    return float(np.median(values**2) / MEDIAN_SQUARE * (1 - 1 / ratio) / 2 * is_significant)


def _streak_variances(steps: _Steps, flicker: float) -> tuple[Array, bool]:
    """Each line's prior variance beyond the flicker, and whether any line has a streak beyond chance.

    By expectation propagation (Minka, 2001): each line's prior is refitted to what the steps and the other lines say
    of it. The steps' errors follow Student's t, as some are the edges of fields.
    """
    values, coupling = steps.values[None], steps.precision[None]
    seen = (steps.precision > 0) | (np.roll(steps.precision, 1) > 0)
    variance = np.full(values.shape, np.mean(values[0, seen] ** 2) + TINY)
    prior = SparsePrior(np.full((1, 1), 0.3), 4 * variance[:, :1])
    for _ in range(_ROUNDS):
        chain = Chain(precision := 1 / (variance + flicker + _FAINTEST**2 / 10), coupling)
        mean, posterior = chain.solve(transposed_differences(values * coupling)), chain.variances()
        error = 1 / np.maximum(1 / posterior - precision, 1)
        left_out, error = mean * error / posterior, error + flicker
        prior = prior.refitted(left_out, error, seen)
        variance = _DAMPING * variance + (1 - _DAMPING) * (fitted := prior.variance(left_out, error))
        coupling = steps.precision / (1 + steps.precision * (values - differences(mean)) ** 2 / _STUDENT_FREEDOM)
    return fitted[0] * seen, bool((left_out**2 / error)[0, seen].max() > z_limit(2 * len(seen)) ** 2)
