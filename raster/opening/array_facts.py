"""What a container's other arrays and attributes say about a cube, by conventions that several products share."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import text
from ..metadata.envi_header import split_list
from ..metadata.georeference import Georeference, epsg
from ..metadata.lookup import Lookup
from ..metadata.spectrum import Spectrum, unit_of
from .container import Container
from .given import Given

WAVELENGTHS = r"(cent(er|re|ral)_)?wavelengths?|wl|wvl|lambda"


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


def spectrum_of(
    given: Given, bands: int, wavelengths: Any, fwhm: Any = None, good: Any = None, unit: str = "nm"
) -> Spectrum:
    """A list that does not fit the cube is left out, with a warning."""
    lists = {"wavelengths": wavelengths, "widths": fwhm, "good bands": good}
    for name, listed in lists.items():
        lists[name] = values = numbers(listed)
        if listed is not None and (values is None or len(values) != bands or not np.isfinite(values).all()):
            given.warn(f"The file's list of {name} does not hold a number for each of {bands} bands. It was left out.")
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
        centres, unit = listed_wavelengths(own), own.get("wavelength_units") or own.get("wavelengths_units", "")
    else:
        unit = container.array(wavelengths).GetUnit() or container.attributes(str(wavelengths)).get("units", "")
    further = []
    for name, pattern in ("fwhm", "fwhm"), ("good_wavelengths", "good_wavelengths|bbl"):
        values = container.values(container.nearest(path, pattern, bands))
        further.append(own.get(name) if values is None else values)
    return spectrum_of(given, bands, centres, further[0], further[1], text(unit))


def listed_wavelengths(attributes: dict[str, Any]) -> Array | None:
    named = (value for key, value in attributes.items() if re.fullmatch(WAVELENGTHS, key) and isinstance(value, tuple))
    return numbers(next(named, None))


def swath(container: Container, longitude: str | None, latitude: str | None, shape: tuple[int, ...]) -> Georeference:
    """GDAL's geolocation arrays, if both fit the cube's shape. They give the centres of its pixels."""
    if not container.shape(longitude) == container.shape(latitude) == shape[1:]:
        return Georeference()
    items = {"SRS": epsg(4326), "PIXEL_OFFSET": "0", "LINE_OFFSET": "0", "PIXEL_STEP": "1", "LINE_STEP": "1"}
    for axis, path in ("X", longitude), ("Y", latitude):
        items |= {f"{axis}_DATASET": container.subdataset(str(path)), f"{axis}_BAND": "1"}
    return Georeference(domains={"GEOLOCATION": items | {"GEOREFERENCING_CONVENTION": "PIXEL_CENTER"}})


def swath_near(container: Container, path: str, shape: tuple[int, ...]) -> Georeference:
    found = (container.nearest(path, name, shape[1] * shape[2]) for name in ("lon(gitude)?", "lat(itude)?"))
    return swath(container, next(found), next(found), shape)


def grid_by_map_info(given: Given, path: str) -> Georeference | None:
    """From ENVI's `map info` as a text, which is how NEON has it."""
    container = given.opened()
    if (map_info := container.text(container.nearest(path, "map_info"))) is None:
        return None
    items, code = split_list(map_info), number(container.text(container.nearest(path, "epsg[ _]?code")))
    if (values := numbers(items[1:7])) is None or len(values) < 6:
        given.warn(f"The file's map info, {map_info!r}, cannot be read. It was left out.")
        return Georeference()
    column, row, east, north, width, height = values.tolist()
    if code is None and items[0].upper() == "UTM" and "84" in "".join(items[9:10]) and (zone := number(items[7])):
        code = (32600 if items[8].lower() == "north" else 32700) + zone
    return Georeference((east - (column - 1) * width, width, 0, north + (row - 1) * height, 0, -height), epsg(code))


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
        raise DenoiseError(f"The lookup table of {container.file} is incomplete. Run without MAP_GRID.")
    fills = [container.array(path).GetNoDataValueAsDouble() for path in (rows, columns)]
    down, across = (
        np.abs(np.where(np.isin(table, [fill or 0, -9999]), 0, np.nan_to_num(table)).astype(np.int64))
        for table, fill in zip((down, across), fills)
    )
    if down.max() > shape[1] or across.max() > shape[2]:
        raise DenoiseError(f"The lookup table of {container.file} points outside its cube. Run without MAP_GRID.")
    return Lookup(np.where((down > 0) & (across > 0), (down - 1) * shape[2] + across - 1, -1), shape[2], grid)
