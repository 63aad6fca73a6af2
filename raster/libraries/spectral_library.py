"""Reference spectra from an ENVI spectral library or a table of text."""

from __future__ import annotations

import os
import re
from typing import NamedTuple

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..metadata.envi_header import decode, number_list, split_list
from ..metadata.spectrum import Spectrum, spectrum_in_header
from ..opening.envi_file import EnviFile, find_data_file, find_header
from .spectra_table import read_table

_LARGEST_TEXT, _LARGEST_BINARY = 20_000_000, 200_000_000
_NANOMETRES = 100, 300_000
"""The USGS library reaches 216 micrometres."""
_LEAST_DISTINCT = 0.75
"""Two spectrometers may share a few wavelengths. More repeats are spectra listed one under another."""
_LOWEST, _HIGHEST = -999, 1e30
"""Values beyond these are fill, such as -9999 or the USGS's -1.23e34, whether or not the file says so."""
_NO_SPECTRUM = re.compile(r"error bars (to|for) |(wavelengths|resolution|bandpass) .*microns", re.IGNORECASE)
"""The USGS library keeps these among its spectra."""


class Reference(NamedTuple):
    name: str
    values: Array
    """With NaN gaps."""
    nanometres: Array
    widths: Array | None


def read_library(path: str) -> list[Reference]:
    """An ENVI library may be named by either of its files."""
    try:
        with np.errstate(all="ignore"):
            names, values, bands = _read(path)
        nanometres = _checked_wavelengths(bands)
    except (OSError, DenoiseError) as error:
        cause = f"{error.strerror}." if isinstance(error, OSError) else error
        raise DenoiseError(f"Cannot read spectra from {os.path.basename(path)}. {cause}") from None
    widths = bands.widths_in_nanometres
    found = [
        Reference(" ".join(name.split()), spectrum, nanometres, widths)
        for name, spectrum in zip(names, values)
        if np.isfinite(spectrum).any() and not _NO_SPECTRUM.match(name)
    ]
    if not found:
        raise DenoiseError(f"{os.path.basename(path)} has wavelengths, but no spectrum with any value.")
    return found


def _read(path: str) -> tuple[list[str], Array, Spectrum]:
    stem, extension = os.path.splitext(path)
    if extension.lower() == ".hdr":
        return _read_envi(EnviFile.read(find_data_file(path), path))
    if extension.lower() not in (".csv", ".txt", ".tsv", ".asc") and (header := find_header(path)):
        return _read_envi(EnviFile.read(path, header))
    _check_size(os.path.getsize(path), _LARGEST_TEXT)
    with open(path, "rb") as file:
        text = decode(file.read())
    if "\0" in text or extension.lower() == ".sli":
        raise DenoiseError(
            "It is not text, and has no ENVI header beside it. Copy a library's .hdr file too, or save a workbook "
            "as CSV."
        )
    names, values, bands = read_table(text, os.path.basename(stem))
    return names, _without_fill(values), bands


def _read_envi(file: EnviFile) -> tuple[list[str], Array, Spectrum]:
    (layers, count, samples), fields = file.shape, file.fields
    if layers != 1 or file.dtype.kind == "c" or not file.is_contiguous:
        raise DenoiseError("Its header describes an image or a compressed file, and not a plain spectral library.")
    _check_size(needed := file.needed_bytes, _LARGEST_BINARY)
    if (size := os.path.getsize(file.data)) != needed or not count * samples:
        raise DenoiseError(
            f"It has {size} bytes, and the {count} spectra of {samples} bands in its header need {needed}. Copy or "
            "download it again, or correct the header."
        )
    bands = spectrum_in_header(fields, samples, notes=None)
    names = split_list(fields.get("spectra names", "")) or [f"Spectrum {number + 1}" for number in range(count)]
    if len(names) != count:
        raise DenoiseError(f"Its header has {len(names)} names for {count} spectra. A name may not hold a comma.")
    start = needed - count * samples * file.dtype.itemsize
    stored = np.fromfile(file.data, file.dtype, offset=start).reshape(count, samples)
    values = _without_fill(stored.astype(np.float32))
    if (np.abs(values[values != 0]) < 1e-30).sum() > values.size / 100:
        raise DenoiseError("Its values are not plausible numbers. Check the header's byte order and data type.")
    if (ignored := fields.get("data ignore value", "nan")).lower() != "nan":
        values[values == np.float32(number_list("data ignore value", ignored, 1)[0])] = np.nan
    if bands.good is not None:
        values[:, ~bands.good] = np.nan
    factor = number_list("reflectance scale factor", fields.get("reflectance scale factor", "1"), 1)[0]
    return names, values / np.float32(factor if factor > 0 else 1), bands


def _without_fill(values: Array) -> Array:
    return np.where((values > _LOWEST) & (values < _HIGHEST), values, np.nan)


def _check_size(size: int, most: int) -> None:
    if size > most:
        raise DenoiseError(f"It is larger than {most // 10**6} MB. Save the spectra that you need in a smaller file.")


def _checked_wavelengths(bands: Spectrum) -> Array:
    if bands.wavelengths is None:
        raise DenoiseError("It has no wavelengths, so its spectra cannot be matched to the cube's bands.")
    if (nanometres := bands.nanometres) is None:
        raise DenoiseError(f"Its unit is {bands.unit}. Convert that to nanometres or micrometres.")
    if len(np.unique(nanometres)) < 2:
        raise DenoiseError("It has only one wavelength.")
    if len(np.unique(nanometres)) < _LEAST_DISTINCT * len(nanometres):
        raise DenoiseError("Its wavelengths repeat. Put each spectrum in a column of its own.")
    if bands.wavelengths[0] in (0, 1) and (np.diff(bands.wavelengths) == 1).all():
        raise DenoiseError("It has band numbers where the wavelengths should be. Add a column named wavelength.")
    if nanometres.min() < _NANOMETRES[0] or nanometres.max() > _NANOMETRES[1]:
        raise DenoiseError(
            f"Its wavelengths would run from {nanometres.min():g} to {nanometres.max():g} nm. Check their unit, and "
            "that they have no thousands separators."
        )
    return nanometres
