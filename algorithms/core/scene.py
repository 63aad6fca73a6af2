"""What a method fits on: a surveyed cube."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Callable, Generic, TypeVar, Union

import numpy as np

from ..linalg import memory
from ..linalg.parallel import in_parallel
from ..survey.screening import Copy
from .band_list import summarise_band_list
from .cube import Array
from .errors import DenoiseError
from .feedback import WARNING, Feedback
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


@dataclass
class Scene:
    """The usable bands of a cube, a sample of them, and ways to see more."""

    view: View
    sample: Sample
    copies: list[Copy]
    wavelengths: Array | None
    """Of the usable bands, in nanometres."""
    described: Bands
    findings: Findings
    runner: Runner
    feedback: Feedback
    extra_layers: frozenset[str] = frozenset()
    """The further outputs that the caller will ask the model for."""
    noise_sample: Array | None = None
    """(bands, pixels) from NOISE_SAMPLE, taken to be a constant spectrum plus noise."""
    repeats: float = 0.0
    """The share of the pixels that copy a neighbour, as after nearest-neighbour resampling."""
    progress: float = 0.4
    """Where the next pass starts on the fit's progress bar."""
    steps: Steps = field(default_factory=Steps)
    """Lets a method keep a costly part of its fit for a run with other settings."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return (len(self.view.bands), *self.view.cube.shape[1:])

    @property
    def moments(self) -> tuple[Array, Array]:
        """The mean and covariance of the sample's spectra."""
        return self.sample.moments

    @property
    def sample_size(self) -> int:
        return self.sample.count

    def through(self, change: Callable[[Tile], Tile]) -> Scene:
        """The same scene, with a change made to every block of its sample."""
        sample, data = self.sample, memory.empty(self.sample.data.shape)

        def change_block(block: int) -> Array | None:
            missing, window = None if sample.missing is None else sample.missing[:, block], sample.windows[block]
            tile = change(Tile(sample.data[:, block], sample.valid[block], missing, window, window))
            data[:, block] = tile.data
            return tile.missing

        masks, missing = in_parallel(change_block, range(len(sample.windows))), None
        if any(mask is not None for mask in masks):
            none = np.zeros(data[:, 0].shape, bool)
            missing = np.stack([none if mask is None else mask for mask in masks], axis=1)
        return replace(self, sample=Sample(data, sample.valid, sample.windows, missing))

    def name_bands(self, mask: Array) -> str:
        """Such as "bands 3-5, 9", or a count where the list would be too long to read."""
        if mask.all():
            return "all bands"
        listed = summarise_band_list(self.view.bands[mask])
        return listed if "bands" in listed else f"band{'s' * int(mask.sum() > 1)} {listed}"

    def note(self, line: str) -> None:
        self.findings.notes.append(line)
        self.feedback.log(line)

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


@dataclass(frozen=True)
class _Measuring(Generic[Outcome]):
    view: View
    measure: Callable[[Tile], Outcome]
    halo: int
    nearest_fill: bool

    def __call__(self, window: Window) -> Outcome | None:
        tile = self.view.read(window, self.halo, self.nearest_fill).tile
        return None if tile is None else self.measure(tile)
