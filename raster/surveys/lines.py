"""A flight line on its way into a mosaic: checked, denoised into a work file, and read on the mosaic's grid."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...algorithms.core.cube import Array, with_gaps
from ...algorithms.core.errors import Cancelled, DenoiseError
from ...algorithms.core.feedback import WARNING, Feedback
from ...algorithms.core.method import Method
from ...algorithms.core.windows import Window
from ..access.gdal_calls import open_raster, reporting
from ..access.readers import OPEN_OPTIONS, DatasetReader
from ..geometry.swath import is_swath
from ..metadata.description import Description
from ..metadata.provenance import SIGNAL
from ..opening.container import LIBRARY_LOCK
from ..reading.source import Source
from ..running.job import process
from ..running.outputs import Outputs
from ..running.plain_raster import write_plain
from ..running.side_inputs import SideInputs
from .grid import Grid
from .values import scaled, scaled_bands

_MOST_ANGLES = 40_000
_NOWHERE = Window(0, 0, 0, 0)


class GivenLine(NamedTuple):
    name: str
    title: str
    nodata: float | None = None

    @contextmanager
    def opened(self) -> Iterator[Source]:
        with self.naming_errors(), Source(self.name, self.nodata) as source:
            yield source

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        try:
            yield
        except Cancelled:
            raise
        except DenoiseError as error:
            raise DenoiseError(f"The line {self.title} cannot be used. {error}") from None


def check_line(source: Source, first: Source, title: str) -> None:
    """Against the first line, which has that title."""
    if not (source.description.georeference.transform or is_swath(source)):
        raise DenoiseError("It has no map coordinates. Georeference it first.")
    has_crs = [bool(each.description.georeference.crs) or is_swath(each) for each in (source, first)]
    if has_crs[0] != has_crs[1]:
        raise DenoiseError(f"Only one of it and {title} has a CRS. Assign the missing one first.")
    if source.shape[0] != first.shape[0]:
        raise DenoiseError(f"It has {source.shape[0]} bands, and {title} has {first.shape[0]}. All need the same.")
    ours, theirs = (each.description.spectrum.nanometres for each in (source, first))
    if ours is not None and theirs is not None and len(ours) > 1:
        band = int(np.abs(ours - theirs).argmax())
        if abs(ours[band] - theirs[band]) > np.median(np.abs(np.diff(theirs))) / 4:
            raise DenoiseError(
                f"Its band {band + 1} lies at {ours[band]:g} nm, and that of {title} at {theirs[band]:g} nm. All lines "
                "need the same bands."
            )
    factors = {
        each.description.header.get("reflectance scale factor", "").partition(".")[0] for each in (source, first)
    }
    if len(factors - {""}) > 1:
        raise DenoiseError(f"Its reflectance scale factor is not that of {title}. Bring both to one scale first.")


@dataclass(frozen=True)
class WorkLine:
    """It holds no file open, so a survey may have any number of lines."""

    title: str
    file: str
    description: Description
    ceilings: Array
    """(bands,): the scaled value that marks saturation, or NaN."""
    angles: Array | None
    """(4, any): rows and columns, and the product's view zenith and azimuth there."""
    warnings: list[str]
    """Those of its own run."""
    window: Window = _NOWHERE
    """Where the file lies in the mosaic."""
    shift: tuple[int, int] = 0, 0
    """By how many rows and columns it shows the ground too far on."""

    @classmethod
    def of(cls, given: GivenLine, method: Method | None, path: Path, feedback: Feedback) -> WorkLine:
        log: list[str] = []
        feedback = replace(feedback, log=log.append)
        with given.opened() as source:
            outputs, stored = Outputs({SIGNAL: path}, map_grid=is_swath(source)), source.description
            ceilings = np.full(source.shape[0], np.iinfo(stored.dtype).max if stored.dtype.kind in "iu" else np.nan)
            if method:
                done = process(method, source, SideInputs(), outputs, feedback, reuse_fit=False)
                screen, ceilings = done.scene.screen, ceilings.astype(float)
                ceilings[screen.bands] = np.fmin(ceilings[screen.bands], screen.clipping.saturated[:, 1])
            else:
                write_plain(source, outputs, feedback)
            angles = None if is_swath(source) else _view_angles(source)
        with Source(path) as written:
            ceilings = scaled_bands(ceilings.astype(np.float32), stored)
            warnings = [line.removeprefix(WARNING) for line in log if line.startswith(WARNING)]
            return cls(given.title, str(path), written.description, ceilings, angles, warnings)

    def on(self, grid: Grid, feedback: Feedback) -> WorkLine:
        line = replace(self, window=grid.window_of(self.description))
        if self.angles is not None:
            places = grid.places(self.description, self.angles[:2] + 0.5) - 0.5
            line = replace(line, angles=np.vstack([places, self.angles[2:]]))
        if grid.has(self.description):
            return line
        with reporting(f"Cannot resample the line {self.title}. Check the disk and its free space", strict=True):
            grid.resample(self.description, self.file, target := self.file + ".warped.tif", feedback)
        os.remove(self.file)
        gaps = np.full(self.description.shape[0], np.nan)
        return replace(line, file=target, description=replace(self.description, nodata=gaps))

    @contextmanager
    def reading(self) -> Iterator[DatasetReader]:
        with reporting(f"Cannot read back the work file of {self.title}", strict=True, **OPEN_OPTIONS):
            yield DatasetReader(self.file, open_raster(self.file, ["GTiff"]), np.dtype(np.float32))

    def stored(self, reader: DatasetReader, window: Window, bands: slice = np.s_[:]) -> Array:
        """A window of the mosaic, with NaN gaps, and NaN beyond the line."""
        own, nodata = window.overlap(self.window), self.description.nodata[bands]
        data = with_gaps(reader.read(own.relative_to(self.window), bands), [nodata] * bool(np.isfinite(nodata).any()))
        if own == window:
            return data
        whole = np.full((len(data), window.rows, window.columns), np.nan, np.float32)
        whole[(..., *own.relative_to(window).slices)] = data
        return whole

    def read(self, window: Window) -> Array:
        """In scaled values, and in register. The ground moves within the footprint, so no pixel is lost at its edge."""
        reach = max(map(abs, self.shift))
        wide = Window(window.row - reach, window.column - reach, window.rows + 2 * reach, window.columns + 2 * reach)
        with self.reading() as reader:
            data = scaled(self.stored(reader, wide), self.description)
        if not reach:
            return data
        moved = window._replace(row=window.row + self.shift[0], column=window.column + self.shift[1])
        here, there, is_gap = window.relative_to(wide).slices, moved.relative_to(wide).slices, gaps_of(data)
        return np.where(is_gap[here] | is_gap[there], data[(..., *here)], data[(..., *there)])


def gaps_of(data: Array) -> Array:
    """The pixels that have no band."""
    return np.asarray(np.isnan(np.fmax.reduce(data)))


def _view_angles(source: Source) -> Array | None:
    with reporting("Its view angles cannot be read"), LIBRARY_LOCK:
        angles = source.stored.view_angles and source.stored.view_angles()
    if angles is None or not len(known := np.flatnonzero((np.abs(angles[0]) < 90) & (np.abs(angles[1]) <= 360))):
        return None
    known = np.random.default_rng(0).permutation(known)[:_MOST_ANGLES]
    return np.array([*np.divmod(known, source.shape[2]), angles[0].take(known), angles[1].take(known)], float)
