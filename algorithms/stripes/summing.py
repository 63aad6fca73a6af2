"""Add up the pixels along the lines, one window at a time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.windows import Window, shifted
from ..linalg.products import product
from .course import Lanes, summing_matrix
from .ground import Ground
from .profiles import SEGMENTS, TINY, Profiles
from .sums import LineSums, Pairs

_OUTLYING = 3
"""A pixel with over this many times the expected squared Mahalanobis norm is weighted down, as in Huber's estimator."""
_ROBUST_AXES = 10  # Components with robust differences. In later ones, the ground's are mostly under the noise.
_REWEIGHTINGS = 3  # Rounds of iteratively reweighted least squares.
_CAUCHY_SCALE = 0.5  # The scale of the Cauchy distribution of a pair's apparent gain, in its standard deviations.
_WHOLE = ("bright", "bright_squares", "bright_spectra")


class Places(NamedTuple):
    """The lane and the segment of each pixel."""

    lane: Array
    segment: Array

    @classmethod
    def of(cls, lanes: Lanes, window: Window) -> Places:
        return cls(np.broadcast_to(lanes.of(window), window[2:]), lanes.part(window, SEGMENTS))


class Part(NamedTuple):
    """The sums of some pixels, over the lanes from `first` on."""

    first: int
    segments: Array  # The indices of the segments that the pixels lie in.
    sums: dict[str, Array]
    """By name, each (those segments, lanes) or (those segments, lanes, values). `_WHOLE` ones have one segment."""


class Pixels:
    """The valid pixels of (bands, ..., rows, columns). Those that are not `counted` serve only as neighbours."""

    def __init__(self, data: Array, valid: Array, counted: Array, ground: Ground) -> None:
        self.valid, self.counted = valid, counted
        self.spectra = ground.standardised(data, valid)
        few = len(ground.leading)
        axes = ground.axes[:, :_ROBUST_AXES]
        values = product(self.spectra, np.column_stack([ground.leading.T, axes]).astype(np.float32))
        self.leading = values[:, :few] + (ground.leading @ ground.origin[:, 0]).astype(np.float32)
        self.dark = (ground.leading @ (ground.darkness / ground.sigma)).astype(np.float32)
        self.components = np.ascontiguousarray(values[:, few:])
        scores = self.components / ground.spreads[:_ROBUST_AXES].astype(np.float32)
        self.brightness = scores[:, 0]
        self.weights = counted[valid] / np.maximum((scores**2).mean(1) / _OUTLYING, 1)

    def summed(self, lanes: Lanes, places: Places) -> Part:
        lane, segment = places.lane[self.valid], places.segment[self.valid]
        first, count = int(lane.min()), int(np.ptp(lane)) + 1
        present = np.bincount(segment) > 0
        cell = (np.cumsum(present) - 1)[segment] * count + lane - first
        cells = _Cells(cell, (int(present.sum()), count), lanes.split)
        whole, bright = _Cells(lane - first, (1, count), lanes.split), self.weights * self.brightness
        here, there = self._neighbours(lanes.course.steep)
        paired = cells._replace(cell=cells.cell[here])
        sums = {"weights": cells.total(self.weights), "spectra": cells.sums(self.spectra, self.weights)}
        sums["diff_weights"], sums["diffs"] = self._robust_diffs(here, there, paired)
        sums |= {f"pairs_{name}": values for name, values in self._pairs(here, there, paired)._asdict().items()}
        sums["bright"], sums["bright_squares"] = whole.total(bright), whole.total(bright * self.brightness)
        sums["bright_spectra"] = whole.sums(self.spectra, bright)
        return Part(first, np.flatnonzero(present), sums)

    def _neighbours(self, steep: bool) -> tuple[Array, Array]:
        index = np.cumsum(self.valid).reshape(self.valid.shape) - 1
        here, there = shifted(self.valid.shape, int(not steep), int(steep))
        both = self.valid[here] & self.valid[there] & self.counted[here]
        return index[here][both], index[there][both]

    def _robust_diffs(self, here: Array, there: Array, cells: _Cells) -> tuple[Array, Array]:
        """The weights and sums of a robust mean of the differences across the lines: Student's t, by reweighting."""
        diffs = self.components.take(there, axis=0) - self.components.take(here, axis=0)
        weights = np.ones(len(diffs), np.float32)
        for _ in range(_REWEIGHTINGS):
            misfit = diffs - cells.centres(diffs, weights)
            weights = 1 / (1 + _dots(misfit, misfit) / (2 * diffs.shape[1]))
        return cells.total(weights), cells.sums(diffs, weights)

    def _pairs(self, here: Array, there: Array, cells: _Cells) -> Pairs:
        """By iteratively reweighted least squares for each cell's gain g, in d = g x + ground.

        A gain keeps a spectrum's shape, so a pair counts less where the shape changes, as at an edge or a road.
        """
        d = self.leading.take(there, axis=0) - (x := self.leading.take(here, axis=0))
        x += d / 2
        light = x - self.dark
        strength = np.maximum(_dots(light, light), TINY)
        gain = _dots(light, d) / strength
        weights = flat = 1 / (1 + np.maximum(_dots(d, d) - gain**2 * strength, 0) / (2 * d.shape[1]))
        for _ in range(_REWEIGHTINGS):
            misfit = gain - cells.centres(gain[:, None], weights * strength)[:, 0]
            weights = flat / (1 + flat * strength * misfit**2 / _CAUCHY_SCALE**2)
        sums = (cells.sums(part, weights) for part in (d, x))
        return Pairs(cells.total(weights), *sums, *(cells.total(weights * _dots(x, part)) for part in (d, x)))


class _Cells(NamedTuple):
    """The flat index of each pixel's cell, which is one segment of one lane."""

    cell: Array
    shape: tuple[int, int]  # Segments and lanes.
    split: int

    def total(self, values: Array) -> Array:
        return np.bincount(self.cell, values, np.prod(self.shape)).astype(float).reshape(self.shape)

    def sums(self, rows: Array, weights: Array) -> Array:
        """From (pixels, values), as (segments, lanes, values)."""
        sums = summing_matrix(self.cell, int(np.prod(self.shape)), weights) @ rows
        return np.asarray(sums.reshape(*self.shape, rows.shape[1]))

    def centres(self, rows: Array, weights: Array) -> Array:
        """For each of (pixels, values), the weighted mean of its segment, over the lanes of one line's width."""
        sums, total = (
            ndimage.uniform_filter1d(part, self.split | 1, 1, mode="constant")
            for part in (self.sums(rows, weights), self.total(weights))
        )
        means = sums / np.maximum(total, TINY * total.max(initial=1))[..., None]
        return np.asarray(means.reshape(-1, rows.shape[1]).astype(np.float32).take(self.cell, axis=0))


def _dots(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", first, second))


def gathered(families: list[Lanes], ground: Ground, measured: Iterable[list[Part]]) -> list[LineSums]:
    """Add up the windows' sums. Each item of `measured` is one window's, with a `Part` for every family."""
    totals: list[dict[str, Array]] = [{} for _ in families]
    for parts in measured:
        for lanes, total, part in zip(families, totals, parts):
            for name, array in part.sums.items():
                if name not in total:
                    shape = 1 if name in _WHOLE else SEGMENTS, lanes.count, *array.shape[2:]
                    total[name] = np.zeros(shape, array.dtype)
                for segment, sums in zip([0] if name in _WHOLE else part.segments, array):
                    total[name][segment, part.first : part.first + len(sums)] += sums
    return [_finished(lanes, ground, total) for lanes, total in zip(families, totals) if total]


def _finished(lanes: Lanes, ground: Ground, totals: dict[str, Array]) -> LineSums:
    sums = {name: np.ascontiguousarray(np.moveaxis(array, 1, -1)) for name, array in totals.items()}
    means = Profiles.from_sums(sums["spectra"], sums["weights"])
    diffs = Profiles.from_sums(sums["diffs"], sums["diff_weights"])
    spread = sums["bright_squares"] - sums["bright"] ** 2 / np.maximum(means.weight, TINY)
    varies = spread > 1e-3 * sums["bright_squares"]
    slopes = Profiles.from_sums((sums["bright_spectra"] - sums["bright"] * means.mean) * varies, spread * varies)
    return LineSums(lanes, ground, means, slopes, diffs, Pairs(*(sums[f"pairs_{name}"] for name in Pairs._fields)))
