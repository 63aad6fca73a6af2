"""DESIS L1B, L1C and L2A: a TIFF, described by an ENVI header beside it or else by the XML."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ...algorithms.core.errors import DenoiseError
from ..metadata.spectrum import Spectrum
from ..opening.dlr_delivery import Delivery, check_same
from ..opening.given import Given
from ..opening.stored import Stored
from ..opening.xml_tree import Element, numbers_in
from .gdal_raster import open_image

_LEVEL = r"L(1B|1C|2A)"


def claims(given: Given) -> bool:
    delivery = Delivery.around(given)
    return delivery is not None and delivery.is_from("DESIS", "hsi_doc")


def open_cube(given: Given) -> Stored:
    delivery = Delivery.of(given)
    level = re.search(_LEVEL, delivery.stem.upper())
    cube = replace(open_image(delivery.image()), product=f"DESIS {level[0]}" if level else "DESIS")
    if delivery.xml is None and cube.description.spectrum.wavelengths is None:
        given.warn(
            "This DESIS image has no header or METADATA.xml beside it, so its wavelengths and scale factors may be "
            "missing. Keep the product's files in one folder."
        )
    return delivery.completed(cube, _described)


def _described(cube: Stored, root: Element) -> Stored:
    """What the header has said stands."""
    check_same("level", _LEVEL, cube.name, root.text_of("base/level"))
    known, bands = cube.description, root.all("specific/bandCharacterisation/*") or root.all("bandCharacterisation/*")
    if len(bands) != known.shape[0]:
        raise DenoiseError(f"it lists {len(bands)} bands, and the image has {known.shape[0]}")
    wavelengths, fwhm, gains, offsets = (
        numbers_in(bands, f"{name}OfBand") for name in ("wavelengthCenter", "wavelengthWidth", "gain", "offset")
    )
    if known.spectrum.wavelengths is None:
        cube = cube.described(spectrum=Spectrum(known.spectrum.names, wavelengths, fwhm, good=known.spectrum.good))
    if (known.scales == 1).all() and not known.offsets.any():
        cube = cube.described(scales=gains, offsets=offsets)
    if np.isnan(known.nodata).all() and (stated := [part for part in root.children if part.all("backgroundValue")]):
        cube = cube.described(nodata=numbers_in(stated[:1], "backgroundValue"))
    return cube
