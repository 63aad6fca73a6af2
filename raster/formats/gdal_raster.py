"""Whatever else GDAL opens as a raster, with the wavelengths of an ENVI header if one lies beside it."""

from __future__ import annotations

from dataclasses import replace

from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import open_raster
from ..opening.dataset import header_beside, open_dataset
from ..opening.envi_file import own_driver
from ..opening.given import Given, web_layer_error
from ..opening.stored import Stored
from . import envi


def claims(given: Given) -> bool:
    return True


def open_cube(given: Given) -> Stored:
    # Left to choose, GDAL may take a file with a header beside it for raw bytes.
    dataset = open_raster(given.name, own_driver(given.name))
    if dataset.GetDriver().ShortName in ("WMS", "WMTS", "WCS", "HTTP"):
        raise web_layer_error()
    if dataset.GetDriver().ShortName == "HDF5Image" and dataset.RasterCount > 1:  # Its bands may lie along any axis.
        raise DenoiseError(f"GDAL cannot read the attributes of the cube in {given.file}. Convert it to GeoTIFF.")
    header = header_beside(given, [(dataset.RasterCount, dataset.RasterYSize, dataset.RasterXSize)])
    cube = open_dataset(given, given.name, dataset, header.fields if header else None)
    return replace(cube, files=[*cube.files, header.header]) if header else cube


def open_image(given: Given) -> Stored:
    """For products whose image may come as ENVI or in another format."""
    return envi.open_cube(given) if envi.claims(given) else open_cube(given)
