"""Broken stripes: a detector element jumps for a stretch of its line, and recovers.

Sums over whole lines cannot place them, so they are found in each tile: as runs along the line in what the ground's
axes leave of a lone band. They are not steady, so each run is held to the other traits of a sensor's lines by itself:
it must be narrow, and the adjacent bands must witness that the ground has nothing there.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..core.tile import thinned
from ..core.windows import Window, shifted
from ..linalg import memory
from ..linalg.moments import gram
from ..linalg.parallel import in_parallel
from ..linalg.products import product
from .components import ALIKE
from .course import RUN_REACH, Course, run_lags, run_sums
from .ground import RandomNoise, signal_subspace
from .significance import MEDIAN_SQUARE, z_limit

_RUN = 2 * RUN_REACH + 1
_CLIP = 2.5
"""In sigmas. Impulses cannot then make a run."""
_SUSPECT = 3.7
"""The z-score from which a run is removed, once the sample has shown that the cube has such stripes."""
_FEWEST_SAMPLES, _LEAST_RATIO = 3 * _RUN, 8
"""The sample must have three runs, and this many times as many along the lines as aslant of them."""
_STANDS_OUT = 5
"""Times the median of its pixel's bands."""
_WIDE, _BESIDE = 0.5, 2
"""A run is too wide if this share of it shows so many pixels to one side."""
_MOST_PIXELS, _MEASURED_SUMS = 24_000, 2400
_COMPARED_BANDS = 48


@dataclass(frozen=True)
class BrokenStripes:
    course: Course
    mean: Array
    analysis: Array
    synthesis: Array
    """The ground's axes, in stored units."""
    unit: Array
    """(bands, 1): each band's typical residual."""
    variance: Array
    """Of the stripes in each band of the sample."""
    null: float = _RUN**0.5
    """The standard deviation of the sum over a run, which is larger where neighbours share their noise."""

    halo = RUN_REACH + _BESIDE

    @classmethod
    def find(cls, scene: Scene, noise: RandomNoise, redundancy: float, course: Course) -> BrokenStripes | None:
        """Runs that noise would not make must be far more common along the lines than aslant of them."""
        blocks = max(1, _MOST_PIXELS // scene.sample.valid[0].size)
        data, valid = scene.sample.data[:, :blocks], scene.sample.valid[:blocks]
        # In short steps along the lines a stripe cancels, and so cannot pass for ground.
        here, there = shifted(valid.shape, *run_lags(course)[:, RUN_REACH + 2].tolist())
        steps = np.subtract(data[there], data[here], out=memory.empty(data[here].shape)).reshape(len(data), -1)
        both = np.flatnonzero(valid[here] & valid[there])
        axes = signal_subspace(gram(steps, pixels=both) / 2, len(both) / 1.5 / redundancy, noise)[0][
            :, : len(data) // 2
        ]
        sigma, some = noise.sigma[:, None], thinned(np.flatnonzero(valid)[None], _MEASURED_SUMS)[0]
        mean, analysis, synthesis, unit = (
            part.astype(np.float32) for part in (scene.moments[0][:, None], (axes / sigma).T, axes * sigma, sigma)
        )
        model = cls(course, mean, analysis, synthesis, unit, np.zeros(len(data)))
        scores = model._scores(data, valid)
        typical = _typical_size(scores, some)
        scores /= typical.reshape(-1, 1, 1, 1)

        (null, samples, offsets), (*_, aslant) = in_parallel(
            partial(certain_runs, scores, pixels=some), [course, course.turned(45)]
        )
        if len(offsets) <= max(_FEWEST_SAMPLES, _LEAST_RATIO * len(aslant)):
            return None
        model = replace(model, unit=model.unit * typical[:, None], null=null)
        return replace(
            model, variance=np.bincount(samples[0], offsets**2, len(data)) * model._to_stored**2 / valid.sum()
        )

    def remove(self, data: Array, valid: Array, window: Window) -> None:
        scores = self._scores(data, valid)
        samples, offsets = _runs(scores, _sums(scores, self.course), self.course, _SUSPECT * self.null)
        data[samples] -= offsets * self._to_stored[samples[0]]

    def _scores(self, data: Array, valid: Array) -> Array:
        """The residuals outside the ground's axes, as z-scores."""
        scores = np.subtract(data.reshape(len(data), -1), self.mean, out=memory.empty((len(data), valid.size)))
        scores -= product(self.synthesis, self.analysis, scores)
        scores /= self.unit
        scores *= valid.ravel()
        return np.asarray(scores.reshape(data.shape))

    @property
    def _to_stored(self) -> Array:
        """The ground's axes take up a part of any lone band's error: its leverage."""
        return np.asarray(self.unit[:, 0] / np.maximum(1 - (self.synthesis * self.analysis.T).sum(1), 0.5))


def certain_runs(scores: Array, course: Course, pixels: Array | None = None) -> tuple[float, tuple[Array, ...], Array]:
    """The null standard deviation of a run's sum, from some `pixels`, and the `_runs` that noise would not make."""
    sums = _sums(scores, course)
    null = max(float(np.median(_typical_size(sums, np.arange(sums[0].size) if pixels is None else pixels))), _RUN**0.5)
    return null, *_runs(scores, sums, course, z_limit(scores.size) * null)


def _typical_size(values: Array, pixels: Array) -> Array:
    """Each band's robust standard deviation; 1 where quantisation makes the median zero."""
    typical = np.sqrt(np.median(values.reshape(len(values), -1).take(pixels, axis=1) ** 2, axis=1) / MEDIAN_SQUARE)
    return np.where(typical > 0.02, typical, 1).astype(np.float32)


def _sums(scores: Array, course: Course) -> Array:
    """Of the clipped scores, over the run around each sample. A few bands at a time stay in the cache."""
    sums = memory.empty(scores.shape)
    for bands in memory.cached_parts(scores):
        sums[bands] = run_sums(scores[bands].clip(-_CLIP, _CLIP), course)
    return sums


def _runs(scores: Array, sums: Array, course: Course, limit: float) -> tuple[tuple[Array, ...], Array]:
    """The samples whose sums pass the limit and that lie in a stripe, and the stripe's value in each."""
    samples = np.array(np.unravel_index(np.flatnonzero((sums > limit) | (sums < -limit)), sums.shape))
    # A road is wider than a detector element.
    axis = -1 if course.steep else -2
    for side in -_BESIDE, _BESIDE:
        beside = samples.copy()
        beside[axis] = np.clip(samples[axis] + side, 0, sums.shape[axis] - 1)
        is_narrow = sums[tuple(beside)] / sums[tuple(samples)] < _WIDE
        samples = samples[:, is_narrow | (beside[axis] != samples[axis] + side)]
    along = samples[-2:, :, None] + run_lags(course)[:, None]
    inside = np.clip(along, 0, np.array(scores.shape[-2:])[:, None, None] - 1)
    offsets = np.sort(scores[(*samples[:-2, :, None], *inside)] * (inside == along).all(0), axis=1)[:, RUN_REACH]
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
    alone = np.sort(spectra[near, pixels[:, None]], axis=1)[:, 1:3].mean(1) * own < ALIKE * own**2
    others = spectra[:: max(1, len(values) // _COMPARED_BANDS)]
    fainter, limit, pixels = np.zeros(alone.sum(), np.int16), np.abs(own[alone]) / _STANDS_OUT, pixels[alone]
    for band in others:
        fainter += np.abs(band.take(pixels)) < limit
    alone[alone] = 2 * fainter > len(others)
    return np.asarray(alone)
