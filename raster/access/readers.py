"""Read windows of stored samples from any thread, in flat memory."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Callable

import numpy as np
from osgeo import gdal

from ...algorithms.core.cube import Array
from ...algorithms.core.windows import Window, split
from .gdal_calls import checked, metadata, open_raster

ReadWindow = Callable[[Window], Array]
CACHE_BYTES = 400_000_000

# Uncompressed GeoTIFFs are then read straight into our arrays, past GDAL's block cache. It counts at opening.
OPEN_OPTIONS = {"GTIFF_DIRECT_IO": "YES"}
# The same for raw files, but only safe by band: GDAL 3.6 takes whole lines of a BIL file for consecutive ones.
DIRECT_BSQ = {"GDAL_ONE_BIG_READ": "YES"}


class DatasetReader:
    """A dataset handle serves one thread, so this keeps as many as are in use at once."""

    def __init__(self, name: str, first: gdal.Dataset, dtype: np.dtype) -> None:
        self._name, self._dtype, self._idle = name, dtype, [first]
        self._driver, self._bands = first.GetDriver().ShortName, first.RasterCount
        structure = metadata(first, "IMAGE_STRUCTURE")
        self.is_direct = self._driver in ("GTiff", "ENVI", "EHdr") and "COMPRESSION" not in structure
        self._by_pixel = structure.get("INTERLEAVE") == "PIXEL"

    @contextmanager
    def _handle(self) -> Iterator[gdal.Dataset]:
        try:
            dataset = self._idle.pop()
        except IndexError:
            dataset = open_raster(self._name, [self._driver])
        yield dataset
        # The block cache would otherwise grow to 5% of the machine's memory. A VRT's sources flush only on closing.
        dataset.FlushCache()
        if self._driver != "VRT":
            self._idle.append(dataset)

    def read(self, window: Window) -> Array:
        if self._by_pixel and self._driver == "GTiff":
            stored = np.empty((window.rows, window.columns, self._bands), self._dtype).transpose(2, 0, 1)
        else:
            stored = np.empty((self._bands, window.rows, window.columns), self._dtype)
        with self._handle() as dataset:
            buffer = stored[0] if self._bands == 1 else stored
            checked(dataset.ReadAsArray(window.column, window.row, window.columns, window.rows, buffer))
        return stored

    def read_mask(self, band: int, window: Window) -> Array:
        with self._handle() as dataset:
            mask = dataset.GetRasterBand(band).GetMaskBand()
            gaps = checked(mask.ReadAsArray(window.column, window.row, window.columns, window.rows)) == 0
            mask.FlushCache()
        return np.asarray(gaps)

    def close(self) -> None:
        self._idle.clear()


class ChunkCache:
    """Keeps the latest decoded chunks of a compressed raster, since several tiles and their halos share each."""

    def __init__(self, read: ReadWindow, shape: tuple[int, int, int], chunk: tuple[int, int], dtype: np.dtype) -> None:
        self._read, self._shape, self._chunk, self._dtype = read, shape, chunk, dtype
        self._capacity = CACHE_BYTES // (shape[0] * chunk[0] * chunk[1] * dtype.itemsize)
        self._chunks: OrderedDict[Window, tuple[threading.Lock, list[Array]]] = OrderedDict()
        self._lock = threading.Lock()

    def read(self, window: Window) -> Array:
        if self._capacity < 2:
            return self._read(window)
        stored = np.empty((self._shape[0], window.rows, window.columns), self._dtype)
        top, left = window.row - window.row % self._chunk[0], window.column - window.column % self._chunk[1]
        for part in split(Window(top, left, window.bottom - top, window.right - left), self._chunk):
            chunk = Window(part.row, part.column, *self._chunk).overlap(Window(0, 0, *self._shape[1:]))
            shared = chunk.overlap(window)
            stored[(..., *shared.relative_to(window).slices)] = self._get(chunk)[
                (..., *shared.relative_to(chunk).slices)
            ]
        return stored

    def _get(self, chunk: Window) -> Array:
        with self._lock:
            loading, slot = self._chunks.setdefault(chunk, (threading.Lock(), []))
            self._chunks.move_to_end(chunk)
            while len(self._chunks) > self._capacity:
                self._chunks.popitem(last=False)
        with loading:
            if not slot:
                slot.append(self._read(chunk))
        return slot[0]

    def close(self) -> None:
        with self._lock:
            self._chunks.clear()
