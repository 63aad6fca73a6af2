"""Broken stripes: a detector element jumps for a stretch of its line, and recovers.

They are found in each tile, as runs along the line in what the scene's components leave of a lone band.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.cube import Array
from ..core.tile import select
from ..core.windows import shifted
from ..linalg.moments import gram
from ..linalg.parallel import in_parallel
from ..lines.course import Course
from .account import Account
from .evidence import Evidence, typical_size
from .kind import Kind
from .line_kind import families
from .piece import Piece
from .projector import Projector
from .subspace import find_subspace

_REACH = 5
_RUN = 2 * _REACH + 1
_CLIP = 2.5
"""In sigmas. Impulses cannot then make a run."""
_SUSPECT, _CERTAIN = 3.7, 5.5
_FEWEST_SAMPLES, _LEAST_RATIO = 3 * _RUN, 8
_STANDS_OUT = 5
"""Times the median of its pixel's bands."""
_ALIKE, _WIDE, _BESIDE = 0.35, 0.5, 2
_MOST_PIXELS = 24_000


@dataclass(frozen=True)
class _Finder:
    course: Course
    projector: Projector
    unit: Array
    """Each band's typical residual, in its sigmas."""

    @classmethod
    def along(cls, course: Course, evidence: Evidence) -> _Finder:
        """Its subspace comes from short steps along the lines, in which a stripe cancels and cannot pass for scene."""
        down, across = _lags(course)[:, _REACH + 2].tolist()
        data, valid = (array[..., : _blocks(evidence), :, :] for array in (evidence.data, evidence.valid))
        here, there = shifted(valid.shape, down, across)
        steps = select(data[there] - data[here], valid[here] & valid[there])
        count = max(steps.shape[1], 1) / 1.5 / evidence.sharing.redundancy
        subspace = find_subspace(evidence.moments[0], gram(steps) / 2, count, evidence.noise)
        projector = Projector(subspace.leading(len(steps) // 2))
        return cls(course, projector, typical_size(projector.residual(evidence.some_spectra()))[:, 0])

    def scores(self, data: Array, valid: Array) -> Array:
        scores = self.projector.residual(data)
        scores /= self.unit.reshape(-1, *[1] * valid.ndim)
        scores *= valid
        return scores

    @property
    def to_stored(self) -> Array:
        """The scene's components take up a part of any lone band's error."""
        kept = 1 - (self.projector.synthesis * self.projector.analysis.T).sum(1)
        return np.asarray(self.unit * self.projector.sigma[:, 0] / np.maximum(kept, 0.5))


@dataclass(frozen=True)
class BrokenStripes(Kind):
    finders: list[_Finder]
    variance: Array
    bands: Array

    halo = _REACH + _BESIDE

    @classmethod
    def detect(cls, evidence: Evidence) -> bool:
        """Runs of 5.5 deviations must be eight times as common along the lines as across them.

        Gaussian noise makes such a run at one sample in 26 million, and 33 samples are needed.
        """
        return bool(evidence.once(_look)[0])

    @classmethod
    def estimate(cls, evidence: Evidence) -> BrokenStripes:
        finders, variance = evidence.once(_look)
        return cls(finders, variance, variance > 0)

    def remove(self, piece: Piece) -> None:
        for finder in self.finders:
            samples, offsets = _runs(finder.scores(piece.data, piece.valid), finder.course, _SUSPECT)
            if len(offsets):
                piece.edit()[samples] -= offsets * finder.to_stored[samples[0]]

    def describe(self, account: Account) -> None:
        where = " and ".join(finder.course.in_words() for finder in self.finders)
        account.say(
            f"Broken stripes, which cover only a stretch of their line, run {where} in {account.bands(self.bands)}."
        )
        account.add_pattern(self.variance, self.bands, self.finders[0].course.degrees)


def _look(evidence: Evidence) -> tuple[list[_Finder], Array]:
    """A finder for each course that has broken stripes, and their variance in each band."""
    found, variance = [], np.zeros(len(evidence.data))
    blocks = _blocks(evidence)
    for course in (family.lanes.course for family in families(evidence)):
        finder, valid = _Finder.along(course, evidence), evidence.valid[:blocks]
        find = partial(_runs, finder.scores(evidence.data[:, :blocks], valid), deviations=_CERTAIN)
        (samples, offsets), (_, aslant) = in_parallel(find, [course, course.turned(45)])
        if len(offsets) > max(_FEWEST_SAMPLES, _LEAST_RATIO * len(aslant)):
            found.append(finder)
            variance += np.bincount(samples[0], offsets**2, len(variance)) * finder.to_stored**2 / valid.sum()
    return found, variance


def _blocks(evidence: Evidence) -> int:
    return max(1, _MOST_PIXELS // evidence.valid[0].size)


def _lags(course: Course) -> Array:
    """The rows and the columns of a run's pixels, from its middle."""
    (down, right), steps = course.normal, np.arange(-_REACH, _REACH + 1)
    return np.rint([steps, -steps * down / right] if course.steep else [-steps * right / down, steps]).astype(int)


def _runs(scores: Array, course: Course, deviations: float) -> tuple[tuple[Array, ...], Array]:
    """The samples of (bands, ..., rows, columns) that lie in a run, and the stripe's value in each."""
    lags = _lags(course) + _REACH
    padded = np.pad(scores, [(0, 0)] * (scores.ndim - 2) + [(_REACH, _REACH)] * 2)
    (rows, columns), sums = scores.shape[-2:], np.zeros_like(scores)
    for band, total in zip(padded, sums):
        reined = np.clip(band, -_CLIP, _CLIP)
        for row, column in lags.T:
            total += reined[..., row : row + rows, column : column + columns]
    bands, *place = np.unravel_index(np.flatnonzero(np.abs(sums) > deviations * np.sqrt(_RUN)), sums.shape)
    # A material shows in adjacent bands too.
    near = np.abs(bands[:, None] + np.array([-2, -1, 1, 2]))
    near = np.where(near >= len(sums), 2 * len(sums) - 2 - near, near)
    *outer, row, column = (index[:, None] for index in (bands, *place))
    offsets = np.median(padded[(*outer, row + lags[0], column + lags[1])], axis=1)
    pixels, which = np.unique(np.ravel_multi_index(place, sums.shape[1:]), return_inverse=True)

    def stands_alone(values: Array, own: Array) -> Array:
        adjacent = np.median(values[(near, *(index[:, None] for index in place))], axis=1)
        usual = np.median(np.abs(values.reshape(len(values), -1).take(pixels, axis=1)), axis=0)[which]
        return np.asarray((adjacent * own < _ALIKE * own**2) & (np.abs(own) > _STANDS_OUT * usual))

    # A strong stripe leaks into the other bands, so it is compared with them at its full size.
    strong = np.abs(offsets) > 2 * _CLIP
    lone = np.where(strong, stands_alone(scores, offsets), stands_alone(sums, sums[(bands, *place)]))
    # And a road is wider than a detector element.
    axis = -1 if course.steep else -2
    for side in -_BESIDE, _BESIDE:
        beside = list(place)
        beside[axis] = np.clip(place[axis] + side, 0, sums.shape[axis] - 1)
        lone &= (sums[(bands, *beside)] / sums[(bands, *place)] < _WIDE) | (beside[axis] != place[axis] + side)
    samples = tuple(index[lone] for index in (bands, *place))
    offsets, values = offsets[lone], scores[samples]
    # At a run's end, or a tilted line's edge, the pixel itself shows how much of the stripe it has.
    return samples, np.where(np.abs(values - offsets) > 2, values, offsets)
