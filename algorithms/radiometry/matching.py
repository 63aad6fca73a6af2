"""Match a survey's flight lines, and say how well that went."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..core.cube import Array
from ..core.feedback import WARNING
from .adjustment import adjust
from .kinds import Kinds
from .light import Light
from .overlaps import Line, disagreement, find_overlaps

_UNDECIDED = 0.02  # The least doubt about a trend across the lines that the log mentions.
_POOR = 0.1  # A seam that stays above this is warned of.
_OTHER_SCALE = 5  # Lines whose gains differ by more are in other units.


class Seam(NamedTuple):
    """The median disagreement of the blocks that two lines share."""

    lines: tuple[int, int]
    before: float
    after: float


@dataclass(frozen=True)
class Matching:
    lines: list[Line]
    lights: list[Light | None]
    """None for a line that overlaps no other."""
    seams: list[Seam]
    before: float | None = None
    after: float | None = None
    undecided: float = 0

    @property
    def decisions(self) -> dict[str, float | None]:
        return {"SEAM_BEFORE": self.before, "SEAM_AFTER": self.after}

    @property
    def corrections(self) -> tuple[Array, Array]:
        """(lines, bands): the gain and the offset that each line got at nadir, as a mean along it."""
        gains, offsets = np.zeros((2, len(self.lines), len(self.lines[0].means)))
        for index, light in enumerate(self.lights):
            gains[index] = np.exp(-light.drift.mean(1)) if light else 1
            offsets[index] = -gains[index] * light.haze if light else 0
        return gains, offsets

    def notes(self, titles: list[str]) -> list[str]:
        notes = []
        if self.seams:
            notes.append(f"Where the lines overlap, they differed by {self.before:.1%}, and now by {self.after:.1%}.")
            trend = (
                "The overlaps cannot tell a steady trend across the lines from the effect of the view angle. So one "
                f"side of the mosaic may be about {self.undecided:.0%} too bright against the other, which a line "
                "flown across the others would settle. "
            )
            notes.append(f"{trend * (self.undecided > _UNDECIDED)}The level is the lines' mean, until you calibrate.")
        if alone := [title for title, light in zip(titles, self.lights) if not light]:
            notes.append(f"{WARNING}These lines overlap no other, so they were placed unmatched: {', '.join(alone)}.")
        pairs = np.reshape([seam.lines for seam in self.seams], (-1, 2)).astype(int).T
        links = sparse.coo_matrix((np.ones(len(self.seams)), tuple(pairs)), (len(titles),) * 2)
        if (groups := csgraph.connected_components(links)[0] - len(alone)) > 1:
            notes.append(
                f"{WARNING}The lines form {groups} groups that do not overlap. Each is matched only in itself."
            )
        if poor := [" and ".join(titles[line] for line in seam.lines) for seam in self.seams if seam.after > _POOR]:
            notes.append(
                f"{WARNING}These lines still differ by over {_POOR:.0%}: {'; '.join(poor)}. Look there for clouds, "
                "shadows, or a line that is out of register."
            )
        if (gains := np.median(self.corrections[0], axis=1)).max() > _OTHER_SCALE * gains.min():
            notes.append(
                f"{WARNING}{titles[gains.argmin()]} is {gains.max() / gains.min():,.0f} times as bright as "
                f"{titles[gains.argmax()]}. If they have different units, the mosaic has neither until you calibrate."
            )
        return notes


def match(lines: list[Line], spectra: Array, is_good: Array) -> Matching:
    """`spectra` are some (bands, pixels) of all the lines."""
    if not (overlaps := find_overlaps(lines, is_good)):
        return Matching(lines, [None] * len(lines), [])
    lights, undecided = adjust(lines, overlaps, Kinds.of(spectra, is_good), is_good)
    seams, shares = [], []
    for overlap in overlaps:
        sides = [(lines[line].means[:, own], lines[line].places[:, own], lights[line]) for line, own in zip(*overlap)]
        before = disagreement(*(means[is_good] for means, _, _ in sides))
        shares.append([before, disagreement(*(light.removed(*seen)[is_good] for *seen, light in sides))])
        seams.append(Seam(overlap.lines, *np.median(shares[-1], axis=1).tolist()))
    matched, (before, after) = {line for seam in seams for line in seam.lines}, np.median(np.hstack(shares), axis=1)
    own = [light if index in matched else None for index, light in enumerate(lights)]
    return Matching(lines, own, seams, float(before), float(after), undecided)
