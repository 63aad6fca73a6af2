"""Apply the corrections of one family of lines to the pixels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..core.windows import Window
from ..linalg import decompose
from ..linalg.arrays import cached_parts
from ..linalg.products import product
from .course import RUN_REACH, Course, Lanes, run_sums
from .sums import LineCorrection, LineSums

_POSITION_SIGMA, _LARGEST_EXCESS = 0.5, 1.5
"""The prior standard deviation, in lanes, of a pixel's position about its lane, and the limit of a filter's output."""
_LAPSE = 0.4
"""A run's excess, as a share of its stripe, is fully corrected from this size, and ignored under half of it."""


@dataclass(frozen=True)
class _MatchedFilter:
    """Estimates and removes the excess of a lane's spectrum s in a pixel x, relative to the lane's mean m.

    With Q the precision of a pixel, the excess is s' Q (x - m) / (s' Q s + the prior precision). Only the lanes in
    which s is detectable have a filter.
    """

    index: Array  # For each lane: its column in the other arrays, or -1.
    spectra: Array  # (bands, some lanes), in stored units.
    estimators: Array
    centres: Array

    @classmethod
    def of(cls, sums: LineSums, spectra: Array, precision: float = 0) -> _MatchedFilter | None:
        filters = product(decompose.inv(sums.ground.covariance), spectra)
        norms = (filters * spectra).sum(0)
        if not (detectable := norms > max(precision, 1)).any():
            return None
        sigma, estimators = sums.ground.sigma[:, None], filters[:, detectable] / (norms[detectable] + precision)
        centres = (estimators * (sums.means.mean[:, detectable] + sums.ground.origin)).sum(0)
        parts = (part.astype(np.float32) for part in (spectra[:, detectable] * sigma, estimators / sigma, centres))
        return cls(np.where(detectable, np.cumsum(detectable) - 1, -1), *parts)

    def remove(self, data: Array, valid: Array, lane: Array, pooled_along: Course | None = None) -> None:
        chosen = (self.index[lane] >= 0) & valid
        pixels, spectra = np.flatnonzero(chosen), data.reshape(len(data), -1)
        column, excess = self.index[lane[chosen]], np.zeros(len(pixels), np.float32)
        for bands in cached_parts(spectra):
            estimators = self.estimators[bands].take(column, axis=1)
            excess += np.einsum("ij,ij->j", estimators, spectra[bands].take(pixels, axis=1))
        excess -= self.centres[column]
        excess = excess.clip(-_LARGEST_EXCESS, _LARGEST_EXCESS)
        if pooled_along:
            images = np.zeros((2, *valid.shape), np.float32)
            images[0, chosen], images[1, chosen] = excess, 1
            excess = np.divide(*run_sums(images, pooled_along)[:, chosen]).clip(-1, None)
            excess *= np.clip(2 * np.abs(excess) / _LAPSE - 1, 0, 1)
        for band, shape in zip(spectra, self.spectra):
            band[pixels] = band.take(pixels) - shape.take(column) * excess


@dataclass(frozen=True)
class Subtraction:
    """Multiplies each lane by a factor, then subtracts an offset. Both are (bands, lanes), in stored units.

    The lanes are stored in the order of `_columns`, so that the pixels of a row mostly read adjacent entries.
    """

    lanes: Lanes
    factors: Array | None
    offsets: Array
    edges: _MatchedFilter | None
    """After nearest-neighbour resampling a stripe's edge is jagged, so a lane has pixels from both sides of it."""
    lapses: _MatchedFilter | None
    """A spectrometer's fault may lapse for a part of its line. Nothing must be subtracted there."""

    @classmethod
    def of(cls, sums: LineSums, corrections: list[LineCorrection]) -> Subtraction:
        """`sums` are those before any correction."""
        offsets, sigma = np.sum([each.offsets for each in corrections], axis=0), sums.ground.sigma[:, None]
        lapsing = [each.offsets for each in corrections if each.may_lapse]
        gains = [np.broadcast_to(each.factors, offsets.shape) for each in corrections if each.factors is not None]
        order, stored, factors = np.argsort(_columns(sums.lanes, np.arange(sums.lanes.count))), offsets * sigma, None
        if gains:
            factors = np.prod(gains, axis=0)
            stored += (factors - 1) * (sums.means.mean * sigma + sums.ground.mean[:, None])
            factors = factors.astype(np.float32).take(order, axis=1)
        is_tilted = sums.lanes.split > 1
        edges = _MatchedFilter.of(sums, np.gradient(offsets, axis=1), _POSITION_SIGMA**-2) if is_tilted else None
        lapses = _MatchedFilter.of(sums, np.sum(lapsing, axis=0)) if lapsing else None
        return cls(sums.lanes, factors, stored.astype(np.float32).take(order, axis=1), edges, lapses)

    @property
    def halo(self) -> int:
        return RUN_REACH if self.lapses else 0

    def gain(self, window: Window) -> Array | float:
        """The excess gain that each pixel loses, as a mean over the bands."""
        columns = _columns(self.lanes, self.lanes.of(window))
        return 0 if self.factors is None else 1 / self.factors.mean(0)[columns] - 1

    def remove(self, data: Array, valid: Array, window: Window) -> None:
        lane = self.lanes.of(window)
        for excess, pooled_along in (self.edges, None), (self.lapses, self.lanes.course):
            if excess:
                excess.remove(data, valid, np.broadcast_to(lane, valid.shape), pooled_along)
        columns = _columns(self.lanes, lane)
        for table, apply, neutral in (self.factors, np.multiply, 1), (self.offsets, np.subtract, 0):
            if table is None:
                continue
            if columns.shape == valid.shape and (np.diff(columns) == 1).all():
                for row, first in enumerate(columns[:, 0].tolist()):
                    apply(data[:, row], table[:, first : first + window.columns], out=data[:, row])
                continue
            for bands in cached_parts(data):
                if (table[bands, columns.min() : columns.max() + 1] != neutral).any():
                    apply(data[bands], table[bands].take(columns, axis=1), out=data[bands])


def _columns(lanes: Lanes, lane: Array) -> Array:
    """Where a table keeps each lane: the first lane of every line comes first, then the second of each, and so on."""
    line, within = np.divmod(lane, lanes.split)
    return np.asarray(within * (lanes.count // lanes.split) + line)
