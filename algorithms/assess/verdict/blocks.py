"""The sample that is judged: blocks of 48 x 48 pixels of an input and its signal, spread over the valid area.

They hold about 10 million values in all. A raster that is smaller than that is judged whole.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ...core.cube import Array
from ...core.method import Finish
from ...core.scene import Scene
from ...core.windows import Window
from ...linalg.parallel import in_parallel
from ...screen.bands import LARGEST
from .losses import destroyed

SIDE = 48
_MOST_SAMPLES, _FEWEST_BLOCKS, _MOST_BLOCKS = 10_000_000, 4, 64
SMALLER_SAMPLE = 0.3
"""The fraction of the usual sample that is judged where the signal must be computed again."""
_GRID = 8
_GROSSEST = 1e6

ReadSignal = Callable[[Window], Array]
"""Gives a window of the signal, in every band of the input."""


@dataclass(frozen=True)
class Blocks:
    """The cubes are (usable bands, blocks, rows, columns), and finite."""

    noisy: Array
    removed: Array
    """The input minus the signal, or method noise. It is zero wherever either has no measurement."""
    valid: Array
    """(blocks, rows, columns)."""
    lacking: Array
    overwritten: Array
    """(usable bands,): how many samples the signal has destroyed in each way. See `losses.py`."""

    @classmethod
    def read(cls, scene: Scene, read_signal: ReadSignal, windows: list[Window]) -> Blocks:
        """All the windows have one shape."""
        shape = len(scene.screen.bands), len(windows), *windows[0][2:]
        noisy, removed, valid = np.empty(shape, np.float32), np.empty(shape, np.float32), np.zeros(shape[1:], bool)

        def read_block(block: int) -> Array:
            scene.feedback.check()
            pair = read_pair(scene, read_signal, windows[block])
            noisy[:, block], removed[:, block], valid[block] = pair[:3]
            return np.array([mask.sum((1, 2)) for mask in pair[3:]])

        return cls(noisy, removed, valid, *np.sum(in_parallel(read_block, range(len(windows))), axis=0))


def read_pair(scene: Scene, read_signal: ReadSignal, window: Window) -> tuple[Array, ...]:
    """One block of each array of `Blocks`, with masks in place of the counts."""
    reading, signal = scene.view.read(window, nearest_fill=False, shows_rare=True), read_signal(window)
    signal = signal if len(signal) == len(scene.screen.bands) else signal[scene.screen.bands]
    losses = destroyed(scene.screen, reading, signal)
    if (tile := reading.tile) is None:
        return *np.zeros((2, *signal.shape), np.float32), np.zeros(signal.shape[1:], bool), *losses
    # A method that mixes bands of very different units can be wrong by more than float32 can square.
    limit = np.minimum(_GROSSEST * np.sqrt(np.diag(scene.moments[1]).clip(0)), LARGEST).astype(np.float32)
    removed = np.clip(removed := tile.data - signal, -limit[:, None, None], limit[:, None, None], out=removed)
    gaps = np.isnan(removed)
    valid = tile.valid & ~gaps.all(0)
    np.copyto(removed, 0, where=gaps | ~valid if tile.status is None else gaps | ~valid | (tile.status > 0))
    return tile.data, removed, valid, *losses


def uncorrected(scene: Scene, read_signal: ReadSignal, correction: Finish | None) -> ReadSignal:
    """The signal without its polishing, which changes real detail on purpose and has a check of its own."""
    if correction is None:
        return read_signal

    def read(window: Window) -> Array:
        signal, bands = read_signal(window).astype(np.float32), scene.screen.bands
        if (tile := scene.view.read(window, correction.halo, nearest_fill=False).tile) is not None:
            given, own = tile.crop(tile.data), signal[bands]
            correction.undo(own, tile)
            # What passed through was not polished.
            signal[bands] = np.where((signal[bands] == given) | ~tile.crop(tile.valid), signal[bands], own)
        return signal

    return read


def spread_windows(scene: Scene, area: Window, share: float = 1) -> list[Window]:
    """Blocks over the valid part of an area, a `share` of the usual number. A small area is one block."""
    count = int(np.clip(share * _MOST_SAMPLES / scene.shape[0] / SIDE**2, _FEWEST_BLOCKS, share * _MOST_BLOCKS))
    if area.rows * area.columns <= count * SIDE**2:
        return [area]
    sample, rng = scene.sample, np.random.default_rng(0)
    if len(sample.windows) > 1 and (area.rows, area.columns) == scene.shape[1:]:
        # The survey's blocks have found the valid area, and the first n of them are evenly spread for any n.
        places = [(window.row + window.rows // 2, window.column + window.columns // 2) for window in sample.windows]
    else:
        steps = (
            np.arange(start + min(SIDE, length) // 2, start + length, SIDE) for start, length in (area[::2], area[1::2])
        )
        grid = np.stack(np.meshgrid(*steps, indexing="ij"), -1).reshape(-1, 2)
        places = [(row, column) for row, column in rng.permutation(grid).tolist()]
        if len(sample.windows) == 1 and sample.valid.shape[1:] == scene.shape[1:]:
            places = [place for place in places if sample.valid[0][around(place, area).slices].any()] or places
    return list(dict.fromkeys(around(place, area) for place in places))[:count]


def at_least_a_block(area: Window, scene: Scene) -> Window:
    """A small part of a result is judged with its surroundings."""
    return area.grown(max(0, SIDE - min(area.rows, area.columns)) // 2, *scene.shape[1:])


def around(place: tuple[int, int], area: Window) -> Window:
    """The block near a (row, column) that lies within an area. A narrow area gets longer blocks."""
    rows = min(area.rows, max(SIDE, SIDE**2 // area.columns))
    columns = min(area.columns, SIDE**2 // min(rows, SIDE))
    top = min(max((place[0] - rows // 2) // _GRID * _GRID, area.row), area.bottom - rows)
    left = min(max((place[1] - columns // 2) // _GRID * _GRID, area.column), area.right - columns)
    return Window(top, left, rows, columns)
