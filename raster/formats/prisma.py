"""PRISMA L1, L2B, L2C and L2D. The file gives both detectors as one cube, and a subdataset one as it is stored."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...algorithms.core.flags import DEFECTIVE, UNRELIABLE
from ..access.decoded import ReadWindow
from ..metadata.georeference import Georeference, epsg
from ..opening.array_cube import BY_LINE, open_array
from ..opening.array_facts import number, spectrum_of, swath
from ..opening.given import Given
from ..opening.quality import check_fit, image_in, recoded
from ..opening.stored import Stored, joined

ENTRY = r"PRS_.*\.he5"
_CUBE = r"/HDFEOS/SWATHS/PRS_\w+/Data Fields/(VNIR|SWIR)_Cube"
_FULL_SCALE = 65535
# L1's 3 is less accurate and L2's 2 is negative: both are measurements. Readers differ on L2's value for saturated.
_L1_FLAGS = "PIXEL_SAT_ERR_MATRIX", {1: DEFECTIVE, 2: UNRELIABLE, 4: DEFECTIVE}
_L2_FLAGS = "PIXEL_L2_ERR_MATRIX", {1: DEFECTIVE, 3: UNRELIABLE, 4: UNRELIABLE}


def claims(given: Given) -> bool:
    return bool(given.find(_CUBE))


def open_cube(given: Given) -> Stored:
    paths = given.find(_CUBE)
    if given.name != given.file:
        return _detector(given, paths[0])
    # L1 also has the detectors before their co-registration, as HRC.
    paths = sorted([path for path in paths if "_HCO/" in path] or paths, reverse=True)
    cube = joined({given.opened().subdataset(path): _detector(given, path) for path in paths})
    return replace(cube, fill_groups=[np.arange(cube.description.shape[0])]).described(nodata=0)


def _detector(given: Given, path: str) -> Stored:
    container, (*_, product, _, name) = given.opened(), path.split("/")
    facts, detector = container.attributes(), name[:4].lower()
    cube = open_array(given, path, BY_LINE, f"PRISMA {product.split('_')[1]}")
    shape, centres = cube.description.shape, facts.get(f"list_cw_{detector}")
    spectrum = spectrum_of(given, shape[0], centres, facts.get(f"list_fwhm_{detector}"))
    if spectrum.wavelengths is not None:  # Unused planes lie at 0 nm.
        spectrum = replace(spectrum, good=spectrum.wavelengths > 0)
    place = _grid(facts, shape)
    if place is None:
        names = (f"{kind}(_{detector})?" for kind in ("longitude", "latitude"))
        longitude, latitude = (container.nearest(path, pattern, shape[1] * shape[2]) for pattern in names)
        place = swath(container, longitude, latitude, shape)
    scale, offset = _scaling(given, facts, detector)
    cube = replace(cube, flags=partial(_flags, path, shape), detectors_are_rows="_L2D_" not in product)
    if "_L1_" in product:
        cube = replace(cube, clouds=lambda: image_in(container, f"{path.rpartition('/')[0]}/Cloud_Mask", shape) == 1)
    return cube.described(spectrum=spectrum, scales=scale, offsets=offset, georeference=place)


def _flags(cube: str, shape: tuple[int, int, int], given: Given) -> ReadWindow:
    name, kinds = _L1_FLAGS if "_L1_" in cube else _L2_FLAGS
    path = cube.removesuffix("Cube") + name
    check_fit(path, given.opened().shape(path), given.opened().shape(cube))
    return recoded(open_array(given, path, BY_LINE), shape, kinds)


def _scaling(given: Given, facts: dict[str, Any], detector: str) -> tuple[float, float]:
    low, high = (number(facts.get(f"l2scale{detector}{end}")) for end in ("min", "max"))
    if low is not None and high is not None and high > low:
        return (high - low) / _FULL_SCALE, low
    if divisor := number(facts.get(f"scalefactor_{detector}")):
        return 1 / divisor, 0.0 - (number(facts.get(f"offset_{detector}")) or 0)
    given.warn(f"The file gives no scale factor for its {detector.upper()} bands, so they keep their stored values.")
    return 1, 0


def _grid(facts: dict[str, Any], shape: tuple[int, int, int]) -> Georeference | None:
    """L2D gives the centres of its corner pixels."""
    keys = [f"product_{corner}corner_{axis}" for corner in ("ul", "lr") for axis in ("easting", "northing")]
    west, north, east, south, code = (number(facts.get(key)) for key in (*keys, "epsg_code"))
    if west is None or north is None or east is None or south is None or not code:
        return None
    width, height = (east - west) / max(shape[2] - 1, 1), (south - north) / max(shape[1] - 1, 1)
    return Georeference((west - width / 2, width, 0, north - height / 2, 0, height), epsg(code))
