"""The blocks of pixels that two flight lines both saw. In their ratio, the ground cancels."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from .track import Track

_MOST_VALUES, _FEWEST_KEPT = 4_000_000, 100
"""The blocks are thinned to about so many samples in all, but no overlap to fewer blocks than the second."""
_FEWEST_BLOCKS = 4


@dataclass(frozen=True)
class Line:
    """What the fit knows of a flight line: the mean spectra of the blocks that it covers whole."""

    track: Track
    blocks: Array
    """Their numbers in the mosaic, in rising order."""
    places: Array
    """(2, blocks): their centres."""
    means: Array
    """(bands, blocks)."""


class Overlap(NamedTuple):
    lines: tuple[int, int]
    blocks: tuple[Array, Array]
    """Indices into each line's own blocks."""


def find_overlaps(lines: list[Line], is_good: Array) -> list[Overlap]:
    seen = [(index, line.places.min(1), line.places.max(1)) for index, line in enumerate(lines) if len(line.blocks)]
    found, is_lit = [], [((line.means > 0) & is_good[:, None]).any(0) for line in lines]
    for (one, low, high), (other, other_low, other_high) in combinations(seen, 2):
        if (low <= other_high).all() and (other_low <= high).all():
            _, *own = np.intersect1d(lines[one].blocks, lines[other].blocks, True, return_indices=True)
            lit = is_lit[one][own[0]] & is_lit[other][own[1]]
            found += [Overlap((one, other), (own[0][lit], own[1][lit]))] * int(lit.sum() >= _FEWEST_BLOCKS)
    share = _MOST_VALUES / max(sum(len(each.blocks[0]) for each in found) * len(lines[0].means), 1)
    rng = np.random.default_rng(0)

    def thinned(overlap: Overlap) -> Overlap:
        count = len(overlap.blocks[0])
        kept = rng.permutation(count)[: max(int(share * count), _FEWEST_KEPT)]
        return overlap._replace(blocks=(overlap.blocks[0][kept], overlap.blocks[1][kept]))

    return list(map(thinned, found))


def disagreement(one: Array, other: Array) -> Array:
    """For each of the (bands, blocks): the length of the two spectra's difference, over that of their mean."""
    return np.asarray(np.sqrt(np.nansum((one - other) ** 2, 0) / np.nansum((one + other) ** 2 / 4, 0).clip(1e-60)))
