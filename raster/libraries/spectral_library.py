"""Reference spectra from any file that holds some."""

from __future__ import annotations

import os
import re
from typing import Any, NamedTuple

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..metadata.spectrum import Spectrum
from ..opening.envi_file import EnviFile, find_data_file, find_header
from . import asd_binary, asd_text, envi_library, spectra_table, spectral_evolution, svc
from .found import Found, check_size

ENDINGS = ".sli", ".hdr", ".csv", ".txt", ".tsv", ".asc", ".asd", ".sig", ".sed"
_FORMATS: list[Any] = [asd_binary, asd_text, svc, spectral_evolution, spectra_table]
"""Each module `claims` a file by its bytes, and can `read` them. The first to claim one reads it."""
_LARGEST = 20_000_000
_NANOMETRES = 100, 300_000
"""The USGS library reaches 216 micrometres."""
_LEAST_DISTINCT = 0.75
"""Two spectrometers may share a few wavelengths. More repeats are spectra listed one under another."""
_NO_SPECTRUM = re.compile(r"error bars (to|for) |(wavelengths|resolution|bandpass) .*microns", re.IGNORECASE)
"""The USGS library keeps these among its spectra."""


class Reference(NamedTuple):
    name: str
    values: Array
    """With NaN gaps."""
    nanometres: Array
    widths: Array | None
    is_reflectance: bool = True


def read_library(path: str) -> list[Reference]:
    """An ENVI library may be named by either of its files."""
    try:
        with np.errstate(all="ignore"):
            names, values, bands, is_reflectance = _read(path)
        nanometres = _checked_wavelengths(bands)
    except (OSError, DenoiseError) as error:
        cause = f"{error.strerror}." if isinstance(error, OSError) else error
        raise DenoiseError(f"Cannot read spectra from {os.path.basename(path)}. {cause}") from None
    widths = bands.widths_in_nanometres
    found = [
        Reference(" ".join(name.split()) or stem_of(path), spectrum, nanometres, widths, is_reflectance)
        for name, spectrum in zip(names, values)
        if np.isfinite(spectrum).any() and not _NO_SPECTRUM.match(name)
    ]
    if not found:
        raise DenoiseError(f"{os.path.basename(path)} has wavelengths, but no spectrum with any value.")
    return found


def _read(path: str) -> Found:
    if (extension := os.path.splitext(path)[1].lower()) == ".hdr":
        return envi_library.read(EnviFile.read(find_data_file(path), path))
    if extension not in ENDINGS[2:] and (header := find_header(path)):
        return envi_library.read(EnviFile.read(path, header))
    if extension == ".sli":
        raise DenoiseError("It has no ENVI header beside it. Copy the library's .hdr file too.")
    check_size(os.path.getsize(path), _LARGEST)
    with open(path, "rb") as file:
        raw = file.read()
    return next(known for known in _FORMATS if known.claims(raw)).read(raw)


def stem_of(path: str) -> str:
    """ViewSpec adds its ending to the instrument's."""
    return re.sub(r"(?i)\.asd$", "", os.path.splitext(os.path.basename(path))[0])


def _checked_wavelengths(bands: Spectrum) -> Array:
    if bands.wavelengths is None:
        raise DenoiseError("It has no wavelengths, so its spectra cannot be matched to the cube's bands.")
    if (nanometres := bands.nanometres) is None:
        raise DenoiseError(f"Its unit is {bands.unit}. Convert that to nanometres or micrometres.")
    if len(np.unique(nanometres)) < 2:
        raise DenoiseError("It has only one wavelength.")
    if len(np.unique(nanometres)) < _LEAST_DISTINCT * len(nanometres):
        raise DenoiseError("Its wavelengths repeat. Put each spectrum in a column of its own.")
    if nanometres.min() < _NANOMETRES[0] or nanometres.max() > _NANOMETRES[1]:
        raise DenoiseError(
            f"Its wavelengths would run from {nanometres.min():g} to {nanometres.max():g} nm. Check their unit, and "
            "that they have no thousands separators."
        )
    return nanometres
