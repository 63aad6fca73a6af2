"""Whatever else GDAL opens as a raster, with the wavelengths of an ENVI header if one lies beside it."""

from __future__ import annotations

from dataclasses import replace

from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import file_size, open_raster
from ..opening.dataset import header_beside, open_dataset
from ..opening.envi_file import drivers_for, own_driver
from ..opening.given import Given, web_layer_error
from ..opening.stored import Stored
from . import envi

_GUESS_THE_AXES = "HDF5Image", "netCDF", "Zarr"


def claims(given: Given) -> bool:
    return True


def open_cube(given: Given) -> Stored:
    try:
        dataset = open_raster(given.name, drivers_for(given.name))
    except RuntimeError as error:
        if not file_size(given.name) or own_driver(given.name):
            raise
        raise DenoiseError(
            f"Cannot open {given.name}. It is not a known product, it has no ENVI header beside it that fits, and "
            f"GDAL does not read it{f' ({error})' if str(error) else ''}. Save it as GeoTIFF or ENVI in the software "
            "that made it, or write an ENVI header for it if it is raw bytes."
        ) from error
    driver, shape = dataset.GetDriver().ShortName, (dataset.RasterCount, dataset.RasterYSize, dataset.RasterXSize)
    if driver in ("WMS", "WMTS", "WCS", "HTTP"):
        raise web_layer_error()
    if driver in _GUESS_THE_AXES and shape[0] > 1:
        raise DenoiseError(
            f"{given.name} does not say which axis holds the bands, so it might be read wrongly. Save it as GeoTIFF "
            "or ENVI in the software that made it."
        )
    if driver == "HDF4Image" and shape[0] > 1:
        given.notes.append("GDAL reads this HDF4 array as {} bands of {} rows and {} columns.".format(*shape))
    header = header_beside(given, [shape])
    cube = open_dataset(given, given.name, dataset, header.fields if header else None)
    return replace(cube, files=[*cube.files, header.header]) if header else cube


def open_image(given: Given) -> Stored:
    """For products whose image may come as ENVI or in another format."""
    return envi.open_cube(given) if envi.claims(given) else open_cube(given)
