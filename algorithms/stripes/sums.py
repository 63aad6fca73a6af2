"""The sums along a family of lines, from which every model is fitted. Nothing changes them once they are made."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.moments import principal_axes
from ..linalg.products import product
from .course import Lanes
from .ground import Ground
from .profiles import TINY, Profiles, differences


class Reach(Enum):
    """How much of a spectrum one fault changes."""

    BAND = auto()
    SPECTROMETER = auto()
    LIGHT = auto()


class Correction(NamedTuple):
    """What a model would take out: a spectrum x in a lane with the mean m becomes m - offset + factor (x - m)."""

    reach: Reach
    words: str
    """A sentence for the log, with places for the `course` and the `bands`."""
    offsets: Array
    """(bands, lanes), in sigmas."""
    factors: Array | None = None
    """Likewise, or one row for a gain that all bands share."""
    may_lapse: bool = False
    """Whether the fault may stop for a part of its line."""
    is_ripple: bool = False


class Pairs(NamedTuple):
    """Weighted sums over the pairs of neighbours across the lines, in the ground's `leading` components.

    For a pair, d is the difference and x the mean, measured from stored zero. A pair whose two spectra
    have one shape has the most weight.
    """

    weights: Array
    """(stretches, lanes)."""
    d: Array
    """(stretches, components, lanes)."""
    x: Array
    xd: Array
    """(stretches, lanes): of the scalar products."""
    xx: Array


@dataclass(frozen=True)
class LineSums:
    lanes: Lanes
    ground: Ground
    means: Profiles
    """Of the standardised spectra, by lane."""
    slopes: Profiles
    """Each lane's regression of its spectra on their brightness, which has unit variance. It is one stretch."""
    flat_steps: Profiles
    """From each lane to the one a line on, along the ground's first axes. Flat ground has the most weight."""
    pairs: Pairs

    @cached_property
    def lines(self) -> Profiles:
        """The means by whole line."""
        return self.means.merged(self.lanes.split)

    @cached_property
    def steps(self) -> Profiles:
        """From each line to the next."""
        return self.lines.steps()

    @property
    def usual_slope(self) -> Array:
        """(bands, 1), of all lanes together."""
        return np.asarray((self.slopes.mean @ self.slopes.weight / max(self.slopes.weight.sum(), TINY))[:, None])

    def within(self, lanes: slice) -> LineSums:
        """Those of some whole lines. Their `lanes` no longer tell where they lie."""
        means, slopes, flat = (
            Profiles(each.values[..., lanes], each.weights[:, lanes])
            for each in (self.means, self.slopes, self.flat_steps)
        )
        pairs = Pairs(*(each[..., lanes] for each in self.pairs))
        return LineSums(replace(self.lanes, count=lanes.stop - lanes.start), self.ground, means, slopes, flat, pairs)

    def taken_by(self, correction: Correction) -> Profiles:
        """What it would take out of the `means`."""
        offsets, means = correction.offsets.astype(np.float32), self.means
        if correction.factors is None:
            return Profiles(np.broadcast_to(offsets, means.values.shape), means.weights)
        departures = (means.values - means.mean) * (means.weights > 0)[:, None]
        return Profiles(offsets + (1 - correction.factors).astype(np.float32) * departures, means.weights)

    def less(self, correction: Correction) -> LineSums:
        """The sums that the corrected cube would have."""
        offsets, factors = correction.offsets, 1 if correction.factors is None else correction.factors
        removed = self.taken_by(correction)
        pairs, flat, split = self.pairs, self.flat_steps, self.lanes.split
        on_axes = differences(removed.mapped(self.ground.axes[:, : flat.values.shape[1]].T).values, split)
        step = differences(product(self.ground.leading, offsets), split)
        return replace(
            self,
            means=Profiles(self.means.values - removed.values, self.means.weights),
            slopes=Profiles(self.slopes.values * factors, self.slopes.weights),
            flat_steps=Profiles(flat.values - on_axes, flat.weights),
            pairs=pairs._replace(d=pairs.d - pairs.weights[:, None] * step, xd=pairs.xd - (pairs.x * step).sum(1)),
        )

    def error_of(self, offsets: Array) -> Array:
        """A (bands, any) factor of the covariance of the error that subtracting a pattern leaves, in sigmas.

        Let the pattern's covariance be e times that of a measured step, along one generalised eigenvector. Wiener's
        filter of the steps leaves the share 1 / sqrt(1 + 4 e) of independent lines, mostly in their broad trend.
        """
        weights = self.means.weight / max(self.means.weight.sum(), TINY)
        length = max(float(self.lines.weight @ self.lines.weight / max(self.lines.weight.sum(), TINY)), 1)
        colour = decompose.cholesky(self.ground.covariance * (2 / length))
        whitened = decompose.solve(colour, offsets * np.sqrt(weights))
        ratios, axes = principal_axes(product(whitened, whitened.T))
        return product(colour, axes * np.sqrt(ratios.clip(0) / np.sqrt(1 + 4 * ratios.clip(0))))

    def mean_square(self, offsets: Array) -> Array:
        """Of each band of a (bands, lanes) pattern, over the pixels."""
        return np.asarray(offsets**2 @ self.means.weight / max(self.means.weight.sum(), TINY))
