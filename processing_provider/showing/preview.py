"""One bounded window of a run, before and after: what the report and the layers' styles are made from."""

from __future__ import annotations

from dataclasses import dataclass
from math import isqrt

import numpy as np

from ...algorithms.assess.verdict.blocks import ReadSignal
from ...algorithms.core.cube import Array
from ...algorithms.core.scene import Scene
from ...algorithms.core.windows import Window, centred_on
from ...algorithms.screen.status import ORDINARY, RARE
from ...raster.metadata.description import Description
from ...raster.reading.source import Source

_MOST_SAMPLES, _SHORTEST_SIDE, _LONGEST_SIDE = 9_000_000, 64, 256


@dataclass(frozen=True)
class Preview:
    description: Description
    window: Window
    bands: Array
    """The indices of the denoised bands, duplicates of other bands included. `before` and `after` hold only these."""
    before: Array
    after: Array
    seen: Array
    """The positions in `bands` of those that the method was given, which leaves out the duplicates."""

    @classmethod
    def of(cls, scene: Scene, read_signal: ReadSignal, source: Source, shown: Window | None = None) -> Preview:
        window = _window(scene, shown)
        (before, statuses, _), after = scene.view.read(window, nearest_fill=False), read_signal(window)
        bands = np.array(sorted([*scene.screen.bands, *(copy.band for copy in scene.screen.copies)]))
        before, after = before[bands], after[bands]
        before[:, (statuses.pixels != ORDINARY) & (statuses.pixels != RARE)] = np.nan
        after[np.isnan(before)] = np.nan
        return cls(source.description, window, bands, before, after, np.searchsorted(bands, scene.screen.bands))

    def scaled(self, values: Array, is_difference: bool = False) -> Array:
        """As QGIS and the inspector show them, from stored values whose first axis is `bands`."""
        shape = -1, *[1] * (values.ndim - 1)
        scales, offsets = (
            factors[self.bands].reshape(shape) for factors in (self.description.scales, self.description.offsets)
        )
        return np.asarray(values * scales + (0 if is_difference else offsets))

    def images(self, index: int) -> tuple[Array, Array]:
        """One of `bands` before and after, with its scale and offset applied."""
        scale, offset = self.description.scales[self.bands[index]], self.description.offsets[self.bands[index]]
        return self.before[index] * scale + offset, self.after[index] * scale + offset

    def most_changed(self) -> int:
        """The position in `bands` of the band with the highest ratio of removed noise to signal, both as sigmas."""
        shares = []
        for before, after in zip(self.before, self.after):
            signal, removed = after[valid := ~np.isnan(before - after)].astype(float), (before - after)[valid]
            shares.append(removed.std(dtype=float) / max(signal.std(), 1e-300) if len(signal) else 0)
        return int(np.argmax(shares))


def _window(scene: Scene, shown: Window | None) -> Window:
    """In the middle of what is shown, if that has data; else around a valid pixel of the fullest sampled block."""
    bands, rows, columns = scene.view.cube.shape
    side = min(_LONGEST_SIDE, isqrt(_MOST_SAMPLES // bands))
    if shown:
        window = centred_on(shown, min(side, max(_SHORTEST_SIDE, shown.rows, shown.columns)), rows, columns)
        if scene.view.read(window, nearest_fill=False).tile is not None:
            return window
    block = int(scene.sample.valid.sum((1, 2)).argmax())
    places, origin = np.argwhere(scene.sample.valid[block]), scene.sample.windows[block]
    row, column = places[((places - places.mean(0)) ** 2).sum(1).argmin()].tolist()
    return centred_on(Window(origin.row + row, origin.column + column, 1, 1), side, rows, columns)
