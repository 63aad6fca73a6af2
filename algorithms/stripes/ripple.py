"""Periodic ripple, from vibration or electrical pick-up: plane waves whose size and phase differ by band."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.moments import gram
from ..linalg.products import product
from .coherence import Coherence, foreign_part, sharp_peaks
from .line_kind import Correction, LineKind, Pattern, affected, variance_over_pixels
from .line_survey import Family
from .texture import Texture
from .tracking import best_near_zero

_DIRECTIONS, _MOST_WAVES = 4, 4
_LEAST_SHARE = 0.15
_FOREIGN = 3
_FAINTEST = 0.5
"""In sigmas squared, summed over the bands."""
_NEARBY, _ROUNDS = 20, 12
"""So many frequencies on each side show the scene's part in a wave."""
_AT_REST, _MOST_LINES = 0.1, 0.6
_SIDES, _FEWEST_LANES = 4, 8
_MOST_OF_THE_SCENE, _STEADY = 0.3, 0.3
"""All but the first share of the scene must have the second share of the wave. Crop rows end at their field."""


@dataclass(frozen=True)
class Ripple(LineKind):
    @classmethod
    def shows_in(cls, family: Family) -> bool:
        """A sharp peak in the steps' periodogram. Chance makes one in about one family of a thousand."""
        return bool(_frequencies(family))

    @classmethod
    def measure(cls, family: Family) -> Pattern | None:
        basis, lanes = family.basis, family.lanes.count
        offsets, periods = np.zeros((len(basis.mean), lanes), np.float32), []
        for _ in range(_MOST_WAVES):
            refined = (_steady_frequency(family, rough) for rough in _frequencies(family))
            if (frequency := next((each for each in refined if each is not None), None)) is None:
                break
            pattern = product(_amplitudes(family, frequency), _waves(frequency, lanes)).astype(np.float32)
            family.totals.subtract(pattern, basis)
            offsets += pattern
            periods.append(2 * np.pi / frequency / family.lanes.split * max(family.lanes.course.normal))
        if not periods:
            return None
        if len(periods) > 1:
            family.totals.subtract(lift := np.broadcast_to(-_resting_level(offsets), offsets.shape), basis)
            offsets += lift
        variance = variance_over_pixels(offsets, family)
        if (variance / basis.sigma**2).sum() < _FAINTEST:
            return None
        words = f"Ripple with a period of {periods[0]:.1f} pixels has its crests {{course}}, in {{bands}}."
        return Pattern(
            family.lanes.course, affected(variance, family), variance, words, Correction(family.lanes, offsets)
        )


def _resting_level(waves: Array) -> Array:
    """By band. Where waves add up to a comb, as when every fifth detector is off, the lines between are right."""
    level = np.median(waves, axis=1, keepdims=True)
    at_rest = np.abs(waves - level) < _AT_REST * np.ptp(waves, axis=1, keepdims=True)
    return np.asarray(level * (at_rest.mean(1, keepdims=True) > _MOST_LINES))


def _waves(frequency: float | Array, lanes: int) -> Array:
    """The cosines, then the sines, as rows."""
    phases = np.outer(frequency, np.arange(lanes))
    return np.concatenate([np.cos(phases), np.sin(phases)])


def _amplitudes(family: Family, frequency: float) -> Array:
    """Each band's expected cosine and sine.

    The scene has some of any wave, often more than the ripple. But it has it in its own few spectra, which the
    frequencies nearby show. Bands without ripple then tell the scene's part in those with it.
    """
    basis, counts = family.basis, family.totals.counts.sum(0)
    sums, waves = family.totals.sums.sum(0) / basis.sigma[:, None].astype(float), _waves(frequency, len(counts))
    design = np.vstack([waves, np.ones(len(counts))])
    fitted = decompose.least_squares(design * counts @ design.T, product(design, sums.T), rcond=1e-4).T
    steps = np.r_[-_NEARBY:-1, 2 : _NEARBY + 1] * 2 * np.pi / np.count_nonzero(counts)
    nearby = (frequency + steps)[(frequency / 2 < frequency + steps) & (frequency + steps < np.pi)]
    strays = product(sums - product(fitted, design) * counts, _waves(nearby, len(counts)).T) * 2 / counts.sum()
    loadings = basis.synthesis / basis.sigma[:, None]
    by_chance = (product(loadings, family.within, loadings.T) + np.eye(len(sums))) * 2 / counts.sum()
    return _sparse_mean(fitted[:, :2], by_chance + gram(strays)) * basis.sigma[:, None]


def _sparse_mean(seen: Array, errors: Array) -> Array:
    """The posterior mean of rows that each have a variance of their own, which is zero for many (MacKay's updates)."""
    variances = np.mean(seen**2, axis=1)
    for _ in range(_ROUNDS):
        precision = decompose.inv(errors + np.diag(variances))
        pull = product(precision, seen)
        mean = variances[:, None] * pull
        variances = variances * np.mean(pull**2, axis=1) / np.diag(precision)
    return np.asarray(mean)


def _frequencies(family: Family) -> list[float]:
    """In radians a lane."""
    if (coherence := Coherence.of(family)) is None:
        return []
    peaks = (zip(*sharp_peaks(scores)) for scores in coherence.scores[:_DIRECTIONS])
    return [frequency / family.totals.split for found in peaks for frequency, share in found if share > _LEAST_SHARE]


def _steady_frequency(family: Family, rough: float) -> float | None:
    """The exact frequency. None if the wave is the scene's."""
    steps = family.totals.steps
    lanes, chance = np.arange(steps.weights.shape[1]), steps.by_line().chance
    whiten = decompose.inv(decompose.cholesky(chance))
    sums, weights = steps.mapped(whiten).sums, steps.weights

    def fit(frequency: float, sums: Array, weights: Array) -> tuple[Array, float]:
        wave = np.exp(1j * frequency * (lanes + steps.split)) - np.exp(1j * frequency * lanes)
        design = np.array([wave.real, wave.imag])
        pull = design @ sums.T
        loadings = decompose.least_squares(design * weights @ design.T, pull, rcond=1e-4)
        return loadings.T, float((loadings * pull).sum())

    whole, width = (sums.sum(0), weights.sum(0)), np.pi / len(lanes)
    frequency = rough + best_near_zero(lambda change: fit(rough + change, *whole)[1], width, width / 4)
    loadings = fit(frequency, *whole)[0]
    parts = [(part * side, weight * side) for part, weight in zip(sums, weights) for side in _sides(steps.pairs)]
    shares = [
        np.vdot(fit(frequency, *part)[0], loadings) for part in parts if np.count_nonzero(part[1]) > _FEWEST_LANES
    ]
    if not shares or np.quantile(shares, _MOST_OF_THE_SCENE) < _STEADY * np.vdot(loadings, loadings):
        return None
    phases, texture = frequency * steps.split * np.arange(len(lanes) // steps.split), Texture.of(family)
    if texture.has_rhythm(phases):
        return None
    loadings = decompose.solve(whiten, loadings)
    axes, sizes, _ = decompose.svd(loadings, full_matrices=False)
    return float(frequency) if foreign_part(family, axes[:, sizes > sizes[0] / 3], _FOREIGN).size else None


def _sides(pairs: Array) -> Array:
    """Masks that split the lanes into equal parts of the scene."""
    shares = np.cumsum(pairs.sum(0)) / pairs.sum()
    return np.asarray(np.minimum(shares * _SIDES, _SIDES - 1).astype(int) == np.arange(_SIDES)[:, None])
