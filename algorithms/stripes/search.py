"""Find the families of lines that a cube's noise may follow, from its leading components."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.runner import checkpoint
from ..core.scene import Scene
from ..core.tile import Tile, select
from ..core.windows import Window, split
from ..linalg.moments import principal_axes
from ..linalg.parallel import in_parallel
from ..linalg.products import product
from .course import COLUMNS, Course, places
from .directions import autocorrelation, peaks
from .ground import RandomNoise
from .tracking import Trace, follow, straighten

_STRONG = 4
"""A component with this many times the noise's variance is mostly scene, and only its fine detail is looked at."""
_MOST_STRONG, _MOST_QUIET = 40, 32
_MOST_LEADS = 2
"""From each of those two sets of images."""
_MOST_BLOCKS = 24
_CLIP = 3
"""In standard deviations."""
_TRACED_IMAGES = 24
_FIRST_DOUBT = 2.0
"""Degrees by which the scan's angle may be off."""
_CORRIDOR_PIXELS, _NARROWEST, _WIDEST, _FIRST_LENGTH = 100_000, 32, 96, 192
_CORRIDOR_ROWS, _CORRIDOR_COLUMNS = 48, 256


class Lead(NamedTuple):
    """A direction in which the images stay alike."""

    degrees: float
    quiet: bool
    """Whether it shows in components that hold next to no scene."""


@dataclass(frozen=True)
class _Probe:
    """Makes images of about unit variance, in which neither the scene's shapes nor outliers dominate."""

    analysis: Array
    mean: Array
    strong: Array
    unit: Array

    def images(self, data: Array, valid: Array) -> Array:
        images = product(self.analysis, data)
        for image, offset, strong, unit in zip(images, self.analysis @ self.mean, self.strong, self.unit):
            image -= ndimage.uniform_filter(image, (1,) * (image.ndim - 2) + (3, 3)) if strong else offset
            image /= unit
        return np.asarray(np.clip(images, -_CLIP, _CLIP, out=images) * valid)

    def only(self, chosen: Array) -> _Probe:
        return _Probe(self.analysis[chosen], self.mean, self.strong[chosen], self.unit[chosen])


class LineSearch:
    def __init__(self, scene: Scene, noise: RandomNoise) -> None:
        self.scene, (mean, covariance) = scene, scene.moments
        variances, axes = principal_axes(product(noise.whiten, covariance, noise.whiten.T))
        strong = int((variances > _STRONG).sum())
        chosen = np.r_[: min(strong, _MOST_STRONG), strong : min(strong + _MOST_QUIET, len(mean))]
        data, self.valid = scene.sample.data[:, :_MOST_BLOCKS], scene.sample.valid[:_MOST_BLOCKS]
        analysis, mean = product(axes[:, chosen].T, noise.whiten).astype(np.float32), mean.astype(np.float32)
        # The first images only set the units, so nothing in them may be clipped.
        spread = np.sqrt(np.maximum(variances[chosen], 1e-12)).astype(np.float32)
        rough = _Probe(analysis, mean, chosen < strong, 100 * spread).images(data[:, :4], self.valid[:4])
        unit = (
            148 * spread * np.median(np.abs(select(rough, self.valid[:4])[:, ::7]), axis=1)
            if self.valid[:4].any()
            else spread
        )
        self.probe = _Probe(analysis, mean, chosen < strong, np.where(unit > 0, unit, spread))
        self.images = self.probe.images(data, self.valid)
        windows = self.scene.sample.windows
        self.traces = [_trace(self.images[:, block], valid, windows[block]) for block, valid in enumerate(self.valid)]

    def leads(self) -> list[Lead]:
        """The strongest first."""
        checkpoint()
        found = []
        for quiet in True, False:
            images = self.images[self.probe.strong != quiet]
            best = sorted(peaks(autocorrelation(images, self.valid)), key=lambda peak: -peak[1])[:_MOST_LEADS]
            found += [(excess * len(images), degrees, quiet) for degrees, excess in best]
        calm = [degrees for _, degrees, quiet in found if quiet]
        return [
            Lead(degrees, quiet or any(abs(degrees - other) <= _FIRST_DOUBT for other in calm))
            for _, degrees, quiet in sorted(found, reverse=True)
        ]

    def near(self, degrees: float) -> Course:
        """For an angle that the user gave, which may be a degree or two off. An axis is taken at its word."""
        course = COLUMNS.turned(degrees)
        return course if course.on_an_axis else self.closely(self.roughly(course.degrees))

    def roughly(self, degrees: float) -> Course:
        """As well as the sample alone tells the angle."""
        course = Course(degrees)
        trace = self._side_by_side(course)
        return straighten(trace.with_images(_sharpest(trace, course)), course, _FIRST_DOUBT)

    def closely(self, course: Course) -> Course:
        """Along the lines' whole length."""
        chosen = _sharpest(self._side_by_side(course), course)
        sampled = Trace.joined(self.traces).with_images(chosen)
        if len(self.scene.sample.windows) == 1:
            return follow(sampled, None, course)
        centre, length = self._centre(course, chosen), float(np.hypot(*self.scene.shape[1:]))
        reach, doubt = _FIRST_LENGTH / 2, _FIRST_DOUBT / 2
        while True:
            corridor = self._corridor(course, centre, min(reach, length), chosen)
            if len(corridor.rows) < _FIRST_LENGTH:
                return course
            course = straighten(corridor, course, doubt)
            if reach >= length:
                return follow(corridor, sampled, course)
            reach, doubt = reach * 16, float(np.degrees(0.75 / reach))

    def forget(self, course: Course) -> None:
        """Take a family out of the images, so that its side lobes are not taken for another."""
        self.traces = [trace.without(course) if len(trace.rows) else trace for trace in self.traces]
        for block, (valid, trace) in enumerate(zip(self.valid, self.traces)):
            self.images[:, block, valid] = trace.values.T

    def _side_by_side(self, course: Course) -> Trace:
        """The blocks moved so that none shares a line with another, as a rough angle cannot join them."""
        if len(self.traces) == 1:
            return self.traces[0]
        moved, pitch = [], sum(self.valid.shape[1:]) + 4
        for index, (trace, window) in enumerate(zip(self.traces, self.scene.sample.windows)):
            down, right = (round(index * pitch * part) for part in course.normal)
            moved.append(Trace(trace.rows - window.row + down, trace.columns - window.column + right, trace.values))
        return Trace.joined(moved)

    def _centre(self, course: Course, chosen: Array) -> tuple[float, float]:
        """The middle of the most central block among those that show the lines well."""
        traces = [trace.with_images(chosen) for trace in self.traces if len(trace.rows)]
        strengths = np.array([trace.sharpness(course).sum() * len(trace.rows) for trace in traces])
        middles = np.array([(trace.rows.mean(), trace.columns.mean()) for trace in traces])
        across = course.across(*middles.T)
        distance = np.where(
            strengths >= strengths.max() - abs(strengths.max()) / 2, np.abs(across - across.mean()), np.inf
        )
        row, column = middles[distance.argmin()]
        return row, column

    def _corridor(self, course: Course, centre: tuple[float, float], reach: float, chosen: Array) -> Trace:
        width = float(np.clip(_CORRIDOR_PIXELS / max(self.scene.shape[1:]), _NARROWEST, _WIDEST))
        holds = partial(_in_corridor, course, centre, reach, width / 2)
        area = Window(0, 0, *self.scene.shape[1:])
        crossed = (_bounds(holds, strip) for strip in split(area, (_CORRIDOR_ROWS, area.columns)))
        windows = [part for box in crossed if box for part in split(box, (_CORRIDOR_ROWS, _CORRIDOR_COLUMNS))]
        measure = partial(_trace_tile, self.probe.only(chosen), holds)
        parts = [part for _, part in self.scene.stream(measure, 1, windows, share=0.1)] if windows else []
        return Trace.joined(parts or [self.traces[0].with_images(chosen)])


def _in_corridor(
    course: Course, centre: tuple[float, float], reach: float, half_width: float, rows: Array, columns: Array
) -> Array:
    moved = rows - centre[0], columns - centre[1]
    return np.asarray((np.abs(course.across(*moved)) <= half_width) & (np.abs(course.along(*moved)) <= reach))


def _bounds(holds: partial[Array], strip: Window) -> Window | None:
    rows, columns = places(strip)
    crossed = np.flatnonzero(holds(rows[:: _CORRIDOR_ROWS // 8], columns).any(0))
    return strip._replace(column=int(crossed[0]), columns=int(np.ptp(crossed)) + 1) if len(crossed) else None


def _trace_tile(probe: _Probe, holds: partial[Array], tile: Tile) -> Trace:
    valid = tile.crop(tile.valid) & holds(*places(tile.core))
    return _trace(tile.crop(probe.images(tile.data, tile.valid)), valid, tile.core)


def _trace(images: Array, valid: Array, window: Window) -> Trace:
    rows, columns = np.nonzero(valid)
    return Trace(rows + window.row, columns + window.column, np.ascontiguousarray(images[:, valid].T))


def _sharpest(trace: Trace, course: Course) -> Array:
    """The images in which the lines stand out most from what chance and the scene give at other angles."""
    here, *aside = in_parallel(trace.sharpness, [course, course.turned(-30), course.turned(30)])
    excess = here - np.mean(aside, axis=0)
    order = np.argsort(-excess, kind="stable")[:_TRACED_IMAGES]
    return order[: max(2, int((excess[order] > excess.max() / 10).sum()))]
