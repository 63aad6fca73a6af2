"""A cube in an HDF5, HDF4 or NetCDF file of no known product: the only one in it, or the one that is named."""

from __future__ import annotations

import math
from dataclasses import replace

from ..access.gdal_calls import open_raster
from ..metadata.georeference import Georeference
from ..metadata.spectrum import spectrum_in_header
from ..opening.array_cube import BANDS_FIRST, BANDS_LAST, BY_LINE, Axes, find_axes, open_array
from ..opening.array_facts import (
    WAVELENGTHS,
    grid_by_centres,
    grid_by_map_info,
    listed_wavelengths,
    spectrum_near,
    swath_near,
)
from ..opening.container import HDF4, NETCDF
from ..opening.dataset import header_beside, open_dataset
from ..opening.given import Given
from ..opening.stored import Stored

_LAYOUTS = {"bsq": BANDS_FIRST, "bil": BY_LINE, "bip": BANDS_LAST}


def _cubes(given: Given) -> list[str]:
    return [path for path in given.paths if len(given.opened().shape(path)) == 3]


def claims(given: Given) -> bool:
    """GDAL knows more of an HDF4 image that it wrote itself, or that has one way to lie, than its array tells."""
    if given.container and given.container.kind == HDF4 and "signature" in given.container.attributes():
        return False
    return len(_cubes(given)) == 1


def open_cube(given: Given) -> Stored:
    container, (path,) = given.opened(), _cubes(given)
    sizes = container.shape(path)
    shapes = {name: (sizes[axes[0]], sizes[axes[1]], sizes[axes[2]]) for name, axes in _LAYOUTS.items()}
    if header := header_beside(given, list(shapes.values())):
        fitting = [name for name, shape in shapes.items() if header.fits([shape])]
        axes = _LAYOUTS[header.interleave if header.interleave in fitting else fitting[0]]
    else:
        listed = listed_wavelengths(container.attributes(path))
        lengths = container.shape(container.nearest(path, WAVELENGTHS)) or (() if listed is None else listed.shape)
        axes = find_axes(container, path, math.prod(lengths) if lengths else None)
    if axes == BANDS_FIRST and container.driver == NETCDF and (dataset := open_raster(given.name)).RasterCount:
        # GDAL shows this one the right way round, and QGIS draws it as GDAL shows it.
        cube = open_dataset(given, given.name, dataset)
    else:
        given.notes.append(f"Reading {path}, whose bands lie along its {('first', 'second', 'last')[axes[0]]} axis.")
        cube = open_array(given, path, axes)
        cube = cube.described(georeference=_place(given, path, axes, cube.description.shape))
    bands = cube.description.shape[0]
    if header:
        cube = replace(cube, files=[*cube.files, header.header])
        cube = cube.described(spectrum=spectrum_in_header(header.fields, bands, given.notes))
    if cube.description.spectrum.wavelengths is None:
        cube = cube.described(spectrum=spectrum_near(given, path, bands))
    return cube


def _place(given: Given, path: str, axes: Axes, shape: tuple[int, int, int]) -> Georeference:
    if grid := grid_by_map_info(given, path):
        return grid
    container = given.opened()
    array = container.array(path)
    y, x = (array.GetDimensions()[axis].GetIndexingVariable() for axis in axes[1:])
    if x and y and (transform := grid_by_centres(x.ReadAsArray(), y.ReadAsArray())):
        crs = array.GetSpatialRef()
        return Georeference(transform, "" if crs is None else crs.ExportToWkt())
    return swath_near(container, path, shape) if axes[1] < axes[2] else Georeference()
