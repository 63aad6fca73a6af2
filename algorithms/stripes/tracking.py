"""Refine a family's angle, and estimate the platform's sway, by maximising the sharpness of the profile across it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Callable

import numpy as np
from scipy import sparse

from ..core.cube import Array
from ..linalg.parallel import checkpoint, in_parallel
from ..linalg.products import product
from .course import Course, Sway

_KNOT_SPACING = 0.5  # Pixels between the knots of a profile across the lines.
_STEEPEST_SWAY, _LEAST_SWAY = 0.6, 0.75  # The sway's largest slope, and its least range in pixels.
_SLICE_THICKNESSES = (2, 8)  # In pixels along the lines. The better one on held-out images is used.
_MOST_SLICES, _TRIAL_LENGTH = 1500, 256  # The most slices, and the length in pixels on which thicknesses are tried.
_LEAST_SHARPENING = 1.1  # A sway must raise the sharpness of held-out images by this factor.
_LEAST_SHARPENING_ON_AXIS = 2
"""Lines along an axis are seldom map-projected, and a false sway can sharpen them by joining broken stripes."""
_AS_GOOD = 0.98  # An axis is preferred if it has this share of the best angle's sharpness.
_PHASES = (0, 1 / 3, 2 / 3)  # Offsets of the knots, in pixels, which are summed over so that no grid is favoured.
_WIDEST_SKEW = 0.25  # The limit of the search for `Sway.skew`.


@dataclass(frozen=True)
class PixelSet:
    """Scattered pixels of images in which the lines show."""

    rows: Array
    columns: Array
    values: Array  # (pixels, images), of about unit variance.

    @classmethod
    def joined(cls, parts: list[PixelSet]) -> PixelSet:
        return cls(*(np.concatenate(arrays) for arrays in zip(*((p.rows, p.columns, p.values) for p in parts))))

    def where(self, mask: Array) -> PixelSet:
        return PixelSet(self.rows[mask], self.columns[mask], self.values[mask])

    def with_images(self, images: Array | slice) -> PixelSet:
        return replace(self, values=np.ascontiguousarray(self.values[:, images]))

    def sharpness(self, course: Course, step: float = _KNOT_SPACING, phase: float = 0) -> Array:
        """(images,): the mean product of two different pixels of a line, which is the between-line variance."""
        across = course.across(self.rows, self.columns)
        knots, binning = _linear_binning((across - across.min() + phase) * (_KNOT_SPACING / step))
        sums, weights = binning @ self.values, 1 / (np.bincount(binning.indices, binning.data) + 4)
        shares = binning.data.reshape(-1, 2) ** 2
        own = (shares[:, 0] * weights[knots] + shares[:, 1] * weights[knots + 1]).astype(np.float32)
        return np.asarray((weights @ sums**2 - product(own[None], self._squares)[0]) / len(across))

    @cached_property
    def _squares(self) -> Array:
        return np.square(self.values)

    def without(self, course: Course) -> PixelSet:
        """The pixels with each line's mean subtracted."""
        across = course.across(self.rows, self.columns)
        binning = _linear_binning(across - across.min())[1]
        means = binning @ self.values / np.maximum(np.asarray(binning.sum(1)), 1)
        return replace(self, values=self.values - binning.T @ means)


def _linear_binning(across: Array) -> tuple[Array, Any]:
    """Each pixel's knot, and the sparse (knots, pixels) matrix that shares it between that knot and the next."""
    knots = (across / _KNOT_SPACING).astype(np.int32)
    share = across / _KNOT_SPACING - knots
    groups, weights = np.empty(2 * len(knots), np.int32), np.empty(2 * len(knots), np.float32)
    groups[::2], groups[1::2], weights[::2], weights[1::2] = knots, knots + 1, 1 - share, share
    starts = np.arange(0, len(groups) + 1, 2, dtype=np.int32)
    return knots, sparse.csc_matrix((weights, groups, starts), (knots.max() + 2, len(knots)))


def straighten(pixel_set: PixelSet, course: Course, tolerance: float) -> Course:
    """The sharpest angle within `tolerance` degrees. The rows or columns are preferred if they are nearly as sharp."""
    length = max(np.ptp(course.along(pixel_set.rows, pixel_set.columns)), 1)

    def sharpness(turn: float) -> float:
        return float(pixel_set.sharpness(course.turned(turn)).sum())

    # Over its length, a line that is off by the first step strays a pixel and a half.
    turn = best_near_zero(sharpness, tolerance, np.degrees(1.5 / length))
    to_axis = 90 * round(course.degrees / 90) - course.degrees

    def by_whole_pixels(turn: float) -> float:
        """Finer knots would let a slight tilt fit each half of a column by itself."""
        return float(sum(pixel_set.sharpness(course.turned(turn), 1, phase).sum() for phase in _PHASES))

    if abs(to_axis) <= tolerance and by_whole_pixels(to_axis) >= _AS_GOOD * by_whole_pixels(turn):
        return Course(abs(90.0 * round(course.degrees / 90)))
    return course.turned(turn)


def best_near_zero(score: Callable[[float], float], reach: float, step: float) -> float:
    """Maximise `score` by a grid search within `reach` of zero, then halve the step five times about the best point."""
    count = int(np.ceil(reach / step))
    values = [step * index for index in range(-count, count + 1)]
    scores = dict(zip(values, in_parallel(score, values)))
    for _ in range(5):
        checkpoint()
        best, step = max(scores, key=scores.__getitem__), step / 2
        scores.update(zip(values := [best - step, best + step], in_parallel(score, values)))
    return float(max(scores, key=scores.__getitem__))


def follow(corridor: PixelSet, elsewhere: PixelSet | None, straight: Course) -> Course:
    """The course with its sway, if it has one. `corridor` runs the lines' whole length."""
    if corridor.values.shape[1] < 2:
        return straight
    along = straight.along(corridor.rows, corridor.columns)
    length, held_out = np.ptp(along), corridor.with_images(np.s_[1::2])
    factor = _LEAST_SHARPENING_ON_AXIS if straight.on_an_axis else _LEAST_SHARPENING
    to_beat = factor * max(held_out.sharpness(straight).sum(), 0)
    # Try a short segment first. A quick sway shows within it, and a slow one makes it sharper than the whole.
    segment = corridor.where(np.abs(along - np.median(along)) <= _TRIAL_LENGTH / 2)
    fitted, checked = segment.with_images(np.s_[::2]), segment.with_images(np.s_[1::2])
    trials = {
        max(thickness, length / _MOST_SLICES): checked.sharpness(_tracked(fitted, straight, thickness)).sum()
        for thickness in _SLICE_THICKNESSES
        if length >= 8 * thickness and len(segment.rows)
    }
    if not trials or max(trials.values()) <= to_beat:
        return straight
    thickness, course = max(trials, key=trials.__getitem__), straight
    for _ in range(3):
        sway = _tracked(corridor, course, thickness).sway or Sway(np.arange(2), np.zeros(2))
        course = course.turned(np.degrees(np.arctan(np.polyfit(sway.places, sway.shifts, 1)[0])))
    course = _tracked(corridor, course, thickness)
    everything = corridor if elsewhere is None else PixelSet.joined([corridor, elsewhere])
    for _ in range(2):
        course = _tracked(corridor, _skewed(everything, course), thickness)
    sways = course.sway is not None and np.ptp(course.sway.shifts) > _LEAST_SWAY
    return course if sways and held_out.sharpness(course).sum() > to_beat else straight


def _skewed(pixel_set: PixelSet, course: Course) -> Course:
    sway = course.sway or Sway(np.arange(2), np.zeros(2))
    width = max(np.ptp(course.across(pixel_set.rows, pixel_set.columns)), 1)

    def with_skew(skew: float) -> Course:
        return replace(course, sway=replace(sway, skew=skew))

    step = max(6 / width, _WIDEST_SKEW / 12)
    return with_skew(best_near_zero(lambda skew: float(pixel_set.sharpness(with_skew(skew)).sum()), _WIDEST_SKEW, step))


def _tracked(pixel_set: PixelSet, course: Course, thickness: float) -> Course:
    """Estimate the sway: cut the lines into slices, and register each slice's profile to the sum of the others."""
    across = Course(course.degrees).across(pixel_set.rows, pixel_set.columns)
    along = course.along(pixel_set.rows, pixel_set.columns)
    before = course.sway or Sway(np.zeros(1), np.zeros(1), pivot=float(np.median(across)))
    along = along + before.skew * (across - before.pivot)
    slices = ((along - along.min()) / thickness).astype(int)
    order = np.argsort(slices, kind="stable")
    members = [part for part in np.split(order, np.flatnonzero(np.diff(slices[order])) + 1) if len(part) >= 8]
    if len(members) < 4:
        return course
    middles = np.array([along[part].mean() for part in members])
    reach = int(np.ceil((1 + _STEEPEST_SWAY * thickness) / _KNOT_SPACING))
    profile = _Profile(across, pixel_set.values, reach, float(np.ptp(along)) * _STEEPEST_SWAY)
    if course.sway is None:
        shifts, middle = np.zeros(len(members)), int(np.argmax([len(part) for part in members]))
        added = {middle: profile.add(profile.binned(members[middle], 0))}
        for index in [*range(middle + 1, len(members)), *range(middle - 1, -1, -1)]:
            guess = shifts[index + (1 if index < middle else -1)]
            shifts[index] = guess + profile.match(profile.binned(members[index], guess))
            added[index] = profile.add(profile.binned(members[index], shifts[index]))
    else:
        shifts = np.interp(middles, before.places, before.shifts)
        added = {index: profile.add(profile.binned(part, shifts[index])) for index, part in enumerate(members)}
    checkpoint()
    for index, part in enumerate(members):
        shifts[index] += profile.match(profile.add(added[index], -1))
        profile.add(profile.binned(part, shifts[index]))
    return replace(course, sway=replace(before, places=middles, shifts=shifts - shifts.mean()))


_Binned = tuple[int, Array]  # A slice's first knot, and its sums from there on.


class _Profile:
    """The images' profile across the lines, summed over the slices that have been registered so far."""

    def __init__(self, across: Array, values: Array, reach: int, room: float) -> None:
        margin = int(room / _KNOT_SPACING) + 2 * reach + 8
        self.places, self.reach = (across - across.min()) / _KNOT_SPACING + margin, reach
        self.values = np.column_stack([values, np.ones(len(values), np.float32)])
        self.sums = np.zeros((int(self.places.max()) + margin, self.values.shape[1]), np.float32)

    def binned(self, pixels: Array, shift: float) -> _Binned:
        """A slice's own profile, by linear binning, after a shift of so many pixels across the lines."""
        places = np.clip(self.places[pixels] + shift / _KNOT_SPACING, self.reach + 1, len(self.sums) - self.reach - 3)
        first = int(places.min())
        return first, _linear_binning((places - first) * _KNOT_SPACING)[1] @ self.values[pixels]

    def add(self, binned: _Binned, sign: int = 1) -> _Binned:
        """It returns the slice, so that the caller can take it out again with a sign of -1."""
        first, sums = binned
        self.sums[first : first + len(sums)] += sign * sums
        return binned

    def match(self, binned: _Binned) -> float:
        """The slice's maximum-likelihood further shift, refined by a parabola through the peak."""
        first, sums = binned
        near = self.sums[first - self.reach : first + len(sums) + self.reach]
        means = near[:, :-1] / (near[:, -1:] + 2)
        log_likelihood = np.column_stack([means, -(means**2).sum(1) / 2])
        lags = range(2 * self.reach + 1)
        scores = np.array([np.vdot(log_likelihood[lag : lag + len(sums)], sums) for lag in lags], float)
        # A quadratic penalty keeps the shift at its guess where a slice shows nothing.
        scores -= scores.std() * 0.2 * np.linspace(-1, 1, len(scores)) ** 2
        best = int(np.clip(scores.argmax(), 1, len(scores) - 2))
        low, peak, high = scores[best - 1 : best + 2]
        curvature = 2 * peak - low - high
        if curvature <= 0:
            return 0
        return float(_KNOT_SPACING * (best - self.reach + np.clip((high - low) / 2 / curvature, -1, 1)))
