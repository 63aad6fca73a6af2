"""Spectral directions in which the steps between lines are far more alike along a line than the scene's are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, ndimage

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.products import product
from .course import by_line
from .line_survey import Family
from .steps import MEDIAN_SQUARE, STRETCHES, LineSteps

_PADDING = 4
_SHARP_PEAK = 25
"""A periodogram's value exceeds its local median this many times a few times in a million."""
_ADJACENT_BANDS = 5
_BAND_SHOWN, _LOADING_SHOWN = 10, 20
"""How many times its variance of error a band's loadings together, or one alone, must have."""
_FEWEST_LINES = 16


@dataclass(frozen=True)
class Coherence:
    steps: LineSteps
    filters: Array
    """(components, directions), the most coherent first. Each gives chance a variance of 1."""
    loadings: Array
    scores: Array
    """(directions, lines): each step over its chance."""

    @property
    def steps_along(self) -> Array:
        """(directions, lines)."""
        return product(self.filters.T, self.steps.means) * self.steps.measured

    @classmethod
    def of(cls, family: Family) -> Coherence | None:
        """None with too few lines."""
        steps = family.totals.steps.by_line()
        if steps.measured.sum() < _FEWEST_LINES:
            return None
        weights = steps.weights * steps.measured
        # Stripes of single bands are coherent too.
        basis = family.basis
        analysis = basis.analysis * basis.sigma
        kept = np.maximum(1 - (analysis**2).sum(0), 0.1)
        strays = np.median((_stray_steps(family, len(analysis)) ** 2 * weights)[:, steps.measured], axis=1)
        chance = steps.chance + product(analysis * (strays / MEDIAN_SQUARE / kept**2), analysis.T)
        scaled = steps.means * np.sqrt(weights / np.maximum(steps.roughness, 1))
        filters = linalg.eigh(product(scaled, scaled.T), chance)[1][:, ::-1]
        return cls(steps, filters, product(chance, filters), product(filters.T, steps.means) * np.sqrt(weights))


def stray_variance(family: Family, components: int) -> Array:
    """For each line: the mean square of its step to the next, outside the basis's first components, in sigmas."""
    steps = _stray_steps(family, components)
    return np.asarray((steps**2).sum(0) / max(len(steps) - components, 1))


def _stray_steps(family: Family, components: int) -> Array:
    totals, basis = family.totals, family.basis
    counts = by_line(totals.counts.sum(0), totals.split)
    means = by_line(totals.sums.sum(0), totals.split) / np.maximum(counts, 1e-9).astype(np.float32)
    steps = np.diff(means, append=means[:, -1:])
    steps -= product(basis.synthesis[:, :components], basis.analysis[:components], steps)
    return np.asarray(steps / basis.sigma[:, None])


def foreign_part(family: Family, loadings: Array, least: float) -> Array:
    """The combinations of (components, directions) that are no spectra of the scene's materials.

    A spectrum's length in the scene's own deviations, over its plain length, is about the same for all of them.
    A foreign one has `least` times that. Crop rows and roads are made of the scene's materials, and so stay.
    """
    within = family.within + 1e-6 * np.trace(family.within) / len(family.within) * np.eye(len(family.within))
    variances = np.maximum(family.basis.variances - 1, 1e-9)
    usual = (variances / (variances + 1)).sum() / variances.sum()
    ratios, mixes = linalg.eigh(loadings.T @ decompose.solve(within, loadings), loadings.T @ loadings)
    return np.asarray(loadings @ mixes[:, ratios > least * usual])


def sharp_peaks(series: Array) -> tuple[Array, Array]:
    """The frequencies, in radians a step, at which a series is periodic, and the share of its power in each."""
    size = fft.next_fast_len(_PADDING * len(series), True)
    taper = np.minimum(
        1, 8 * np.minimum(np.arange(len(series)) + 0.5, np.arange(len(series))[::-1] + 0.5) / len(series)
    )
    power = np.abs(fft.rfft(series * taper, size)) ** 2
    around = ndimage.median_filter(power, min(24 * _PADDING + 1, len(power)), mode="mirror")
    places = np.flatnonzero(
        (power == ndimage.maximum_filter1d(power, 8 * _PADDING + 1)) & (power > _SHARP_PEAK * around)
    )
    places = places[places >= 3 * _PADDING]  # Fewer than three waves are no rhythm.
    shares = ndimage.convolve1d(power, np.ones(3 * _PADDING + 1), mode="constant")[places] / max(power.sum(), 1e-300)
    return 2 * np.pi * places / size, shares


def spectra_of(family: Family, profiles: Array) -> Array:
    """The (bands, patterns) spectra of (patterns, lanes) profiles.

    The scene has less part in the steps than in the means, but a jagged line upsets them more. Each band takes both,
    by how well the stretches agree. What they do not agree on would put stripes into bands that have none.
    """
    totals, basis, steps = family.totals, family.basis, family.totals.steps.reconciled()

    def covariance(counts: Array) -> tuple[Array, Array]:
        centred = profiles - (profiles @ counts / max(counts.sum(), 1e-9))[:, None]
        normal = product(centred * counts, centred.T)
        return centred, normal + (1e-9 * np.trace(normal) + 1e-30) * np.eye(len(profiles))

    def estimates(stretches: Array) -> Array:
        centred, normal = covariance(totals.counts[stretches].sum(0))
        from_means = decompose.solve(normal, product(centred, totals.sums[stretches].sum(0).T.astype(float))).T
        inside = steps.only(stretches).regressed_on(profiles)
        change = product(basis.synthesis, inside - product(basis.analysis, from_means))
        return np.array([from_means, from_means + change])

    # In these combinations, the patterns are independent both in the pixels and in their errors.
    in_pixels = covariance(totals.counts.sum(0))[1]
    to_independent = in_pixels @ linalg.eigh(steps.normal_matrix(profiles), in_pixels)[1]
    both, *others = (estimates(np.arange(STRETCHES) != left_out) @ to_independent for left_out in range(-1, STRETCHES))

    def pooled(squares: Array) -> Array:
        relative = squares / basis.sigma[:, None] ** 2
        return np.asarray(ndimage.uniform_filter1d(relative, _ADJACENT_BANDS, axis=-2).clip(1e-30))

    errors = pooled((STRETCHES - 1) * np.var(others, axis=0))
    weights = errors.sum(2, keepdims=True) ** -2.0
    weights /= weights.sum(0)
    spectra, error = (weights * both).sum(0), (weights * errors).sum(0)
    size = pooled(spectra**2)
    as_a_band = _share(size.sum(1, keepdims=True) / error.sum(1, keepdims=True), _BAND_SHOWN) * _share(size / error, 1)
    spectra *= np.maximum(as_a_band, _share(size / error, _LOADING_SHOWN))
    return np.asarray(decompose.solve(to_independent.T, spectra.T).T)


def _share(ratio: Array, enough: float) -> Array:
    """All from `enough`, and none below half of it."""
    return np.asarray(np.clip(2 * ratio / enough - 1, 0, 1))
