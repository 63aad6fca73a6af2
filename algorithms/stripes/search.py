"""Find the families of lines that a cube's noise may follow, from its leading components."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.scene import Scene
from ..core.tile import Tile
from ..core.windows import Window, split
from ..linalg.columns import select
from ..linalg.moments import MOST_COMPONENTS, principal_axes
from ..linalg.parallel import checkpoint, in_parallel
from ..linalg.products import product
from ..linalg.robust import robust_sigma
from ..linalg.whitening import NoiseCovariance
from .course import COLUMNS, Course, places
from .directions import autocorrelation, peaks
from .tracking import PixelSet, follow, straighten

_STRONG = 4  # A component with this many times the noise's variance is mostly scene, and is high-pass filtered.
_MOST_STRONG, _MOST_QUIET = 40, 32  # The most images of strong components, and of the weaker (quiet) ones after them.
_MOST_CANDIDATES = 2  # The most directions from each of those two sets of images.
_MOST_BLOCKS = 24  # Of the sample, which bounds the time.
_CLIP = 3  # The images are clipped at this many robust standard deviations.
_MOST_TRACKED = 24  # The most images on which the angle and the sway are refined.
_ANGLE_TOLERANCE = 2.0  # The largest error, in degrees, of an angle from the autocorrelation.
_CORRIDOR_PIXELS, _NARROWEST, _WIDEST, _FIRST_LENGTH = 100_000, 32, 96, 192
"""The corridor is a strip along the lines that refines the angle: its area, limits of width, and first length."""
_CORRIDOR_ROWS, _CORRIDOR_COLUMNS = 48, 256  # The windows in which the corridor is read.


class Candidate(NamedTuple):
    """A direction in which the images' autocorrelation has a peak."""

    degrees: float
    quiet: bool  # Whether it shows in components that hold next to no scene.


@dataclass(frozen=True)
class _Projection:
    """Projects spectra to component images of about unit variance. Strong ones are high-passed, and all clipped."""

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

    def only(self, chosen: Array) -> _Projection:
        return _Projection(self.analysis[chosen], self.mean, self.strong[chosen], self.unit[chosen])


class LineSearch:
    def __init__(self, scene: Scene, noise: NoiseCovariance) -> None:
        self.scene, (mean, covariance) = scene, scene.moments
        variances, axes = principal_axes(noise.whitened(covariance), MOST_COMPONENTS)
        strong = int((variances > _STRONG).sum())
        chosen = np.r_[: min(strong, _MOST_STRONG), strong : min(strong + _MOST_QUIET, len(variances))]
        data, self.valid = scene.sample.data[:, :_MOST_BLOCKS], scene.sample.valid[:_MOST_BLOCKS]
        analysis, mean = product(axes[:, chosen].T, noise.whiten).astype(np.float32), mean.astype(np.float32)
        # These images only give the robust sigma, so they are divided by 100 to escape the clipping.
        spread = np.sqrt(np.maximum(variances[chosen], 1e-12)).astype(np.float32)
        rough = _Projection(analysis, mean, chosen < strong, 100 * spread).images(data[:, :4], self.valid[:4])
        unit = 100 * spread * robust_sigma(select(rough, self.valid[:4])[:, ::7]) if self.valid[:4].any() else spread
        self.projection = _Projection(analysis, mean, chosen < strong, np.where(unit > 0, unit, spread))
        self.images = self.projection.images(data, self.valid)
        windows = self.scene.sample.windows
        self.blocks = [
            _pixel_set(self.images[:, block], valid, windows[block]) for block, valid in enumerate(self.valid)
        ]

    def candidates(self) -> list[Candidate]:
        """The candidate directions, strongest first."""
        checkpoint()
        found = []
        for quiet in True, False:
            images = self.images[self.projection.strong != quiet]
            best = sorted(peaks(autocorrelation(images, self.valid)), key=lambda peak: -peak[1])[:_MOST_CANDIDATES]
            found += [(excess * len(images), degrees, quiet) for degrees, excess in best]
        calm = [degrees for _, degrees, quiet in found if quiet]
        return [
            Candidate(degrees, quiet or any(abs(degrees - other) <= _ANGLE_TOLERANCE for other in calm))
            for _, degrees, quiet in sorted(found, reverse=True)
        ]

    def near(self, degrees: float) -> Course:
        """Refine an angle that the user gave, which may be a degree or two off. 0° and 90° are taken as exact."""
        course = COLUMNS.turned(degrees)
        return course if course.on_an_axis else self.closely(self.roughly(course.degrees))

    def roughly(self, degrees: float) -> Course:
        """Refine an angle on the sample's blocks alone."""
        course = Course(degrees)
        pixels = self._side_by_side(course)
        return straighten(pixels.with_images(_sharpest(pixels, course)), course, _ANGLE_TOLERANCE)

    def closely(self, course: Course) -> Course:
        """Refine the angle on ever longer corridors, and estimate the sway along the lines' whole length."""
        chosen = _sharpest(self._side_by_side(course), course)
        sampled = PixelSet.joined(self.blocks).with_images(chosen)
        if len(self.scene.sample.windows) == 1:
            return follow(sampled, None, course)
        centre, length = self._centre(course, chosen), float(np.hypot(*self.scene.shape[1:]))
        reach, tolerance = _FIRST_LENGTH / 2, _ANGLE_TOLERANCE / 2
        while True:
            corridor = self._corridor(course, centre, min(reach, length), chosen)
            if len(corridor.rows) < _FIRST_LENGTH:
                return course
            course = straighten(corridor, course, tolerance)
            if reach >= length:
                return follow(corridor, sampled, course)
            reach, tolerance = reach * 16, float(np.degrees(0.75 / reach))

    def forget(self, course: Course) -> None:
        """Take a family out of the images, so that its side lobes are not taken for another."""
        self.blocks = [pixels.without(course) if len(pixels.rows) else pixels for pixels in self.blocks]
        for block, (valid, pixels) in enumerate(zip(self.valid, self.blocks)):
            self.images[:, block, valid] = pixels.values.T

    def _side_by_side(self, course: Course) -> PixelSet:
        """The blocks moved so that none shares a line with another, as a rough angle cannot join them."""
        if len(self.blocks) == 1:
            return self.blocks[0]
        moved, pitch = [], sum(self.valid.shape[1:]) + 4
        for index, (pixels, window) in enumerate(zip(self.blocks, self.scene.sample.windows)):
            down, right = (round(index * pitch * part) for part in course.normal)
            rows, columns = pixels.rows - window.row + down, pixels.columns - window.column + right
            moved.append(PixelSet(rows, columns, pixels.values))
        return PixelSet.joined(moved)

    def _centre(self, course: Course, chosen: Array) -> tuple[float, float]:
        """The middle of the most central block among those that show the lines well."""
        blocks = [pixels.with_images(chosen) for pixels in self.blocks if len(pixels.rows)]
        strengths = np.array([pixels.sharpness(course).sum() * len(pixels.rows) for pixels in blocks])
        middles = np.array([(pixels.rows.mean(), pixels.columns.mean()) for pixels in blocks])
        across = course.across(*middles.T)
        is_clear = strengths >= strengths.max() - abs(strengths.max()) / 2
        distance = np.where(is_clear, np.abs(across - across.mean()), np.inf)
        row, column = middles[distance.argmin()]
        return row, column

    def _corridor(self, course: Course, centre: tuple[float, float], reach: float, chosen: Array) -> PixelSet:
        width = float(np.clip(_CORRIDOR_PIXELS / max(self.scene.shape[1:]), _NARROWEST, _WIDEST))
        holds = partial(_in_corridor, course, centre, reach, width / 2)
        area = Window(0, 0, *self.scene.shape[1:])
        crossed = (_bounds(holds, strip) for strip in split(area, (_CORRIDOR_ROWS, area.columns)))
        windows = [part for box in crossed if box for part in split(box, (_CORRIDOR_ROWS, _CORRIDOR_COLUMNS))]
        measure = partial(_tile_pixels, self.projection.only(chosen), holds)
        parts = [part for _, part in self.scene.stream(measure, 1, windows, share=0.1)] if windows else []
        return PixelSet.joined(parts or [self.blocks[0].with_images(chosen)])


def _in_corridor(
    course: Course, centre: tuple[float, float], reach: float, half_width: float, rows: Array, columns: Array
) -> Array:
    moved = rows - centre[0], columns - centre[1]
    return np.asarray((np.abs(course.across(*moved)) <= half_width) & (np.abs(course.along(*moved)) <= reach))


def _bounds(holds: partial[Array], strip: Window) -> Window | None:
    rows, columns = places(strip)
    crossed = np.flatnonzero(holds(rows[:: _CORRIDOR_ROWS // 8], columns).any(0))
    return strip._replace(column=int(crossed[0]), columns=int(np.ptp(crossed)) + 1) if len(crossed) else None


def _tile_pixels(projection: _Projection, holds: partial[Array], tile: Tile) -> PixelSet:
    valid = tile.crop(tile.valid) & holds(*places(tile.core))
    return _pixel_set(tile.crop(projection.images(tile.data, tile.valid)), valid, tile.core)


def _pixel_set(images: Array, valid: Array, window: Window) -> PixelSet:
    rows, columns = np.nonzero(valid)
    return PixelSet(rows + window.row, columns + window.column, np.ascontiguousarray(images[:, valid].T))


def _sharpest(pixels: PixelSet, course: Course) -> Array:
    """The indices of the images whose sharpness along the course most exceeds that at 30° to either side."""
    here, *aside = in_parallel(pixels.sharpness, [course, course.turned(-30), course.turned(30)])
    excess = here - np.mean(aside, axis=0)
    order = np.argsort(-excess, kind="stable")[:_MOST_TRACKED]
    return order[: max(2, int((excess[order] > excess.max() / 10).sum()))]
