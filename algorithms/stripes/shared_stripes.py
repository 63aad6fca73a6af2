"""Stripes that many bands share, such as the scan lines in which one spectrometer's offset jumped.

They have a few spectra, and are so strong that they pass for components of the scene. Each pixel's amount of
those spectra is measured against the scene's covariance, and averaged along its line.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.moments import noise_edge, principal_axes
from ..linalg.products import product
from ..noise.piece import Piece
from .coherence import Coherence, foreign_part, sharp_peaks, spectra_of, stray_variance
from .course import Lanes, by_line
from .line_kind import LineKind, Pattern, affected, are_scattered, variance_over_pixels
from .line_survey import Family
from .steps import MEDIAN_SQUARE
from .texture import Texture
from .totals import in_halves
from .trend import broad_trend

_DEVIATIONS = 3
_FEWEST_STEPS, _LEAST_SHARE = 6, 0.04
_FOREIGN, _ALSO_FOREIGN = 5, 2
_LEAST_DOMINANCE = 0.25
"""A spectrum's variance between the lines, over that within them."""
_FAINTEST = 1
"""In sigmas squared, summed over the bands."""
_ALIKE_IN_ADJACENT_BANDS = 0.6
_MOST_BREAKS, _PERIODIC, _SPANNED = 0.25, 0.4, 0.7
_MOST_SPECTRA = 16
_SLIP, _SLIP_TAIL, _ABSENT = 0.25, 0.02, 0.01
"""In lines: how far a pixel usually lies from its lane. The odds of lying further, and of having no stripe."""


@dataclass(frozen=True)
class _Subtraction:
    """On a map, a line's edge is jagged and its course wobbles. So each pixel may take a nearby lane's stripe."""

    lanes: Lanes
    spectra: Array
    """(bands, spectra)."""
    meter: Array
    """(spectra, bands): a pixel's amounts, in which the scene has unit variance."""
    amounts: Array
    baseline: Array
    """The scene's part in what the meter reads. Like the amounts, it is (spectra, lanes)."""

    def __call__(self, piece: Piece) -> None:
        lane = np.broadcast_to(self.lanes.of(piece.window), piece.valid.shape).ravel()
        amounts = self.amounts.take(lane, axis=1) if self.lanes.course.on_an_axis else self._slipped(piece, lane)
        piece.edit()
        spectra = piece.spectra
        spectra -= product(self.spectra, amounts)

    def _slipped(self, piece: Piece, lane: Array) -> Array:
        seen = product(self.meter, piece.spectra) - self.baseline.take(lane, axis=1)
        dimensions, split = len(seen), self.lanes.split

        def odds(misfit: Array) -> Array:
            """Student's t, as the scene has bright targets."""
            return np.asarray(-(dimensions + 3) / 2 * np.log(dimensions / 4 + np.einsum("ij,ij->j", misfit, misfit)))

        best = odds(seen - self.amounts.take(lane, axis=1))
        total, weights = np.zeros_like(seen), _ABSENT * np.exp(np.minimum(odds(seen) - best, 50))
        for slip in range(-split, split + 1):
            amounts = self.amounts.take(lane + slip, axis=1, mode="clip")
            prior = np.exp(-((slip / split / _SLIP) ** 2) / 2) + _SLIP_TAIL
            weight = np.float32(prior) * np.exp(np.minimum(odds(seen - amounts) - best, 50))
            total += amounts * weight
            weights += weight
        return np.asarray(total / weights)


@dataclass(frozen=True)
class SharedStripes(LineKind):
    @classmethod
    def shows_in(cls, family: Family) -> bool:
        """Six steps, and one in 25, must show by three deviations in all stretches, in a spectrum that the scene lacks.

        Gaussian noise does that in one step of 25,000.
        """
        return bool(_loadings(family).size)

    @classmethod
    def measure(cls, family: Family) -> Pattern | None:
        totals, basis, counts = family.totals, family.basis, family.totals.counts.sum(0)
        within = family.within + 1e-6 * np.diag(np.diag(family.within))
        # Where the scene outweighs the stripes within a line, it does so in the line's mean too.
        unit = decompose.inv(decompose.cholesky(within))
        amounts = _amounts(family, unit @ basis.analysis)[0]
        sizes, mixes = principal_axes(product(amounts * counts, amounts.T) / counts.sum())
        strays = np.median(stray_variance(family, len(unit))[by_line(counts, totals.split) > 1]) / 2
        least = _LEAST_DOMINANCE + strays * noise_edge(len(basis.mean), len(counts) / totals.split)
        mixes, texture = mixes[:, : min((sizes > least).sum(), len(sizes) // 2)], Texture.of(family)
        amounts = product(mixes.T, amounts)
        steps, loadings = np.diff(by_line(amounts, totals.split), append=0), decompose.solve(unit, mixes).T
        kept = [
            not texture.follows(step) and bool(foreign_part(family, loading[:, None], _ALSO_FOREIGN).size)
            for step, loading in zip(steps, loadings)
        ]
        if not any(kept):
            return None
        meter = product(mixes[:, kept].T, unit, basis.analysis)
        amounts, baseline = _amounts(family, meter)
        spectra = spectra_of(family, amounts)
        if (product(spectra / basis.sigma[:, None], amounts) ** 2 @ counts).sum() < _FAINTEST * counts.sum():
            return None
        offsets = product(spectra, amounts).astype(np.float32)
        totals.subtract(offsets, basis)
        variance, words = (
            variance_over_pixels(offsets, family),
            "Stripes that many bands share run {course}, in {bands}.",
        )
        parts = (
            part.astype(np.float32) for part in (spectra, meter, amounts, baseline + (meter @ basis.mean)[:, None])
        )
        return Pattern(
            family.lanes.course, affected(variance, family), variance, words, _Subtraction(family.lanes, *parts)
        )


def _loadings(family: Family) -> Array:
    """(components, spectra)."""
    basis = family.basis
    kept: list[Array] = []
    if (coherence := Coherence.of(family)) is not None:
        agreed = family.totals.steps.mapped(coherence.filters.T[:_MOST_SPECTRA]).agreed()
        long, texture = ~np.isnan(agreed[0]), Texture.of(family)
        spread = np.sqrt((basis.synthesis[:, : basis.rank] ** 2) @ basis.variances + basis.sigma**2)
        for loading, steps, scores in zip(coherence.loadings.T, coherence.steps_along, np.abs(agreed[:, long])):
            struck, spectrum = scores > _DEVIATIONS, basis.synthesis @ loading
            relative = spectrum / spread
            alike = relative[1:] @ relative[:-1] / (relative @ relative)
            if struck.sum() < max(_FEWEST_STEPS, _LEAST_SHARE * long.sum()):
                continue
            if texture.follows(steps) or texture.breaks(np.zeros(1))[long][struck].mean() >= _MOST_BREAKS:
                break  # The same roads make further directions where they cross other ground.
            if sharp_peaks(steps)[1].sum() > _PERIODIC and np.ptp(np.flatnonzero(struck)) < _SPANNED * long.sum():
                break  # Evenly spaced rows in a part of the scene are a field.
            if kept or (are_scattered(struck) and alike > _ALIKE_IN_ADJACENT_BANDS):
                kept.append(loading)
    return foreign_part(family, np.column_stack(kept), _FOREIGN) if kept else np.zeros((len(basis.analysis), 0))


def _amounts(family: Family, meter: Array) -> tuple[Array, Array]:
    """For each lane, the stripe's amounts and the scene's."""
    totals, split = family.totals, family.totals.split
    sums, counts = (
        np.stack([product(meter, half.astype(float)) for half in in_halves(totals.sums)]),
        in_halves(totals.counts),
    )
    line_sums, line_counts = by_line(sums, split), by_line(counts, split)
    seen, both = line_counts.sum(0) > 0.5, line_counts.min(0) > 1
    baseline = broad_trend(line_sums.sum(0) / np.maximum(line_counts.sum(0), 1e-9), seen, split)
    amounts = (sums.sum(0) - baseline * counts.sum(0)) / np.maximum(counts.sum(0), 1e-9)

    unit_chance = np.ones((len(meter), 1))
    if both.sum() >= 4:
        halves = line_sums[..., both] / line_counts[:, None, both]
        apart = np.diff(halves[0] - halves[1]) ** 2 / 2 * (line_counts.prod(0) / line_counts.sum(0).clip(1))[both][1:]
        unit_chance = np.maximum(np.median(apart, axis=1, keepdims=True) / MEDIAN_SQUARE, 0.1)
    scores = (amounts**2 / unit_chance).mean(0) * counts.sum(0)
    return amounts * (1 - 1 / np.maximum(scores, 1)), baseline
