"""What a container's other arrays and attributes say about a cube, by conventions that several products share."""

from __future__ import annotations

import base64
import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import checked, file_size, open_raster, text
from ..metadata.envi_header import split_list
from ..metadata.georeference import Georeference, epsg, geolocation
from ..metadata.lookup import Lookup
from ..metadata.spectrum import Spectrum, unit_of
from .container import HDF4, NETCDF, ZARR, Container
from .given import Given

WAVELENGTHS = r"(cent(er|re|ral)_|radiation_)?wavelengths?(_3d|_nm)?|wave_nm|wl|wvl|lambda"
_LONGITUDES, _LATITUDES = r"lon(gitude)?s?", r"lat(itude)?s?"
_ROW_AXIS = re.compile(
    r"n?y(c|dim|_.*)?|.*_y|(.*_|r)?lat.*|(.*_)?north.*|.*rows?|.*lines?|down_?track|along_?track", re.IGNORECASE
)
_COLUMN_AXIS = re.compile(
    r"n?x(c|dim|_.*)?|.*_x|(.*_|r)?lon.*|(.*_)?east.*|.*col(umn)?s?|.*samples?|a?cross_?track", re.IGNORECASE
)
_CF_AXES = {
    "X": r"X|(grid_)?longitude|projection_x_.*|degrees?_?e(ast)?",
    "Y": r"Y|(grid_)?latitude|projection_y_.*|degrees?_?n(orth)?",
}
"""What a coordinate's axis, standard name or unit may be."""
_NETCDF_FILLS = {"i2": -32767, "u2": 65535, "i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63, "u8": 2**64 - 2}
_NETCDF_FILLS |= dict.fromkeys(("f4", "f8"), 15 * 2**119)
"""NC_FILL_SHORT and so on, which mark gaps where no other value is declared. Bytes have none."""


def numbers(value: Any) -> Array | None:
    """An attribute or an array as a flat list, or None if it is not numbers."""
    try:
        return None if value is None else np.array(value.split() if isinstance(value, str) else value, float).ravel()
    except (TypeError, ValueError):
        return None


def number(value: Any) -> float | None:
    values = numbers(value)
    return float(values[0]) if values is not None and len(values) == 1 else None


def scaling(container: Container, path: str) -> tuple[float, float]:
    own, array = container.attributes(path), container.array(path)
    # NEON's Scale_Factor divides, while the CF conventions' scale_factor multiplies.
    if divisor := number(container.attributes(path, exact_case=True).get("Scale_Factor")):
        return 1 / divisor, 0
    scale, offset = number(own.get("scale_factor")), number(own.get("add_offset"))
    return array.GetScale() or scale or 1, array.GetOffset() or offset or 0


def stored_type(container: Container, path: str) -> np.dtype:
    """NetCDF 3 has no unsigned types, and marks such an array with an attribute."""
    dtype = np.dtype(container.dtype(path))
    is_unsigned = dtype.kind == "i" and str(container.attributes(path).get("_unsigned")).lower() == "true"
    return np.dtype(f"u{dtype.itemsize}") if is_unsigned else dtype


def fill_value(container: Container, path: str, by_default: bool = True) -> float | None:
    own, stated = container.attributes(path), container.array(path).GetNoDataValueAsDouble()
    # Zarr's fill value is what an unwritten chunk holds, by default 0. Only xarray in version 2 means nodata by it.
    if container.kind == ZARR and stated == 0:
        is_xarrays = file_size(f"{container.file}{path}/.zarray") and container.axis_names(path)[0] != "dim0"
        stated = stated if is_xarrays else None
    declared = [number(own.get(key)) for key in ("data_ignore_value", "_fillvalue", "missing_value")]
    if container.kind == ZARR and isinstance(own.get("_fillvalue"), str):  # In version 3 it encodes a float's bytes.
        with suppress(ValueError):
            declared[1] = np.frombuffer(base64.b64decode(own["_fillvalue"]), "<f8").item()
    fill = next((value for value in (stated, *declared) if value is not None and not np.isnan(value)), None)
    if fill is not None and fill < 0 and (dtype := stored_type(container, path)) != container.dtype(path):
        fill += 256**dtype.itemsize
    # Among values that are read as unsigned, the default would be a measurement.
    if by_default and container.driver == NETCDF and {stated, *declared} == {None} and "_unsigned" not in own:
        return _NETCDF_FILLS.get(np.dtype(container.dtype(path)).str[1:])
    return fill


def valid_range(container: Container, path: str) -> Array | None:
    """CF's, in stored values. Some files give it in scaled ones, which shows in its type."""
    stated, dtype = container.attributes(path).get("valid_range", ()), stored_type(container, path)
    if (limits := numbers(stated)) is None or len(limits) != 2 or not limits[0] < limits[1]:
        return None
    return limits if dtype.kind == "f" or (isinstance(stated[0], int) and dtype == container.dtype(path)) else None


def coordinate(container: Container, path: str, axis: int) -> str | None:
    """The array that has the name and the length of an axis."""
    return container.nearest(path, re.escape(container.axis_names(path)[axis]), container.shape(path)[axis])


def direction(container: Container, path: str, axis: int) -> str:
    """X for an axis that runs across the image, Y for one that runs down it, and nothing if the file does not say."""
    if found := coordinate(container, path, axis):
        facts = container.attributes(found)
        for stated in facts.get("axis", ""), facts.get("standard_name", ""), unit(container, found):
            for way, pattern in _CF_AXES.items():
                if re.fullmatch(pattern, text(stated), re.IGNORECASE):
                    return way
    name = container.axis_names(path)[axis]
    return "X" if _COLUMN_AXIS.fullmatch(name) else "Y" if _ROW_AXIS.fullmatch(name) else ""


def unit(container: Container, path: str) -> str:
    own = container.attributes(path)
    return text(container.array(path).GetUnit() or own.get("units") or own.get("unit") or "")


def spectrum_of(
    given: Given, bands: int, wavelengths: Any, fwhm: Any = None, good: Any = None, unit: str = "nm"
) -> Spectrum:
    """A list that does not fit the cube is left out, with a warning."""
    lists = {"wavelengths": wavelengths, "widths": fwhm, "good bands": good}
    for name, listed in lists.items():
        lists[name] = values = numbers(listed)
        if listed is not None and (values is None or len(values) != bands or not np.isfinite(values).all()):
            given.warn(f"The file's list of {name} does not hold a number for each of {bands} bands, so it is ignored.")
            lists[name] = None
        elif isinstance(listed, np.ndarray) and listed.dtype == np.float32:
            lists[name] = listed.ravel().astype(str).astype(float)  # So that 400.1 does not become 400.100006.
    centres, widths, flags = lists.values()
    return Spectrum([""] * bands, centres, widths, unit_of(unit, centres), None if flags is None else flags > 0)


def spectrum_near(given: Given, path: str, bands: int, wavelengths: str | None = None) -> Spectrum:
    """From the arrays nearest to the cube, or else from its own attributes. `wavelengths` is that list's path."""
    container = given.opened()
    own, wavelengths = container.attributes(path), wavelengths or container.nearest(path, WAVELENGTHS, bands)
    if (centres := container.values(wavelengths)) is None:
        centres, stated = listed_wavelengths(own), own.get("wavelength_units") or own.get("wavelengths_units", "")
    else:
        stated = unit(container, str(wavelengths))
    further = []
    for name, pattern in ("fwhm", "fwhm"), ("good_wavelengths", "good_wavelengths|bbl"):
        values = container.values(container.nearest(path, pattern, bands))
        further.append(own.get(name) if values is None else values)
    return spectrum_of(given, bands, centres, further[0], further[1], text(stated))


def listed_wavelengths(attributes: dict[str, Any]) -> Array | None:
    named = (value for key, value in attributes.items() if re.fullmatch(WAVELENGTHS, key) and isinstance(value, tuple))
    return numbers(next(named, None))


def swath(container: Container, longitude: str | None, latitude: str | None, shape: tuple[int, ...]) -> Georeference:
    """GDAL's geolocation arrays, if both fit the cube's shape. They give the centres of its pixels."""
    if container.kind == HDF4 or not container.shape(longitude) == container.shape(latitude) == shape[1:]:
        return Georeference()
    names = [container.subdataset(str(path)) for path in (longitude, latitude)]
    if container.kind == NETCDF:  # Only the NetCDF driver reads version 3, and it may show the last row first.
        shown = (checked(open_raster(name).ReadAsArray()) for name in names)
        stored = (checked(container.values(path)) for path in (longitude, latitude))
        if sum(np.count_nonzero(a[::-1] == b) - np.count_nonzero(a == b) for a, b in zip(shown, stored)) > 0:
            return geolocation(*names, LINE_OFFSET=str(shape[1]), LINE_STEP="-1")
    return geolocation(*names)


def swath_near(container: Container, path: str, shape: tuple[int, ...]) -> Georeference:
    found = (container.nearest(path, name, shape[1] * shape[2]) for name in (_LONGITUDES, _LATITUDES))
    return swath(container, next(found), next(found), shape)


def place_of(given: Given, path: str, rows: int, columns: int) -> Georeference:
    """Of an array of no known product, whose rows and columns lie along these axes."""
    container = given.opened()
    if grid := grid_by_map_info(given, path) or _snaps_grid(container, path):
        return grid
    names, sizes = container.axis_names(path), container.shape(path)
    y, x = (coordinate(container, path, axis) for axis in (rows, columns))
    across, down = container.values(x), container.values(y)
    is_indices = all(one is None or np.array_equal(one, np.arange(one.size)) for one in (across, down))
    if x and y and not is_indices and (transform := grid_by_centres(across, down)):
        crs = _crs(container, path, x, y)
        if not (direction(container, path, rows) or direction(container, path, columns)):
            doubt = f"{given.file} does not say which of its axes {names[rows]} and {names[columns]} runs east."
            if crs:
                raise DenoiseError(f'{doubt} Rename them to x and y, or give them the attributes axis="X" and "Y".')
            given.warn(f"{doubt} It is taken to be {names[columns]}.")
        return Georeference(transform, crs)
    place = swath_near(container, path, (0, sizes[rows], sizes[columns])) if rows < columns else Georeference()
    if not place.is_swath and ((x and y and not is_indices) or container.nearest(path, _LATITUDES)):
        given.warn(
            "The file's coordinates are neither evenly spaced nor given for every pixel, so the outputs are not "
            "georeferenced."
        )
    return place


def note_orientation(given: Given, place: Georeference) -> None:
    if not place.transform:
        given.notes.append("No coordinates say which way is up, so the first row that is stored is the top row.")


def _snaps_grid(container: Container, path: str) -> Georeference | None:
    facts = container.attributes(found) if (found := container.nearest(path, "crs")) else {}
    transform = java_affine(text(facts.get("i2m", "")))
    return Georeference(transform, text(facts.get("wkt", ""))) if transform else None


def java_affine(listed: str) -> tuple[float, ...] | None:
    """As a geotransform. Java lists the terms column by column."""
    terms = numbers(listed.replace(",", " "))
    return tuple(terms[[4, 0, 2, 5, 1, 3]].tolist()) if terms is not None and len(terms) == 6 else None


def _crs(container: Container, path: str, x: str, y: str) -> str:
    """By the CF conventions, under which axes in degrees need no grid mapping."""
    if (crs := container.array(path).GetSpatialRef()) is not None:
        return str(crs.ExportToWkt())
    named = re.escape(text(container.attributes(path).get("grid_mapping", "spatial_ref")))
    mapping = container.attributes(found) if (found := container.nearest(path, named)) else {}
    if wkt := mapping.get("crs_wkt") or mapping.get("spatial_ref") or mapping.get("wkt"):
        return text(wkt)
    in_degrees = (
        re.fullmatch(f"degrees?_?{way}", unit(container, axis), re.I) or re.fullmatch(f".*/{name}", axis, re.I)
        for axis, way, name in ((x, "e(ast)?", _LONGITUDES), (y, "n(orth)?", _LATITUDES))
    )
    return epsg(4326) if all(in_degrees) else ""


def grid_by_map_info(given: Given, path: str) -> Georeference | None:
    """From ENVI's `map info` as a text, which is how NEON has it."""
    container = given.opened()
    if (map_info := container.text(container.nearest(path, "map_info"))) is None:
        return None
    items, code = split_list(map_info), number(container.text(container.nearest(path, "epsg[ _]?code")))
    turn = re.search(r"rotation\s*=\s*([^,}]*)", map_info, re.IGNORECASE)
    if (values := numbers([*items[1:7], turn[1] if turn else 0])) is None or len(values) < 7:
        given.warn(f"The file's map info, {map_info!r}, cannot be read, so it is ignored.")
        return Georeference()
    column, row, east, north, width, height, degrees = values.tolist()
    if code is None and items[0].upper() == "UTM" and "84" in "".join(items[9:10]) and (zone := number(items[7])):
        code = (32600 if items[8].lower() == "north" else 32700) + zone
    cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))  # Anticlockwise, about that pixel.
    steps = np.array([[width * cosine, height * sine], [width * sine, -height * cosine]])
    corner = [east, north] - (steps * [column - 1, row - 1]).sum(1)
    return Georeference(tuple(np.column_stack([corner, steps]).ravel().tolist()), epsg(code))


def grid_by_centres(x: Array | None, y: Array | None) -> tuple[float, ...] | None:
    """The geotransform of evenly spaced pixel centres."""
    edges_and_steps = []
    for centres in map(numbers, (x, y)):
        if centres is None or len(centres) < 2:
            return None
        step = float(centres[-1] - centres[0]) / (len(centres) - 1)
        if not (step and np.allclose(np.diff(centres), step, 0.05, 0)):
            return None
        edges_and_steps += [float(centres[0]) - step / 2, step]
    west, width, north, height = edges_and_steps
    return west, width, 0, north, 0, height


def read_lookup(container: Container, rows: str, columns: str, grid: Georeference, shape: tuple[int, ...]) -> Lookup:
    """A geometry lookup table: from 1, with 0 where the map is empty, and negative where a neighbour stands in."""
    down, across = container.values(rows), container.values(columns)
    if down is None or across is None or down.shape != across.shape or down.ndim != 2 or not grid.transform:
        raise DenoiseError(f"The geometry lookup table (GLT) of {container.file} is incomplete. Run without MAP_GRID.")
    fills = [container.array(path).GetNoDataValueAsDouble() for path in (rows, columns)]
    down, across = (
        np.abs(np.where(np.isin(table, [fill or 0, -9999]), 0, np.nan_to_num(table)).astype(np.int64))
        for table, fill in zip((down, across), fills)
    )
    if down.max() > shape[1] or across.max() > shape[2]:
        raise DenoiseError(
            f"The geometry lookup table (GLT) of {container.file} points outside the cube. Run without MAP_GRID."
        )
    return Lookup(np.where((down > 0) & (across > 0), (down - 1) * shape[2] + across - 1, -1), shape[2], grid)
