"""Dead lines: a column or a row of one band that holds a single value. They are imputed from the other bands.

Noise never repeats a value along a whole line, so a line that varies anywhere is not dead. The sample decides most
lines. For those that are constant so far, the windows on a diagonal of the raster are read next, and then the others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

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
_FALSE_ALARMS, _INDEPENDENT_PIXELS = 1e-4, 32
"""For a line at a floor. A lake's pixels are not independent, so no more than so many count as evidence."""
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
        draft = cls({name: dead for name, dead in _dead_lines(scene, varied).items() if dead.any()}, scene.screen.prior)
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


class _Lines(NamedTuple):
    """Of each line's ordinary samples, as (bands, lines)."""

    counts: Array
    at_floor: Array  # How many lie at the band's lowest value, as clipped samples do.
    lowest: Array
    highest: Array

    @classmethod
    def empty(cls, *shape: int) -> _Lines:
        return cls(*np.zeros((2, *shape), np.int32), *(np.full(shape, end, np.float32) for end in (np.inf, -np.inf)))

    def add(self, part: _Lines, lines: slice) -> None:
        ways: list[np.ufunc] = [np.add, np.add, np.minimum, np.maximum]
        for own, other, combine in zip(self, part, ways):
            combine(own[:, lines], other, out=own[:, lines])

    def dead(self, lengths: Array, floor: Array) -> Array:
        """A line at the floor may lie in a lake. So the lines beside its run must show that it is no chance."""
        is_flat = self.lowest == self.highest
        dead, clipped = is_flat & (lengths >= SHORTEST_LINE), is_flat & (self.lowest == floor[:, None])
        if (dead & clipped).any():
            shares = np.where(is_flat | (self.counts == 0), -1, self.at_floor / self.counts.clip(1))
            beside = ndimage.maximum_filter1d(shares, 3)
            by_chance = (beside > 0) & (beside ** lengths.clip(1, _INDEPENDENT_PIXELS) > _FALSE_ALARMS)
            is_flanked, is_ground = (
                ndimage.binary_propagation(each & clipped, [[0, 0, 0], [1, 1, 1], [0, 0, 0]], clipped)
                for each in (beside >= 0, by_chance)
            )
            dead &= ~clipped | is_flanked & ~is_ground
        return np.asarray(dead & (dead.sum(1) <= _MOST_DEAD * (self.counts > 0).sum(1))[:, None])


def _dead_lines(scene: Scene, wanted: Array) -> dict[str, Array]:
    """By direction, a mask of (bands, lines). Only the `wanted` bands have any."""
    (bands, rows, columns), sample, floor = scene.shape, scene.sample, scene.screen.clipping.lowest
    totals = [_Lines.empty(bands, rows), _Lines.empty(bands, columns)]
    for block, window in enumerate(sample.windows):
        drawn = None if sample.drawn is None else sample.drawn[:, block]
        parts = _measure(floor, Tile(sample.data[:, block], sample.valid[block], drawn, window, window))
        for total, part, lines in zip(totals, parts, window.slices):
            total.add(part, lines)
    # A line that is still constant is read whole, so what the sample has counted of it must not count again.
    whole, count = Window(0, 0, rows, columns), -(-min(rows, columns) // _SIDE)
    waiting = [] if sample.windows == [whole] else split(whole, (_SIDE, _SIDE))
    counted = [total.counts * bool(waiting) for total in totals]
    for diagonals in _DIAGONALS:
        undecided = [((total.highest <= total.lowest) & wanted).any(0) for total in totals]
        waiting = [each for each in waiting if any(flags[lines].any() for flags, lines in zip(undecided, each.slices))]
        chosen = [each for each in waiting if (each.row - each.column) // _SIDE % count * diagonals % count < diagonals]
        needed = [_cut_to(undecided, each).grown(1, rows, columns).overlap(each) for each in chosen]
        for window, parts in scene.stream(partial(_measure, floor), 0, needed, 0.05, False) if needed else ():
            for total, part, lines in zip(totals, parts, window.slices):
                total.add(part, lines)
        waiting = sorted(set(waiting) - set(chosen))
    dead = (total.dead(total.counts - before, floor) & wanted for total, before in zip(totals, counted))
    return dict(zip((ROWS, COLUMNS), dead))


def _cut_to(undecided: list[Array], window: Window) -> Window:
    """The part of a window that holds its undecided rows and columns. It must have one or the other."""
    rows, columns = (np.flatnonzero(flags[lines]).tolist() for flags, lines in zip(undecided, window.slices))
    if not columns:
        return window._replace(row=window.row + rows[0], rows=rows[-1] - rows[0] + 1)
    return window if rows else window._replace(column=window.column + columns[0], columns=columns[-1] - columns[0] + 1)


def _measure(floor: Array, tile: Tile) -> list[_Lines]:
    """Of the rows, and of the columns."""
    seen = tile.valid[None] if tile.status is None else tile.valid & (tile.status == ORDINARY)
    # Masked reductions are several times slower than those that skip NaN.
    data = tile.data if seen.all() else tile.data * np.where(seen, np.float32(1), np.float32(np.nan))
    at_floor = data == floor[:, None, None]
    ends = (np.fmin, np.inf), (np.fmax, -np.inf)
    return [
        _Lines(seen.sum(axis), at_floor.sum(axis), *(end.reduce(data, axis, initial=none) for end, none in ends))
        for axis in (2, 1)
    ]
