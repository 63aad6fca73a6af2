"""Read windows of stored samples from any thread, in flat memory."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from osgeo import gdal

from ...algorithms.core.cube import Array
from ...algorithms.core.windows import Window
from .gdal_calls import checked, metadata, open_raster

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
        self.is_by_band = structure.get("INTERLEAVE", "BAND") == "BAND"

    def _open(self) -> gdal.Dataset:
        return open_raster(self._name, [self._driver])

    @contextmanager
    def _handle(self) -> Iterator[gdal.Dataset]:
        try:
            dataset = self._idle.pop()
        except IndexError:
            dataset = self._open()
        yield dataset
        # The block cache would otherwise grow to 5% of the machine's memory. A VRT's sources flush only on closing.
        dataset.FlushCache()
        if self._driver != "VRT":
            self._idle.append(dataset)

    def read(self, window: Window, bands: slice = slice(None)) -> Array:
        if len(indices := range(self._bands)[bands]) < self._bands:
            return self._read_some(window, indices)
        if self._by_pixel and self._driver == "GTiff":
            stored = np.empty((window.rows, window.columns, self._bands), self._dtype).transpose(2, 0, 1)
        else:
            stored = np.empty((self._bands, window.rows, window.columns), self._dtype)
        with self._handle() as dataset:
            buffer = stored[0] if self._bands == 1 else stored
            checked(dataset.ReadAsArray(window.column, window.row, window.columns, window.rows, buffer))
        return stored

    def _read_some(self, window: Window, indices: range) -> Array:
        stored = np.empty((len(indices), window.rows, window.columns), self._dtype)
        with self._handle() as dataset:
            for index, plane in zip(indices, stored):
                band = dataset.GetRasterBand(index + 1)
                checked(band.ReadAsArray(window.column, window.row, window.columns, window.rows, buf_obj=plane))
        return stored

    def read_mask(self, band: int, window: Window) -> Array:
        with self._handle() as dataset:
            mask = dataset.GetRasterBand(band).GetMaskBand()
            gaps = checked(mask.ReadAsArray(window.column, window.row, window.columns, window.rows)) == 0
            mask.FlushCache()
        return np.asarray(gaps)

    def close(self) -> None:
        self._idle.clear()
