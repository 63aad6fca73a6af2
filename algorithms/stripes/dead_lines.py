"""Dead lines: a column or a row of one band that holds a single value. They are imputed from the other bands.

Noise never repeats a value along a whole line, so a line that varies anywhere is not dead. The windows on a diagonal of
the raster meet every row and column, and the other windows are read only for the lines that are constant so far.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..core.tile import Tile
from ..core.windows import Window, split
from ..linalg.columns import select_some
from ..linalg.gaussian import Gaussian
from ..screen.status import ORDINARY, REPLACED
from .course import SHORTEST_LINE

COLUMNS, ROWS = "columns", "rows"
_MOST_DEAD = 0.3  # If a larger share of a band's lines is constant, the band is clipped or coarsely quantised.
_MOSTLY_ONE_VALUE = 0.5  # A band with this share of one value is skipped, as its lines can be constant by chance.
_SIDE = 64  # Of the windows that are read, in pixels.
_DIAGONALS = (1, 4, 1 << 30)  # How many diagonals each round reads at most.
_PRIOR_PIXELS, _PRIOR_ROUNDS = 8192, 2  # The prior is refitted to this many pixels, imputing them each round.


@dataclass(frozen=True)
class DeadLines:
    dead: dict[str, Array]  # By direction, as (bands, lines).
    prior: Gaussian

    @classmethod
    def find(cls, scene: Scene) -> DeadLines | None:
        sample, some = scene.sample, select_some(scene.sample.data, scene.sample.valid, 1024)
        varied = (some == np.median(some, axis=1, keepdims=True)).mean(1, keepdims=True) < _MOSTLY_ONE_VALUE
        found = {name: ranges.dead() & varied for name, ranges in _read_ranges(scene, varied).items()}
        draft = cls({name: dead for name, dead in found.items() if dead.any()}, scene.screen.prior)
        if not draft.dead:
            return None
        # The survey's prior has seen the dead lines, and takes their bands for noisier than they are.
        masks = np.stack([draft._mask(window) for window in sample.windows], 1)
        spectra, unknown = (select_some(part, sample.valid, _PRIOR_PIXELS) for part in (sample.data, masks))
        prior = scene.screen.prior
        for _ in range(_PRIOR_ROUNDS):
            prior.impute(spectra, unknown)
            prior = Gaussian.learn(spectra)
        return cls(draft.dead, prior)

    def repaired(self, tile: Tile) -> Tile:
        if not (dead := self._mask(tile.window)).any():
            return tile
        data = tile.data.copy()
        self.prior.impute(data.reshape(len(data), -1), dead.reshape(len(dead), -1))
        status = dead * np.uint8(REPLACED)
        status = status if tile.status is None else np.where(tile.status, tile.status, status)
        return replace(tile, data=data, status=status, stored=tile.data if tile.stored is None else tile.stored)

    def _mask(self, window: Window) -> Array:
        mask, (rows, columns) = np.zeros((len(self.prior.mean), *window[2:]), bool), window.slices
        for direction, dead in self.dead.items():
            mask |= dead[:, None, columns] if direction == COLUMNS else dead[:, rows, None]
        return mask


@dataclass
class _Ranges:
    """The count, minimum and maximum of each line's valid samples. Each is (bands, lines)."""

    counts: Array
    lowest: Array
    highest: Array

    @classmethod
    def empty(cls, *shape: int) -> _Ranges:
        return cls(np.zeros(shape, np.int32), np.full(shape, np.inf, np.float32), np.full(shape, -np.inf, np.float32))

    def add(self, part: _Ranges, lines: slice) -> None:
        self.counts[:, lines] += part.counts
        self.lowest[:, lines] = np.minimum(self.lowest[:, lines], part.lowest)
        self.highest[:, lines] = np.maximum(self.highest[:, lines], part.highest)

    def dead(self) -> Array:
        dead = (self.lowest == self.highest) & (self.counts >= SHORTEST_LINE)
        return np.asarray(dead & (dead.sum(1) <= _MOST_DEAD * (self.counts > 0).sum(1))[:, None])


def _read_ranges(scene: Scene, wanted: Array) -> dict[str, _Ranges]:
    """Exact for every line of the `wanted` bands that holds one value."""
    bands, rows, columns = scene.shape
    totals = {COLUMNS: _Ranges.empty(bands, columns), ROWS: _Ranges.empty(bands, rows)}
    waiting, count = split(Window(0, 0, rows, columns), (_SIDE, _SIDE)), -(-min(rows, columns) // _SIDE)
    for diagonals in _DIAGONALS:
        undecided = [((totals[name].highest <= totals[name].lowest) & wanted).any(0) for name in (ROWS, COLUMNS)]
        waiting = [each for each in waiting if any(flags[lines].any() for flags, lines in zip(undecided, each.slices))]
        chosen = [each for each in waiting if (each.row - each.column) // _SIDE % count * diagonals % count < diagonals]
        needed = [_cut_to(undecided, each) for each in chosen]
        for window, parts in scene.stream(_measure, 0, needed, share=0.05, nearest_fill=False) if needed else ():
            totals[ROWS].add(parts[ROWS], window.slices[0])
            totals[COLUMNS].add(parts[COLUMNS], window.slices[1])
        waiting = sorted(set(waiting) - set(chosen))
    return totals


def _cut_to(undecided: list[Array], window: Window) -> Window:
    """The part of a window that holds its undecided rows and columns. It must have one or the other."""
    rows, columns = (np.flatnonzero(flags[lines]).tolist() for flags, lines in zip(undecided, window.slices))
    if not columns:
        return window._replace(row=window.row + rows[0], rows=rows[-1] - rows[0] + 1)
    return window if rows else window._replace(column=window.column + columns[0], columns=columns[-1] - columns[0] + 1)


def _measure(tile: Tile) -> dict[str, _Ranges]:
    seen = tile.valid[None] if tile.status is None else tile.valid & (tile.status == ORDINARY)
    # Masked reductions are several times slower than those that skip NaN.
    data = tile.data if seen.all() else tile.data * np.where(seen, np.float32(1), np.float32(np.nan))
    return {
        name: _Ranges(
            seen.sum(axis), np.fmin.reduce(data, axis, initial=np.inf), np.fmax.reduce(data, axis, initial=-np.inf)
        )
        for name, axis in ((COLUMNS, 1), (ROWS, 2))
    }
