"""A cube in an HDF5, HDF4, NetCDF or Zarr file of no known product: the only one in it, or the one that is named."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import open_raster
from ..metadata.spectrum import is_wavelength_unit, spectrum_in_header
from ..opening.array_cube import BANDS_FIRST, BANDS_LAST, BY_LINE, Axes, describe_axes, find_axes, is_cube, open_array
from ..opening.array_facts import WAVELENGTHS, listed_wavelengths, note_orientation, place_of, spectrum_near, unit
from ..opening.band_series import variable_series
from ..opening.container import NETCDF
from ..opening.dataset import header_beside, open_dataset
from ..opening.given import Given, SeveralCubes
from ..opening.stored import Stored

_LAYOUTS = {"bsq": BANDS_FIRST, "bil": BY_LINE, "bip": BANDS_LAST}


def _cubes(given: Given) -> list[str]:
    """The corners of the pixels, which CF calls bounds, are none."""
    cubes = [path for path in given.paths if is_cube(given.opened(), path)]
    return [path for path in cubes if not path.endswith(("_bnds", "_bounds"))] or cubes


def claims(given: Given) -> bool:
    """Every array of three axes or more, since GDAL would take its last two for the rows and columns."""
    return bool(_cubes(given)) and not given.opened().is_gdals_own


def open_cube(given: Given) -> Stored:
    container, paths = given.opened(), _cubes(given)
    # A few numbered images beside a cube are its ancillary data. Many may be the bands, beside a quick-look.
    fewest = min(container.shape(paths[0])[axis] for axis in container.long_axes(paths[0]))
    series = {} if given.picked else variable_series(container)
    if len(choices := paths + [key for key, bands in series.items() if len(bands) > fewest]) > 1:
        raise SeveralCubes(f"{given.file} holds several cubes.", [container.subdataset(path) for path in choices])
    path, sizes, header = paths[0], container.shape(paths[0]), None
    shapes = {name: (sizes[axes[0]], sizes[axes[1]], sizes[axes[2]]) for name, axes in _LAYOUTS.items()}
    if len(sizes) == 3 and (header := header_beside(given, list(shapes.values()))):
        fitting = [name for name, shape in shapes.items() if header.fits([shape])]
        axes = _LAYOUTS[header.interleave if header.interleave in fitting else fitting[0]]
    else:
        listed = listed_wavelengths(container.attributes(path))
        lengths = container.shape(container.nearest(path, WAVELENGTHS)) or (() if listed is None else listed.shape)
        axes = find_axes(container, path, math.prod(lengths) if lengths else None)
    given.notes.append(describe_axes(container, path, axes))
    cube = _placed(given, path, axes)
    note_orientation(given, cube.description.georeference)
    bands = cube.description.shape[0]
    if header:
        cube = replace(cube, files=[*cube.files, header.header])
        cube = cube.described(spectrum=spectrum_in_header(header.fields, bands, given.notes))
    if cube.description.spectrum.wavelengths is None:
        cube = cube.described(spectrum=spectrum_near(given, path, bands, _band_coordinate(given, path, axes[0])))
    return cube


def _band_coordinate(given: Given, path: str, axis: int) -> str | None:
    """The coordinate of the band axis, whatever its name, if its unit or its standard name says wavelength."""
    container = given.opened()
    found = f"{path.rpartition('/')[0]}/{container.axis_names(path)[axis]}"
    if container.array(found) is None or container.shape(found) != container.shape(path)[axis : axis + 1]:
        return None
    is_named = "wavelength" in str(container.attributes(found).get("standard_name"))
    return found if is_named or is_wavelength_unit(unit(container, found)) else None


def _placed(given: Given, path: str, axes: Axes) -> Stored:
    """A cube on a map goes through GDAL's NetCDF driver if that agrees with us, since QGIS can then draw it."""
    container, cube = given.opened(), open_array(given, path, axes)
    place, last = place_of(given, path, axes[1], axes[2]), len(container.shape(path)) - 1
    cube = cube.described(georeference=place)
    if container.driver != NETCDF or axes[1:] != (last - 1, last):
        return cube
    try:
        shown = open_dataset(given, given.name, open_raster(given.name, [NETCDF]))
    except (DenoiseError, RuntimeError):
        return cube
    ours, theirs = cube.description, shown.description
    own = theirs.georeference
    # Without coordinates, that driver shows the last row first.
    if (theirs.shape, theirs.dtype) != (ours.shape, ours.dtype) or not (own.transform and (place.transform or own.crs)):
        return cube
    if place.transform and not np.array_equal(theirs.nodata, ours.nodata, equal_nan=True):
        return cube
    return shown.described(georeference=replace(own, crs=own.crs or place.crs))
