"""EMIT L1B radiance and L2A reflectance: swaths, with a lookup table that puts them on a map."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from functools import partial

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.flags import UNRELIABLE
from ...algorithms.core.windows import Window
from ..access.decoded import ReadWindow
from ..access.files import siblings
from ..metadata.georeference import Georeference
from ..opening.array_cube import BANDS_LAST, find_axes, open_array
from ..opening.array_facts import numbers, read_lookup, spectrum_near, swath
from ..opening.given import Given
from ..opening.quality import check_fit
from ..opening.stored import Stored

_LEVELS = {"/reflectance": "L2A", "/radiance": "L1B"}
_WAVELENGTHS, _ROWS, _COLUMNS = "/sensor_band_parameters/wavelengths", "/location/glt_y", "/location/glt_x"
_LAYER_NAMES, _CLOUD_LAYERS = "/sensor_band_parameters/mask_bands", ("cloud flag", "cirrus flag", "spectf-cloud flag")
_FILL = -9999
_SCENE = r"\d{8}T\d{6}"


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
    cube = replace(cube, flags=partial(_interpolated, shape), clouds=partial(_clouds, given, shape))
    cube = replace(cube, companions=_mask_files(given))
    return cube.with_fill(_FILL).described(
        spectrum=spectrum_near(given, path, shape[0], _WAVELENGTHS),
        georeference=swath(container, "/location/lon", "/location/lat", shape),
    )


def _mask_files(given: Given) -> list[str]:
    """They have the same time of acquisition in their names. The newest version comes first."""
    scene = re.search(_SCENE, os.path.basename(given.file))
    pattern = rf"EMIT_L2A_MASK_.*{scene[0]}.*\.nc" if scene else None
    found = [path for path in siblings(given.file) if pattern and re.fullmatch(pattern, os.path.basename(path), re.I)]
    return found[::-1]


def _mask_with(given: Given, path: str) -> Given:
    if not (files := _mask_files(given)):
        raise DenoiseError(f"the scene's EMIT_L2A_MASK file is not beside {os.path.basename(given.file)}")
    for mask in map(given.leads_to, files):
        if path in mask.opened().paths:
            return mask
    raise DenoiseError(f"{path[1:]} is not in {' or '.join(map(os.path.basename, files))}")


def _interpolated(shape: tuple[int, int, int], given: Given) -> ReadWindow | None:
    """Eight bands to a byte, whose declared fill value is an ordinary one. Only version 001 of the mask has them."""
    if not any("_001_" in os.path.basename(file) for file in _mask_files(given) or [given.file]):
        return None
    mask = _mask_with(given, "/band_mask")
    check_fit(f"band_mask in {mask.file}", mask.opened().shape("/band_mask"), (*shape[1:], -(-shape[0] // 8)))
    read = open_array(mask, "/band_mask", BANDS_LAST, "EMIT mask").read
    return lambda window: UNRELIABLE * np.unpackbits(read(window).astype(np.uint8), axis=0, count=shape[0])


def _clouds(given: Given, shape: tuple[int, int, int]) -> Array:
    """Each version of the mask has other layers, in another order."""
    mask = _mask_with(given, _LAYER_NAMES)
    names = [" ".join(name.lower().split()) for name in mask.opened().texts(_LAYER_NAMES)]
    if not (cloudy := [place for place, name in enumerate(names) if name in _CLOUD_LAYERS]):
        raise DenoiseError(f"{mask.file} names no layer of clouds")
    check_fit(f"mask in {mask.file}", mask.opened().shape("/mask"), (*shape[1:], len(names)))
    layers = open_array(mask, "/mask", BANDS_LAST, "EMIT mask").read(Window(0, 0, *shape[1:]))
    return np.asarray((layers[cloudy] == 1).any(0))
