"""The sums along a family of lines: the statistics from which every model is fitted. They are never modified."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.moments import axes_of_columns
from ..linalg.products import product
from .course import Lanes
from .ground import Ground
from .profiles import TINY, Profiles, differences


class Scope(Enum):
    """Which bands one fault changes: each on its own, those of one spectrometer, or all by the same gain."""

    BAND = auto()
    SPECTROMETER = auto()
    LIGHT = auto()


class LineCorrection(NamedTuple):
    """What a model would take out: a spectrum x in a lane with the mean m becomes m - offset + factor (x - m)."""

    scope: Scope
    words: str  # A sentence for the log, with the placeholders {course} and {bands}.
    offsets: Array  # (bands, lanes), in sigmas.
    factors: Array | None = None  # (bands, lanes), or (1, lanes) for a gain that all bands share.
    may_lapse: bool = False  # Whether the fault may stop for a part of its line.
    is_ripple: bool = False


class Pairs(NamedTuple):
    """Weighted sums over the pairs of neighbours across the lines, in the ground's `leading` components.

    For a pair, d is the difference and x the mean, measured from stored zero. A pair whose two spectra have the same
    shape has the most weight. `xd` and `xx` sum the scalar products.
    """

    weights: Array  # (segments, lanes).
    d: Array  # (segments, components, lanes).
    x: Array
    xd: Array  # (segments, lanes): of the scalar products.
    xx: Array


@dataclass(frozen=True)
class LineSums:
    lanes: Lanes
    ground: Ground
    means: Profiles  # Of the standardised spectra, by lane.
    slopes: Profiles
    """The slope of each lane's spectra on their brightness (the standardised first component), as one segment."""
    robust_diffs: Profiles
    """Robust means of the differences from each lane to the one a line on, in the ground's first components."""
    pairs: Pairs

    @cached_property
    def lines(self) -> Profiles:
        """The means by whole line."""
        return self.means.merged(self.lanes.split)

    @cached_property
    def diffs(self) -> Profiles:
        """The first differences of `lines`."""
        return self.lines.differenced()

    @property
    def mean_slope(self) -> Array:
        """(bands, 1): the weighted mean of `slopes` over all lanes."""
        return np.asarray((self.slopes.mean @ self.slopes.weight / max(self.slopes.weight.sum(), TINY))[:, None])

    def within(self, lanes: slice) -> LineSums:
        """The sums of a slice of whole lines. The geometry in their `lanes` is no longer valid."""
        means, slopes, robust = (
            Profiles(each.values[..., lanes], each.weights[:, lanes])
            for each in (self.means, self.slopes, self.robust_diffs)
        )
        pairs = Pairs(*(each[..., lanes] for each in self.pairs))
        return LineSums(replace(self.lanes, count=lanes.stop - lanes.start), self.ground, means, slopes, robust, pairs)

    def taken_by(self, correction: LineCorrection) -> Profiles:
        """What the correction would subtract from `means`."""
        offsets, means = correction.offsets.astype(np.float32), self.means
        if correction.factors is None:
            return Profiles(np.broadcast_to(offsets, means.values.shape), means.weights)
        departures = (means.values - means.mean) * (means.weights > 0)[:, None]
        return Profiles(offsets + (1 - correction.factors).astype(np.float32) * departures, means.weights)

    def less(self, correction: LineCorrection) -> LineSums:
        """The sums that the corrected cube would have."""
        offsets, factors = correction.offsets, 1 if correction.factors is None else correction.factors
        removed = self.taken_by(correction)
        pairs, robust, split = self.pairs, self.robust_diffs, self.lanes.split
        on_axes = differences(removed.mapped(self.ground.axes[:, : robust.values.shape[1]].T).values, split)
        diff = differences(product(self.ground.leading, offsets), split)
        return replace(
            self,
            means=Profiles(self.means.values - removed.values, self.means.weights),
            slopes=Profiles(self.slopes.values * factors, self.slopes.weights),
            robust_diffs=Profiles(robust.values - on_axes, robust.weights),
            pairs=pairs._replace(d=pairs.d - pairs.weights[:, None] * diff, xd=pairs.xd - (pairs.x * diff).sum(1)),
        )

    def error_of(self, offsets: Array) -> Array:
        """A (bands, any) factor of the covariance of the error that subtracting a pattern leaves, in sigmas.

        Along one generalised eigenvector, let the pattern's variance be e times the error variance of a first
        difference. For independent lines, the Wiener filter of the differences leaves the share 1 / sqrt(1 + 4 e) of
        that variance, mostly at low frequencies.
        """
        weights = self.means.weight / max(self.means.weight.sum(), TINY)
        length = max(float(self.lines.weight @ self.lines.weight / max(self.lines.weight.sum(), TINY)), 1)
        colour = decompose.cholesky(self.ground.covariance * (2 / length))
        ratios, axes = axes_of_columns(linalg.solve_triangular(colour, offsets * np.sqrt(weights), lower=True))
        return product(colour, axes * np.sqrt(ratios.clip(0) / np.sqrt(1 + 4 * ratios.clip(0))))

    def mean_square(self, offsets: Array) -> Array:
        """(bands,): the mean square over the pixels of a (bands, lanes) pattern."""
        return np.asarray(offsets**2 @ self.means.weight / max(self.means.weight.sum(), TINY))
