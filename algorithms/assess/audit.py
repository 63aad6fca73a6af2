"""After a run, compare what a method removed with the noise that is there, and warn if they differ.

It looks at a few blocks of the finished result, so it never runs the method again and cannot change what it gave.
"""

from __future__ import annotations

from typing import Callable

import numpy as np

from ..core.band_list import format_band_list
from ..core.cube import Array
from ..core.feedback import Feedback
from ..core.method import Method
from ..core.scene import Scene
from ..core.windows import Window, split
from .yardstick import TOO_LITTLE, TOO_MUCH, measure_noise

MODELS_THE_NOISE = frozenset({"denoise", "estimatenoise", "destripe"})
"""These work from the yardstick's own estimates, so it would tell them nothing new."""
LEAVES_RANDOM_NOISE = frozenset({"destripe", "sbsr"})
_UNCHECKED = MODELS_THE_NOISE | {"addnoise"}

_ADVICE = "Use Denoise (automatic), which measures the noise first."
_BLOCK_SIDE, _PIXELS, _MOST_BLOCKS = 32, 4096, 16
_BANDS_AT_ONCE = 256
"""The noise fit costs the cube of its bands, so a longer spectrum is measured in stretches."""
_SHORTEST_LINE = 16
"""The mean of a shorter line is too much of its random noise to be set aside as a stripe."""
_CORRELATED = 0.25
"""From here, a band's two neighbours predict over a tenth of its noise."""
_MANY_BANDS = 0.25
_SURELY_HARMED = 2 * TOO_MUCH
"""Twice the sigma: the error is then larger than the noise was, whatever the method, and one band is enough."""
_FEW_BANDS = 0.05
_MOST_RANGES = 6


def is_audited(method: Method) -> bool:
    return method.id not in _UNCHECKED


def audit(method: Method, scene: Scene, read_signal: Callable[[Window], Array]) -> None:
    """`read_signal` gives a window of the result, in every band of the input."""
    if not is_audited(method):
        return
    before, removed = _stacked(scene, read_signal)
    sigma, correlation = _noise(before, scene.feedback)
    share = mean_square(removed) / sigma**2
    judged = ~np.isnan(share)
    bands, share = scene.view.bands[judged], share[judged]
    if not len(share):
        scene.note("There are too few varied pixels to check the result against the noise.")
        return
    kept, harmed = share < TOO_LITTLE, share > TOO_MUCH
    falls_short = method.id not in LEAVES_RANDOM_NOISE and kept.mean() > _MANY_BANDS

    faults, shared = [], correlation >= _CORRELATED
    if method.assumes_independent_noise and shared.mean() > _MANY_BANDS:
        faults.append(
            "This method assumes noise that is independent between bands, but here it is correlated: by "
            f"{np.median(correlation[shared]):.2f} in {shared.mean():.0%} of the pairs of adjacent bands. "
            "Such noise passes for signal."
        )
    if falls_short:
        faults.append(
            f"Most of the noise is left in {in_words(bands[kept], len(bands))}: this method removed "
            f"{np.median(share[kept]):.0%} of its variance there, as it cannot tell the rest from the scene."
        )
    if harmed.mean() > _FEW_BANDS or share.max() > _SURELY_HARMED:
        faults.append(
            f"This method removed more than the noise in {in_words(bands[harmed], len(bands))}: up to "
            f"{np.sqrt(share.max()):,.1f} times its sigma, in band {bands[share.argmax()] + 1}. The excess is probably "
            "scene, so the result may be worse than the input there."
        )
    if faults:
        scene.warn(" ".join([*faults, _ADVICE]))


def in_words(bands: Array, total: int) -> str:
    """Such as "bands 3-5, 9", or a count where the list would be too long to read."""
    listed = format_band_list(bands)
    if len(bands) == total:
        return "all bands"
    if listed.count(",") >= _MOST_RANGES:
        return f"{len(bands)} of {total} bands, between {bands[0] + 1} and {bands[-1] + 1}"
    return f"band{'s' * (len(bands) > 1)} {listed}"


def mean_square(cube: Array) -> Array:
    """Of each band, without its gaps. NaN for a band that has nothing else."""
    return np.array([_mean(np.square(band, dtype=float), None).item() for band in cube])


def _mean(values: Array, axis: int | tuple[int, ...] | None) -> Array:
    counts = (~np.isnan(values)).sum(axis, keepdims=True)
    return np.asarray(np.nansum(values, axis, keepdims=True) / np.where(counts, counts, np.nan))


def _noise(cube: Array, feedback: Feedback) -> tuple[Array, Array]:
    """Each band's sigma, NaN where it is unknown, and the correlation of adjacent bands."""
    sigmas, correlations = [], []
    for stretch in np.array_split(cube, -(-len(cube) // _BANDS_AT_ONCE)):
        noise = measure_noise(stretch, feedback)
        sigmas.append(noise.sigma if noise else np.full(len(stretch), np.nan))
        correlations.append(noise.neighbour_correlation if noise else np.zeros(len(stretch) - 1))
    return np.concatenate(sigmas), np.concatenate(correlations)


def _stacked(scene: Scene, read_signal: Callable[[Window], Array]) -> tuple[Array, Array]:
    """The blocks of the input and of what was removed, one under the other, with a gap between them."""
    windows, bands = _blocks(scene), scene.view.bands
    shape = 2, len(bands), sum(window.rows + 1 for window in windows), max(window.columns for window in windows)
    stack, top = np.full(shape, np.nan, np.float32), 0
    for window in windows:
        scene.feedback.check()
        original, _, tile = scene.view.read(window, stand_ins=False)
        if tile is not None:
            before = np.where(tile.valid, original[bands], np.nan)
            removed = _without_stripes(before - read_signal(window)[bands])
            stack[:, :, top : top + window.rows, : window.columns] = before, removed
        top += window.rows + 1
    return stack[0], stack[1]


def _without_stripes(removed: Array) -> Array:
    """Offsets of rows and columns are noise that the sigma leaves out. An offset of the whole band is not noise."""
    for axis in 1, 2:
        long_enough = (~np.isnan(removed)).sum(axis, keepdims=True) >= _SHORTEST_LINE
        removed = removed - np.where(long_enough, _mean(removed, axis) - _mean(removed, (1, 2)), 0)
    return removed


def _blocks(scene: Scene) -> list[Window]:
    """Well-filled blocks, spread over the valid area. A small cube comes whole."""
    (rows, columns), sample = scene.shape[1:], scene.sample
    if rows * columns <= _PIXELS:
        return [Window(0, 0, rows, columns)]
    windows, counts = sample.windows, sample.valid.sum((1, 2))
    if len(windows) == 1:
        height = min(rows, max(_BLOCK_SIDE, _BLOCK_SIDE**2 // columns))
        cells = split(Window(0, 0, *sample.valid.shape[1:]), (height, _BLOCK_SIDE**2 // min(height, _BLOCK_SIDE)))
        counts = np.array([sample.valid[0][cell.slices].sum() for cell in cells])
        first = windows[0]
        windows = [cell._replace(row=cell.row + first.row, column=cell.column + first.column) for cell in cells]
    shuffled = np.random.default_rng(0).permutation(len(windows))
    order = shuffled[np.argsort(2 * counts[shuffled] < counts.max(), kind="stable")]
    enough = int(np.searchsorted(np.cumsum(counts[order]), _PIXELS)) + 1
    return sorted(windows[index] for index in order[: min(enough, _MOST_BLOCKS)])
