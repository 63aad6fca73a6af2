"""Write a layer's tiles from any thread, in any order."""

from __future__ import annotations

import shutil
import threading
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
from ..access.files import scratch_folder
from ..access.gdal_calls import checked, close, closed_after, open_raster, reporting
from ..access.readers import DIRECT_BSQ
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
    return (
        _BlockSink(layer, path, tile)
        if format_of(path) == GEOTIFF and not layer.options
        else _GdalSink(layer, path, tile)
    )


@contextmanager
def writing(layer: Layer, **options: str) -> Iterator[None]:
    """GDAL does not notice every write that fails, and then complains of the file that it has left."""
    failure = f"Cannot write {layer.path}. Check the disk and its free space"
    try:
        with reporting(failure, strict=True, **options):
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


class _GdalSink:
    """ENVI, or GeoTIFF with the user's creation options. One thread writes at a time."""

    def __init__(self, layer: Layer, path: Path, tile: tuple[int, int]) -> None:
        self._layer, self._path, self._lock = layer, path, threading.Lock()
        self._driver, extension = format_of(path), path.suffix[1:].upper()
        if self._driver == ENVI:
            defaults = {"INTERLEAVE": extension if extension in ("BIL", "BIP") else "BSQ"}
        else:
            defaults = _tiff_options(tile)
            if layer.options.get("TILED", "YES").upper() in ("NO", "FALSE", "OFF", "0"):
                del defaults["BLOCKXSIZE"]
        options = {**defaults, **layer.options}
        self._direct = DIRECT_BSQ if options["INTERLEAVE"] == "BSQ" else {}
        with writing(layer):
            self._dataset = layer.create(self._driver, str(path), layer.description.shape[1:], options)
            layer.describe(self._dataset)

    def write(self, window: Window, samples: Array) -> None:
        with self._lock, writing(self._layer, **self._direct):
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
            if self._driver == ENVI:
                self._layer.complete_header(self._path)

    def close(self) -> None:
        with self._lock, reporting("Cannot close an unfinished output"):
            self._dataset = None
