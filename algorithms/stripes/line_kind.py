"""What the kinds of noise that run along whole lines have in common."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..core.cube import Array
from ..linalg.parallel import in_parallel
from ..noise.account import Account
from ..noise.evidence import Evidence
from ..noise.kind import Kind
from ..noise.piece import Piece
from .course import Course, Lanes
from .line_survey import Family, survey_lines

_CLIPPED_BANDS = 0.15


@dataclass(frozen=True)
class Pattern:
    """One kind of noise along one family of lines."""

    course: Course
    bands: Array
    """A mask of those in which it matters."""
    variance: Array
    """By band, in stored units."""
    words: str
    """A sentence, with places for the `course` and the `bands`."""
    remove: Callable[[Piece], None]


@dataclass(frozen=True)
class Correction:
    """Multiplies each lane by a factor, then subtracts an offset."""

    lanes: Lanes
    offsets: Array | None
    """(bands, lanes)."""
    factors: Array | None = None
    """Likewise, or one row for all bands."""

    def __call__(self, piece: Piece) -> None:
        lane, data = self.lanes.of(piece.window), piece.edit()
        if self.offsets is None:
            data *= 1 if self.factors is None else self.factors[0].take(lane)
            return
        for band in np.flatnonzero(self.offsets.any(1)):
            if self.factors is not None:
                data[band] *= self.factors[band].take(lane)
            data[band] -= self.offsets[band].take(lane)


@dataclass(frozen=True)
class LineKind(Kind):
    patterns: list[Pattern]
    clipped: bool
    """Whether some pixels, such as water, were clipped at zero in many bands. That took their stripes too."""

    @classmethod
    @abstractmethod
    def shows_in(cls, family: Family) -> bool:
        """`Kind.detect` for one family. Its docstring states the rate of false alarms."""

    @classmethod
    @abstractmethod
    def measure(cls, family: Family) -> Pattern | None:
        """`Kind.estimate` for one family, whose sums are then left without the pattern."""

    @classmethod
    def detect(cls, evidence: Evidence) -> bool:
        return bool(evidence.once(cls._showing))

    @classmethod
    def _showing(cls, evidence: Evidence) -> list[Family]:
        return [family for family in families(evidence) if cls.shows_in(family)]

    @classmethod
    def estimate(cls, evidence: Evidence) -> LineKind | None:
        measured = in_parallel(cls.measure, evidence.once(cls._showing))
        patterns = [pattern for pattern in measured if pattern is not None]
        return cls(patterns, bool(_clipped(evidence.scene.sample.spectra[:, ::3]).any())) if patterns else None

    def remove(self, piece: Piece) -> None:
        clipped = _clipped(piece.data) if self.clipped else None
        for pattern in self.patterns:
            pattern.remove(piece)
        if clipped is not None:
            piece.data[clipped] = 0

    def describe(self, account: Account) -> None:
        for pattern in self.patterns:
            course = pattern.course
            size = np.median((np.sqrt(pattern.variance) / account.sigma)[pattern.bands])
            line = pattern.words.format(course=course.in_words(), bands=account.bands(pattern.bands))
            account.say(f"{line} In the median band that is {size:.2g} times the random noise.")
            account.add_pattern(pattern.variance, pattern.bands, course.degrees)


def _clipped(data: Array) -> Array:
    zero = data == 0
    return np.asarray(zero & (zero.sum(0) > _CLIPPED_BANDS * len(data)))


def families(evidence: Evidence) -> list[Family]:
    """One survey serves all these kinds."""
    if evidence.families is None:
        kinds = [kind for kind in evidence.wanted if issubclass(kind, LineKind)]
        evidence.families = survey_lines(evidence, lambda family: any(kind.shows_in(family) for kind in kinds))
    return evidence.families


def variance_over_pixels(pattern: Array, family: Family) -> Array:
    """Of a (bands, lanes) pattern."""
    counts = family.totals.counts.sum(0)
    return np.asarray(pattern**2 @ counts / counts.sum())


def affected(variance: Array, family: Family) -> Array:
    """The bands in which a pattern is more than a trace of the strongest one's."""
    relative = variance / family.basis.sigma**2
    return np.asarray(relative >= min(0.02 * relative.max(), 1))


def are_scattered(lines: Array) -> bool:
    """Whether a mask's lines lie in three places or more. The lanes and kerbs of one road lie together."""
    places, apart = np.flatnonzero(lines), min(len(lines) / 8, 24)
    count, last = 0, -np.inf
    for place in places:
        if place - last > apart:
            count, last = count + 1, place
    return count >= 3
