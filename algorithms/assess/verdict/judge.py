"""A verdict on a signal, from nothing but the signal and its input. It may come from any software.

`blocks` draws the sample, and `losses` finds what was destroyed in it. `noise` gives a rough sigma, `harm` measures
what was lost or added, `analysis` what an analyst would trip over, `stripes` the stripes, and `budget` the figures.
Throughout, sigma is the standard deviation of a band's random noise in the input.

A band is named as damaged if it lost real detail with over half of the noise's variance, or if a small area was erased.
It is named as striped if its stripes exceed 0.4 sigmas and 40% of the input's.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Callable

import numpy as np

from ...core.cube import Array
from ...core.method import UNKNOWN_SOFTWARE, Claims
from ...core.scene import Scene
from ...core.windows import Window
from ...linalg.columns import select, select_some, thinned
from ...linalg.parallel import in_parallel, running
from ...linalg.scratch import trim_heap
from .analysis import lost_directions
from .blocks import Blocks, ReadSignal
from .budget import MOST_PIXELS, measure_budget
from .distant_bands import DistantBands
from .harm import measure_harm
from .noise import FEWEST_DETAILS, detail_corners, haar_details, regress_noise
from .stripes import can_show_stripes, measure_stripes

MUCH_LOST = 0.5
"""Of the noise's variance. A band that loses twice as much real detail is surely worse than its input."""
VISIBLE_STRIPES = 0.4
"""In sigmas. The eye averages along a line, so it finds stripes well below the random noise."""
_STRIPES_LEFT = 0.4
"""A band is named only if it also keeps this fraction of the input's stripes, in amplitude."""
_REGRESSED_DETAILS = 4096
_SAME = 1.1  # An error of up to this many times the input's is about the same.
_LEAST_LEFT = 0.01
"""Of the noise's variance. Less cannot be told from none, so the SNR is never said to rise over tenfold."""


@dataclass(frozen=True)
class Verdict:
    """Each array has a value for every band that was judged."""

    bands: Array
    """Their indices in the input."""
    wavelengths: Array | None
    checks_stripes: bool
    """Whether stripes would have been found."""
    claims: Claims
    lost_directions: int
    """How many spectral directions the signal has lost. With any, its covariance cannot be inverted."""
    sigma: Array
    """Of the input's random noise, in stored units. It and the SNRs are NaN where they could not be measured."""
    snr_before: Array
    """The absolute mean, over the sigma."""
    removed: Array
    """The share of the random noise's variance that is in what was removed."""
    left: Array
    """The variance of the signal's error, over that of the input's random noise."""
    lost: Array
    """The variance of the real detail in what was removed, over the noise's."""
    stripes: Array
    """The root mean square of the signal's stripes, in sigmas."""
    damaged: Array
    """A mask of the bands that lost real detail, all over or in a small area."""
    moved: Array
    """A mask of the bands in which the mean of some plot moved by far more than its noise."""
    artefacts: Array
    """A mask of the bands with spikes, lines or noise that the input does not have."""
    striped: Array
    """A mask of the bands that keep much of their stripes."""
    lacking: Array
    overwritten: Array
    """Masks of the bands that lack samples which the input has, and that overwrote its extreme ones."""

    @property
    def snr_after(self) -> Array:
        return np.asarray(self.snr_before / np.sqrt(self.left))

    @property
    def harmed(self) -> Array:
        return np.asarray(self.damaged | self.moved | self.artefacts | self.lacking | self.overwritten)

    @property
    def numbers(self) -> dict[str, float]:
        return {
            "BANDS_HARMED": int(self.harmed.sum()),
            "BANDS_STRIPED": int(self.striped.sum()),
            "NOISE_REMOVED": float(np.median(self.removed)),
        }


def judge(
    scene: Scene, read_signal: ReadSignal, windows: list[Window], claims: Claims = UNKNOWN_SOFTWARE
) -> Verdict | None:
    """`scene` is the survey of the input. None if the windows have too few valid pixels."""
    with running(scene.feedback.check):
        trim_heap()
        blocks = Blocks.read(scene, read_signal, windows)
        corners = detail_corners(blocks.valid)
        if corners.shape[1] < FEWEST_DETAILS:
            return None
        noise = regress_noise(blocks, corners)
        scene.feedback.check()
        trim_heap()
        signal = blocks.noisy - blocks.removed
        distant = DistantBands(haar_details(signal, thinned(corners, _REGRESSED_DETAILS)), noise.sigma)
        count, unit = max(_REGRESSED_DETAILS, 4 * len(signal)), noise.sigma.astype(np.float32)[:, None]
        steps: list[Callable[[], Any]] = [
            lambda: measure_harm(blocks, noise, distant),
            lambda: measure_stripes(signal, blocks.noisy, blocks.valid, distant, noise.sigma),
            lambda: lost_directions(
                *(select_some(each, blocks.valid, count) / unit for each in (signal, blocks.noisy))
            ),
        ]
        harm, (stripes, before), lost = in_parallel(lambda step: step(), steps)
        some, random = (select_some(each, blocks.valid, MOST_PIXELS) for each in (signal, harm.random))
        budget = measure_budget(some / unit, random)
    # An error above the input's needs a cause that the other measures see too. Otherwise the noise was misjudged.
    is_explained = (budget.left < _SAME + 2 * harm.lost) | harm.artefacts | harm.erased
    sigma = noise.sigma * np.sqrt(np.where(is_explained, budget.variance, np.nan))
    snr = np.abs(select(blocks.noisy, blocks.valid).mean(1, dtype=float)) / sigma
    removed = np.clip(np.where(np.isnan(sigma), noise.removed, budget.removed), 0, 1)
    # No error can change by more than what was removed.
    least = np.maximum((1 - np.sqrt(removed)) ** 2, np.maximum(harm.lost, _LEAST_LEFT))
    columns = [
        sigma,
        snr,
        removed,
        np.maximum(np.minimum(budget.left, (1 + np.sqrt(budget.removed)) ** 2), least),
        harm.lost,
        stripes,
        (harm.lost > MUCH_LOST) | harm.erased,
        harm.moved,
        harm.artefacts,
        stripes > np.maximum(VISIBLE_STRIPES, _STRIPES_LEFT * before),
        blocks.lacking > 0,
        blocks.overwritten > 0,
    ]
    # A band that copies others shares the verdict of the one that it mostly comes from.
    sources = [copy.sources[int(np.argmax(np.abs(copy.weights)))] for copy in scene.screen.copies]
    bands = np.array([*scene.screen.bands, *(copy.band for copy in scene.screen.copies)])
    order = np.array([*range(len(snr)), *sources])[np.argsort(bands)]
    wavelengths = None if scene.described.wavelengths is None else scene.described.wavelengths[np.sort(bands)]
    checks_stripes = can_show_stripes(blocks.valid, len(snr))
    return Verdict(np.sort(bands), wavelengths, checks_stripes, claims, lost, *(column[order] for column in columns))
