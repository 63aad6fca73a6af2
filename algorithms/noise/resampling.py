"""Noise that neighbouring pixels share, as resampling onto a map leaves it.

It cannot be taken out of a tile beforehand. The spatial filter and the rank allow for it, through
`filters.sharing`, and this kind attends to what differs from pixel to pixel.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..core.cube import Array
from ..core.scene import Scene
from ..filters.sharing import Sharing
from .evidence import Evidence
from .kind import Kind
from .piece import Piece

# A pixel that falls on a sensor's own keeps all of its noise, which is 9/4 of the mean after bilinear resampling.
_LOUDEST = 9 / 4
_RESAMPLED = 0.1
"""Resampling correlates neighbours positively, and in both directions."""


@dataclass(frozen=True)
class Resampling(Kind):
    sharing: Sharing
    loudest: float
    """The most noise variance that a pixel has, over the mean."""
    repeats: float
    """The share of the pixels that copy a neighbour."""

    by_place = False

    @classmethod
    def detect(cls, evidence: Evidence) -> bool:
        """See `Sharing.measure`. Nearest-neighbour resampling may repeat too few pixels for that to show."""
        return bool(evidence.sharing or (evidence.scene.repeats and evidence.shows_noise_alone))

    @classmethod
    def estimate(cls, evidence: Evidence) -> Resampling:
        projector = evidence.projector
        energy = projector.project(evidence.some_spectra()).outside / projector.spare
        chance = 1 + 2 * np.sqrt(2 / projector.spare)
        loudest = float(np.clip(np.quantile(energy, 0.99) / chance, 1, _LOUDEST))
        return cls(evidence.sharing, loudest, evidence.scene.repeats)

    def remove(self, piece: Piece) -> None:
        """Nothing: see the module's docstring."""

    def clear(self, evidence: Evidence) -> None:
        """Likewise."""

    def describe(self, scene: Scene) -> None:
        across, down = self.sharing.neighbours
        cause = ", as after resampling onto a map" * bool(min(across, down) >= _RESAMPLED or self.repeats)
        line = (
            f"The noise of neighbouring pixels is correlated{cause}: by {across:.2f} along a row and {down:.2f} down "
            "a column."
        )
        scene.note(line + f" {self.repeats:.0%} of the pixels repeat a neighbour." * bool(self.repeats))


def pooled_over_copies(images: Array, marks: Array) -> Array:
    """Give a pixel and its copies their mean. Both arrays have a border of one pixel, which the result lacks."""
    places = np.arange(marks.size).reshape(marks.shape)[1:-1, 1:-1]
    around = places.reshape(-1, 1) + np.add.outer(marks.shape[1] * np.arange(-1, 2), np.arange(-1, 2)).ravel()
    same = marks.take(around) == marks.take(places).reshape(-1, 1)
    counts = same.sum(1)
    shares = np.repeat(1 / counts, counts).astype(np.float32)
    means = sparse.csr_matrix((shares, around[same], np.r_[0, counts.cumsum()]), (places.size, marks.size))
    return np.array([means @ image.ravel() for image in images]).reshape(-1, *places.shape)
