"""Band names, wavelengths, widths and the bad-band list, from wherever a file keeps them."""

from __future__ import annotations

import re
from dataclasses import dataclass

from osgeo import gdal

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import metadata, text
from .envi_header import field_name, format_list, number_list

NANOMETRES, MICROMETRES = "Nanometers", "Micrometers"
_UNITS = {
    NANOMETRES: (r"nm|nanomet(er|re)s?", 1.0),
    MICROMETRES: (r"[uμ]m|micromet(er|re)s?|microns?", 1e3),
    "Millimeters": (r"mm|millimet(er|re)s?", 1e6),
    "Meters": (r"m|met(er|re)s?", 1e9),
    "Angstroms": (r"å|angstroms?", 0.1),
}
_OTHER_UNITS = ("wavenumber", "ghz", "mhz", "index")


@dataclass(frozen=True)
class Spectrum:
    names: list[str]
    wavelengths: Array | None = None
    fwhm: Array | None = None
    unit: str = NANOMETRES
    """Of both the wavelengths and the widths, as the input has it."""
    good: Array | None = None

    @property
    def nanometres(self) -> Array | None:
        return self._in_nanometres(self.wavelengths)

    def _in_nanometres(self, values: Array | None) -> Array | None:
        return None if values is None or self.unit not in _UNITS else values * _UNITS[self.unit][1]

    def header_fields(self) -> dict[str, str]:
        lists = {"wavelength": self.wavelengths, "fwhm": self.fwhm, "bbl": self.good}
        fields = {name: format_list(map(_number, values)) for name, values in lists.items() if values is not None}
        return fields if self.wavelengths is None else {"wavelength units": self.unit, **fields}

    def bare_names(self) -> list[str]:
        """Without the wavelength that GDAL appends to the band names of an ENVI header whenever it reads them."""
        if self.wavelengths is None:
            return [name or f"Band {number}" for number, name in enumerate(self.names, 1)]
        names = []
        for number, (name, wavelength) in enumerate(zip(self.names, self.wavelengths), 1):
            match = re.fullmatch(r"(?:(.*) \()?(\d+\.?\d*(?:e[-+]?\d+)?)(?: \w+)?(?(1)\))", name)
            appended = match is not None and abs(float(match[2]) - wavelength) <= 1e-3 * wavelength
            names.append((match[1] if match and appended else name) or f"Band {number}")
        return names

    def write_to_bands(self, dataset: gdal.Dataset) -> None:
        """The keys that EnMAP-Box and GDAL read."""
        default = {"wavelength": self.wavelengths, "fwhm": self.fwhm, "bbl": self.good}
        imagery = {"CENTRAL_WAVELENGTH_UM": self.nanometres, "FWHM_UM": self._in_nanometres(self.fwhm)}
        for index in range(dataset.RasterCount):
            band = dataset.GetRasterBand(index + 1)
            for domain, columns, divisor in ("", default, 1), ("IMAGERY", imagery, 1000):
                for key, values in columns.items():
                    if values is not None:
                        band.SetMetadataItem(key, _number(values[index] / divisor), domain)
            if self.wavelengths is not None:
                band.SetMetadataItem("wavelength_units", self.unit)


def _number(value: float) -> str:
    return f"{float(value):.15g}"


def unit_of(declared: str, wavelengths: Array | None) -> str:
    """Without a unit that we know, values under 100 are micrometres."""
    word = declared.strip().casefold()
    for unit, (spellings, _) in _UNITS.items():
        if re.fullmatch(spellings, word):
            return unit
    if word in _OTHER_UNITS:
        return declared.strip()
    return MICROMETRES if wavelengths is not None and wavelengths.max() < 100 else NANOMETRES


def lower_keys(items: dict[str, str]) -> dict[str, str]:
    return {field_name(key): value for key, value in items.items()}


def read_spectrum(dataset: gdal.Dataset, header: dict[str, str], notes: list[str]) -> Spectrum:
    """A list that cannot be read is left out, with a line in `notes`."""
    bands = [dataset.GetRasterBand(number) for number in range(1, dataset.RasterCount + 1)]
    domains = {name: [lower_keys(metadata(band, name)) for band in bands] for name in ("", "ENVI", "IMAGERY")}
    places = [header, _joined(domains[""]), _joined(domains["ENVI"]), lower_keys(metadata(dataset))]
    imagery = _joined(domains["IMAGERY"])  # Last, since GDAL rounds what it puts there.
    renamed = {"wavelength": "central wavelength um", "fwhm": "fwhm um"}
    places.append({"wavelength units": "um", **{ours: imagery[key] for ours, key in renamed.items() if key in imagery}})

    def first(name: str) -> tuple[Array | None, dict[str, str]]:
        for place in places:
            if name in place:
                try:
                    return number_list(name, place[name], len(bands)), place
                except DenoiseError as error:
                    notes.append(f"Warning: {error} It was left out.")
                    break
        return None, {}

    (wavelengths, place), (fwhm, fwhm_place), (bbl, _) = first("wavelength"), first("fwhm"), first("bbl")
    declared = [found.get("wavelength units") or found.get("wavelength unit", "") for found in (place, *places[:-1])]
    unit = unit_of(next(filter(None, declared), ""), wavelengths)
    if unit == "Meters" and wavelengths is not None and wavelengths.min() > 1:
        unit = unit_of("", wavelengths)
    if fwhm is not None and fwhm_place is places[-1] and unit in _UNITS:
        fwhm = fwhm * 1e3 / _UNITS[unit][1]
    names = [text(band.GetDescription()) for band in bands]
    return Spectrum(names, wavelengths, fwhm, unit, None if bbl is None else bbl != 0)


def _joined(by_band: list[dict[str, str]]) -> dict[str, str]:
    """Per-band items as header lists. A band with no `bbl` of its own is good."""
    joined = {key: value for key, value in by_band[0].items() if key.startswith("wavelength unit")}
    for key in ("wavelength", "fwhm", "bbl", "central wavelength um", "fwhm um"):
        if any(key in items for items in by_band):
            joined[key] = ",".join(items.get(key, "1" if key == "bbl" else "") for items in by_band)
    return joined
