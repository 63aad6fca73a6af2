"""Read a bounded, seeded sample of blocks from the valid area of a cube."""

from __future__ import annotations

import math
from contextlib import closing

import numpy as np

from .cube import Array, Cube
from .feedback import Feedback
from .runner import Threads
from .windows import Window

SAMPLE_VALUES = 15_000_000
_FEWEST_PIXELS, _MOST_PIXELS = 16_384, 131_072
_BLOCK_SIDE = 32


def read_sample(cube: Cube, wanted: Array, feedback: Feedback) -> tuple[Array, list[Window]]:
    """Blocks as (bands, blocks, rows, columns) with NaN gaps, and where they lie.

    A cube within the budget comes whole. Otherwise blocks with nothing in the `wanted` bands are skipped.
    """
    bands, rows, columns = cube.shape
    budget = int(np.clip(SAMPLE_VALUES // bands, _FEWEST_PIXELS, _MOST_PIXELS))
    if rows * columns <= budget:
        whole = Window(0, 0, rows, columns)
        return cube.read(whole)[:, None], [whole]

    def read_unless_blank(window: Window) -> Array | None:
        block = cube.read(window)
        flat = block.reshape(bands, -1)
        return block if (np.fmax.reduce(flat, 1) > np.fmin.reduce(flat, 1))[wanted].any() else None

    candidates = _spread_blocks(rows, columns)
    count = budget // (candidates[0].rows * candidates[0].columns)
    found: dict[Window, Array] = {}
    for start in range(0, len(candidates), count):
        # Each batch goes from top to bottom, so that compressed chunks are decoded once.
        batch = candidates[start : start + count]
        with closing(Threads().map(read_unless_blank, sorted(batch), feedback.stage(0, 0))) as outcomes:
            blocks = dict(zip(sorted(batch), outcomes))
        for window in batch:
            if (block := blocks[window]) is not None and len(found) < count:
                found[window] = block
        if len(found) == count:
            break
    if not found:
        found[candidates[0]] = cube.read(candidates[0])
    return np.stack(list(found.values()), axis=1), list(found)


def _spread_blocks(rows: int, columns: int) -> list[Window]:
    """Blocks that cover the raster, in an order whose every prefix is spread evenly over it."""
    height = min(rows, max(_BLOCK_SIDE, _BLOCK_SIDE**2 // columns))
    width = min(columns, _BLOCK_SIDE**2 // min(height, _BLOCK_SIDE))
    tops = np.linspace(0, rows - height, math.ceil(rows / height)).astype(int)
    lefts = np.linspace(0, columns - width, math.ceil(columns / width)).astype(int)
    # A low-discrepancy sequence (steps from the plastic number) comes first, then the cells that it missed.
    cell_count = len(tops) * len(lefts)
    points = (0.5 + np.arange(cell_count)[:, None] * np.array([0.7548776662, 0.5698402910])) % 1
    visited = (points[:, 0] * len(tops)).astype(int) * len(lefts) + (points[:, 1] * len(lefts)).astype(int)
    cells = dict.fromkeys([*visited.tolist(), *np.random.default_rng(0).permutation(cell_count).tolist()])
    return [Window(int(tops[cell // len(lefts)]), int(lefts[cell % len(lefts)]), height, width) for cell in cells]
