"""Dead lines: a column or a row of one band that holds a single value. They get their expected values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.gaussian import Gaussian
from ..core.tile import Sample, Tile, select, thinned
from ..noise.account import Account
from ..noise.evidence import Evidence
from ..noise.kind import Kind
from ..noise.piece import Piece
from .line_survey import FEWEST_BANDS, SHORTEST_LINE

COLUMNS, ROWS = "columns", "rows"
_MOST_DEAD = 0.3
"""Where more of a band's lines hold one value, the band is clipped or coarse."""
_MOSTLY_ONE_VALUE = 0.5
_PROBES = 12
_PRIOR_PIXELS, _PRIOR_ROUNDS = 8192, 2


@dataclass(frozen=True)
class DeadLines(Kind):
    dead: dict[str, Array]
    """By direction, as (bands, lines)."""
    prior: Gaussian

    @classmethod
    def detect(cls, evidence: Evidence) -> bool:
        """Noise never repeats a value along a line, unless the band is coarse; `estimate` rules that out."""
        return len(evidence.data) >= FEWEST_BANDS and (
            evidence.thorough or any(_look_dead(evidence.scene.sample, name).any() for name in (COLUMNS, ROWS))
        )

    @classmethod
    def estimate(cls, evidence: Evidence) -> DeadLines | None:
        scene, (bands, rows, columns) = evidence.scene, evidence.scene.shape
        totals = {name: _Ranges.empty(bands, count) for name, count in ((COLUMNS, columns), (ROWS, rows))}
        for window, parts in scene.stream(_measure, share=0.3, stand_ins=False):
            totals[COLUMNS].add(parts[COLUMNS], window.slices[1])
            totals[ROWS].add(parts[ROWS], window.slices[0])
        found = {
            name: _dead(total.lowest == total.highest, total.counts >= SHORTEST_LINE) for name, total in totals.items()
        }
        # In a band that is mostly one value, a short line is all of it by chance.
        seen = evidence.some_spectra()
        varied = (seen == np.median(seen, axis=1, keepdims=True)).mean(1, keepdims=True) < _MOSTLY_ONE_VALUE
        draft = cls({name: dead & varied for name, dead in found.items() if (dead & varied).any()}, scene.view.prior)
        if not draft.dead:
            return None
        # The survey's prior has seen the dead lines, and takes their bands for noisier than they are.
        masks = np.stack([draft._mask(window.slices, evidence.data[:, 0].shape) for window in scene.sample.windows], 1)
        spectra, unknown = (
            thinned(select(array, evidence.valid), _PRIOR_PIXELS).copy() for array in (evidence.data, masks)
        )
        prior = scene.view.prior
        for _ in range(_PRIOR_ROUNDS):
            prior.impute(spectra, unknown)
            prior = Gaussian.learn(spectra)
        return cls(draft.dead, prior)

    def remove(self, piece: Piece) -> None:
        if (dead := self._mask(piece.window.slices, piece.data.shape)).any():
            piece.edit()
            piece.distrust(dead)
            self.prior.impute(piece.spectra, dead.reshape(len(dead), -1))

    def describe(self, account: Account) -> None:
        for direction, dead in self.dead.items():
            account.say(f"Dead lines: {dead.sum()} {direction} in all, in {account.bands(dead.any(1))}.")
            account.dead_lines += int(dead.sum())

    def _mask(self, place: tuple[slice, slice], shape: tuple[int, ...]) -> Array:
        mask = np.zeros(shape, bool)
        for direction, dead in self.dead.items():
            mask |= dead[:, None, place[1]] if direction == COLUMNS else dead[:, place[0], None]
        return mask


@dataclass
class _Ranges:
    """Each is (bands, lines)."""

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


def _measure(tile: Tile) -> dict[str, _Ranges]:
    seen = tile.valid[None] if tile.missing is None else tile.valid & ~tile.missing
    # Masked reductions are several times slower, and most tiles need none.
    mask: Any = True if seen.all() else seen
    return {
        name: _Ranges(
            seen.sum(axis),
            tile.data.min(axis, where=mask, initial=np.inf),
            tile.data.max(axis, where=mask, initial=-np.inf),
        )
        for name, axis in ((COLUMNS, 1), (ROWS, 2))
    }


def _look_dead(sample: Sample, direction: str) -> Array:
    """As (bands, blocks, lines). A few probes along each line are enough."""
    data, valid = (array if direction == COLUMNS else array.swapaxes(-1, -2) for array in (sample.data, sample.valid))
    step = max(1, valid.shape[1] // _PROBES)
    probes, seen = data[:, :, ::step], valid[:, ::step]
    if seen.all() and not (probes[:, :, ::5] == probes[:, :, :1]).all(2).any():
        return np.zeros(probes[:, :, 0].shape, bool)
    pairs = seen[:, 1:] & seen[:, :-1]
    ties, counts = ((probes[:, :, 1:] == probes[:, :, :-1]) & pairs).sum(2), pairs.sum(1)
    constant = (ties == counts) & (counts >= SHORTEST_LINE - 1)
    if constant.any():
        # A short line can lie in clipped water or a saturated cloud, but then so do parts of its neighbours.
        patchy = (ties > counts // 4) & ~constant
        crowded = ndimage.convolve1d(constant.astype(int), np.ones(7, int), mode="constant") > 3
        constant &= ~ndimage.maximum_filter1d(patchy | crowded, 5)
    return _dead(constant.reshape(len(data), -1), counts.reshape(1, -1) > 0).reshape(constant.shape)


def _dead(constant: Array, measured: Array) -> Array:
    constant = constant & measured
    return np.asarray(constant & (constant.sum(1, keepdims=True) <= _MOST_DEAD * measured.sum(1, keepdims=True)))
