"""AVIRIS-3 and AVIRIS-5 in NetCDF: on a map, or as a swath with a lookup table."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial

from ..metadata.georeference import Georeference
from ..opening.array_cube import BANDS_FIRST, find_axes, open_array
from ..opening.array_facts import grid_by_centres, numbers, read_lookup, spectrum_near, swath_near
from ..opening.container import Container
from ..opening.given import Given
from ..opening.stored import Stored

_CUBE = r"/(reflectance|radiance)/\1"
_ROWS, _COLUMNS = "/geolocation_lookup_table/line", "/geolocation_lookup_table/sample"
_FILL = -9999


def claims(given: Given) -> bool:
    return any(path.rpartition("/")[0] + "/wavelength" in given.opened().paths for path in given.find(_CUBE))


def open_cube(given: Given) -> Stored:
    container, path = given.opened(), max(given.find(_CUBE))
    group, _, quantity = path.rpartition("/")
    sensor = "AVIRIS-5" if os.path.basename(given.file).upper().startswith("AV5") else "AVIRIS-3"
    cube = open_array(given, path, find_axes(container, path, None, BANDS_FIRST), f"{sensor} {quantity}")
    shape, grid = cube.description.shape, _grid(container)
    is_on_grid = shape[1:] == (*container.shape("/northing"), *container.shape("/easting"))
    if _ROWS in container.paths and (not is_on_grid or "northing" not in container.axis_names(path)):
        cube = replace(cube, lookup=partial(read_lookup, container, _ROWS, _COLUMNS, grid, shape))
        grid = swath_near(container, path, shape)
    elif "/northing" in container.paths and not is_on_grid:
        grid = swath_near(container, path, shape)
    spectrum = spectrum_near(given, path, shape[0], f"{group}/wavelength")
    return cube.with_fill(_FILL).described(spectrum=spectrum, georeference=grid)


def _grid(container: Container) -> Georeference:
    facts = container.attributes("/transverse_mercator") or container.attributes("/projection")
    by_centres = grid_by_centres(container.values("/easting"), container.values("/northing"))
    stated = numbers(facts.get("geotransform"))
    # Rows that were stored from the south up make the stated one wrong.
    if stated is not None and len(stated) == 6 and (by_centres is None or by_centres[5] * stated[5] > 0):
        by_centres = tuple(stated.tolist())
    return Georeference(by_centres, str(facts.get("spatial_ref") or facts.get("crs_wkt", "")) if by_centres else "")
