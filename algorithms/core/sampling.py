"""Read a bounded, seeded sample of blocks from the valid area of a cube."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice

import numpy as np

from .cube import Array, Cube
from .feedback import Feedback
from .runner import Threads
from .windows import Window

SAMPLE_VALUES = 15_000_000
"""The sample's budget, as bands x pixels, within the next line's limits on the pixels."""
_FEWEST_PIXELS, _MOST_PIXELS = 16_384, 131_072
_THRIFTY_PIXELS, _THRIFTY_VALUES = 40_960, 9_000_000
"""A thrifty sample has at least so many pixels. Above that it is a quarter of the raster, up to so many values."""
_CHEAP_BANDS = 32
"""Up to this many bands, a thrifty sample is as large as any other."""
_BLOCK_SIDE = 32


def read_sample(cube: Cube, wanted: Array, feedback: Feedback, thrifty: bool = False) -> tuple[Array, list[Window]]:
    """Blocks as (bands, blocks, rows, columns) with NaN gaps, and where they lie.

    A cube within the budget comes whole. Otherwise blocks with nothing in the `wanted` bands are skipped.
    A `thrifty` sample is smaller, for a method whose fit would otherwise cost more than its tiles, unless the cube
    has few bands.
    """
    bands, rows, columns = cube.shape
    budget = int(np.clip(SAMPLE_VALUES // bands, _FEWEST_PIXELS, _MOST_PIXELS))
    if thrifty and bands > _CHEAP_BANDS and rows * columns > 1.25 * _THRIFTY_PIXELS:
        budget = min(budget, max(_THRIFTY_PIXELS, min(rows * columns // 4, _THRIFTY_VALUES // bands)))
    if rows * columns <= budget:
        whole = Window(0, 0, rows, columns)
        return cube.read(whole)[:, None], [whole]

    def read_unless_blank(window: Window) -> Array | None:
        block = cube.read(window)
        flat = block.reshape(bands, -1)
        return block if (np.fmax.reduce(flat, 1) > np.fmin.reduce(flat, 1))[wanted].any() else None

    candidates = _spread_blocks(rows, columns)
    first = next(candidates)
    count, candidates = budget // (first.rows * first.columns), chain([first], candidates)
    found: dict[Window, Array] = {}
    tried, wanted_next = 0, count
    while len(found) < count and (batch := list(islice(candidates, wanted_next))):
        # Each batch goes from top to bottom, so that compressed chunks are decoded once.
        with closing(Threads().map(read_unless_blank, sorted(batch), feedback.stage(0, 0))) as outcomes:
            blocks = dict(zip(sorted(batch), outcomes))
        for window in batch:
            if (block := blocks[window]) is not None and len(found) < count:
                found[window] = block
        tried += len(batch)
        # As many as should complete the sample, at the share of blocks that held data so far.
        wanted_next = min(count, 2 + (count - len(found)) * tried // max(len(found), 1))
    found = found or {first: cube.read(first)}
    return np.stack(list(found.values()), 1), list(found)


def _spread_blocks(rows: int, columns: int) -> Iterator[Window]:
    """Blocks that cover the raster, in an order whose every prefix is spread evenly over it."""
    height = min(rows, max(_BLOCK_SIDE, _BLOCK_SIDE**2 // columns))
    width = min(columns, _BLOCK_SIDE**2 // min(height, _BLOCK_SIDE))
    tops = np.linspace(0, rows - height, math.ceil(rows / height)).astype(int)
    lefts = np.linspace(0, columns - width, math.ceil(columns / width)).astype(int)
    # A low-discrepancy sequence (steps from the plastic number) comes first, then the cells that it missed.
    cell_count = len(tops) * len(lefts)
    visited = _ranks(len(tops), cell_count, 0.7548776662) * len(lefts) + _ranks(len(lefts), cell_count, 0.5698402910)
    cells = np.concatenate([visited, np.random.default_rng(0).permutation(cell_count)])
    for cell in cells[np.sort(np.unique(cells, return_index=True)[1])]:
        yield Window(int(tops[cell // len(lefts)]), int(lefts[cell % len(lefts)]), height, width)


def _ranks(places: int, count: int, step: float) -> Array:
    """The sequence (0.5 + step x n) mod 1, ranked within each round of `places`, so that a round visits each once."""
    points = (0.5 + step * np.arange(count)) % 1
    return np.asarray(points.reshape(-1, places).argsort(1).argsort(1).ravel())
