"""NEON's airborne reflectance and radiance. Radiance is kept as two arrays: a whole part, and a decimal part."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import partial

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.windows import Window
from ..access.gdal_calls import text
from ..metadata.envi_header import split_list
from ..metadata.georeference import Georeference
from ..metadata.spectrum import Spectrum
from ..opening.array_cube import BANDS_LAST, open_array
from ..opening.array_facts import WAVELENGTHS, grid_by_map_info, numbers, spectrum_near
from ..opening.given import Given
from ..opening.quality import image_in, view_angles_near
from ..opening.stored import Stored

_CUBE = r".*/(Reflectance_Data|RadianceIntegerPart|RadianceDecimalPart)"
_CLASSES = "Haze_Cloud_Water_Map"
_FILL, _DECIMAL_STEPS = -9999, 50_000


def claims(given: Given) -> bool:
    return len({path.rpartition("/")[0] for path in given.find(_CUBE)}) == 1


def open_cube(given: Given) -> Stored:
    paths = sorted(given.find(_CUBE))
    path, is_radiance = paths[-1], paths[-1].endswith("Part")
    cube = open_array(given, path, BANDS_LAST, "NEON radiance" if is_radiance else "NEON reflectance").with_fill(_FILL)
    if len(paths) == 2:
        cube = _summed(cube, open_array(given, paths[0], BANDS_LAST).with_fill(_FILL))
    elif is_radiance and given.name == given.file:
        raise DenoiseError(f"{given.file} has only one of the two parts of NEON's radiance. Download it again.")
    elif is_radiance:
        given.warn("This is only one of the two parts of NEON's radiance. Choose the file itself to get their sum.")
    wavelengths = given.opened().nearest(path, WAVELENGTHS)
    spectrum = _without_windows(given, path, spectrum_near(given, path, cube.description.shape[0], wavelengths))
    cube = replace(cube, clouds=partial(_clouds, given, path, shape := cube.description.shape))
    cube = replace(cube, view_angles=partial(view_angles_near, given.opened(), path, shape))
    return cube.described(spectrum=spectrum, georeference=grid_by_map_info(given, path) or Georeference())


def _clouds(given: Given, cube: str, shape: tuple[int, int, int]) -> Array:
    """The classes count from 0, in the order of their names. A cloud's shadow is not cloud."""
    container = given.opened()
    classes = image_in(container, path := container.nearest(cube, _CLASSES) or _CLASSES, shape)
    listed = container.attributes(path).get("class_names", "")
    listed = ",".join(map(text, listed)) if isinstance(listed, (list, tuple)) else text(listed)
    names = split_list(listed.replace(";", ","))
    if not (
        cloudy := [place for place, name in enumerate(names) if re.match("(?!.*shadow).*(cloud|cirrus)", name, re.I)]
    ):
        raise DenoiseError(f"the Class_Names of {path} list no cloud")
    return np.isin(classes, cloudy)


def _summed(whole: Stored, decimal: Stored) -> Stored:
    if whole.description.shape != decimal.description.shape:
        raise DenoiseError(f"The two parts of the radiance in {whole.name} differ in size. Download it again.")
    step = decimal.description.scales[0] if decimal.description.scales[0] != 1 else 1 / _DECIMAL_STEPS
    fills = whole.description.nodata[0], decimal.description.nodata[0]

    def read(window: Window) -> Array:
        integers, decimals = whole.read(window), decimal.read(window)
        total = integers + decimals.astype(np.float32) * np.float32(step)
        return np.where((integers == fills[0]) | (decimals == fills[1]), _FILL, total).astype(np.float32, copy=False)

    return replace(whole, read=read).described(dtype=np.dtype(np.float32), scales=1, nodata=_FILL)


def _without_windows(given: Given, path: str, spectrum: Spectrum) -> Spectrum:
    """Water vapour leaves no light in them."""
    container, nanometres = given.opened(), spectrum.nanometres
    facts = container.attributes(path) | container.attributes(path.rpartition("/")[0])
    stated = (numbers(facts.get(f"band_window_{number}_nanometers")) for number in (1, 2))
    windows = [window for window in stated if window is not None and len(window) == 2]
    if nanometres is None or not windows:
        return spectrum
    inside = np.any([(low <= nanometres) & (nanometres <= high) for low, high in windows], axis=0)
    return replace(spectrum, good=~inside if spectrum.good is None else spectrum.good & ~inside)
