"""Statistics of the pixels in each of many features, from one pass over a cube."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ...algorithms.assess.plot_mean import RESAMPLED, Correlation, Moments, error_of_mean, surroundings
from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.feedback import WARNING, Feedback
from ...algorithms.core.runner import Threads
from ...algorithms.core.windows import Window, tile_shape
from ...algorithms.linalg.columns import take_columns
from ..geometry.areas import Patch
from ..metadata.provenance import INPUT, NOISE, SIGNAL, UNCERTAINTY, Origin, find_record
from ..reading.source import Source
from ..running.shared_error import shared_variance
from .values import good_bands, scaled

STATISTICS = "mean", "median", "standard deviation", "standard error"
_MOST_HELD = 30_000_000  # The samples of one feature that are held for its median.


class Zone(NamedTuple):
    pixels: int
    """Those that have any good band."""
    values: Array


def gathered(
    sources: list[Source], patches: list[Patch | None], feedback: Feedback
) -> Iterator[tuple[int, list[Array], bool]]:
    """A patch's index, its stored (bands, pixels) within one tile of each source, and whether those are its last."""
    whole, (height, width) = Window(0, 0, *sources[0].shape[1:]), tile_shape(sources[0].shape, halo=0, size=0.5)
    touching: dict[Window, list[tuple[int, Patch]]] = defaultdict(list)
    for index, patch in enumerate(patches):
        if patch:
            top, left = patch.window.row // height * height, patch.window.column // width * width
            for row, column in product(range(top, patch.window.bottom, height), range(left, patch.window.right, width)):
                touching[Window(row, column, height, width).overlap(whole)].append((index, patch))

    def of_tile(tile: Window) -> list[tuple[int, list[Array]]]:
        places = [patch.places(tile) for _, patch in touching[tile]]
        if not (every := np.hstack(places)).size:
            return [
                (index, [np.zeros((len(each.description.scales), 0)) for each in sources])
                for index, _ in touching[tile]
            ]
        window = Window(*every.min(1).tolist(), *(np.ptp(every, axis=1) + 1).tolist())
        cubes, pixels = [each.read(window) for each in sources], (own - np.c_[list(window[:2])] for own in places)
        flat = (rows * window.columns + columns for rows, columns in pixels)
        return [(index, [take_columns(cube, own) for cube in cubes]) for (index, _), own in zip(touching[tile], flat)]

    waiting = Counter(index for own in touching.values() for index, _ in own)
    for parts in Threads().map(of_tile, sources[0].in_reading_order(list(touching)), feedback):
        for index, spectra in parts:
            waiting[index] -= 1
            yield index, spectra, not waiting[index]


def zonal_spectra(source: Source, patches: list[Patch | None], statistic: str, feedback: Feedback) -> list[Zone]:
    """In scaled values. A band that is flagged as bad is NaN."""
    bands, good = source.shape[0], good_bands(source.description)
    zones, counts = [Zone(0, np.full(bands, np.nan))] * len(patches), Counter[int]()
    moments: dict[int, list[Moments]] = defaultdict(lambda: [Moments(bands), Moments(bands)])
    held: dict[int, list[Array]] = defaultdict(list)
    steps = [1 + patch.count * bands // _MOST_HELD if patch else 1 for patch in patches]
    if statistic == "median" and max(steps, default=1) > 1:
        feedback.log(f"A feature of over {_MOST_HELD // bands:,} pixels has the median of an even sample of them.")
    with ExitStack() as stack:
        errors = _Errors(source, stack, feedback) if statistic == "standard error" else None
        sources = [source, *([errors.layer] if errors and errors.layer else [])]
        for index, stored, is_last in gathered(sources, patches, feedback):
            spectra = scaled(stored[0], source.description)
            counts[index] += int(np.isfinite(spectra[good]).any(0).sum())
            moments[index][0].add(spectra)
            if len(stored) > 1:
                moments[index][1].add(stored[1] * np.abs(sources[1].description.scales)[:, None])
            if statistic == "median":
                held[index].append(spectra[:, :: steps[index]].copy())
            if is_last and (patch := patches[index]):
                own, uncertainty = moments.pop(index)
                if errors:
                    values = errors.of(own, uncertainty, patch)
                elif statistic == "median":
                    values = _medians(np.hstack(held.pop(index)))
                else:
                    values = own.mean if statistic == "mean" else np.where(own.count > 1, own.spread, np.nan)
                zones[index] = Zone(counts[index], np.where(good, values, np.nan))
    if empty := sum(not zone.pixels for zone in zones):
        advice = "Check their CRS, and that they hold a pixel's centre."
        feedback.log(f"{WARNING}{empty:,} of the {len(zones):,} features have no valid pixel, and no values. {advice}")
    return zones


def _medians(spectra: Array) -> Array:
    """Sorting puts NaN last."""
    ordered, counts = np.sort(np.c_[spectra, np.full(len(spectra), np.nan, spectra.dtype)]), np.isfinite(spectra).sum(1)
    return np.asarray(np.take_along_axis(ordered, np.c_[(counts - 1) // 2, counts // 2], 1).mean(1, dtype=float))


class _Errors:
    """The inspector's standard errors, from the other layers of the run that wrote a signal."""

    def __init__(self, signal: Source, stack: ExitStack, feedback: Feedback) -> None:
        self.signal, self.record = signal, (record := find_record(signal.name))
        names = {
            role: name
            for role, name in (record.files.items() if record.role == SIGNAL else ())
            if (record.origin == Origin() and _opens(name) if role == INPUT else find_record(name).run == record.run)
        }
        wanted = [UNCERTAINTY, NOISE if NOISE in names else INPUT] if UNCERTAINTY in names else []
        opened = {role: stack.enter_context(Source(names[role])) for role in wanted if role in names}
        self.partners = {role: each for role, each in opened.items() if each.shape == signal.shape}
        self.layer, self.correlation = self.partners.pop(UNCERTAINTY, None), cache(self._correlation)
        self.shared = shared_variance(self.layer) if self.layer and record.is_polished else np.zeros_like
        if not self.layer:
            feedback.log(
                "The input has no uncertainty layer, so the standard errors follow from the spread of each feature's "
                "pixels. They include the ground's own texture, but no error of the light or the calibration."
            )

    def of(self, own: Moments, uncertainty: Moments, patch: Patch) -> Array:
        if not self.layer:
            return np.where(own.count > 1, error_of_mean(own.spread**2, own.count, RESAMPLED, np.zeros(1)), np.nan)
        correlation = self.correlation(surroundings(*patch.middle, *self.signal.shape[1:]))
        return error_of_mean(uncertainty.mean_square, uncertainty.count, correlation, self.shared(own.mean))

    def _correlation(self, window: Window) -> Correlation:
        good = good_bands(self.signal.description)[:, None, None]
        for role, other in self.partners.items():
            signal, values = (np.where(good, each.read(window), np.nan) for each in (self.signal, other))
            return Correlation.of(values if role == NOISE else values - signal, signal)
        return RESAMPLED


def _opens(name: str) -> bool:
    try:
        with Source(name):
            return True
    except DenoiseError:
        return False
