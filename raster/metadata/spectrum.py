"""Band names, wavelengths, widths and the bad-band list, from wherever a file keeps them."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass

import numpy as np
from osgeo import gdal

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import metadata, text
from .envi_header import field_name, format_list, number_list, split_list

NANOMETRES, MICROMETRES = "Nanometers", "Micrometers"
_UNITS = {
    NANOMETRES: (r"nm|nanomet(er|re)s?", 1.0),
    MICROMETRES: (r"[uμ]m|micromet(er|re)s?|microns?", 1e3),
    "Millimeters": (r"mm|millimet(er|re)s?", 1e6),
    "Centimeters": (r"cm|centimet(er|re)s?", 1e7),
    "Meters": (r"m|met(er|re)s?", 1e9),
    "Angstroms": (r"å|angstroms?", 0.1),
}
_NOT_LENGTHS = re.compile(r".*(wave ?number|hz|cm\W*1|/ ?cm|cm⁻¹|index|ev).*")
_IN_A_NAME = re.compile(r"(?:\D.*\(|(?:[a-z][a-z_ ]*?)?[\s_:=]*)(\d+(?:\.\d+)?)[\s_]*([a-zμ]*)\)?")
_PLAUSIBLE_NANOMETRES = 300, 15_000


@dataclass(frozen=True)
class Spectrum:
    names: list[str]
    wavelengths: Array | None = None
    fwhm: Array | None = None
    unit: str = NANOMETRES
    """Of both the wavelengths and the widths, as the input has it."""
    good: Array | None = None
    spectrometers: Array | None = None
    """A label for each band, where the product names its detector."""

    @property
    def nanometres(self) -> Array | None:
        return self._in_nanometres(self.wavelengths)

    @property
    def widths_in_nanometres(self) -> Array | None:
        return None if self.wavelengths is None else self._in_nanometres(self.fwhm)

    def _in_nanometres(self, values: Array | None) -> Array | None:
        """A unit such as "Unknown" is kept for the outputs, and guessed for our own use."""
        if values is None or _NOT_LENGTHS.fullmatch(self.unit.casefold()):
            return None
        return values * _UNITS[self.unit if self.unit in _UNITS else unit_of("", self.wavelengths)][1]

    def selected(self, bands: Array) -> Spectrum:
        lists = self.wavelengths, self.fwhm, self.good, self.spectrometers
        centres, widths, good, labels = (None if values is None else values[bands] for values in lists)
        return Spectrum([self.names[band] for band in bands], centres, widths, self.unit, good, labels)

    def header_fields(self) -> dict[str, str]:
        lists = {"wavelength": self.wavelengths, "fwhm": self.fwhm, "bbl": self.good}
        fields = {name: format_list(map(_number, values)) for name, values in lists.items() if values is not None}
        return fields if self.wavelengths is None else {"wavelength units": self.unit, **fields}

    def shown_names(self) -> list[str]:
        """For QGIS's lists of bands: one whose name is missing, or is only its number, shows its wavelength."""
        if (centres := self.nanometres) is None or self.unit not in _UNITS:
            return self.names
        return [
            f"{centre:.6g} nm" if re.fullmatch(rf"((band)?[ _]?0*{number})?", name.strip(), re.IGNORECASE) else name
            for number, (name, centre) in enumerate(zip(self.names, centres), 1)
        ]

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
        imagery = imagery if self.unit in _UNITS else {}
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
    """One that we do not know stays as declared. Without any, values under 100 are micrometres."""
    word = declared.strip().casefold()
    for unit, (spellings, _) in _UNITS.items():
        if re.fullmatch(spellings, word):
            return unit
    if word:
        return declared.strip()
    return MICROMETRES if wavelengths is not None and wavelengths.max() < 100 else NANOMETRES


def is_wavelength_unit(declared: str) -> bool:
    return bool(declared) and unit_of(declared, None) in (NANOMETRES, MICROMETRES)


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

    places.insert(-1, _band_bin(dataset))
    names = [text(band.GetDescription()) for band in bands]
    return _first_found(places, names, notes)


def _band_bin(dataset: gdal.Dataset) -> dict[str, str]:
    """ISIS's group of that name, as header fields."""
    try:
        group = json.loads(dataset.GetMetadata_List("json:ISIS3")[0])["IsisCube"]["BandBin"]
    except (TypeError, LookupError, ValueError):
        return {}
    fields = {}
    for ours, theirs in ("fwhm", "Width"), ("wavelength", "Center"):
        values = group.get(theirs)
        if isinstance(values, dict):
            fields["wavelength units"], values = str(values.get("unit", "")), values.get("value")
        if isinstance(values, list):
            fields[ours] = format_list(values)
    return fields


def spectrum_in_header(header: dict[str, str], bands: int, notes: list[str] | None) -> Spectrum:
    """Without `notes` to warn in, a faulty list is an error."""
    names = split_list(header.get("band names", ""))
    return _first_found([header, {}], names if len(names) == bands else [""] * bands, notes)


def spectrum_in_names(names: list[str], notes: list[str]) -> Spectrum:
    return _first_found([{}], names, notes)


def _first_found(places: list[dict[str, str]], names: list[str], notes: list[str] | None) -> Spectrum:
    """Each list from the first place that has it. The last place is GDAL's IMAGERY, whose widths are micrometres."""

    def first(name: str) -> tuple[Array | None, dict[str, str]]:
        for place in places:
            if name in place:
                try:
                    return number_list(name, place[name], len(names)), place
                except DenoiseError as error:
                    if notes is None:
                        raise
                    notes.append(f"Warning: {error} It was left out.")
                    break
        return None, {}

    places[0] = {"wavelength": places[0]["wavelengths"], **places[0]} if "wavelengths" in places[0] else places[0]
    (wavelengths, place), (fwhm, fwhm_place), (bbl, _) = first("wavelength"), first("fwhm"), first("bbl")
    declared = [found.get("wavelength units") or found.get("wavelength unit", "") for found in (place, *places[:-1])]
    unit = unit_of(next(filter(None, declared), ""), wavelengths)
    if unit == "Meters" and wavelengths is not None and wavelengths.min() > 1:
        unit = unit_of("", wavelengths)
    if not any("wavelength" in place for place in places) and (named := _in_names(names)):
        wavelengths, unit = named
        if notes is not None:
            notes.append("The wavelengths were read from the bands' names.")
    if fwhm is not None and fwhm_place is places[-1] and unit in _UNITS:
        fwhm = fwhm * 1e3 / _UNITS[unit][1]
    return Spectrum(names, wavelengths, fwhm, unit, None if bbl is None else bbl != 0)


def _in_names(names: list[str]) -> tuple[Array, str] | None:
    """As in 560.84, Rrs_560 or 560.84 nm, if they all rise or fall. Numbers that count bands or years do not do."""
    matches = [match for name in names if (match := _IN_A_NAME.fullmatch(name.strip().casefold()))]
    if len(names) < 2 or len(matches) < len(names) or len({match[2] for match in matches}) > 1:
        return None
    values = np.array([float(match[1]) for match in matches])
    steps, unit = np.diff(values), unit_of(matches[0][2], values)
    if unit not in _UNITS or not ((steps > 0).all() or (steps < 0).all()):
        return None
    is_count = not matches[0][2] and not (values % 1).any() and (unit == MICROMETRES or (np.abs(steps) == 1).all())
    low, high = (limit / _UNITS[unit][1] for limit in _PLAUSIBLE_NANOMETRES)
    return (values, unit) if low <= values.min() and values.max() <= high and not is_count else None


def _joined(by_band: list[dict[str, str]]) -> dict[str, str]:
    """Per-band items as header lists. A band with no `bbl` of its own is good."""
    # Newer GDAL has a key of its own, which is all that its copies of an ENVI file keep.
    by_band = [
        {"bbl": str(int(items["good band"] != "false"))} | items if "good band" in items else items for items in by_band
    ]
    joined = {key: value for key, value in by_band[0].items() if key.startswith("wavelength unit")}
    for key in ("wavelength", "fwhm", "bbl", "central wavelength um", "fwhm um"):
        if any(key in items for items in by_band):
            joined[key] = ",".join(items.get(key, "1" if key == "bbl" else "") for items in by_band)
    return joined
