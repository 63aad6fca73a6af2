"""Raw bytes with an ENVI header."""

from __future__ import annotations

import gzip
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from osgeo import gdal

from ...algorithms.core.cube import Array
from ...algorithms.core.windows import Window
from ..access.files import scratch_folder
from ..access.gdal_calls import checked, file_size, metadata, open_raster
from ..access.readers import DIRECT_BSQ
from ..metadata.description import Description, describe
from ..metadata.georeference import Georeference
from ..metadata.spectrum import lower_keys
from ..opening.archives import copy_to, unpacking
from ..opening.dataset import open_dataset
from ..opening.envi_file import EnviFile, find_data_file, find_header, is_raw
from ..opening.given import Given
from ..opening.stored import Stored

_WIDEST_WHOLE_LINE, _BYTES_WORTH_A_SEEK = 4096, 8192
_FIELDS_OF = {"nodata": "data ignore value", "scales": "data gain values", "offsets": "data offset values"}
_FIELDS_OF_SPECTRUM = {"names": "band names", "wavelengths": "wavelength", "fwhm": "fwhm", "good": "bbl"}


def claims(given: Given) -> bool:
    return find_header(given.name) is not None and is_raw(given.name)


def open_cube(given: Given) -> Stored:
    file = EnviFile.read(given.name, str(find_header(given.name)))
    folder, auxiliary = given.resources.enter_context(scratch_folder()), file.data + ".aux.xml"
    if file.is_compressed:
        copy = Path(given.resources.enter_context(TemporaryDirectory(prefix="hsi_denoise_")), "unpacked")
        with unpacking(file.data), gzip.open(file.data) as content:
            copy_to(copy, content)
        file = EnviFile(str(copy), file.header, {**file.fields, "file compression": "0"}, is_plain=False)
    file.check(given.notes)
    name = file.data if file.is_plain else file.plain_copy(f"{folder}/cube", auxiliary)
    dataset = open_raster(name, ["ENVI"])
    cube = open_dataset(given, name, dataset, file.fields)
    cube = replace(cube, files=[*cube.files, file.header, auxiliary], view_angles=lambda: _view_angles(file))
    if file_size(auxiliary):
        alone = describe(open_raster(file.plain_copy(f"{folder}/alone"), ["ENVI"]), file.fields, [])
        cube = replace(cube, description=_header_first(alone, cube.description, _stated(file, dataset)))
    if not file.is_contiguous:
        return cube
    by_lines = file.interleave == "bip" or (file.interleave == "bil" and file.shape[2] <= _WIDEST_WHOLE_LINE)

    def read(window: Window) -> Array:
        unwanted = (file.shape[2] - window.columns) * file.dtype.itemsize
        is_quicker = by_lines or (file.interleave == "bsq" and 0 < unwanted <= _BYTES_WORTH_A_SEEK)
        stored = (file.read_window if is_quicker and os.path.isfile(file.data) else cube.read)(window)
        if (file_size(file.data) or 0) < file.needed_bytes:
            raise RuntimeError("it has become shorter since it was opened")
        return stored

    return replace(cube, read=read, options=DIRECT_BSQ if file.interleave == "bsq" else {})


def _view_angles(file: EnviFile) -> list[Array] | None:
    """AVIRIS keeps them in a file beside the cube, named by the same flight line and with obs_ort."""
    folder, line = os.path.dirname(file.data), os.path.basename(file.data).partition("_")[0]
    for name in sorted(gdal.ReadDir(folder) or []):
        if re.fullmatch(rf"{re.escape(line)}_.*obs_ort.*\.hdr", name, re.IGNORECASE):
            dataset = open_raster(find_data_file(f"{folder}/{name}"), ["ENVI"])
            bands = [dataset.GetRasterBand(number + 1) for number in range(dataset.RasterCount)]
            own = [
                band
                for angle in ("zenith", "azimuth")
                for band in bands
                if f"to-sensor {angle}" in band.GetDescription().lower()
            ]
            if len(own) == 2 and (dataset.RasterYSize, dataset.RasterXSize) == file.shape[1:]:
                return [checked(band.ReadAsArray()) for band in own]
    return None


def _stated(file: EnviFile, dataset: gdal.Dataset) -> set[str]:
    """The fields that the header has, or that were taken out of it: GDAL's .aux.xml keeps a copy of how it was."""
    # We write all of these to the header if we know them.
    restated = [*_FIELDS_OF.values(), *_FIELDS_OF_SPECTRUM.values()] if "hsi denoise version" in file.fields else []
    if "good_band" in metadata(dataset.GetRasterBand(1)):  # Newer GDAL's copy of that list.
        restated.append(_FIELDS_OF_SPECTRUM["good"])
    # GDAL writes this one to the header too, unless it may not.
    with suppress(OSError):
        if os.path.getmtime(file.header) > os.path.getmtime(file.data + ".aux.xml"):
            restated.append(_FIELDS_OF["nodata"])
    return {*file.fields, *lower_keys(metadata(dataset, "ENVI")), *restated}


def _header_first(alone: Description, with_auxiliary: Description, stated: set[str]) -> Description:
    """GDAL lets an .aux.xml overrule a header that was edited since. It may only add to it."""
    facts = {fact: getattr(alone, fact) for fact, name in _FIELDS_OF.items() if name in stated}
    lists = {fact: getattr(alone.spectrum, fact) for fact, name in _FIELDS_OF_SPECTRUM.items() if name in stated}
    lists |= {"unit": alone.spectrum.unit} if "wavelength" in stated else {}
    place = with_auxiliary.georeference
    if "map info" in stated:
        own: Georeference = alone.georeference
        place = replace(place, transform=own.transform, crs=place.crs if own.adds_nothing_to(place.crs) else own.crs)
    return replace(with_auxiliary, **facts, spectrum=replace(with_auxiliary.spectrum, **lists), georeference=place)
