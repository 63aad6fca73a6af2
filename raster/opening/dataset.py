"""A GDAL dataset as a cube."""

from __future__ import annotations

import html
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from osgeo import gdal

from ...algorithms.core.cube import check_shape
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.windows import Window
from ..access import decoded
from ..access.files import read_start, scratch_folder
from ..access.gdal_calls import metadata, open_raster, text
from ..access.readers import OPEN_OPTIONS, DatasetReader
from ..access.virtual import simple_source
from ..metadata.description import describe, masked_bands
from ..metadata.georeference import Georeference
from ..metadata.provenance import LOST_KEY
from .archives import archive_of, check_whole
from .container import container_kind
from .envi_file import EnviFile, drivers_for, find_header, is_raw
from .given import Given, SeveralCubes, split_subdataset
from .stored import Stored

_SOURCES_BYTES = 1_000_000
_SOURCE = r"<Source(?:Filename|Dataset)([^>]*)>([^<]+)<"


def open_dataset(given: Given, name: str, dataset: gdal.Dataset, header: dict[str, str] | None = None) -> Stored:
    """`name` opens the dataset again, and `header` holds the fields of an ENVI header that describes it."""
    if dataset.RasterCount == 0:
        if (names := [text(subdataset) for subdataset, _ in dataset.GetSubDatasets()]) and not given.container:
            raise SeveralCubes(f"{given.name} holds its data in subdatasets.", names)
        raise DenoiseError(
            f"{given.name} holds no cube: no array of three axes, and no set of images with a number or a wavelength "
            "for each band. Choose the product's file of radiance or reflectance."
        )
    check_shape(dataset.RasterCount, dataset.RasterYSize, dataset.RasterXSize)
    description = describe(dataset, header, given.notes)
    if lost := metadata(dataset).get(LOST_KEY):
        given.warn(f"This layer lacks the product's {lost}. For the best result, give the product's own file instead.")
    files, driver = [given.file, *files_behind(dataset, given.notes, set())], dataset.GetDriver().ShortName
    reader = DatasetReader(name, dataset, description.dtype)
    given.resources.callback(reader.close)
    masks: list[tuple[slice, decoded.ReadWindow]] = [
        (slice(number - 1, number) if number else slice(None), partial(reader.read_mask, number or 1))
        for number in masked_bands(dataset)
    ]
    read: decoded.ReadWindow = reader.read
    (bands, _, columns), dtype, chunk_rows = description.shape, description.dtype, 1
    once = partial(decoded.decoded_once, reader.read, description.shape, dtype=dtype, resources=given.resources)
    block_columns, block_rows = dataset.GetRasterBand(1).GetBlockSize()
    if driver == "VRT":
        # Few and large reads, since each opens every source.
        height = np.clip(decoded.CACHE_BYTES // 3 // (bands * min(columns, 1024) * dtype.itemsize), 32, 512)
        read, chunk_rows = once((bands, int(height), 1024))
    elif not reader.is_direct:
        read, chunk_rows = once((1 if reader.is_by_band else bands, block_rows, block_columns))
    cube = Stored(given.name, description, read, files, masks=masks, chunk_rows=chunk_rows, options=OPEN_OPTIONS)
    return replace(cube, planes=_lasting([(name, band) for band in range(1, bands + 1)]))


def open_stack(given: Given, files: list[str]) -> Stored:
    """Rasters of one band and one size as a cube, with their stored values and the place of the first."""
    stack, first = f"{given.resources.enter_context(scratch_folder())}/stack.vrt", open_raster(files[0])
    whole, bands = Window(0, 0, first.RasterYSize, first.RasterXSize), []
    for file in files:
        dataset = open_raster(file, drivers_for(file))
        kind = gdal.GetDataTypeName(dataset.GetRasterBand(1).DataType)
        bands.append(f'<VRTRasterBand dataType="{kind}">{simple_source(file, 1, whole)}</VRTRasterBand>')
    size = f'rasterXSize="{whole.columns}" rasterYSize="{whole.rows}"'
    gdal.FileFromMemBuffer(stack, f"<VRTDataset {size}>{''.join(bands)}</VRTDataset>".encode())
    cube = open_dataset(given, stack, open_raster(stack)).described(georeference=Georeference.of(first))
    return replace(cube, planes=_lasting([(file, 1) for file in files]))


def _lasting(planes: list[tuple[str, int]]) -> list[tuple[str, int]]:
    """Our files in memory go with the cube."""
    return [] if "/vsi" in planes[0][0] else planes


def header_beside(given: Given, shapes: list[tuple[int, int, int]]) -> EnviFile | None:
    """The ENVI header of a file that is not raw, if it is of one of these shapes. ENVI keeps wavelengths there."""
    if (header := find_header(given.file)) is None:
        return None
    try:
        file = EnviFile.read(given.file, header)
        if file.fits(shapes):
            return file
        given.warn(f"The header {header} describes a raster of another size, so it is ignored.")
    except DenoiseError as error:
        given.warn(f"{error} The header is ignored.")
    return None


def sources_of(name: str) -> list[str]:
    """The names that a virtual raster reads. Any other file has none."""
    start = text(read_start(name, _SOURCES_BYTES)) if _is_virtual(name) else ""
    return [_placed(name, *each) for each in dict.fromkeys(re.findall(_SOURCE, start))]


def _is_virtual(name: str) -> bool:
    """Whatever its ending is."""
    return b"<VRTDataset" in read_start(name, 1024)


def bands_behind(name: str, virtual: gdal.Dataset) -> Iterator[list[tuple[str, int]]]:
    """For each band of a virtual raster, the names and the band indices that it shows."""
    for number in range(1, virtual.RasterCount + 1):
        sources = "".join(metadata(virtual.GetRasterBand(number), "vrt_sources").values())
        found = re.findall(
            _SOURCE + r"/SourceFilename>\s*(?:<OpenOptions>.*?</OpenOptions>\s*)?<SourceBand>(\d+)", sources, re.S
        )
        yield [(_placed(name, attributes, source), int(own) - 1) for attributes, source, own in found]


def _placed(virtual: str, attributes: str, escaped: str) -> str:
    file = split_subdataset(source := html.unescape(escaped))[0]
    return source.replace(file, os.path.join(os.path.dirname(virtual), file), 'relativeToVRT="1"' in attributes)


def containers_behind(name: str) -> list[str]:
    """For a virtual raster, its sources that are in HDF, NetCDF or Zarr files. GDAL does not list their files."""
    return [source for source in sources_of(name) if container_kind(split_subdataset(source)[0])]


def files_behind(dataset: gdal.Dataset, notes: list[str], seen: set[str]) -> list[str]:
    """A dataset's files and, for a virtual raster, those of its sources, which must all be whole."""
    files = [text(file) for file in dataset.GetFileList() or []]
    if dataset.GetDriver().ShortName == "VRT":
        for file in {archive_of(file): file for file in set(files[1:]) - seen}.values():
            check_whole(file)
        for file in set(files[1:]) - seen:
            seen.add(file)
            if _is_virtual(file):
                files += files_behind(open_raster(file), notes, seen)
            elif (header := find_header(file)) and is_raw(file):
                EnviFile.read(file, header).check(notes)
                files.append(header)
    return files
