"""Read the spectra of one pixel, or the mean of many, from the files of a run. Any thread may call it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Callable, NamedTuple

import numpy as np

from ..algorithms.assess.plot_mean import RESAMPLED, Correlation, Moments, error_of_mean, surroundings
from ..algorithms.core.cube import Array
from ..algorithms.core.windows import Window
from ..processing_provider.framework.branding import tr
from ..raster.metadata.provenance import INPUT, NOISE, SIGNAL, UNCERTAINTY
from ..raster.reading.display import read_scaled
from ..raster.reading.source import Source
from ..raster.running.shared_error import shared_variance

_RELATIVE_ROUNDING = 1e-4
_BATCH = 32, 256
"""The rows and columns that are read at once."""


class Pixel(NamedTuple):
    """One pixel, or the mean of several, of which this is the first."""

    row: int
    column: int
    spectra: dict[str, Array]
    """By role. The uncertainty is the standard error of the mean."""
    adds_up: bool
    """Whether the input is the signal plus the noise, up to rounding."""
    pixels: int
    """How many have data."""
    spread: dict[str, Array]
    """By role, the standard deviation between the pixels. Empty for one."""

    @property
    def title(self) -> str:
        if self.pixels > 1:
            return tr("Mean of {:,} pixels from row {}, column {}").format(self.pixels, self.row + 1, self.column + 1)
        return tr("Row {}, column {}").format(self.row + 1, self.column + 1)


class Part(NamedTuple):
    """What is wanted of one file."""

    source: Source
    bands: Array
    places: Array
    """Rows and columns, as (2, pixels). Some may lie outside the file."""

    @property
    def inside(self) -> Array:
        return is_inside(self.places, self.source.shape[1:])

    def read(self, pixels: Array) -> Array:
        """(bands, pixels)."""
        rows, columns = self.places[:, pixels]
        top, left = int(rows.min()), int(columns.min())
        window = Window(top, left, int(rows.max()) + 1 - top, int(columns.max()) + 1 - left)
        return np.asarray(read_scaled(self.source, window)[:, rows - top, columns - left][self.bands])


def is_inside(places: Array, shape: tuple[int, ...]) -> Array:
    return np.asarray(((places >= 0) & (places < np.array(shape)[:, None])).all(0))


def read_mean(parts: dict[str, Part], places: Array, is_polished: bool, to_input: Callable[[Array], Array]) -> Pixel:
    """Over the pixels that all the files have, so that before and after can be compared. A preview has only some.

    `to_input` brings places from the results' grid to the input's.
    """
    parts = {role: part for role, part in parts.items() if part.inside.any()}
    common = np.flatnonzero(np.all([part.inside for part in parts.values()], axis=0))
    moments: dict[str, Moments] = {}
    adds_up, rounding = True, np.zeros((1, 1))
    if SIGNAL in parts and (stored := parts[SIGNAL].source.description).dtype.kind != "f":
        rounding = np.abs(stored.scales)[:, None] / 2  # The noise is of the signal before rounding.
    for batch in _batches(places, common):
        spectra = _completed({role: part.read(batch) for role, part in parts.items()})
        adds_up &= _adds_up(spectra, rounding)
        for role, values in spectra.items():
            moments.setdefault(role, Moments(len(values))).add(values)
    means = {role: each.mean for role, each in moments.items()}
    pixels = max((int(each.count.max()) for each in moments.values()), default=0)
    if pixels > 1 and means.keys() >= {SIGNAL, UNCERTAINTY}:
        errors, layer = moments[UNCERTAINTY], parts[UNCERTAINTY].source
        shared = shared_variance(layer)(means[SIGNAL]) if is_polished else np.zeros(1)
        correlation = _correlation(parts, common[len(common) // 2], to_input)
        means[UNCERTAINTY] = error_of_mean(errors.mean_square, errors.count, correlation, shared)
    spread = {role: each.spread for role, each in moments.items() if pixels > 1}
    row, column = places[:, common[0] if len(common) else 0].tolist()
    return Pixel(row, column, means, adds_up, pixels, spread)


def _batches(places: Array, pixels: Array) -> Iterator[Array]:
    if len(pixels):
        down, across = places[:, pixels] // np.array(_BATCH)[:, None]
        blocks = np.unique(down * (across.max() + 1) + across, return_inverse=True)[1]
        yield from np.split(pixels[np.argsort(blocks, kind="stable")], np.cumsum(np.bincount(blocks))[:-1])


def _completed(spectra: dict[str, Array]) -> dict[str, Array]:
    """A missing third follows from the other two."""
    found = spectra.keys() & {INPUT, SIGNAL, NOISE}
    if found == {INPUT, SIGNAL}:
        spectra[NOISE] = spectra[INPUT] - spectra[SIGNAL]
    elif found == {SIGNAL, NOISE}:
        spectra[INPUT] = spectra[SIGNAL] + spectra[NOISE]
    elif found == {INPUT, NOISE}:
        spectra[SIGNAL] = spectra[INPUT] - spectra[NOISE]
    return spectra


def _adds_up(spectra: dict[str, Array], rounding: Array) -> bool:
    """The metadata cannot show that a file was edited after the run. `rounding` is that of an integer signal."""
    if not spectra.keys() >= {INPUT, SIGNAL, NOISE}:
        return True
    error = np.abs(spectra[INPUT] - spectra[SIGNAL] - spectra[NOISE])
    size = np.abs(spectra[INPUT]) + np.abs(spectra[SIGNAL])
    if not (valid := np.isfinite(error)).any():
        return True
    # A band's offset can cancel its stored value, so the typical band's size counts too.
    return bool((error <= rounding + _RELATIVE_ROUNDING * (size + np.median(size[valid])))[valid].all())


def _correlation(parts: dict[str, Part], pixel: int, to_input: Callable[[Array], Array]) -> Correlation:
    """In the results' grid, around one pixel."""
    grid = parts[UNCERTAINTY]
    row, column = grid.places[:, pixel].tolist()
    window = surroundings(row, column, *grid.source.shape[1:])
    places, cubes = np.mgrid[window.slices].reshape(2, -1), {}
    for role in [role for role in (SIGNAL, NOISE, INPUT) if role in parts][:2]:
        part = parts[role]._replace(places=to_input(places) if role == INPUT else places)
        cubes[role] = np.full((len(part.bands), *window[2:]), np.nan)
        cubes[role][:, part.inside.reshape(window[2:])] = part.read(part.inside)
    return Correlation.of(cubes[NOISE], cubes[SIGNAL]) if NOISE in _completed(cubes) else RESAMPLED
