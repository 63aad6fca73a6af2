"""Follow a family of lines closely: its exact angle, and the sway of the platform."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Callable

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.runner import checkpoint
from ..linalg.parallel import in_parallel
from .course import Course, Sway, adder

_STEP = 0.5
"""Pixels between the knots of a profile across the lines."""
_STEEPEST_SWAY, _LEAST_SWAY = 0.6, 0.75
_SLICE_THICKNESSES = (2, 8)
_MOST_SLICES, _TRIAL_LENGTH = 1500, 256
_WORTH_SWAYING = 1.1
"""By this factor a sway must sharpen the lines, in images that it was not fitted to."""
_WORTH_LEAVING_AN_AXIS = 2
"""Lines along an axis are nearly always unmapped, and a sway can sharpen them by joining the ends of broken ones."""
_AS_GOOD = 0.98
_PHASES = (0, 1 / 3, 2 / 3)
_WIDEST_SKEW = 0.25


@dataclass(frozen=True)
class Trace:
    """Scattered pixels of images in which the lines show."""

    rows: Array
    columns: Array
    values: Array
    """(pixels, images), of about unit variance."""

    @classmethod
    def joined(cls, parts: list[Trace]) -> Trace:
        return cls(*(np.concatenate(arrays) for arrays in zip(*((p.rows, p.columns, p.values) for p in parts))))

    def where(self, mask: Array) -> Trace:
        return Trace(self.rows[mask], self.columns[mask], self.values[mask])

    def with_images(self, images: Array | slice) -> Trace:
        return replace(self, values=np.ascontiguousarray(self.values[:, images]))

    def sharpness(self, course: Course, step: float = _STEP, phase: float = 0) -> Array:
        """For each image, the mean product of two pixels of one line."""
        across = course.across(self.rows, self.columns)
        knots, spread = _spread((across - across.min() + phase) * (_STEP / step))
        sums, counts = spread @ self.values, np.asarray(spread.sum(1))
        weights = 1 / (counts[:, 0] + 4)
        shares = spread.data.reshape(-1, 2) ** 2
        own = (shares[:, 0] * weights[knots] + shares[:, 1] * weights[knots + 1]).astype(np.float32)
        return np.asarray((weights @ sums**2 - np.einsum("i,ij,ij->j", own, self.values, self.values)) / len(across))

    def without(self, course: Course) -> Trace:
        """Less the means of the lines."""
        across = course.across(self.rows, self.columns)
        spread = _spread(across - across.min())[1]
        means = spread @ self.values / np.maximum(np.asarray(spread.sum(1)), 1)
        return replace(self, values=self.values - spread.T @ means)


def _spread(across: Array) -> tuple[Array, Any]:
    """Each pixel's knot, and the matrix that shares the pixels out between it and the next."""
    knots = (across / _STEP).astype(np.int32)
    share = across / _STEP - knots
    matrix = adder(
        np.column_stack([knots, knots + 1]).ravel(), knots.max() + 2, np.column_stack([1 - share, share]).ravel()
    )
    return knots, type(matrix)((matrix.data, matrix.indices, matrix.indptr[::2]), (matrix.shape[0], len(across)))


def straighten(trace: Trace, course: Course, doubt: float) -> Course:
    """The best angle within `doubt` degrees. An axis wins if it is as good."""
    length = max(np.ptp(course.along(trace.rows, trace.columns)), 1)

    def sharpness(turn: float) -> float:
        return float(trace.sharpness(course.turned(turn)).sum())

    # Over its length, a line that is off by the first step strays a pixel and a half.
    turn = best_near_zero(sharpness, doubt, np.degrees(1.5 / length))
    to_axis = 90 * round(course.degrees / 90) - course.degrees

    def by_whole_pixels(turn: float) -> float:
        """Finer knots would let a slight tilt fit each half of a column by itself."""
        return float(sum(trace.sharpness(course.turned(turn), 1, phase).sum() for phase in _PHASES))

    if abs(to_axis) <= doubt and by_whole_pixels(to_axis) >= _AS_GOOD * by_whole_pixels(turn):
        return Course(abs(90.0 * round(course.degrees / 90)))
    return course.turned(turn)


def best_near_zero(score: Callable[[float], float], reach: float, step: float) -> float:
    """A grid search about zero, then five halvings."""
    count = int(np.ceil(reach / step))
    values = [step * index for index in range(-count, count + 1)]
    scores = dict(zip(values, in_parallel(score, values)))
    for _ in range(5):
        checkpoint()
        best, step = max(scores, key=scores.__getitem__), step / 2
        scores.update(zip(values := [best - step, best + step], in_parallel(score, values)))
    return float(max(scores, key=scores.__getitem__))


def follow(corridor: Trace, elsewhere: Trace | None, straight: Course) -> Course:
    """The course with its sway, if it has one. `corridor` runs the lines' whole length."""
    if corridor.values.shape[1] < 2:
        return straight
    along = straight.along(corridor.rows, corridor.columns)
    length, held_out = np.ptp(along), corridor.with_images(np.s_[1::2])
    factor = _WORTH_LEAVING_AN_AXIS if straight.on_an_axis else _WORTH_SWAYING
    to_beat = factor * max(held_out.sharpness(straight).sum(), 0)
    # A short stretch shows a quick sway. A slow one shows in that the stretch is sharper than the whole.
    stretch = corridor.where(np.abs(along - np.median(along)) <= _TRIAL_LENGTH / 2)
    fitted, checked = stretch.with_images(np.s_[::2]), stretch.with_images(np.s_[1::2])
    trials = {
        max(thickness, length / _MOST_SLICES): checked.sharpness(_tracked(fitted, straight, thickness)).sum()
        for thickness in _SLICE_THICKNESSES
        if length >= 8 * thickness and len(stretch.rows)
    }
    if not trials or max(trials.values()) <= to_beat:
        return straight
    thickness, course = max(trials, key=trials.__getitem__), straight
    for _ in range(3):
        sway = _tracked(corridor, course, thickness).sway or Sway(np.arange(2), np.zeros(2))
        course = course.turned(np.degrees(np.arctan(np.polyfit(sway.places, sway.shifts, 1)[0])))
    course = _tracked(corridor, course, thickness)
    everything = corridor if elsewhere is None else Trace.joined([corridor, elsewhere])
    for _ in range(2):
        course = _tracked(corridor, _skewed(everything, course), thickness)
    sways = course.sway is not None and np.ptp(course.sway.shifts) > _LEAST_SWAY
    return course if sways and held_out.sharpness(course).sum() > to_beat else straight


def _skewed(trace: Trace, course: Course) -> Course:
    sway = course.sway or Sway(np.arange(2), np.zeros(2))
    width = max(np.ptp(course.across(trace.rows, trace.columns)), 1)

    def with_skew(skew: float) -> Course:
        return replace(course, sway=replace(sway, skew=skew))

    step = max(6 / width, _WIDEST_SKEW / 12)
    return with_skew(best_near_zero(lambda skew: float(trace.sharpness(with_skew(skew)).sum()), _WIDEST_SKEW, step))


def _tracked(trace: Trace, course: Course, thickness: float) -> Course:
    """Cut the lines into slices, and match each slice's profile with that of the others."""
    across, along = Course(course.degrees).across(trace.rows, trace.columns), course.along(trace.rows, trace.columns)
    before = course.sway or Sway(np.zeros(1), np.zeros(1), pivot=float(np.median(across)))
    along = along + before.skew * (across - before.pivot)
    slices = ((along - along.min()) / thickness).astype(int)
    order = np.argsort(slices, kind="stable")
    members = [part for part in np.split(order, np.flatnonzero(np.diff(slices[order])) + 1) if len(part) >= 8]
    if len(members) < 4:
        return course
    middles = np.array([along[part].mean() for part in members])
    reach = int(np.ceil((1 + _STEEPEST_SWAY * thickness) / _STEP))
    profile = _Profile(across, trace.values, reach, float(np.ptp(along)) * _STEEPEST_SWAY)
    if course.sway is None:
        shifts, middle = np.zeros(len(members)), int(np.argmax([len(part) for part in members]))
        profile.add(members[middle], 0)
        for index in [*range(middle + 1, len(members)), *range(middle - 1, -1, -1)]:
            shifts[index] = profile.match(members[index], shifts[index + (1 if index < middle else -1)])
            profile.add(members[index], shifts[index])
    else:
        shifts = np.interp(middles, before.places, before.shifts)
        for part, shift in zip(members, shifts):
            profile.add(part, shift)
    checkpoint()
    for index, part in enumerate(members):
        profile.add(part, shifts[index], -1)
        shifts[index] = profile.match(part, shifts[index])
        profile.add(part, shifts[index])
    return replace(course, sway=replace(before, places=middles, shifts=shifts - shifts.mean()))


class _Profile:
    """The images' sums across the lines, over the slices that have been put in their place."""

    def __init__(self, across: Array, values: Array, reach: int, room: float) -> None:
        margin = int(room / _STEP) + 2 * reach + 8
        self.places, self.reach = (across - across.min()) / _STEP + margin, reach
        self.values = np.column_stack([values, np.ones(len(values), np.float32)])
        self.sums = np.zeros((int(self.places.max()) + margin, self.values.shape[1]), np.float32)

    def _binned(self, pixels: Array, shift: float) -> tuple[int, Array]:
        places = np.clip(self.places[pixels] + shift / _STEP, self.reach + 1, len(self.sums) - self.reach - 3)
        first = int(places.min())
        return first, _spread((places - first) * _STEP)[1] @ self.values[pixels]

    def add(self, pixels: Array, shift: float, sign: int = 1) -> None:
        first, sums = self._binned(pixels, shift)
        self.sums[first : first + len(sums)] += sign * sums

    def match(self, pixels: Array, guess: float) -> float:
        first, sums = self._binned(pixels, guess)
        near = self.sums[first - self.reach : first + len(sums) + self.reach]
        means = near[:, :-1] / (near[:, -1:] + 2)
        likely = np.column_stack([means, -(means**2).sum(1) / 2])
        scores = np.array([np.vdot(likely[lag : lag + len(sums)], sums) for lag in range(2 * self.reach + 1)], float)
        # Where a slice shows nothing, the platform is taken to fly straight on.
        scores -= ndimage.standard_deviation(scores) * 0.2 * np.linspace(-1, 1, len(scores)) ** 2
        best = int(np.clip(scores.argmax(), 1, len(scores) - 2))
        low, peak, high = scores[best - 1 : best + 2]
        bend = 2 * peak - low - high
        return (
            float(guess + _STEP * (best - self.reach + np.clip((high - low) / 2 / bend, -1, 1))) if bend > 0 else guess
        )
