"""The driver: fit each model to each family of lines, and subtract the patterns that pass `sensor_lines.py`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..core.tile import Sample, Tile
from ..core.windows import Window
from ..linalg.gaussian import Gaussian
from ..linalg.parallel import checkpoint, in_parallel
from ..linalg.scratch import trim_heap
from ..linalg.whitening import NoiseCovariance
from . import detectors, gains, ripple, shared
from .broken import BrokenStripes
from .course import Course
from .dead_lines import DeadLines
from .directions import are_apart
from .families import Families
from .sensor_lines import may_be_a_sensors, traits_of
from .subtraction import Subtraction
from .sums import LineCorrection, LineSums

FEWEST_BANDS = 10  # Stripes are told from the ground by comparing bands, which needs this many.
_FEWEST_PIXELS, _FEWEST_PIXELS_PER_BAND = 200, 1.5
"""With fewer pixels, the signal subspace overfits the noise, and its residuals look like lines."""
_MODELS = {
    gains.fit: gains.shows,
    ripple.fit: may_be_a_sensors,
    shared.fit: may_be_a_sensors,
    detectors.fit: detectors.shows,
}
"""In the order in which they are fitted, each with a quicker test of whether a family is worth a pass for it."""
_FAINTEST = 0.5
"""In sigmas squared, summed over the bands. A pattern that is fainter on every line is not worth removing."""
_MOST_FAILURES_LOGGED = 2
"""A pattern that fails more tests, or is not uniform, is plainly ground, and the log does not mention it."""


class Removal(Protocol):
    @property
    def halo(self) -> int:
        """Pixels of context that `remove` needs."""

    def remove(self, data: Array, valid: Array, window: Window) -> None:
        """In place, on (bands, rows, columns)."""


class Pattern(NamedTuple):
    """What one model found along one family of lines."""

    course: Course
    words: str  # A sentence for the log, with the placeholders {course} and {bands}.
    variance: Array  # (bands,): the pattern's mean square, in stored units.
    is_ripple: bool = False


@dataclass(frozen=True)
class Stripes:
    """A cube's patterns. It is small, pickles, and serves many threads at once."""

    dead: DeadLines | None = None
    removals: list[Removal] = field(default_factory=list)
    removed: list[Pattern] = field(default_factory=list)
    doubtful: list[Pattern] = field(default_factory=list)  # Those that were left, as they may be ground.
    unsought: str = ""  # Why stripes were not looked for, if they were not.
    errors: list[Array] = field(default_factory=list)
    """For each pattern, a (bands, any) factor of the covariance of its error, in stored units."""
    ground: Gaussian | None = None  # The spectra without the patterns, if any were removed.

    def __bool__(self) -> bool:
        return bool(self.dead or self.removals)

    @property
    def halo(self) -> int:
        return sum(removal.halo for removal in self.removals)

    def repaired(self, tile: Tile) -> Tile:
        return self.dead.repaired(tile) if self.dead else tile

    def subtracted(self, tile: Tile, data: Array | None = None) -> Tile:
        """A copy of a `repaired` tile without the patterns, in `data` if that is given."""
        data = np.empty_like(tile.data, order="C") if data is None else data
        data[...] = tile.data
        for removal in self.removals:
            removal.remove(data, tile.valid, tile.window)
        return replace(tile, data=data)


def find_stripes(
    scene: Scene, noise: NoiseCovariance, dead: DeadLines | None, every_axis: bool = False, degrees: float | None = None
) -> tuple[Stripes, Sample]:
    """The patterns, and the sample without them. The scene's sample has had its `dead` lines repaired.

    With `every_axis`, the rows and columns of a large cube are measured even if its sample shows nothing along them.
    Patterns at the angle `degrees` skip the tests of `sensor_lines.py`.
    """
    bands = scene.shape[0]
    if bands < FEWEST_BANDS:
        return Stripes(unsought=f"the search needs at least {FEWEST_BANDS} usable bands"), scene.sample
    if scene.sample_size < (fewest := max(_FEWEST_PIXELS, int(_FEWEST_PIXELS_PER_BAND * bands))):
        return Stripes(dead, unsought=f"the search needs at least {fewest} valid pixels"), scene.sample

    families = Families(scene, noise, dead.repaired if dead else None).summed(_shows, every_axis, degrees)
    trim_heap()
    forced = [degrees is not None and not index for index in range(len(families))]
    fits = in_parallel(lambda family: _fit_family(*family), zip(families, forced))
    # Nearly parallel families measure the same pattern, so only the strongest is kept.
    kept: list[_Family] = []
    for family in sorted(fits, key=lambda family: -family.strength):
        if not family.corrections or all(are_apart(family.course.degrees, other.course.degrees) for other in kept):
            kept.append(family)
    removals: list[Removal] = [Subtraction.of(each.sums, each.corrections) for each in kept if each.corrections]
    removed = [each.pattern(correction) for each in kept for correction in each.corrections]
    if removals:
        scene = scene.through(Stripes(removals=removals).subtracted)
    for each in kept:
        if broken := BrokenStripes.find(scene, noise, each.sums.ground.redundancy, each.course):
            scene = scene.through(Stripes(removals=[broken]).subtracted)
            removals.append(broken)
            words = "Broken stripes, which cover only a part of their line, run {course} in {bands}."
            removed.append(Pattern(each.course, words, broken.variance))
    doubtful = [each.pattern(each.doubtful) for each in kept if each.doubtful]
    errors = [
        each.sums.error_of(correction.offsets) * each.sums.ground.sigma[:, None]
        for each in kept
        for correction in each.corrections
        if not correction.is_ripple
    ]
    ground = kept[0].sums.ground.gaussian() if removals else None
    return Stripes(dead, removals, removed, doubtful, errors=errors, ground=ground), scene.sample


def _shows(sums: LineSums) -> bool:
    return any(shows(sums) for shows in dict.fromkeys(_MODELS.values()))


class _Family(NamedTuple):
    sums: LineSums
    corrections: list[LineCorrection]
    doubtful: LineCorrection | None

    @property
    def course(self) -> Course:
        return self.sums.lanes.course

    @property
    def strength(self) -> float:
        return sum(float(self.sums.mean_square(correction.offsets).sum()) for correction in self.corrections)

    def pattern(self, correction: LineCorrection) -> Pattern:
        variance = self.sums.mean_square(correction.offsets) * self.sums.ground.sigma**2
        return Pattern(self.course, correction.words, variance, correction.is_ripple)


def _fit_family(sums: LineSums, forced: bool) -> _Family:
    """Each model sees the sums less what was accepted before it."""
    left, accepted, doubtful, along_crops = sums, [], None, False
    for fit in _MODELS:
        checkpoint()
        if (correction := fit(left)) is None or (correction.offsets**2).sum(0).max() < _FAINTEST:
            continue
        traits = traits_of(correction, left)
        if forced or not (traits.failures or along_crops):
            accepted.append(correction)
            left = left if fit is [*_MODELS][-1] else left.less(correction)
        elif "uniform" not in traits.failures and len(traits.failures) <= _MOST_FAILURES_LOGGED:
            doubtful = doubtful or correction
        along_crops |= traits.is_crop_rows
    return _Family(sums, accepted, doubtful)
