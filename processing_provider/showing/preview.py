"""One bounded window of a run, before and after: what the report and the layers' styles are made from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import isqrt
from pathlib import Path

import numpy as np

from ...algorithms.assess.diagnostics import Diagnostics, diagnose
from ...algorithms.core.cube import Array
from ...algorithms.core.plan import Plan
from ...algorithms.core.scene import Scene
from ...algorithms.core.screening import Copy
from ...algorithms.core.windows import Window, centred_on
from ...raster.metadata.description import Description
from ...raster.source import Source

_MOST_SAMPLES, _LONGEST_SIDE = 9_000_000, 256


@dataclass(frozen=True)
class Preview:
    description: Description
    window: Window
    bands: Array
    """The indices of the bands that the method saw, or denoised through those. `before` and `after` hold only these."""
    before: Array
    after: Array
    seen: Array
    """Where among `bands` those are that the method saw."""
    copies: list[Copy]
    """The others, each with its place among `bands`."""

    @classmethod
    def from_output(cls, scene: Scene, source: Source, signal: Path) -> Preview:
        window = _window(scene)
        with Source(signal) as output:
            return cls._of(scene, source, window, source.read(window), output.read(window))

    @classmethod
    def from_plan(cls, scene: Scene, source: Source, plan: Plan) -> Preview:
        cleaned = plan.clean(window := _window(scene))
        return cls._of(scene, source, window, cleaned.original, cleaned.signal)

    @classmethod
    def _of(cls, scene: Scene, source: Source, window: Window, before: Array, after: Array) -> Preview:
        bands = np.array(sorted([*scene.view.bands, *(copy.band for copy in scene.copies)]))
        fill = scene.view.fill.find(before[scene.view.bands])
        before, after = before[bands], after[bands]
        before[:, fill] = np.nan
        after[np.isnan(before)] = np.nan
        copies = [replace(copy, band=int(np.searchsorted(bands, copy.band))) for copy in scene.copies]
        return cls(source.description, window, bands, before, after, np.searchsorted(bands, scene.view.bands), copies)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self.before, self.after)


def _window(scene: Scene) -> Window:
    """Around a valid pixel in the middle of the fullest sampled block."""
    bands, rows, columns = scene.view.cube.shape
    block = int(scene.sample.valid.sum((1, 2)).argmax())
    places, origin = np.argwhere(scene.sample.valid[block]), scene.sample.windows[block]
    row, column = places[((places - places.mean(0)) ** 2).sum(1).argmin()].tolist()
    side = min(_LONGEST_SIDE, isqrt(_MOST_SAMPLES // bands))
    return centred_on(Window(origin.row + row, origin.column + column, 1, 1), side, rows, columns)
