"""EO-1 Hyperion: L1R, which is one HDF4 file, and L1T or L1GST, which is a TIFF for each band and an MTL file."""

from __future__ import annotations

import os
import re
from dataclasses import replace

import numpy as np

from ...algorithms.core.errors import DenoiseError
from ..access.files import read_start, siblings
from ..access.gdal_calls import open_raster
from ..access.text import decode
from ..metadata.spectrum import Spectrum, spectrum_in_header
from ..opening.array_cube import BY_LINE, open_array
from ..opening.array_facts import number, spectrum_of
from ..opening.container import HDF4
from ..opening.dataset import header_beside, open_stack
from ..opening.given import Given
from ..opening.stored import Stored
from .hyperion_bands import BANDS, CALIBRATED, CENTRES, DIVISORS, IS_VNIR, WIDTHS

_MTL = r".*MTL\w*\.(TXT|L1\w+)"
ENTRY = rf"{_MTL}|EO1H.*\.L1R"
_LARGEST_MTL = 1_000_000
_L1R_LISTS = "Spectral Center Wavelengths", "Spectral Bandwidths"


def _l1r_cubes(given: Given) -> list[str]:
    if given.container is None or given.container.kind != HDF4:
        return []
    shapes = {path: given.container.shape(path) for path in given.paths if "mask" not in path.lower()}
    return [path for path, shape in shapes.items() if len(shape) == 3 and shape[1] == BANDS]


def _is_mtl(name: str) -> bool:
    if not re.fullmatch(_MTL, base := os.path.basename(name), re.IGNORECASE):
        return False
    return base.upper().startswith("EO1H") or b"HYPERION" in read_start(name, _LARGEST_MTL).upper()


def claims(given: Given) -> bool:
    if _is_mtl(given.name):
        return True
    is_named = re.search(r"EO1H|\.L1R$", os.path.basename(given.file).upper()) is not None
    return len(_l1r_cubes(given)) == 1 and (is_named or bool(given.find(f".*/{_L1R_LISTS[0]}")))


def open_cube(given: Given) -> Stored:
    return _open_l1t(given) if _is_mtl(given.name) else _open_l1r(given)


def _as_radiance(cube: Stored, spectrum: Spectrum, vnir: float, swir: float) -> Stored:
    good = CALIBRATED if spectrum.good is None else CALIBRATED & spectrum.good
    return cube.described(spectrum=replace(spectrum, good=good), scales=1 / np.where(IS_VNIR, vnir, swir))


def _open_l1r(given: Given) -> Stored:
    cube, container = open_array(given, _l1r_cubes(given)[0], BY_LINE, "Hyperion L1R"), given.opened()
    spectrum = Spectrum([""] * BANDS, CENTRES, WIDTHS)
    # The file has them for every detector element, as they bend across the track.
    centres, widths = (container.values(container.nearest("", name)) for name in _L1R_LISTS)
    if centres is not None and widths is not None and centres.ndim == widths.ndim == 2:
        spectrum = spectrum_of(given, BANDS, *(values.mean(1, dtype=float).round(4) for values in (centres, widths)))
    if header := header_beside(given, [cube.description.shape]):
        stated = spectrum_in_header(header.fields, BANDS, given.notes)
        cube, spectrum = (
            replace(cube, files=[*cube.files, header.header]),
            spectrum if stated.wavelengths is None else stated,
        )
    return _as_radiance(cube, spectrum, *DIVISORS)


def _open_l1t(given: Given) -> Stored:
    pairs = re.findall(r'(?m)^\s*(\w+)\s*=\s*"?([^"\r\n]*)', decode(read_start(given.name, _LARGEST_MTL)))
    fields = {name.upper(): value.strip() for name, value in pairs}
    files = _band_files(given.name, fields)
    divisors = [number(fields.get(f"SCALING_FACTOR_{detector}")) for detector in ("VNIR", "SWIR")]
    if not all(divisor and divisor > 0 for divisor in divisors):
        given.warn(
            f"{given.name} does not state both scaling factors. The usual ones are used: 40 for VNIR, 80 for SWIR."
        )
        divisors = list(DIVISORS)
    # A dark sample can be 0 too. The two detectors' borders differ by a pixel, and the other bands are all fill.
    groups = [np.flatnonzero(CALIBRATED & side) for side in (IS_VNIR, ~IS_VNIR)] + list(np.argwhere(~CALIBRATED))
    cube = replace(open_stack(given, files), product="Hyperion L1T", fill_groups=groups).described(nodata=0)
    return _as_radiance(cube, Spectrum([""] * BANDS, CENTRES, WIDTHS), *map(float, np.array(divisors)))


def _band_files(mtl: str, fields: dict[str, str]) -> list[str]:
    present, files, grids = {os.path.basename(path).lower(): path for path in siblings(mtl)}, [], set()
    for band in range(1, BANDS + 1):
        if (name := fields.get(f"BAND{band}_FILE_NAME")) is None:
            raise DenoiseError(f"{mtl} names no file for band {band} of {BANDS}. Download the product again.")
        if name.lower() not in present:
            raise DenoiseError(f"The file of band {band}, {name}, is not beside {mtl}. Unpack the whole product.")
        files.append(present[name.lower()])
        dataset = open_raster(files[-1], ["GTiff"])
        grids.add((dataset.RasterCount, dataset.RasterYSize, dataset.RasterXSize, dataset.GetGeoTransform()))
        if len(grids) > 1 or dataset.RasterCount > 1:
            raise DenoiseError(f"The file of band {band}, {name}, is not one band on the grid of the others.")
    return files
