"""Tanager radiance and reflectance: basic, which is a swath, and ortho."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ..metadata.georeference import Georeference, epsg
from ..opening.array_cube import BANDS_FIRST, open_array
from ..opening.array_facts import number, numbers, spectrum_near, swath_near
from ..opening.given import Given
from ..opening.quality import image_in, view_angles_near
from ..opening.stored import Stored

_CUBE = r"/HDFEOS/(SWATHS|GRIDS)/HYP/Data Fields/(surface_reflectance|toa_radiance)"
_FILL = -9999


def claims(given: Given) -> bool:
    return bool(given.find(_CUBE))


def open_cube(given: Given) -> Stored:
    container, path = given.opened(), min(given.find(_CUBE))
    (fields, _, quantity), is_ortho = path.rpartition("/"), "/GRIDS/" in path
    product = f"Tanager {'ortho' if is_ortho else 'basic'} {quantity.partition('_')[2]}"
    cube = open_array(given, path, BANDS_FIRST, product).with_fill(_FILL)
    shape, flags = cube.description.shape, container.values(f"{fields}/nodata_pixels")
    if flags is not None and flags.shape == shape[1:]:
        gaps = flags == 1
        cube = replace(cube, masks=[(slice(None), lambda window: gaps[window.slices])])
    masks = [f"{fields}/beta_{kind}_mask" for kind in ("cloud", "cirrus")]
    masks = [mask for mask in masks if mask in container.paths] or masks
    cube = replace(cube, clouds=lambda: np.any([image_in(container, mask, shape) == 1 for mask in masks], axis=0))
    cube = replace(cube, view_angles=lambda: view_angles_near(container, path, shape))
    place = _grid(given, shape) if is_ortho else swath_near(container, path, shape)
    return cube.described(spectrum=spectrum_near(given, path, shape[0]), georeference=place)


def _grid(given: Given, shape: tuple[int, int, int]) -> Georeference:
    """HDF-EOS gives the outer corners."""
    container = given.opened()
    fields = dict(re.findall(r"(\w+)=\(?([^)\n]*)", container.text("/HDFEOS INFORMATION/StructMetadata.0") or ""))
    corners = numbers(
        " ".join(fields.get(key, "") for key in ("UpperLeftPointMtrs", "LowerRightMtrs")).replace(",", " ")
    )
    if corners is None or len(corners) != 4:
        given.warn("The file's StructMetadata.0 gives no corners, so the outputs are not georeferenced.")
        return Georeference()
    west, north, east, south = corners.tolist()
    code = number(container.attributes("/HDFEOS/GRIDS/HYP").get("epsg_code"))
    if code is None and (zone := number(fields.get("ZoneCode"))):
        code = (32600 if zone > 0 else 32700) + abs(zone)
    return Georeference((west, (east - west) / shape[2], 0, north, 0, (south - north) / shape[1]), epsg(code))
