"""From flight lines to one cube: denoise each, fit their light together, and take each pixel from near nadir."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError, out_of_memory_reported, singular_statistics_reported
from ...algorithms.core.feedback import WARNING, Feedback
from ...algorithms.core.method import Method
from ...algorithms.core.runner import Threads
from ...algorithms.core.windows import Window, tile_shape
from ...algorithms.linalg.columns import put_columns, take_columns
from ...algorithms.linalg.parallel import running
from ...algorithms.radiometry.matching import Matching, match
from ..metadata.description import Description
from ..metadata.provenance import SIGNAL, Origin, provenance
from ..running.outputs import Outputs
from ..writing.destinations import check_space, footprint
from ..writing.layer import Layer
from ..writing.staging import Staging
from ..writing.writer import Writer
from .grid import Grid
from .lines import GivenLine, WorkLine, check_line
from .measuring import Measured, block_side, measure, registered
from .values import as_scaled, good_bands

MOSAIC = "mosaic"


@dataclass(frozen=True)
class Mosaicked:
    description: Description
    titles: list[str]
    matching: Matching
    block: int
    """The side of the blocks that were compared."""


def write_mosaic(
    given: list[GivenLine], method: Method | None, registers: bool, outputs: Outputs, feedback: Feedback
) -> Mosaicked:
    """Without a `method`, the lines are not denoised."""
    files, sizes = _checked(given)
    outputs.check(files)
    check_space({(path := outputs.rasters[SIGNAL]): int(1.5 * sum(sizes))})
    share = 0.8 if method else 0.35  # Of the progress bar, for the work files.
    steps = (share * np.cumsum([0, *sizes]) / sum(sizes)).tolist()
    with out_of_memory_reported(), Staging(outputs.release) as staging:
        staged = staging.stage(path, footprint(path))
        lines = [
            WorkLine.of(line, method, staged.with_name(f"{number}.tif"), feedback.stage(start, end))
            for number, (line, start, end) in enumerate(zip(given, steps, steps[1:]))
        ]
        for text in dict.fromkeys(text for line in lines for text in line.warnings):
            feedback.log(f"{WARNING}{', '.join(line.title for line in lines if text in line.warnings)}: {text}")
        grid, rest = Grid.around([line.description for line in lines]), feedback.stage(share, 1)
        if not (good := np.all([good_bands(line.description) for line in lines], axis=0)).any():
            raise DenoiseError("Every band is flagged as bad in some line. Check the lines' bad-band lists.")
        first = next((each for each in lines if each.description.spectrum.wavelengths is not None), lines[0])
        description = replace(first.description, shape=(len(good), *grid.shape), georeference=grid.georeference)
        layer = outputs.layers(as_scaled(description, good), None)[SIGNAL]
        if resampled := [line.title for line in lines if not grid.has(line.description)]:
            feedback.log(f"These lines were resampled onto the mosaic's grid: {', '.join(resampled)}.")
        lines = list(Threads().map(lambda line: line.on(grid, replace(rest, progress=bool)), lines, rest.stage(0, 0.1)))
        lines = registered(lines, grid, good, rest.stage(0.1, 0.15)) if registers else lines
        if moved := [f"{line.title} by {np.hypot(*line.shift):.0f}" for line in lines if any(line.shift)]:
            feedback.log(f"To bring them into register, lines were moved by whole pixels: {', '.join(moved)}.")
        if all(line.angles is not None for line in lines):
            feedback.log("The view angles were taken from the product.")
        measured, titles = measure(lines, grid, rest.stage(0.15, 0.45)), [line.title for line in lines]
        with running(feedback.check), singular_statistics_reported():
            spectra = np.hstack([each.spectra for each in measured])
            matching = match([each.line for each in measured], spectra, good)
        for text in matching.notes(titles):
            feedback.log(text)
        parameters = {"inputs": [os.path.basename(line.name) for line in given], "denoise": bool(method)}
        items = provenance(SIGNAL, MOSAIC, {**parameters, "register": registers}, matching.decisions, {}, Origin())
        tiles = _Tiles(lines, measured, matching, {SIGNAL: layer.with_metadata(items)})
        Writer(tiles, {SIGNAL: staged}).run(Threads(), rest.stage(0.5, 1))
        feedback.check()
        staging.commit()
    return Mosaicked(layer.description, titles, matching, block_side(lines))


def _checked(given: list[GivenLine]) -> tuple[list[str], list[int]]:
    """All the lines' files, and the size of each line's work file. A bad line is refused before any work."""
    files, sizes, names = [], [], set()
    with given[0].opened() as first:
        pass
    for line in given:
        with line.opened() as source:
            check_line(source, first, given[0].title)
            if source.name in names:
                raise DenoiseError("It is listed twice. Choose each line once.")
            files += source.files
            names.add(source.name)
            sizes.append(4 * int(np.prod(source.shape, dtype=np.int64)))
    return files, sizes


@dataclass(frozen=True)
class _Tiles:
    lines: list[WorkLine]
    measured: list[Measured]
    matching: Matching
    layers: dict[str, Layer]

    @property
    def tile_shape(self) -> tuple[int, int]:
        return tile_shape(self.layers[SIGNAL].description.shape, halo=16, size=0.5)

    def encode(self, roles: list[str], tile: Window) -> tuple[dict[str, Array], int]:
        nearest, bands = self._nearest(tile), self.layers[SIGNAL].description.shape[0]
        mosaic = np.full((bands, nearest.size), np.nan, np.float32)
        for index in np.unique(nearest[nearest >= 0]):
            pixels, line = np.flatnonzero(nearest == index), self.lines[index]
            rows, columns = places = np.array(np.divmod(pixels, tile.columns)) + np.c_[list(tile[:2])]
            window = Window(int(rows.min()), int(columns.min()), int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1)
            spectra = take_columns(line.read(window), (rows - window.row) * window.columns + columns - window.column)
            if light := self.matching.lights[index]:
                # A saturated sample is no measurement, and `calibrate` knows it by its value.
                is_saturated = np.isfinite(line.ceilings).any() and spectra == line.ceilings[:, None]
                np.copyto(light.removed(spectra, places), line.ceilings[:, None], where=is_saturated)
            put_columns(mosaic, pixels, spectra)
        return {SIGNAL: mosaic.reshape(bands, *nearest.shape)}, 0

    def _nearest(self, tile: Window) -> Array:
        """For each pixel, the line that saw it most nearly from above, or -1."""
        nearest, least = np.full(tile[2:], -1), np.full(tile[2:], np.inf)
        for index, (line, measured) in enumerate(zip(self.lines, self.measured)):
            if (own := tile.overlap(line.window)).rows > 0 and own.columns > 0:
                views, inside = np.abs(measured.line.track.seen(np.mgrid[own.slices])[1]), own.relative_to(tile).slices
                is_nearer = measured.footprint.within(own.relative_to(line.window)) & (views < least[inside])
                nearest[inside][is_nearer], least[inside][is_nearer] = index, views[is_nearer]
        return nearest
