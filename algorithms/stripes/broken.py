"""Broken stripes: a detector element has an offset for a part of its line, and then recovers.

Sums over whole lines cannot locate them, so they are detected in each tile, by a moving sum along the line (a run) of
each band's residual outside the signal subspace. `sensor_lines.py` tests only whole lines, so each run is tested here:
it must be narrow, and absent from the adjacent bands. Nor may it lie on a line of the ground, such as a road. A
material that the scene lacks leaves spikes in the residual as a stripe does, but shows in the leading components too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..core.windows import Window, shifted
from ..linalg.arrays import cached_parts
from ..linalg.columns import take_columns, thinned
from ..linalg.moments import MOST_COMPONENTS, gram, principal_axes
from ..linalg.products import product
from ..linalg.robust import score_sigma
from ..linalg.whitening import NoiseCovariance
from .components import SMOOTH_SPECTRUM
from .course import RUN_REACH, Course, run_lags, run_sums
from .ground import axes_above_noise
from .significance import z_limit

_RUN = 2 * RUN_REACH + 1
_CLIP = 2.5  # Residuals are clipped at this z-score, so that impulses cannot add up to a run.
_REMOVAL_Z = 3.7  # The z-score from which a run is removed, once the sample has shown that the cube has such stripes.
_LARGEST_NOISE = 5  # As a z-score.
_FEWEST_SAMPLES, _LEAST_RATIO = 3 * _RUN, 8
"""Detection needs over three runs' worth of significant samples, and 8 times as many as at 45° to the lines."""
_LEAST_CONTRAST = 5  # A run must exceed this multiple of its pixel's median absolute value over the bands.
_WIDE, _BESIDE = 0.5, 2
"""A run is too wide for a stripe if the sum `_BESIDE` pixels to one side is at least the share `_WIDE` of its own."""
_MOST_PIXELS, _SIGMA_PIXELS = 24_000, 2400  # Pixels used for detection, and for each robust sigma.
_LEAST_SIGMA = 0.3  # Of a residual's standard deviation. Its median is far smaller in a band of single photons.
_LEADING, _ROAD_CONTRAST = 8, 1.5
"""A run lies on a line of the ground if, in so many leading components, it differs from both of its sides by this many
times the standard deviation of the ground's texture."""
_COMPARED_BANDS = 48  # About this many bands give the median for `_LEAST_CONTRAST`.


@dataclass(frozen=True)
class BrokenStripes:
    course: Course
    mean: Array
    analysis: Array
    synthesis: Array  # (bands, rank). In stored units, `synthesis @ analysis` projects onto the signal subspace.
    leading: Array  # (few, bands): the leading components, in units of the texture along the lines.
    residual_sigma: Array  # (bands, 1): the robust standard deviation of each band's residual.
    variance: Array  # (bands,): the stripes' mean square in the sample.
    null_sigma: float = _RUN**0.5  # The null standard deviation of a run's sum. Spatially correlated noise raises it.

    halo = RUN_REACH + _BESIDE

    @classmethod
    def find(cls, scene: Scene, noise: NoiseCovariance, redundancy: float, course: Course) -> BrokenStripes | None:
        """None unless significant runs are far more common along the lines than at 45° to them."""
        blocks = max(1, _MOST_PIXELS // scene.sample.valid[0].size)
        data, valid = scene.sample.data[:, :blocks], scene.sample.valid[:blocks]
        # A stripe cancels in differences along its line, so it stays out of the subspace that they give.
        here, there = shifted(valid.shape, *run_lags(course)[:, RUN_REACH + 2].tolist())
        diffs = (data[there] - data[here]).reshape(len(data), -1)
        both = np.flatnonzero(valid[here] & valid[there])
        count = len(both) / 1.5 / redundancy
        found = principal_axes(noise.whitened(gram(diffs, pixels=both) / 2), MOST_COMPONENTS)
        axes, variances = axes_above_noise(*found, count, noise)
        axes = axes[:, : len(data) // 2]
        sigma, some = noise.sigma[:, None], thinned(np.flatnonzero(valid)[None], _SIGMA_PIXELS)[0]
        mean, analysis, synthesis, residual_sigma = (
            part.astype(np.float32) for part in (scene.moments[0][:, None], (axes / sigma).T, axes * sigma, sigma)
        )
        leading = (analysis / np.sqrt(1 + variances[: len(analysis), None], dtype=np.float32))[:_LEADING]
        model = cls(course, mean, analysis, synthesis, leading, residual_sigma, np.zeros(len(data)))
        scores = model._scores(data, valid)
        seen = take_columns(scores, some)
        typical = np.maximum(score_sigma(seen), _LEAST_SIGMA * seen.std(1, keepdims=True))
        scores /= typical.reshape(-1, 1, 1, 1)

        null_sigma, samples, offsets = significant_runs(scores, course, some, model._roads(data, valid))
        if len(offsets) <= _FEWEST_SAMPLES:
            return None
        if len(offsets) <= _LEAST_RATIO * len(significant_runs(scores, course.turned(45), some)[2]):
            return None
        model = replace(model, residual_sigma=model.residual_sigma * typical, null_sigma=null_sigma)
        squares = np.bincount(samples[0], offsets**2, len(data))
        return replace(model, variance=squares * model._to_stored**2 / valid.sum())

    def remove(self, data: Array, valid: Array, window: Window) -> None:
        scores = self._scores(data, valid)
        sums, limit = _sums(scores, self.course), _REMOVAL_Z * self.null_sigma
        samples, offsets = _runs(scores, sums, self.course, limit, self._roads(data, valid))
        data[samples] -= offsets * self._to_stored[samples[0]]

    def _scores(self, data: Array, valid: Array) -> Array:
        """The residuals outside the signal subspace, as z-scores in the shape of `data`."""
        scores = data.reshape(len(data), -1) - self.mean
        scores -= product(self.synthesis, self.analysis, scores)
        scores /= self.residual_sigma
        scores *= valid.ravel()
        return np.asarray(scores.reshape(data.shape))

    def _roads(self, data: Array, valid: Array) -> Array:
        """A mask of the pixels whose run lies on a line of the ground. Its two differences must agree in direction."""
        images, axis = product(self.leading, data), -1 if self.course.steep else -2
        places, contrasts = np.arange(valid.shape[axis]), []
        for side in -_BESIDE, _BESIDE:
            # At the raster's edge, the one side serves for both.
            beside = np.where((places + side < 0) | (places + side >= len(places)), places - side, places + side)
            both = valid & valid.take(beside, axis, mode="clip")
            differences = (images - images.take(beside, axis, mode="clip")) * both
            sums = run_sums(np.array([both, *differences], np.float32), self.course)
            contrasts.append(sums[1:] / np.maximum(sums[0], RUN_REACH))
        return np.asarray((contrasts[0] * contrasts[1]).mean(0) > _ROAD_CONTRAST**2)

    @property
    def _to_stored(self) -> Array:
        """(bands,): from a z-score to an offset. A band of leverage h keeps 1 - h of its offset in its residual."""
        return np.asarray(self.residual_sigma[:, 0] / np.maximum(1 - (self.synthesis * self.analysis.T).sum(1), 0.5))


def significant_runs(
    scores: Array, course: Course, pixels: Array, roads: Array | bool = False
) -> tuple[float, tuple[Array, ...], Array]:
    """The null standard deviation of a run's sum, estimated at `pixels`, and the `_runs` that are significant."""
    sums = _sums(scores, course)
    null_sigma = max(float(np.median(score_sigma(take_columns(sums, pixels)))), _RUN**0.5)
    return null_sigma, *_runs(scores, sums, course, z_limit(scores.size) * null_sigma, roads)


def _sums(scores: Array, course: Course) -> Array:
    """The moving sum of the clipped z-scores along the lines. A few bands at a time stay in the cache."""
    sums = np.empty(scores.shape, np.float32)
    for bands in cached_parts(scores):
        sums[bands] = run_sums(scores[bands].clip(-_CLIP, _CLIP), course)
    return sums


def _runs(
    scores: Array, sums: Array, course: Course, limit: float, roads: Array | bool
) -> tuple[tuple[Array, ...], Array]:
    """The indices of the samples whose sums exceed `limit` and that lie in a stripe, and its z-score in each."""
    samples = np.array(np.unravel_index(np.flatnonzero((sums > limit) | (sums < -limit)), sums.shape))
    samples = samples[:, ~np.broadcast_to(roads, sums.shape[1:])[tuple(samples[1:])]]
    # Most roads are wider than a detector element.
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
    lone[strong] = _in_one_band(scores, samples[:, strong], offsets[strong])
    lone[~strong] = _in_one_band(sums, samples[:, ~strong], sums[tuple(samples[:, ~strong])])
    offsets, values = offsets[lone], scores[tuple(samples[:, lone])]
    # At a run's end, or a tilted line's edge, the pixel itself shows how much of the stripe it has. Far more than the
    # stripe is something else, which later steps judge.
    is_own = (np.abs(values - offsets) > 2) & (np.abs(values) < 2 * np.abs(offsets) + _LARGEST_NOISE)
    return tuple(samples[:, lone]), np.where(is_own, values, offsets)


def _in_one_band(values: Array, samples: Array, own: Array) -> Array:
    """Mask the samples whose value is in their band alone. A material, or a bad pixel, shows in other bands too."""
    spectra, pixels = values.reshape(len(values), -1), np.ravel_multi_index(tuple(samples[1:]), values.shape[1:])
    near = np.abs(samples[0][:, None] + np.array([-2, -1, 1, 2]))
    near = np.where(near >= len(values), 2 * len(values) - 2 - near, near)
    alone = np.sort(spectra[near, pixels[:, None]], axis=1)[:, 1:3].mean(1) * own < SMOOTH_SPECTRUM * own**2
    others = spectra[:: max(1, len(values) // _COMPARED_BANDS)]
    fainter, limit, pixels = np.zeros(alone.sum(), np.int16), np.abs(own[alone]) / _LEAST_CONTRAST, pixels[alone]
    for band in others:
        fainter += np.abs(band.take(pixels)) < limit
    alone[alone] = 2 * fainter > len(others)
    return np.asarray(alone)
