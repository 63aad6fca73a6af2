"""What the fit needs of each flight line: its shift against the others, its footprint, and the means of its blocks."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.feedback import Feedback
from ...algorithms.core.masking import PixelMask
from ...algorithms.core.runner import Threads
from ...algorithms.core.windows import Window, round_up, split, tile_shape
from ...algorithms.linalg.block_sums import block_sums
from ...algorithms.linalg.columns import select_some
from ...algorithms.radiometry.overlaps import Line
from ...algorithms.radiometry.register import CHIP, REACH, shift_between, shifts_of_lines
from ...algorithms.radiometry.track import Track, completed
from .grid import Grid
from .lines import WorkLine, gaps_of

_MOST_MEANS = 32_000_000  # The blocks are 4 pixels wide, or as much wider as keeps their samples under this many.
_NARROW = 64  # In pixels. Narrower lines may overlap by less than such a block, and get blocks of 2.
_CHIPS, _CHIP_BANDS = 12, 3
_FOOTPRINT_PIXELS, _SPECTRA = 250_000, 20_000  # The most that are kept: of each line, and of all lines.


class Measured(NamedTuple):
    line: Line
    footprint: PixelMask
    """Over the line's window."""
    spectra: Array
    """(bands, some pixels)."""


def block_side(lines: list[WorkLine]) -> int:
    samples = sum(line.window.rows * line.window.columns * line.description.shape[0] for line in lines)
    sides = (2, 4, 8, 16)[min(min(line.window[2:]) for line in lines) >= _NARROW :]
    return next((side for side in sides if samples / side**2 <= _MOST_MEANS), 32)


def registered(lines: list[WorkLine], grid: Grid, good: Array, feedback: Feedback) -> list[WorkLine]:
    bands = np.flatnonzero(good)[(np.arange(_CHIP_BANDS) + 1) * good.sum() // (_CHIP_BANDS + 2)].tolist()
    covered = list(Threads().map(partial(_chips_covered, grid, bands[-1]), lines, feedback.stage(0, 0.3)))
    shared = {(one, other): covered[one] & covered[other] for one, other in combinations(range(len(lines)), 2)}

    def between(pair: tuple[int, int]) -> Array | None:
        corners = np.random.default_rng(0).permutation(sorted(shared[pair]))[:_CHIPS].tolist()
        return shift_between([*zip(*(_chips(lines[each], corners, bands, by) for each, by in zip(pair, (0, REACH))))])

    pairs = [pair for pair, own in shared.items() if own]
    found = zip(pairs, Threads().map(between, pairs, feedback.stage(0.3, 1)))
    shifts = shifts_of_lines({pair: shift for pair, shift in found if shift is not None}, len(lines))
    return [replace(line, shift=(int(down), int(right))) for line, (down, right) in zip(lines, shifts)]


def _chips_covered(grid: Grid, band: int, line: WorkLine) -> set[tuple[int, int]]:
    """The corners of the squares, on a lattice of half their side, whose centres the line has."""
    covered, step, window = set(), CHIP // 2, line.window
    with line.reading() as reader:
        for row in range(round_up(window.row, step), window.bottom, step):
            values = line.stored(reader, window._replace(row=row, rows=1), np.s_[band : band + 1])[0, 0]
            columns = window.column + np.flatnonzero(values > 0)
            covered |= {(row - step, int(column) - step) for column in columns[columns % step == 0]}
    return covered


def _chips(line: WorkLine, corners: list[list[int]], bands: list[int], margin: int) -> list[Array]:
    windows = [Window(row - margin, column - margin, *[CHIP + 2 * margin] * 2) for row, column in corners]
    with line.reading() as reader:
        return [np.sum([line.stored(reader, each, np.s_[band : band + 1])[0] for band in bands], 0) for each in windows]


def measure(lines: list[WorkLine], grid: Grid, feedback: Feedback) -> list[Measured]:
    side, parts = block_side(lines), np.linspace(0, 1, len(lines) + 1).tolist()
    found = [
        _measured(line, grid, side, _SPECTRA // len(lines) + 1, feedback.stage(start, end))
        for line, start, end in zip(lines, parts, parts[1:])
    ]
    tracks = completed([each.line.track for each in found], np.array(grid.shape) / 2)
    if all(line.angles is not None for line in lines):
        angles = (line.angles for line in lines if line.angles is not None)
        tracks = [track.with_angles(own[:2], *own[2:]) for track, own in zip(tracks, angles)]
    return [each._replace(line=replace(each.line, track=track)) for each, track in zip(found, tracks)]


def _measured(line: WorkLine, grid: Grid, side: int, count: int, feedback: Feedback) -> Measured:
    window, across = line.window, -(-grid.shape[1] // side)
    top, left = window.row // side * side, window.column // side * side
    area = Window(top, left, round_up(window.bottom, side) - top, round_up(window.right, side) - left)
    tiles = split(area, tile_shape((line.description.shape[0], *area[2:]), halo=0, size=0.5))

    def of_tile(tile: Window) -> tuple[Array, Array, Array, Array]:
        valid = ~gaps_of(sums := line.read(tile))
        spectra, whole = select_some(sums, valid, count // len(tiles) + 1), valid[None]
        for band in np.flatnonzero(np.isfinite(line.ceilings)):
            sums[band][sums[band] == line.ceilings[band]] = np.nan
        for _ in range(side.bit_length() - 1):
            sums, whole = block_sums(sums), block_sums(whole)
        rows, columns = np.nonzero(is_whole := whole[0] == side**2)
        blocks = (rows + tile.row // side) * across + columns + tile.column // side
        return valid, blocks, sums[:, is_whole] / np.float32(side**2), spectra

    masks, blocks, means, spectra = zip(*Threads().map(of_tile, tiles, feedback))
    footprint = np.zeros(area[2:], bool)
    for tile, mask in zip(tiles, masks):
        footprint[tile.relative_to(area).slices] = mask
    footprint = footprint[window.relative_to(area).slices]
    if not footprint.any():
        raise DenoiseError(f"The line {line.title} has no valid pixel. Leave it out.")
    step = 1 + int(np.sqrt(np.count_nonzero(footprint) / _FOOTPRINT_PIXELS))
    track = Track.of(step * np.array(np.nonzero(footprint[::step, ::step]), float) + np.c_[list(window[:2])], step)
    numbers = np.concatenate(blocks)
    order = numbers.argsort()
    places = side * np.array(np.divmod(numbers[order], across)) + (side - 1) / 2
    own = Line(track, numbers[order], places, np.hstack(means).take(order, axis=1))
    return Measured(own, PixelMask.of(footprint), np.hstack(spectra))
