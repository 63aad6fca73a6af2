"""The duties of a kind of noise."""

from __future__ import annotations

from abc import ABC, abstractmethod

from ..core.cube import Array
from ..core.scene import Scene
from .evidence import Evidence
from .piece import Piece


class Kind(ABC):
    """One kind of noise, as measured in one cube. It is small, pickles, and serves many threads at once.

    The noise is reshaped, to be as the filter expects it, and `restore` undoes that on the filtered signal.
    """

    halo = 0
    """Pixels of context that `remove` needs."""

    by_place = True
    """Whether what `remove` does to a pixel depends on where it lies."""

    @classmethod
    @abstractmethod
    def detect(cls, evidence: Evidence) -> bool:
        """Whether the cube may have this kind. It is quick."""

    @classmethod
    @abstractmethod
    def estimate(cls, evidence: Evidence) -> Kind | None:
        """Measure it. None if a closer look finds nothing to remove."""

    @abstractmethod
    def remove(self, piece: Piece) -> None:
        """Take it out of a piece."""

    @abstractmethod
    def describe(self, scene: Scene) -> None:
        """Say what was found, in an analyst's words."""

    def restore(self, signal: Array, piece: Piece) -> None:  # noqa: B027
        """Bring the signal of the piece's core back to the units that `remove` was given, in place."""

    def restore_error(self, error: Array, signal: Array, piece: Piece) -> None:  # noqa: B027
        """Likewise for the standard error of a signal that `restore` has yet to see."""

    def restore_sigma(self, sigma: Array, signal: Array, piece: Piece) -> None:
        """Likewise for the sigma of each sample's noise."""
        self.restore_error(sigma, signal, piece)

    @classmethod
    def carried_over(cls, learned: Kind | None, teacher: Evidence, own: Evidence) -> list[Kind]:
        """What stands for this kind in a cube that is cleaned by what another has `learned`."""
        return [learned] if learned else []

    def clear(self, evidence: Evidence) -> None:
        """Take it out of the sample, so that the next kind is looked for without it."""
        evidence.clean(self.remove)
