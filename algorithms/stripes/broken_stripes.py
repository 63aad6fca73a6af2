"""Broken stripes: a detector element jumps for a stretch of its line, and recovers.

They are found in each tile, as runs along the line in what the scene's components leave of a lone band.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.cube import Array
from ..core.tile import select, thinned
from ..core.windows import shifted
from ..linalg.moments import gram
from ..linalg.parallel import in_parallel
from ..noise.account import Account
from ..noise.evidence import Evidence, typical_size
from ..noise.kind import Kind
from ..noise.piece import Piece
from ..noise.projector import Projector
from ..noise.subspace import find_subspace
from .course import Course
from .line_kind import families

_REACH = 5
_RUN = 2 * _REACH + 1
_CLIP = 2.5
"""In sigmas. Impulses cannot then make a run."""
_SUSPECT, _CERTAIN = 3.7, 5.5
_FEWEST_SAMPLES, _LEAST_RATIO = 3 * _RUN, 8
_STANDS_OUT = 5
"""Times the median of its pixel's bands."""
_ALIKE, _WIDE, _BESIDE = 0.35, 0.5, 2
_MOST_PIXELS, _MEASURED_SUMS = 24_000, 2400
_COMPARED_BANDS, _CACHED_SAMPLES = 48, 65_536


@dataclass(frozen=True)
class _Finder:
    course: Course
    projector: Projector
    unit: Array
    """Each band's typical residual, in its sigmas."""
    chance: float = _RUN**0.5
    """The typical sum over a run, which is larger where neighbours share their noise."""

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
        unit = typical_size(projector.residual(evidence.some_spectra()))[:, 0]
        return cls(course, projector, unit)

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
            scores = finder.scores(piece.data, piece.valid)
            samples, offsets = _runs(scores, _sums(scores, finder.course), finder.course, _SUSPECT * finder.chance)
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
    data, valid = evidence.data[:, : _blocks(evidence)], evidence.valid[: _blocks(evidence)]
    some = thinned(np.flatnonzero(valid)[None], _MEASURED_SUMS)[0]
    for course in (family.lanes.course for family in families(evidence)):
        scores = (finder := _Finder.along(course, evidence)).scores(data, valid)

        def find(way: Course, scores: Array = scores) -> tuple[float, tuple[Array, ...], Array]:
            sums = _sums(scores, way)
            chance = max(float(np.median(typical_size(sums.reshape(len(sums), -1).take(some, axis=1)))), _RUN**0.5)
            return chance, *_runs(scores, sums, way, _CERTAIN * chance)

        (chance, samples, offsets), (*_, aslant) = in_parallel(find, [course, course.turned(45)])
        if len(offsets) > max(_FEWEST_SAMPLES, _LEAST_RATIO * len(aslant)):
            found.append(replace(finder, chance=chance))
            variance += np.bincount(samples[0], offsets**2, len(variance)) * finder.to_stored**2 / valid.sum()
    return found, variance


def _blocks(evidence: Evidence) -> int:
    return max(1, _MOST_PIXELS // evidence.valid[0].size)


def _lags(course: Course) -> Array:
    """The rows and the columns of a run's pixels, from its middle."""
    (down, right), steps = course.normal, np.arange(-_REACH, _REACH + 1)
    return np.rint([steps, -steps * down / right] if course.steep else [-steps * right / down, steps]).astype(int)


def _sums(scores: Array, course: Course) -> Array:
    """Of the clipped scores, over the run around each sample of (bands, ..., rows, columns)."""
    (rows, columns), sums, lags = scores.shape[-2:], np.zeros_like(scores), _lags(course) + _REACH
    step = max(1, _CACHED_SAMPLES // scores[0].size)
    padded = np.zeros((step, *scores.shape[1:-2], rows + 2 * _REACH, columns + 2 * _REACH), scores.dtype)
    for start in range(0, len(scores), step):
        total = sums[start : start + step]
        reined = padded[: len(total)]
        np.clip(scores[start : start + step], -_CLIP, _CLIP, out=reined[..., _REACH:-_REACH, _REACH:-_REACH])
        for row, column in lags.T:
            total += reined[..., row : row + rows, column : column + columns]
    return sums


def _runs(scores: Array, sums: Array, course: Course, limit: float) -> tuple[tuple[Array, ...], Array]:
    """The samples whose sums pass the limit and that lie in a stripe, and the stripe's value in each."""
    samples = np.array(np.unravel_index(np.flatnonzero(np.abs(sums) > limit), sums.shape))
    # A road is wider than a detector element.
    axis = -1 if course.steep else -2
    for side in -_BESIDE, _BESIDE:
        beside = samples.copy()
        beside[axis] = np.clip(samples[axis] + side, 0, sums.shape[axis] - 1)
        is_narrow = sums[tuple(beside)] / sums[tuple(samples)] < _WIDE
        samples = samples[:, is_narrow | (beside[axis] != samples[axis] + side)]
    along = samples[-2:, :, None] + _lags(course)[:, None]
    inside = np.clip(along, 0, np.array(scores.shape[-2:])[:, None, None] - 1)
    offsets = np.sort(scores[(*samples[:-2, :, None], *inside)] * (inside == along).all(0), axis=1)[:, _REACH]
    # A strong stripe leaks into the other bands, so it is compared with them at its full size.
    strong, lone = np.abs(offsets) > 2 * _CLIP, np.zeros(len(offsets), bool)
    lone[strong] = _stand_alone(scores, samples[:, strong], offsets[strong])
    lone[~strong] = _stand_alone(sums, samples[:, ~strong], sums[tuple(samples[:, ~strong])])
    offsets, values = offsets[lone], scores[tuple(samples[:, lone])]
    # At a run's end, or a tilted line's edge, the pixel itself shows how much of the stripe it has.
    return tuple(samples[:, lone]), np.where(np.abs(values - offsets) > 2, values, offsets)


def _stand_alone(values: Array, samples: Array, own: Array) -> Array:
    """A material shows in adjacent bands too, and a fault of the whole pixel in most."""
    spectra, pixels = values.reshape(len(values), -1), np.ravel_multi_index(tuple(samples[1:]), values.shape[1:])
    near = np.abs(samples[0][:, None] + np.array([-2, -1, 1, 2]))
    near = np.where(near >= len(values), 2 * len(values) - 2 - near, near)
    alone = np.sort(spectra[near, pixels[:, None]], axis=1)[:, 1:3].mean(1) * own < _ALIKE * own**2
    others = spectra[:: max(1, len(values) // _COMPARED_BANDS)]
    fainter, limit, pixels = np.zeros(alone.sum(), np.int16), np.abs(own[alone]) / _STANDS_OUT, pixels[alone]
    for band in others:
        fainter += np.abs(band.take(pixels)) < limit
    alone[alone] = 2 * fainter > len(others)
    return np.asarray(alone)
