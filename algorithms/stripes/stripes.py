"""Stripes of single bands: each detector element, or each scan line, has its own offset and gain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..core.gaussian import Gaussian
from ..core.tile import put_columns
from ..noise.piece import Piece
from .line_kind import Correction, LineKind, Pattern, variance_over_pixels
from .line_means import LineMeans
from .line_survey import Family
from .stripe_fit import expected_offsets, expected_slopes, stripe_variances

_DEVIATIONS = 7
_FAINTEST = 0.02
"""As a share of the noise variance. Fainter stripes are not worth a pass over the cube."""
_JUMP, _MOST_ESTIMATED = 2.5, 0.25
"""An edge is abrupt from this many sigmas. At most this share of a pixel's bands is estimated from the others."""


@dataclass(frozen=True)
class Stripes(LineKind):
    @classmethod
    def shows_in(cls, family: Family) -> bool:
        """Both halves of the lines must agree on how each differs from the next, by seven deviations.

        That is in one band, or in all together. White noise passes in under one cube of a hundred.
        """
        lines = LineMeans.of(family)
        paired = lines.usable[1:] & lines.usable[:-1] & (lines.counts.min(0)[1:] > 1) & (lines.counts.min(0)[:-1] > 1)
        if paired.sum() < 2:
            return False
        steps, inverse = np.diff(lines.halves)[..., paired], 1 / np.maximum(lines.counts, 1)
        chance = (
            lines.unit_chance
            * np.sqrt((inverse[:, 1:] + inverse[:, :-1]).prod(0) * lines.scale[1:] * lines.scale[:-1])[paired]
        )
        agreement = steps[0] * steps[1]
        scores = (agreement / chance).sum(1) / np.sqrt(1.5 * paired.sum())
        sizes = (agreement / chance).sum(1) / (1 / chance).sum(1) / 2
        alone = (scores > _DEVIATIONS * (1 + 2 / np.sqrt(paired.sum()))) & (sizes > _FAINTEST)
        return bool(alone.any() or (np.median(scores) > 1.5 and np.median(sizes) > _FAINTEST / 2))

    @classmethod
    def measure(cls, family: Family) -> Pattern | None:
        lines, basis = LineMeans.of(family), family.basis
        variance, centre = stripe_variances(lines, family)
        if not (bands := variance.any(1)).any():
            return None
        offsets = expected_offsets(family, lines, variance, centre)
        # Such stripes are left to `BrokenStripes`, in the bands in which they are the rule.
        energy = lines.outside**2 * variance
        partial = lines.broken & ((energy * lines.broken).sum(1) > energy.sum(1) / 3)[:, None]
        offsets[np.repeat(partial, family.totals.split, axis=1)] = 0
        if not (bands := (variance * ~partial).any(1)).any():
            return None
        slopes = expected_slopes(family, lines, offsets, variance)
        offsets *= basis.sigma[:, None]
        size, words, factors = variance_over_pixels(offsets, family), "Stripes run {course} in {bands}.", None
        jagged = _jagged(offsets / basis.sigma[:, None], family.totals.split)
        if slopes is not None:
            words, factors = (
                "Stripes run {course} in {bands}, as gains and offsets.",
                (1 / (1 + slopes)).astype(np.float32),
            )
            offsets += (factors - 1) * (
                family.totals.means + basis.mean[:, None]
            )  # The offset is that at the line's mean.
        correction = Correction(family.lanes, offsets.astype(np.float32), factors)
        remove = _WithJaggedEdges(correction, jagged, family.subspace.gaussian()) if jagged.any() else None
        return Pattern(family.lanes.course, bands, size, words, remove or correction)


@dataclass(frozen=True)
class _WithJaggedEdges:
    """After nearest-neighbour resampling, a stripe's edge jumps about within a lane. Those samples are estimated."""

    correction: Correction
    jagged: Array
    prior: Gaussian

    def __call__(self, piece: Piece) -> None:
        self.correction(piece)
        lane = self.correction.lanes.of(piece.window).ravel()
        pixels = np.flatnonzero(self.jagged.any(0)[lane] & piece.valid.ravel())
        spectra = piece.spectra.take(pixels, axis=1)
        self.prior.impute(spectra, self.jagged.take(lane[pixels], axis=1))
        put_columns(piece.spectra, pixels, spectra)


def _jagged(offsets: Array, split: int) -> Array:
    """A mask of the lanes, by band, in which a strong stripe starts or ends abruptly."""
    jagged = np.zeros(offsets.shape, bool)
    if split > 1:
        jumps = np.abs(np.diff(offsets))
        jagged[:, 1:-1] = jumps[:, 1:] + jumps[:, :-1] > _JUMP
    return np.asarray(jagged & (jagged.mean(0) < _MOST_ESTIMATED))
