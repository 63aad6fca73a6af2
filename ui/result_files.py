"""The files of one run: its input and its outputs. It touches no widget or layer, so any thread may call it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..algorithms.core.cube import Array
from ..algorithms.core.errors import DenoiseError
from ..algorithms.core.windows import Window
from ..processing_provider.catalogue import DENOISERS
from ..raster.display import Stretch, natural_colour_bands, pixel_at, read_spectrum_at, read_stretches
from ..raster.metadata.lookup import Lookup
from ..raster.metadata.provenance import INPUT, NOISE, PRODUCT, SIGNAL, Origin, Record, find_record
from ..raster.metadata.spectrum import Spectrum
from ..raster.source import Source
from ..raster.swath import is_swath, lookup_of

Place = tuple[int, int]
_RELATIVE_ROUNDING = 1e-4


class Pixel(NamedTuple):
    row: int
    column: int
    spectra: dict[str, Array]
    """By role."""
    adds_up: bool
    """Whether the input is the signal plus the noise, up to rounding."""

    @property
    def has_data(self) -> bool:
        return any(np.isfinite(values).any() for values in self.spectra.values())


@dataclass(frozen=True)
class ResultFiles:
    names: dict[str, str]
    """By role: the input, the signal, the noise and the uncertainty, as far as they can be read."""
    chosen: str
    """The role of the layer that the user chose."""
    spectrum: Spectrum
    """Of the results, which may lack some of the input's bands."""
    run: Record
    runs: list[Record]
    """All runs that read or wrote the chosen layer."""
    opened: dict[str, Origin] = field(default_factory=dict)
    """The plain rasters that show the input, where that is a product."""
    chosen_opened: str | None = None
    """The one of those that the user chose, if any."""

    @classmethod
    def around(cls, name: str, others: list[str], wanted: str | None = None) -> ResultFiles:
        """An output's metadata names the other files of its run. For an input, that of the `others` is searched.

        Of several runs, the one whose `Record.run` is `wanted` is taken, or else the first.
        """
        with Source(name) as source:
            records = {candidate: find_record(candidate) for candidate in (source.name, *others)}
            runs = _runs_of(source.name, records)
            product = records[source.name].files.get(INPUT, "") if records[source.name].role == PRODUCT else ""
            if (
                not runs
                and _runs_of(product, records)
                and _fits(INPUT, product, PRODUCT, source, records[source.name].origin)
            ):
                return replace(cls.around(product, [source.name, *others], wanted), chosen_opened=source.name)
            run = next((run for run in runs if run.run == wanted), None)
            run = run or (runs[0] if runs else Record({INPUT: source.name}))
            chosen = next((role for role, partner in run.files.items() if partner == source.name), INPUT)
            readable = {role: file for role, file in run.files.items() if _fits(role, file, chosen, source, run.origin)}
            spectrum, bands = source.description.spectrum, run.origin.bands
        if chosen == INPUT and bands and max(bands) <= len(spectrum.names):
            spectrum = spectrum.selected(np.array(bands) - 1)
        shown = ((name, own) for name, own in records.items() if own.role == PRODUCT)
        opened = {name: own.origin for name, own in shown if own.files.get(INPUT) == run.files.get(INPUT)}
        return cls(readable, chosen, spectrum, run, runs, opened)

    @property
    def natural_colour(self) -> list[int]:
        wavelengths, good = self.spectrum.nanometres, self.spectrum.good
        return natural_colour_bands(
            wavelengths if wavelengths is None or good is None else np.where(good, wavelengths, 0)
        )

    def pixel(self, x: float, y: float, by_geolocation: bool = False) -> Pixel | None:
        """The spectra at a place in the chosen layer's CRS. A missing third follows from the other two.

        `by_geolocation` says that QGIS has warped the layer by its geolocation arrays, as newer versions do.
        """
        with Source(self.chosen_opened or self.names[self.chosen]) as source:
            place = pixel_at(source, x, y, by_geolocation)
        if place is None:
            return None
        if self.chosen == INPUT:
            in_input = self._in_input(place, self.opened[self.chosen_opened]) if self.chosen_opened else place
            in_results = in_input and self._in_results(in_input)
        else:
            in_input, in_results = self._in_input(place, self.run.origin), place
        spectra, rounding = {}, np.zeros(1)
        # A plain copy of the whole input answers at once, where an archive takes seconds.
        copy = next((name for name, origin in self.opened.items() if origin == Origin()), None)
        for role, name in self.names.items():
            with Source(copy if copy and role == INPUT else name) as source:
                own = in_input if role == INPUT else in_results
                if own and 0 <= own[0] < source.shape[1] and 0 <= own[1] < source.shape[2]:
                    spectra[role] = read_spectrum_at(source, *own)[self._bands(role)]
                if role == SIGNAL and source.description.dtype.kind != "f":
                    rounding = np.abs(source.description.scales) / 2  # The noise is of the signal before rounding.
        if spectra.keys() & {INPUT, SIGNAL, NOISE} == {INPUT, SIGNAL}:
            spectra[NOISE] = spectra[INPUT] - spectra[SIGNAL]
        elif spectra.keys() & {INPUT, SIGNAL, NOISE} == {SIGNAL, NOISE}:
            spectra[INPUT] = spectra[SIGNAL] + spectra[NOISE]
        elif spectra.keys() & {INPUT, SIGNAL, NOISE} == {INPUT, NOISE}:
            spectra[SIGNAL] = spectra[INPUT] - spectra[NOISE]
        return Pixel(*place, spectra, _adds_up(spectra, rounding))

    def stretches(self, bands: list[int]) -> dict[str, list[Stretch]]:
        """By file. The input and the signal share theirs; the noise shows single bands only."""
        found, reference = {}, SIGNAL if SIGNAL in self.names else INPUT
        if reference in self.names:
            limits = read_stretches(self.names[reference], self._bands(reference)[bands].tolist())
            for role in INPUT, SIGNAL:
                found[role] = [one._replace(band=int(band) + 1) for one, band in zip(limits, self._bands(role)[bands])]
        if NOISE in self.names and len(bands) == 1:
            found[NOISE] = read_stretches(self.names[NOISE], bands)
        by_file = {self.names[role]: stretches for role, stretches in found.items() if role in self.names}
        for name, origin in self.opened.items() if INPUT in found else ():
            if origin.bands is None:
                by_file[name] = found[INPUT]
            elif all(one.band in origin.bands for one in found[INPUT]):
                by_file[name] = [one._replace(band=origin.bands.index(one.band) + 1) for one in found[INPUT]]
        return by_file

    def _bands(self, role: str) -> Array:
        """The indices of the results' bands in the file with this role."""
        kept = self.run.origin.bands
        return np.array(kept) - 1 if kept and role == INPUT else np.arange(len(self.spectrum.names))

    @cached_property
    def _lookup(self) -> Lookup | None:
        if INPUT not in self.names:
            return None
        with Source(self.names[INPUT]) as source:
            return lookup_of(source)

    def _in_input(self, place: Place, origin: Origin) -> Place | None:
        top, left = (origin.window or (0, 0))[:2]
        row, column = place[0] + top, place[1] + left
        if not origin.is_mapped or self._lookup is None:
            return row, column
        pixels = self._lookup.pixels[row : row + 1, column : column + 1]
        return divmod(pixels.item(), self._lookup.swath_columns) if pixels.size and pixels.item() >= 0 else None

    def _in_results(self, place: Place) -> Place | None:
        (row, column), (top, left) = place, (self.run.origin.window or (0, 0))[:2]
        if self.run.origin.is_mapped and self._lookup is not None:
            pixels = self._lookup.pixels[Window(*self.run.origin.window or ()).slices]
            if not len(shown := np.argwhere(pixels == row * self._lookup.swath_columns + column)):
                return None
            return int(shown[0, 0]), int(shown[0, 1])
        return row - top, column - left


def _runs_of(name: str, records: dict[str, Record]) -> list[Record]:
    """The denoising runs that read or wrote a file, each without the outputs that a later run has overwritten.

    Those that still have their signal come first. Other algorithms do not split their input into signal and noise.
    """
    denoisers, runs = {declared.id for declared in DENOISERS}, {}
    for record in records.values():
        if record.algorithm in denoisers and name in record.files.values() and record.run not in runs:
            current = {
                role: file
                for role, file in record.files.items()
                if role == INPUT or (records.get(file) or find_record(file)).run == record.run
            }
            if name in current.values() and current.keys() & {SIGNAL, NOISE}:
                runs[record.run] = record._replace(files=current)
    return sorted(runs.values(), key=lambda run: SIGNAL not in run.files)


def _adds_up(spectra: dict[str, Array], rounding: Array) -> bool:
    """The metadata cannot show that a file was edited after the run. `rounding` is that of an integer signal."""
    if not spectra.keys() >= {INPUT, SIGNAL, NOISE}:
        return True
    error = np.abs(spectra[INPUT] - spectra[SIGNAL] - spectra[NOISE])
    size = np.abs(spectra[INPUT]) + np.abs(spectra[SIGNAL])
    if not (valid := np.isfinite(error)).any():
        return True
    # A band's offset can cancel its stored value, so the typical band's size counts too.
    return bool((error <= rounding + _RELATIVE_ROUNDING * (size + np.median(size[valid])))[valid].all())


def _fits(role: str, name: str, chosen_role: str, chosen: Source, origin: Origin) -> bool:
    """Whether a file of the run can be read, and has the size and bands that go with the chosen layer."""
    try:
        with Source(name) as partner:
            if (role == INPUT) == (chosen_role == INPUT):
                return partner.shape == chosen.shape
            source, result = (partner, chosen) if role == INPUT else (chosen, partner)
            size = tuple(origin.window[2:]) if origin.window else source.shape[1:]
            bands = len(origin.bands) if origin.bands and max(origin.bands) <= source.shape[0] else source.shape[0]
            return result.shape == (bands, *size) and (is_swath(source) or not origin.is_mapped)
    except DenoiseError:
        return False
