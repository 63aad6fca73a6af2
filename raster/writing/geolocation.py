"""A swath's output gets its own copy of the geolocation arrays, and so need not name the input's folder."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from osgeo import gdal

from ..access.gdal_calls import checked, closed_after, reporting
from ..geometry.swath import read_geolocation
from ..metadata.georeference import GEOLOCATION_ENDING
from ..opening.container import LIBRARY_LOCK
from .layer import Layer
from .sinks import writing

_NODATA = -1e10


def write_geolocation(layer: Layer, staged: Path) -> None:
    if items := layer.description.georeference.domains.get("GEOLOCATION"):
        with reporting("Cannot read the input's geolocation arrays"), LIBRARY_LOCK:
            arrays = np.nan_to_num([read_geolocation(items, axis) for axis in "XY"], nan=_NODATA)
        driver, name = gdal.GetDriverByName("GTiff"), f"{staged}{GEOLOCATION_ENDING}"
        with writing(layer), closed_after(checked(driver.Create(name, *arrays.shape[::-1], gdal.GDT_Float64))) as file:
            for number, values in enumerate(arrays, 1):
                file.GetRasterBand(number).SetNoDataValue(_NODATA)
                file.GetRasterBand(number).WriteArray(values)
