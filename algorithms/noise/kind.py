"""The interface that every kind of noise implements."""

from __future__ import annotations

from abc import ABC, abstractmethod

from ..core.cube import Array
from ..core.scene import Scene
from .evidence import Evidence
from .piece import Piece


class Kind(ABC):
    """One kind of noise, as measured in one cube. It is small, pickles, and serves many threads at once.

    `remove` either takes the noise out, or transforms the data so that the noise becomes stationary and Gaussian, as
    the filter assumes. `restore` applies the inverse transform to the filtered signal.
    """

    halo = 0
    """Pixels of context that `remove` needs."""

    by_place = True
    """Whether what `remove` does to a pixel depends on where it lies."""

    @classmethod
    @abstractmethod
    def detect(cls, evidence: Evidence) -> bool:
        """A quick test of whether the cube may have this kind."""

    @classmethod
    @abstractmethod
    def estimate(cls, evidence: Evidence) -> Kind | None:
        """Estimate its parameters. Returns None if the estimate shows nothing to remove."""

    @abstractmethod
    def remove(self, piece: Piece) -> None:
        """Remove the noise from a piece, or apply the forward transform to it."""

    @abstractmethod
    def describe(self, scene: Scene) -> None:
        """Say what was found, in an analyst's words."""

    def restore(self, signal: Array, piece: Piece) -> None:  # noqa: B027
        """Bring the signal of the piece's core back to the units that `remove` was given, in place."""

    def restore_error(self, error: Array, signal: Array, piece: Piece) -> None:  # noqa: B027
        """Convert the signal's standard error in the same way. It is called before `restore`."""

    def restore_sigma(self, sigma: Array, signal: Array, piece: Piece) -> None:
        """Convert the standard deviation of each sample's noise in the same way."""
        self.restore_error(sigma, signal, piece)

    @classmethod
    def carried_over(cls, learned: Kind | None, reference: Evidence, own: Evidence) -> list[Kind]:
        """Adapt what was `learned` on the reference cube (FIT_ON) to the cube to clean, whose sample is `own`."""
        return [learned] if learned else []

    def clear(self, evidence: Evidence) -> None:
        """Take it out of the sample, so that the next kind is looked for without it."""
        evidence.clean(self.remove)
