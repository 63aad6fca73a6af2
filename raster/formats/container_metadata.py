"""What NEON, EMIT, PRISMA and CF-style files say about their cube."""

from __future__ import annotations

from typing import Any

import numpy as np
from osgeo import gdal, osr

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import text
from ..metadata.description import Description, Georeference
from ..metadata.envi_header import split_list
from ..metadata.spectrum import Spectrum, unit_of
from .containers import Container, attributes


def describe_container(container: Container, axes: tuple[int, int, int], file: str) -> Description:
    if container.dtype.kind not in "iuf":
        raise DenoiseError(f"{container.path} does not hold real numbers, which are needed.")
    bands, rows, columns = (container.sizes[axis] for axis in axes)
    cube, own = container.cube, attributes(container.cube)
    declared = [
        cube.GetNoDataValueAsDouble(),
        *(own.get(key) for key in ("data_ignore_value", "_fillvalue", "missing_value")),
    ]
    nodata = next((value for value in declared if value is not None), np.nan)
    scale, offset = _scaling(container, own)
    return Description(
        shape=(bands, rows, columns),
        dtype=container.dtype,
        nodata=np.full(bands, nodata, float),
        scales=np.full(bands, scale, float),
        offsets=np.full(bands, offset, float),
        spectrum=read_container_spectrum(container, bands),
        georeference=_georeference(container, axes, file),
    )


def read_container_spectrum(container: Container, bands: int) -> Spectrum:
    wavelengths, unit = container.wavelengths(bands)
    fwhm, good = _values(container.nearest("fwhm", bands)), _values(container.nearest("good_wavelengths|bbl", bands))
    if detector := container.prisma_detector:
        fwhm, good = container.file_attributes.get(f"list_fwhm_{detector}"), wavelengths  # Unused bands lie at 0 nm.
    fwhm = None if fwhm is None else np.array(fwhm, float)
    return Spectrum([""] * bands, wavelengths, fwhm, unit_of(unit, wavelengths), None if good is None else good > 0)


def _values(array: Any) -> Array | None:
    return None if array is None else np.asarray(array.ReadAsArray().ravel(), float)


def _scaling(container: Container, own: dict[str, Any]) -> tuple[float, float]:
    file, detector = container.file_attributes, container.prisma_detector
    if f"l2scale{detector}max" in file:
        return (file[f"l2scale{detector}max"] - file[f"l2scale{detector}min"]) / 65535, file[f"l2scale{detector}min"]
    if f"scalefactor_{detector}" in file:
        return 1 / file[f"scalefactor_{detector}"], -file.get(f"offset_{detector}", 0)
    # NEON's Scale_Factor divides, while the CF conventions' scale_factor multiplies.
    if any(attribute.GetName() == "Scale_Factor" for attribute in container.cube.GetAttributes() or []):
        return 1 / float(own["scale_factor"] or 1), 0
    scale, offset = container.cube.GetScale(), container.cube.GetOffset()
    return scale or own.get("scale_factor") or 1, offset or own.get("add_offset", 0)


def _georeference(container: Container, axes: tuple[int, int, int], file: str) -> Georeference:
    """EMIT's own geotransform belongs to its orthorectified grid, so a swath gets geolocation arrays instead."""
    facts, (rows, columns) = container.file_attributes, (container.sizes[axis] for axis in axes[1:])
    if (map_info := _string(container.nearest("map_info"))) is not None:
        items = split_list(map_info)
        column, row, east, north, width, height = (float(item) for item in items[1:7])
        transform = (east - (column - 1) * width, width, 0, north + (row - 1) * height, 0, -height)
        code = _string(container.nearest("epsg[ _]?code"))
        if code is None and items[0].upper() == "UTM" and "84" in "".join(items[9:10]):
            code = str((32600 if items[8].lower() == "north" else 32700) + int(items[7]))
        return Georeference(transform, _crs(code))
    if "product_ulcorner_easting" in facts and "epsg_code" in facts:
        # PRISMA L2D gives the centres of its corner pixels.
        west, north = facts["product_ulcorner_easting"], facts["product_ulcorner_northing"]
        width = (facts["product_lrcorner_easting"] - west) / max(columns - 1, 1)
        height = (facts["product_lrcorner_northing"] - north) / max(rows - 1, 1)
        return Georeference((west - width / 2, width, 0, north - height / 2, 0, height), _crs(facts["epsg_code"]))
    dimensions = container.cube.GetDimensions()
    y, x = (_regular_axis(_values(dimensions[axis].GetIndexingVariable())) for axis in axes[1:])
    if x and y:
        crs = container.cube.GetSpatialRef()
        return Georeference((x[0], x[1], 0, y[0], 0, y[1]), "" if crs is None else crs.ExportToWkt())
    longitude, latitude = (container.nearest(name, rows * columns) for name in ("lon(gitude)?", "lat(itude)?"))
    if longitude is None or latitude is None or axes[1] > axes[2]:
        return Georeference()
    # The HDF5 driver never turns an array upside down, which the NetCDF driver may.
    arrays = {"SRS": _crs(4326), "PIXEL_OFFSET": "0", "LINE_OFFSET": "0", "PIXEL_STEP": "1", "LINE_STEP": "1"}
    for axis, array in ("X", longitude), ("Y", latitude):
        arrays |= {f"{axis}_DATASET": f'HDF5:"{file}":/{array.GetFullName().replace(" ", "_")}', f"{axis}_BAND": "1"}
    return Georeference(domains={"GEOLOCATION": arrays})


def _regular_axis(centres: Array | None) -> tuple[float, float] | None:
    """The edge and the step of evenly spaced pixel centres."""
    if centres is None or len(centres) < 2:
        return None
    step = (centres[-1] - centres[0]) / (len(centres) - 1)
    return (centres[0] - step / 2, step) if step and np.allclose(np.diff(centres), step, 0.05, 0) else None


def _string(array: Any) -> str | None:
    if array is None:
        return None
    is_text = array.GetDataType().GetClass() == gdal.GEDTC_STRING
    return text(array.Read()[0] if is_text else array.ReadAsArray().ravel()[0])


def _crs(epsg: Any) -> str:
    if epsg is None:
        return ""
    crs = osr.SpatialReference()
    crs.ImportFromEPSG(int(float(epsg)))
    return str(crs.ExportToWkt())
