"""Write a layer's tiles from any thread, in any order."""

from __future__ import annotations

import shutil
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

import numpy as np
from osgeo import gdal

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import Cancelled, DenoiseError
from ...algorithms.core.feedback import Feedback
from ...algorithms.core.windows import Window
from ...algorithms.linalg.parallel import checkpoint
from ..access.files import scratch_folder
from ..access.gdal_calls import checked, close, closed_after, open_raster, reporting
from .destinations import ENVI, GEOTIFF, driver_of, format_of
from .layer import Layer

_FULL_BYTES = 65_536
_COG_DEFAULTS = {
    "COMPRESS": "DEFLATE",
    "PREDICTOR": "YES",
    "BLOCKSIZE": "256",
    "BIGTIFF": "IF_SAFER",
    "RESAMPLING": "AVERAGE",
}


class Sink(Protocol):
    def write(self, window: Window, samples: Array) -> None: ...

    def finish(self, feedback: Feedback) -> None:
        """Complete the file."""

    def close(self) -> None:
        """Let go of the file, complete or not."""


def open_sink(layer: Layer, path: Path, tile: tuple[int, int]) -> Sink:
    """Windows must lie on the grid of `tile`."""
    if layer.cloud_optimized:
        return _CloudOptimizedSink(layer, path, tile)
    return (_RawSink if format_of(path) == ENVI else _GdalSink if layer.options else _BlockSink)(layer, path, tile)


@contextmanager
def writing(layer: Layer) -> Iterator[None]:
    """GDAL does not notice every write that fails, and then complains of the file that it has left."""
    failure = f"Cannot write {layer.path}. Check the disk and its free space"
    try:
        with reporting(failure, strict=True):
            yield
    except Cancelled:
        raise
    except Exception as error:
        if layer.path.parent.is_dir() and shutil.disk_usage(layer.path.parent).free < _FULL_BYTES:
            raise DenoiseError(f"{failure}: the disk is full.") from error
        raise


def check_format(layer: Layer) -> None:
    """Try the format and its options on a tiny file in memory, before the work that they could waste."""
    driver = driver_of(layer.path, layer.cloud_optimized)
    with scratch_folder() as folder, reporting(f"Cannot write {layer.path} with these creation options", strict=True):
        listed = [f"{name}={value}" for name, value in layer.options.items()]
        if layer.cloud_optimized:
            trial = gdal.GetDriverByName(driver).CreateCopy(
                f"{folder}/trial", layer.create("MEM", "", (2, 2), {}), 0, listed
            )
        else:
            trial = layer.create(driver, f"{folder}/trial", (2, 2), layer.options)
            layer.description.georeference.write_to(trial)
        checked(trial)
        trial = None
        if driver == ENVI:
            layer.check_georeference(f"{folder}/trial")


def _tiff_options(tile: tuple[int, int]) -> dict[str, str]:
    """By band, so that QGIS draws three of hundreds of bands quickly; one block for each tile."""
    layout = {"INTERLEAVE": "BAND", "PHOTOMETRIC": "MINISBLACK", "BIGTIFF": "IF_SAFER"}
    return {**layout, "TILED": "YES", "BLOCKYSIZE": str(tile[0]), "BLOCKXSIZE": str(tile[1])}


class _BlockSink:
    """An uncompressed GeoTIFF. GDAL lays it out, and then threads write its blocks in place with no cache or lock."""

    def __init__(self, layer: Layer, path: Path, tile: tuple[int, int]) -> None:
        self._layer, self._path, self._tile = layer, path, tile
        bands, rows, columns = layer.description.shape
        grid = range(-(-rows // tile[0])), range(-(-columns // tile[1]))
        with writing(layer):
            # With no nodata value yet, GDAL reserves the blocks without writing them.
            with closed_after(layer.create(GEOTIFF, str(path), (rows, columns), _tiff_options(tile))) as dataset:
                if transform := layer.description.georeference.transform:
                    dataset.SetGeoTransform(transform)  # Added later and without a CRS, old GDAL drops it.
            dataset = open_raster(str(path))
            offsets = [
                [[checked(band.GetMetadataItem(f"BLOCK_OFFSET_{x}_{y}", "TIFF")) for x in grid[1]] for y in grid[0]]
                for band in map(dataset.GetRasterBand, range(1, bands + 1))
            ]
        self._offsets = np.array(offsets, np.int64)

    def write(self, window: Window, samples: Array) -> None:
        offsets = self._offsets[:, window.row // self._tile[0], window.column // self._tile[1]]
        block = np.zeros((window.rows, self._tile[1]), samples.dtype) if window.columns < self._tile[1] else None
        with writing(self._layer), self._path.open("r+b") as file:
            for offset, band in zip(offsets.tolist(), samples):
                if block is not None:
                    block[:, : window.columns] = band
                file.seek(offset)
                file.write((np.ascontiguousarray(band) if block is None else block).data)

    def finish(self, feedback: Feedback) -> None:
        mode = gdal.OF_RASTER | gdal.OF_UPDATE
        with writing(self._layer), closed_after(checked(gdal.OpenEx(str(self._path), mode))) as dataset:
            self._layer.describe(dataset)

    def close(self) -> None:
        """No file stays open between writes."""


class _CloudOptimizedSink(_BlockSink):
    """GDAL makes a COG only as a copy of a whole raster."""

    def __init__(self, layer: Layer, path: Path, tile: tuple[int, int]) -> None:
        super().__init__(layer, path.with_name("plain.tif"), tile)
        self._final = path

    def finish(self, feedback: Feedback) -> None:
        super().finish(feedback)

        def go_on(share: float, *_: object) -> bool:
            feedback.progress(share)
            return not feedback.cancelled()

        options = [f"{name}={value}" for name, value in {**_COG_DEFAULTS, **self._layer.options}.items()]
        try:
            with writing(self._layer):
                with closed_after(open_raster(str(self._path))) as plain:
                    close(checked(gdal.GetDriverByName("COG").CreateCopy(str(self._final), plain, 0, options, go_on)))
                # The copy drops the IMAGERY and ENVI keys. A COG must not be edited, so they go in a .aux.xml.
                with closed_after(open_raster(str(self._final))) as copy:
                    self._layer.describe_spectrum(copy)
        finally:
            feedback.check()
        self._path.unlink()


class _RawSink:
    """ENVI. GDAL writes the header, and threads write the samples in place.

    A tile's rows lie far apart in the file, and a write for each would be slow. So the tiles of a strip first lie one
    after another, in the place of each band (BSQ) or row (BIL). Whoever writes the last one puts them side by side.
    """

    def __init__(self, layer: Layer, path: Path, tile: tuple[int, int]) -> None:
        self._layer, self._path, self._width, extension = layer, path, tile[1], path.suffix[1:].upper()
        options = {"INTERLEAVE": extension if extension in ("BIL", "BIP") else "BSQ", **layer.options}
        self._axes = {"BSQ": (0, 1, 2), "BIL": (1, 0, 2), "BIP": (1, 2, 0)}[options["INTERLEAVE"]]
        self._written: Counter[int] = Counter()
        self._lock = threading.Lock()
        with (
            writing(layer),
            closed_after(layer.create(ENVI, str(path), layer.description.shape[1:], options)) as dataset,
        ):
            layer.describe(dataset)

    def write(self, window: Window, samples: Array) -> None:
        (bands, rows, columns), pieces = self._layer.description.shape, samples.transpose(self._axes)
        lines = window.rows if self._axes[0] == 0 else bands
        first, step = (window.row, rows) if self._axes[0] == 0 else (window.row * bands, bands)
        starts = [(first + step * index) * columns * samples.itemsize for index in range(len(pieces))]
        with writing(self._layer), self._path.open("r+b") as file:
            for start, piece in zip(starts, pieces):
                file.seek(start + window.column * lines * samples.itemsize)
                file.write(np.ascontiguousarray(piece).data)
        with self._lock:
            self._written[window.row] += window.columns
            is_last = self._written[window.row] == columns
        if is_last and self._axes[2] == 2 and window.columns < columns:
            self._rearrange(starts, np.empty((lines, columns), samples.dtype))

    def _rearrange(self, starts: list[int], lines: Array) -> None:
        given = np.empty(lines.size, lines.dtype)
        with writing(self._layer), self._path.open("r+b") as file:
            for start in starts:
                checkpoint()
                file.seek(start)
                file.readinto(given.data)
                for left in range(0, lines.shape[1], self._width):
                    part = lines[:, left : left + self._width]
                    part[...] = given[left * len(lines) :][: part.size].reshape(part.shape)
                file.seek(start)
                file.write(lines.data)

    def finish(self, feedback: Feedback) -> None:
        with writing(self._layer):
            self._layer.complete_header(self._path)

    def close(self) -> None:
        """No file stays open between writes."""


class _GdalSink:
    """A GeoTIFF with the user's creation options. One thread writes at a time."""

    def __init__(self, layer: Layer, path: Path, tile: tuple[int, int]) -> None:
        self._layer, self._lock, defaults = layer, threading.Lock(), _tiff_options(tile)
        if layer.options.get("TILED", "YES").upper() in ("NO", "FALSE", "OFF", "0"):
            del defaults["BLOCKXSIZE"]
        with writing(layer):
            self._dataset = layer.create(GEOTIFF, str(path), layer.description.shape[1:], {**defaults, **layer.options})
            layer.describe(self._dataset)

    def write(self, window: Window, samples: Array) -> None:
        with self._lock, writing(self._layer):
            if self._dataset is None:
                raise Cancelled
            stored = samples.tobytes()  # Older bindings have no WriteArray for a dataset.
            if self._dataset.WriteRaster(window.column, window.row, window.columns, window.rows, stored):
                raise RuntimeError
            for number in range(1, len(samples) + 1):  # A flush of the dataset would write its metadata each time.
                self._dataset.GetRasterBand(number).FlushCache()

    def finish(self, feedback: Feedback) -> None:
        with writing(self._layer):
            dataset, self._dataset = self._dataset, None
            close(dataset)

    def close(self) -> None:
        with self._lock, reporting("Cannot close an unfinished output"):
            self._dataset = None
