"""Open a raster as a cube, or refuse it with the reason."""

from __future__ import annotations

import os
import re
import uuid
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from osgeo import gdal

from ..algorithms.core.cube import Array, check_shape, with_gaps
from ..algorithms.core.errors import DenoiseError
from ..algorithms.core.survey import Bands
from ..algorithms.core.windows import Window, round_up
from .access.gdal_calls import file_size, open_raster, reporting, text
from .access.readers import CACHE_BYTES, DIRECT_BSQ, OPEN_OPTIONS, ChunkCache, DatasetReader, ReadWindow
from .formats import containers, envi
from .formats.container_metadata import describe_container, read_container_spectrum
from .metadata.description import Description, describe, masked_bands
from .metadata.version import VERSION

_WEB = re.compile(r"(/vsi\w+/)*(https?|ftp)://|/vsi(curl|s3|gs|az|adls|oss|swift)|(WMS|WMTS|WCS):|<GDAL_WM", re.I)
_WIDEST_WHOLE_LINE = 4096
_ZIP = re.compile(r"/vsi(?:zip|tar|gzip)/\{?(.+?\.(?:zip|tar|tgz|gz))", re.IGNORECASE)


class Source:
    """A raster as a `Cube`. It pickles as its name, so that a cluster's workers read their own windows."""

    description: Description
    _read_stored: ReadWindow

    def __init__(self, name: str | os.PathLike[str], nodata: float | None = None) -> None:
        """`nodata` is a fill value that the file does not declare."""
        self.notes: list[str] = []
        self.name = resolve(os.fspath(name))
        self.extra_nodata, self._token = nodata, uuid.uuid4().hex
        self.files = [containers.split_subdataset(self.name)[0]]
        """Every file that the pixels or their description come from."""
        self._resources = ExitStack()
        self._masks: list[tuple[slice, ReadWindow]] = []
        self._chunk_rows, self._least_size, self._options = 1, 0, OPEN_OPTIONS
        try:
            with reporting(f"Cannot open {self.name}", strict=False, **OPEN_OPTIONS):
                self._open()
        except BaseException:
            self.close()
            raise
        self.shape, declared = self.description.shape, self.description.nodata
        self._nodata = [] if np.isnan(declared).all() else [declared]
        if nodata is not None:
            self._nodata.append(np.array(nodata, float))
            self.description = replace(self.description, nodata=np.where(np.isnan(declared), nodata, declared))
        self.files += [match[1] for file in self.files if (match := _ZIP.match(file))]

    def bands(self, excluded: str = "") -> Bands:
        spectrum = self.description.spectrum
        return Bands(
            spectrum.nanometres, None if spectrum.good is None else ~spectrum.good, excluded, self.description.alpha
        )

    def read(self, window: Window) -> Array:
        place = f"rows {window.row + 1} to {window.bottom}, columns {window.column + 1} to {window.right}"
        with reporting(f"Cannot read {self.name} at {place}. The file may be damaged", strict=True, **self._options):
            stored = self._read_stored(window)
            if self._least_size and (file_size(self.name) or 0) < self._least_size:
                raise RuntimeError("it has become shorter since it was opened")
            data = with_gaps(stored, self._nodata)
            for bands, read_mask in self._masks:
                np.copyto(data[bands], np.nan, where=read_mask(window))
        if (alpha := self.description.alpha) is not None and alpha.any():
            np.copyto(data, np.nan, where=(stored[alpha] == 0).any(0) & ~alpha[:, None, None])
        return data

    def in_reading_order(self, windows: list[Window]) -> list[Window]:
        """Finish each compressed chunk before the next, so that it is decoded once."""
        return sorted(windows, key=lambda window: (window.row // self._chunk_rows, window.column, window.row))

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Source:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.name, self.extra_nodata, self._token, VERSION)

    def _open(self) -> None:
        header = envi.find_header(self.name)
        if header and not envi.has_own_header(self.name):
            self._open_envi(envi.EnviFile.read(self.name, header))
            return
        dataset = open_raster(self.name)
        driver = dataset.GetDriver().ShortName
        if driver in ("WMS", "WMTS", "WCS", "HTTP"):
            raise web_layer_error()
        if driver in containers.DRIVERS:
            with containers.LIBRARY_LOCK:
                self._open_container(dataset)
        elif header and not envi.data_files(header):
            # ENVI keeps a TIFF's wavelengths in a header beside it.
            self._open_dataset(self.name, dataset, envi.EnviFile.read(self.name, header).fields)
            self.files.append(header)
        else:
            self._open_dataset(self.name, dataset)

    def _open_envi(self, file: envi.EnviFile) -> None:
        file.check()
        self._resources.callback(file.close)
        name = file.gdal_name()
        self._open_dataset(name, open_raster(name, ["ENVI"]), file.fields)
        self.files += [file.header, file.data + ".aux.xml"]
        if file.is_contiguous:
            self._least_size = file.needed_bytes
            if file.interleave == "bsq":
                self._options = DIRECT_BSQ
            elif file.interleave == "bip" or file.shape[2] <= _WIDEST_WHOLE_LINE:
                self._read_stored = file.read_lines

    def _open_container(self, dataset: gdal.Dataset) -> None:
        container = containers.Container.open(self.name)
        if container is None:
            self._open_dataset(self.name, dataset)
            return
        self._resources.callback(container.close)
        axes = container.axes()
        check_shape(*(container.sizes[axis] for axis in axes))
        if axes == (0, 1, 2) and dataset.RasterCount and dataset.GetDriver().ShortName == "netCDF":
            # GDAL shows this one the right way round, and QGIS draws it as GDAL shows it.
            self._open_dataset(self.name, dataset)
            if self.description.spectrum.wavelengths is None:
                spectrum = read_container_spectrum(container, dataset.RasterCount)
                self.description = replace(self.description, spectrum=spectrum)
            return
        self.description = describe_container(container, axes, self.files[0])
        self.notes.append(
            f"Reading {container.path}, whose bands lie along its {('first', 'second', 'last')[axes[0]]} axis."
        )
        self._read_stored = partial(container.read, axes)
        if all(block := container.cube.GetBlockSize()):
            self._cache_chunks(block[axes[1]], block[axes[2]])

    def _open_dataset(self, name: str, dataset: gdal.Dataset, header: dict[str, str] | None = None) -> None:
        if dataset.RasterCount == 0:
            names = [text(subdataset) for subdataset, _ in dataset.GetSubDatasets()]
            listed = ", ".join(names[:12]) + ", ..." * (len(names) > 12)
            advice = f"It is a container: choose one of its subdatasets, {listed}" if names else "Choose a raster."
            raise DenoiseError(f"{self.name} has no bands of its own. {advice}")
        check_shape(dataset.RasterCount, dataset.RasterYSize, dataset.RasterXSize)
        self.description = describe(dataset, header, self.notes)
        self.files += _files_behind(dataset, set())
        reader = DatasetReader(name, dataset, self.description.dtype)
        self._resources.callback(reader.close)
        self._read_stored = reader.read
        for number in masked_bands(dataset):
            bands = slice(number - 1, number) if number else slice(None)
            self._masks.append((bands, partial(reader.read_mask, number or 1)))
        if dataset.GetDriver().ShortName == "VRT":
            # Few and large reads, since each opens every source.
            columns = min(dataset.RasterXSize, 1024)
            line = dataset.RasterCount * columns * self.description.dtype.itemsize
            self._cache_chunks(int(np.clip(CACHE_BYTES // 3 // line, 32, 512)), columns)
        elif not reader.is_direct:
            self._cache_chunks(*dataset.GetRasterBand(1).GetBlockSize()[::-1])

    def _cache_chunks(self, block_rows: int, block_columns: int) -> None:
        chunk = round_up(32, block_rows), round_up(128, block_columns)
        cache = ChunkCache(self._read_stored, self.description.shape, chunk, self.description.dtype)
        self._resources.callback(cache.close)
        self._read_stored, self._chunk_rows = cache.read, chunk[0]


def web_layer_error() -> DenoiseError:
    return DenoiseError("The input is a web layer. A raster file is needed: download the cube, and choose that.")


def resolve(name: str) -> str:
    """An absolute name for GDAL, with a header replaced by its data file."""
    if _WEB.match(name):
        raise web_layer_error()
    file, array = containers.split_subdataset(name)
    if os.path.exists(file):
        name = name.replace(file, os.path.abspath(file), 1) if array else os.path.abspath(name)
    return envi.find_data_file(name) if name.lower().endswith(".hdr") else name


def files_of(name: str) -> list[str]:
    """Every file that a raster's pixels come from."""
    with Source(name) as source:
        return source.files


def _files_behind(dataset: gdal.Dataset, seen: set[str]) -> list[str]:
    """A dataset's files and, for a virtual raster, those of its sources, which must all be whole."""
    files = [text(file) for file in dataset.GetFileList() or []]
    if dataset.GetDriver().ShortName == "VRT":
        for file in set(files[1:]) - seen:
            seen.add(file)
            if file.lower().endswith(".vrt"):
                files += _files_behind(open_raster(file), seen)
            elif (header := envi.find_header(file)) and not envi.has_own_header(file):
                envi.EnviFile.read(file, header).check()
                files.append(header)
    return files


@lru_cache(maxsize=2)
def _reopen(name: str, nodata: float | None, _token: str, version: str) -> Source:
    """On a worker. The token keeps a later run from reusing what an earlier one read."""
    if version != VERSION:
        raise DenoiseError(f"A worker has version {VERSION} of hsi_denoise and this machine has {version}.")
    return Source(name, nodata)
