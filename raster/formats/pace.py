"""PACE OCI: L1B, whose three focal planes make one cube, and L2. Both are swaths."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.flags import UNRELIABLE
from ..access.decoded import ReadWindow
from ..opening.array_cube import BANDS_FIRST, BANDS_LAST, Axes, open_array
from ..opening.array_facts import spectrum_of, swath
from ..opening.given import Given
from ..opening.quality import image_in
from ..opening.stored import Stored, joined

_PLANES, _BANDS = r"/observation_data/rhot_(blue|red|SWIR)", "/sensor_band_parameters/"
# The plain `wavelength` beside it lists all the sensor's bands, of which a cube has only some.
_L2_WAVELENGTHS = _BANDS + "wavelength_3d"
# From version 3.2 that list is rounded, and this one is exact.
_EXACT_WAVELENGTHS = "/geophysical_data/wavelength"
_FLAGS, _SATURATED, _CLOUD = "/geophysical_data/l2_flags", "HILT", "CLDICE"
_USUAL_MASKS = {_SATURATED: 1 << 4, _CLOUD: 1 << 9}


def _l2_cubes(given: Given) -> list[str]:
    """The main one, or whichever is named."""
    if given.container is None or not {_L2_WAVELENGTHS, _EXACT_WAVELENGTHS} & set(given.container.paths):
        return []
    named = given.find("/geophysical_data/" + ("(Rrs|rhos)" if given.name == given.file else ".+"))
    return [path for path in sorted(named) if len(given.container.shape(path)) == 3]


def claims(given: Given) -> bool:
    return bool(given.find(_PLANES) or _l2_cubes(given))


def open_cube(given: Given) -> Stored:
    planes = {}
    for path in given.find(_PLANES):
        wavelengths = f"{_BANDS}{path.rpartition('_')[2]}_wavelength"
        planes[given.opened().subdataset(path)] = _cube(
            given, path, BANDS_FIRST, "L1B", wavelengths, "/geolocation_data"
        )
    if not planes:
        return _l2(given, _l2_cubes(given)[0])
    return joined(planes) if len(planes) > 1 else planes.popitem()[1]


def _l2(given: Given, path: str) -> Stored:
    is_exact = given.opened().shape(_EXACT_WAVELENGTHS) == given.opened().shape(path)[2:]
    cube = _cube(given, path, BANDS_LAST, "L2", _EXACT_WAVELENGTHS if is_exact else _L2_WAVELENGTHS, "/navigation_data")
    shape = cube.description.shape
    return replace(cube, flags=partial(_saturated, shape), clouds=partial(_is_flagged, given, shape, _CLOUD))


def _is_flagged(given: Given, shape: tuple[int, ...], name: str) -> Array:
    """By the bit that the file gives that name, or else by NASA's usual one."""
    flags, facts = image_in(given.opened(), _FLAGS, shape), given.opened().attributes(_FLAGS)
    masks = (
        dict(zip(str(facts.get("flag_meanings", "")).split(), np.ravel(facts.get("flag_masks", [])))) or _USUAL_MASKS
    )
    if name not in masks:
        raise DenoiseError(f"l2_flags has no flag {name}")
    return np.asarray(flags.astype(np.int64) & int(masks[name]) != 0)


def _saturated(shape: tuple[int, ...], given: Given) -> ReadWindow:
    """The flag is the pixel's, and does not say in which bands."""
    codes = np.broadcast_to(np.uint8(UNRELIABLE) * _is_flagged(given, shape, _SATURATED), shape)
    return lambda window: codes[(..., *window.slices)]


def _cube(given: Given, path: str, axes: Axes, level: str, wavelengths: str, places: str) -> Stored:
    container, cube = given.opened(), open_array(given, path, axes, f"PACE OCI {level}")
    shape = cube.description.shape
    return cube.with_fill(-32767).described(
        spectrum=spectrum_of(given, shape[0], container.values(wavelengths)),
        georeference=swath(container, f"{places}/longitude", f"{places}/latitude", shape),
    )
