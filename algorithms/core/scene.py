"""What a method fits on: a surveyed cube."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Callable, Generic, TypeVar, Union

import numpy as np

from ..linalg.parallel import in_parallel
from ..screen.screen import Screen
from ..screen.status import ORDINARY, REPLACED
from .band_list import name_bands
from .cube import Array
from .errors import DenoiseError
from .feedback import WARNING, Detail, Feedback
from .reuse import Steps
from .runner import Runner
from .tile import Sample, Tile
from .view import View
from .windows import Window, centred_on, split, tiles

Outcome = TypeVar("Outcome")
Decision = Union[int, float, str]


@dataclass(frozen=True)
class Bands:
    """What the file and the user say about the bands."""

    wavelengths: Array | None = None
    """In nanometres."""
    bad: Array | None = None
    excluded: str = ""
    alpha: Array | None = None
    widths: Array | float = np.nan
    """The FWHM in nanometres, or NaN."""
    scales: Array | float = 1.0
    offsets: Array | float = 0.0
    """A value is stored x scale + offset."""
    spectrometers: Array | None = None
    """A label for each band, where the product names its detector."""
    absent: Array | None = None
    """Those that the result under judgement does not have."""


@dataclass
class Findings:
    """What a run found and decided, for the log, the outputs' metadata and the report."""

    decisions: dict[str, Decision] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    passed_through: dict[str, list[int]] = field(default_factory=dict)
    """Band indices, from 0, by the reason why they were left as they are."""
    eigenvalues: Array | None = None
    """In falling order, where the method chose a rank from them."""
    noisiest_band: int | None = None
    """The index of the band with the largest sigma, where the method measured that."""
    noise_level: Array | None = None
    """A small sigma map of the whole raster, relative to its mean."""
    components: dict[str, Array] = field(default_factory=dict)
    """Named sets of component images, each (components, rows, columns)."""
    table: dict[str, Array] = field(default_factory=dict)
    """Named columns, with a value for every band of the input."""
    correction: dict[str, Array] = field(default_factory=dict)
    """Likewise, for what polishing did."""
    variation: Array | None = None
    """A small map of the whole raster: the varying part of that correction, in the band where it is largest."""

    @property
    def warnings(self) -> list[str]:
        return [note for note in self.notes if note.startswith(WARNING)]


@dataclass(frozen=True, eq=False)
class Survey:
    """What `survey.py` has learned of a cube."""

    screen: Screen
    sample: Sample
    repeats: float
    """The share of the pixels that copy a neighbour, as after nearest-neighbour resampling."""
    notes: list[str]
    noise_sample: Array | None = None
    """(bands, pixels) from NOISE_SAMPLE, taken to be a constant spectrum plus noise."""


@dataclass
class Scene:
    """A survey together with what belongs to one run: the cube, the threads and the log. No fit keeps one."""

    view: View
    sample: Sample
    repeats: float
    noise_sample: Array | None
    described: Bands
    findings: Findings
    runner: Runner
    feedback: Feedback
    extra_layers: frozenset[str] = frozenset()
    """The further outputs that the caller will ask the model for."""
    progress: float = 0.4
    """Where the next pass starts on the fit's progress bar."""
    steps: Steps = field(default_factory=Steps)

    @classmethod
    def of(cls, survey: Survey, view: View, described: Bands, runner: Runner, feedback: Feedback) -> Scene:
        """Logs the survey's notes."""
        findings = Findings(passed_through=survey.screen.passed_through)
        scene = cls(view, survey.sample, survey.repeats, survey.noise_sample, described, findings, runner, feedback)
        for line in survey.notes:
            scene.note(line)
        return scene

    def reusing(self, name: str, step: Callable[..., Outcome], *arguments: Hashable) -> Outcome:
        """`step(scene, *arguments)`, kept for a run with other settings. It sees none of those, and cannot log."""
        bare = replace(self, findings=Findings(), extra_layers=frozenset(), steps=Steps())
        return self.steps.take(name, _step_on, bare, self.sample, step, *arguments)

    @property
    def screen(self) -> Screen:
        return self.view.screen

    @property
    def wavelengths(self) -> Array | None:
        """Of the usable bands, in nanometres."""
        return None if self.described.wavelengths is None else self.described.wavelengths[self.screen.bands]

    @property
    def shape(self) -> tuple[int, int, int]:
        return (len(self.screen.bands), *self.view.cube.shape[1:])

    @property
    def moments(self) -> tuple[Array, Array]:
        """The mean and covariance of the sample's spectra."""
        return self.sample.moments

    @property
    def sample_size(self) -> int:
        return self.sample.count

    def through(self, change: Callable[[Tile], Tile]) -> Scene:
        """The same scene, with a change made to every block of its sample."""
        sample, data = self.sample, np.empty(self.sample.data.shape, np.float32)

        def change_block(block: int) -> Array | None:
            status = None if sample.estimated is None else sample.estimated[:, block] * np.uint8(REPLACED)
            window = sample.windows[block]
            tile = change(Tile(sample.data[:, block], sample.valid[block], status, window, window))
            data[:, block] = tile.data
            return None if tile.status is None else tile.status != ORDINARY

        masks, estimated = in_parallel(change_block, range(len(sample.windows))), None
        if any(mask is not None for mask in masks):
            none = np.zeros(data[:, 0].shape, bool)
            estimated = np.stack([none if mask is None else mask for mask in masks], axis=1)
        return replace(self, sample=replace(sample, data=data, estimated=estimated))

    def name_bands(self, mask: Array) -> str:
        return name_bands(self.screen.bands, mask, self.wavelengths)

    def note(self, line: str) -> None:
        self.findings.notes.append(line)
        self.feedback.log(line)

    def detail(self, line: str) -> None:
        self.note(Detail(line))

    def warn(self, line: str) -> None:
        self.note(WARNING + line)

    def decide(self, **decisions: Decision) -> None:
        self.findings.decisions.update(decisions)

    def require_pixels(self, minimum: int, purpose: str) -> None:
        if self.sample_size < minimum:
            raise DenoiseError(
                f"At least {minimum} valid pixels are needed {purpose}, and the input has {self.sample_size}. "
                "Use a larger extent, exclude bands, or use the default method."
            )

    def check_rank(self, rank: int, name: str = "COMPONENTS") -> int:
        if rank > self.shape[0]:
            raise DenoiseError(f"{name} must be from 1 to {self.shape[0]}, the number of usable bands, not {rank}.")
        return rank

    def stream(
        self,
        measure: Callable[[Tile], Outcome],
        halo: int = 0,
        windows: list[Window] | None = None,
        share: float = 0.85,
        nearest_fill: bool = True,
    ) -> Iterator[tuple[Window, Outcome]]:
        """Measure every tile that has valid pixels, in order. On a cluster, `measure` must pickle.

        The pass takes `share` of what is left of the fit's progress.
        """
        windows = windows or tiles(self.view.cube.shape, halo)
        start, self.progress = self.progress, self.progress + share * (1 - self.progress)
        outcomes = self.runner.map(
            _Measuring(self.view, measure, halo, nearest_fill), windows, self.feedback.stage(start, self.progress)
        )
        return ((window, outcome) for outcome, window in zip(outcomes, windows) if outcome is not None)

    def large_blocks(self, side: int, count: int) -> list[Window]:
        """Up to `count` windows at the sample's places, for statistics that need more room than its blocks."""
        rows, columns = self.shape[1:]
        if len(self.sample.windows) == 1 or rows * columns <= count * side**2:
            return split(Window(0, 0, rows, columns), (side, side))
        return list(dict.fromkeys(centred_on(window, side, rows, columns) for window in self.sample.windows))[:count]


def _step_on(scene: Scene, _sample: Sample, step: Callable[..., Outcome], *arguments: Hashable) -> Outcome:
    """The sample is an argument because it stands for the scene in the key."""
    return step(scene, *arguments)


@dataclass(frozen=True)
class _Measuring(Generic[Outcome]):
    view: View
    measure: Callable[[Tile], Outcome]
    halo: int
    nearest_fill: bool

    def __call__(self, window: Window) -> Outcome | None:
        tile = self.view.read(window, self.halo, self.nearest_fill).tile
        return None if tile is None else self.measure(tile)
