"""The geometry of a family of parallel lines: their direction, and the bins across them (lanes) that pixels fall in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from ..core.cube import Array
from ..core.windows import Window

SHORTEST_LINE = 8  # In pixels. Shorter rows and columns are not examined.
RUN_REACH = 5  # The half-length, in pixels, of a run: the window of a moving sum along a line.
_FINEST_SPLIT = 4  # The most lanes to a tilted line.
_STRIPS = 8  # The lines' typical length is the median over this many strips of the swath.
_MOST_LANES = 12_000  # Above this many lanes, lines are split less finely, which bounds the memory.


@dataclass(frozen=True)
class Sway:
    """The sideways shift of all lines by the platform's roll: `shifts` pixels at the `places` along the lines."""

    places: Array
    shifts: Array
    skew: float = 0.0
    """With yaw, scan lines are not square to the track: a place moves by `skew` for each pixel across from `pivot`."""
    pivot: float = 0.0

    def at(self, across: Array, along: Array) -> Array:
        return np.asarray(np.interp(along + self.skew * (across - self.pivot), self.places, self.shifts))


@dataclass(frozen=True)
class Course:
    degrees: float  # Clockwise from the raster's columns, from -90 to 90.
    sway: Sway | None = None

    @property
    def on_an_axis(self) -> bool:
        return self.sway is None and self.degrees % 90 == 0

    @property
    def steep(self) -> bool:
        """Whether the lines are nearer to the columns than to the rows."""
        return abs(self.degrees) <= 45

    @property
    def normal(self) -> tuple[float, float]:
        """The unit step across the lines, in rows and columns. It leads to the next column, or row if not steep."""
        angle = np.radians(self.degrees + 180 * (self.degrees < -45))
        return round(float(np.sin(angle)), 12), round(float(np.cos(angle)), 12)

    def along(self, rows: Array, columns: Array) -> Array:
        down, right = self.normal
        return np.asarray(rows * right - columns * down)

    def across(self, rows: Array, columns: Array) -> Array:
        """The coordinate across the lines, in pixels. It is constant along a line."""
        down, right = self.normal
        across = rows * down + columns * right
        return np.asarray(across if self.sway is None else across + self.sway.at(across, self.along(rows, columns)))

    def in_words(self) -> str:
        if self.on_an_axis:
            return "along the columns" if self.steep else "along the rows"
        turn = "clockwise" if self.degrees > 0 else "anticlockwise"
        swaying = f" (swaying by up to {np.ptp(self.sway.shifts) / 2:.1f} pixels)" if self.sway else ""
        return f"at {abs(self.degrees):.1f}° {turn} from the columns{swaying}"

    def turned(self, degrees: float) -> Course:
        return Course(90 - (90 - self.degrees - degrees) % 180)


COLUMNS, ROWS = Course(0.0), Course(90.0)


@dataclass(frozen=True)
class Lanes:
    """Bins across the lines of a raster. A tilted line cuts pixels anywhere, so it is split into sub-pixel bins."""

    course: Course
    first: float  # The `across` coordinate of lane 0.
    split: int  # Lanes to a line. A pixel's neighbour across the lines lies this many lanes on.
    count: int
    start: float  # The `along` coordinate at which a typical line enters the valid area.
    length: float  # Of a typical line, within the valid area.

    @classmethod
    def over(cls, course: Course, area: Window, valid: tuple[Array, Array]) -> Lanes:
        """`valid` holds the rows and columns of some valid pixels from all over the area."""
        corners = np.array([area.row, area.bottom - 1])[:, None], np.array([area.column, area.right - 1])
        across = Course(course.degrees).across(*corners)
        margin = 0 if course.sway is None else np.abs(course.sway.shifts).max()
        lines = int((np.ptp(across) + 2 * margin) / max(course.normal) + 0.5) + 1 + (not course.on_an_axis)
        split = 1 if course.on_an_axis else int(np.clip(_MOST_LANES // lines, 1, _FINEST_SPLIT))
        return cls(course, across.min() - margin, split, lines * split, *_extent(course, *valid))

    def of(self, window: Window) -> Array:
        """Each pixel's lane. On an axis, the array broadcasts to the window."""
        rows, columns = places(window)
        if self.course.on_an_axis:
            return np.asarray((columns if self.course.steep else rows) - int(self.first))
        lanes = (self.course.across(rows, columns) - self.first) * (self.split / max(self.course.normal))
        return np.asarray((lanes + 0.5).astype(np.intp).clip(0, self.count - 1))

    def widened(self, values: Array) -> Array:
        """From (..., lines) to lanes, each with the largest value nearby: a stripe's edge may lie in the next line."""
        return np.asarray(ndimage.maximum_filter1d(np.repeat(values, self.split, axis=-1), self.split | 1))

    def part(self, window: Window, parts: int) -> Array:
        """The index of each pixel's segment, when the lines are cut into `parts` equal lengths."""
        shares = (self.course.along(*places(window)) - self.start) / self.length
        return np.asarray(np.floor(shares * parts).astype(np.intp) % parts)


def _extent(course: Course, rows: Array, columns: Array) -> tuple[float, float]:
    """Where the lines typically start, and how long they are."""
    if not len(rows):
        return 0.0, 1.0
    across, along = Course(course.degrees).across(rows, columns), course.along(rows, columns)
    strips = ((across - across.min()) * _STRIPS / (np.ptp(across) + 1)).astype(int)
    members = [along[strips == strip] for strip in np.unique(strips)]
    first, last = np.array([(each.min(), each.max()) for each in members]).T
    return float(np.median(first)), float(np.median(last - first) + 1)


def run_lags(course: Course) -> Array:
    """(2, run length): the row and column offsets of a run's pixels from its middle."""
    (down, right), distances = course.normal, np.arange(-RUN_REACH, RUN_REACH + 1)
    lags = [distances, -distances * down / right] if course.steep else [-distances * right / down, distances]
    return np.rint(lags).astype(int)


def run_sums(images: Array, course: Course) -> Array:
    """The moving sum along the lines of (..., rows, columns), padded with zeros."""
    padded = np.ascontiguousarray(np.pad(images, [(0, 0)] * (images.ndim - 2) + [(RUN_REACH, RUN_REACH)] * 2))
    # In the flattened array, each lag is one contiguous slice.
    lags, sums = run_lags(course).T @ [padded.shape[-1], 1], np.zeros_like(padded)
    first, last = lags.max(), padded.size - lags.max()
    for lag in lags:
        sums.ravel()[first:last] += padded.ravel()[first + lag : last + lag]
    return sums[..., RUN_REACH:-RUN_REACH, RUN_REACH:-RUN_REACH]


def places(window: Window) -> tuple[Array, Array]:
    return np.arange(window.row, window.bottom)[:, None], np.arange(window.column, window.right)[None]


def by_line(values: Array, split: int) -> Array:
    """Sum the lanes of each line, on the last axis."""
    return values if split == 1 else np.asarray(sum(values[..., lane::split] for lane in range(split)))


def summing_matrix(groups: Array, count: int, weights: Array) -> Any:
    """The sparse (count, pixels) matrix whose product with (pixels, values) gives each group's weighted sums."""
    return sparse.csc_matrix((weights.astype(np.float32), groups, np.arange(len(groups) + 1)), (count, len(groups)))
