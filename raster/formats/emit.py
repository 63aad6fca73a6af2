"""EMIT L1B radiance and L2A reflectance: swaths, with a lookup table that puts them on a map."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ..metadata.georeference import Georeference
from ..opening.array_cube import BANDS_LAST, find_axes, open_array
from ..opening.array_facts import numbers, read_lookup, spectrum_near, swath
from ..opening.given import Given
from ..opening.stored import Stored

_LEVELS = {"/reflectance": "L2A", "/radiance": "L1B"}
_WAVELENGTHS, _ROWS, _COLUMNS = "/sensor_band_parameters/wavelengths", "/location/glt_y", "/location/glt_x"
_FILL = -9999


def claims(given: Given) -> bool:
    return bool(given.find("|".join(_LEVELS))) and _WAVELENGTHS in given.opened().paths


def open_cube(given: Given) -> Stored:
    container, path = given.opened(), next(path for path in _LEVELS if path in given.paths)
    cube = open_array(given, path, find_axes(container, path, None, BANDS_LAST), f"EMIT {_LEVELS[path]}")
    shape, facts = cube.description.shape, container.attributes()
    if _ROWS in container.paths:
        # The file's geotransform is that of the table's grid, and not the cube's.
        transform = numbers(facts.get("geotransform"))
        grid = Georeference(None if transform is None else tuple(transform.tolist()), str(facts.get("spatial_ref", "")))
        cube = replace(cube, lookup=partial(read_lookup, container, _ROWS, _COLUMNS, grid, shape))
    return cube.with_fill(_FILL).described(
        spectrum=spectrum_near(given, path, shape[0], _WAVELENGTHS),
        georeference=swath(container, "/location/lon", "/location/lat", shape),
    )
