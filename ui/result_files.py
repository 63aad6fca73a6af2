"""The files of one run: its input and its outputs. It touches no widget or layer, so any thread may call it."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ..algorithms.core.cube import Array
from ..algorithms.core.errors import DenoiseError
from ..algorithms.core.windows import Window
from ..processing_provider.catalogue import DENOISERS
from ..processing_provider.framework.branding import tr
from ..raster.geometry.areas import Polygons, marked_pixels
from ..raster.geometry.swath import is_swath, lookup_of
from ..raster.metadata.lookup import Lookup
from ..raster.metadata.provenance import INPUT, NOISE, PRODUCT, SIGNAL, Origin, Record, find_record
from ..raster.metadata.spectrum import Spectrum
from ..raster.opening.archives import archive_of
from ..raster.opening.given import is_web
from ..raster.reading.display import Stretch, natural_colour_bands, pixel_at, read_stretches
from ..raster.reading.source import Source
from .spectra import Part, Pixel, is_inside, read_mean

_MOST_PIXELS = 1_000_000
"""Reading cannot be cancelled, and more would keep the inspector busy for long."""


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
    quantity: str = ""
    """What the values are, for the vertical axis."""
    held: Source | None = field(default=None, compare=False)
    """An input in an archive, which stays unpacked for as long as this is kept."""

    @classmethod
    def around(cls, name: str, others: list[str], wanted: str | None = None) -> ResultFiles:
        """An output's metadata names the other files of its run. For an input, that of the `others` is searched.

        Of several runs, the one whose `Record.run` is `wanted` is taken, or else the first.
        """
        with Source(name) as source:
            nearby = [source.name, *(other for other in others if not is_web(other))]
            records = {candidate: find_record(candidate, nearby) for candidate in nearby}
            runs = _runs_of(source.name, records)
            packed = next(filter(archive_of, (each.files.get(INPUT, "") for each in (records[source.name], *runs))), "")
            held = _opened(packed) if packed else None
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
            is_reflectance = run.is_polished or "reflectance scale factor" in source.description.header
            quantity = tr("Reflectance") if is_reflectance else tr("Value")
            quantity += "".join(f" ({unit})" for unit in source.description.units[:1] if unit)
        if chosen == INPUT and bands and max(bands) <= len(spectrum.names):
            spectrum = spectrum.selected(np.array(bands) - 1)
        shown = ((name, own) for name, own in records.items() if own.role == PRODUCT)
        opened = {name: own.origin for name, own in shown if own.files.get(INPUT) == run.files.get(INPUT)}
        return cls(readable, chosen, spectrum, run, runs, opened, quantity=quantity, held=held)

    @property
    def natural_colour(self) -> list[int]:
        wavelengths, good = self.spectrum.nanometres, self.spectrum.good
        return natural_colour_bands(
            wavelengths if wavelengths is None or good is None else np.where(good, wavelengths, 0)
        )

    def pixel(self, x: float, y: float, by_geolocation: bool = False) -> Pixel | None:
        """The spectra at a place in the chosen layer's CRS.

        `by_geolocation` says that QGIS has warped the layer by its geolocation arrays, as newer versions do.
        """
        with Source(self.chosen_opened or self.names[self.chosen]) as source:
            place = pixel_at(source, x, y, by_geolocation)
        return place and self._spectra_of(np.array(place)[:, None])

    def mean(self, polygons: Polygons) -> Pixel | None:
        """Of the pixels whose centres lie in shapes that are in the chosen layer's CRS."""
        with Source(self.chosen_opened or self.names[self.chosen]) as source:
            # As for a click, the layer's CRS counts, which the user may have set, and not the file's.
            marks = marked_pixels(polygons if is_swath(source) else replace(polygons, crs=""), source)
            whole = Window(0, 0, *source.shape[1:])
        if marks is None or not (count := marks.count()):
            return None
        if count > _MOST_PIXELS:
            raise DenoiseError(tr("That is {:,} pixels. Choose at most {:,}.").format(count, _MOST_PIXELS))
        rows = np.flatnonzero(marks.bits.any(1))
        columns = [np.flatnonzero(marks.within(whole._replace(row=row, rows=1))) for row in rows]
        return self._spectra_of(np.array([np.repeat(rows, list(map(len, columns))), np.concatenate(columns)]))

    def _spectra_of(self, places: Array) -> Pixel:
        """`places` are the rows and the columns, as (2, pixels), in the chosen layer."""
        if self.chosen == INPUT:
            in_input = self._in_input(places, self.opened[self.chosen_opened]) if self.chosen_opened else places
            in_results = self._in_results(in_input)
        else:
            in_input, in_results = self._in_input(places, self.run.origin), places
        # A plain copy of the whole input answers at once, where an archive takes seconds.
        copy = next((name for name, origin in self.opened.items() if origin == Origin()), None)
        with ExitStack() as stack:
            parts = {
                role: Part(
                    stack.enter_context(Source(copy if copy and role == INPUT else name)),
                    self._bands(role),
                    in_input if role == INPUT else in_results,
                )
                for role, name in self.names.items()
            }
            return read_mean(parts, places, self.run.is_polished, partial(self._in_input, origin=self.run.origin))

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

    def _in_input(self, places: Array, origin: Origin) -> Array:
        """Here and below, a place that the file lacks is negative or beyond its size."""
        places = places + np.array((origin.window or (0, 0))[:2])[:, None]
        if not origin.is_mapped or self._lookup is None:
            return places
        table = self._lookup.pixels
        numbers = np.where(
            is_inside(places, table.shape), table.take(np.ravel_multi_index(places, table.shape, "clip")), -1
        )
        return np.array(np.divmod(numbers, self._lookup.swath_columns))

    def _in_results(self, places: Array) -> Array:
        if not self.run.origin.is_mapped or self._lookup is None:
            return np.asarray(places - np.array((self.run.origin.window or (0, 0))[:2])[:, None])
        table = self._lookup.pixels[Window(*self.run.origin.window or ()).slices]
        numbers = places[0] * self._lookup.swath_columns + places[1]
        shown = np.flatnonzero(np.isin(table, numbers[numbers >= 0]))[::-1]
        first = dict(zip(table.take(shown).tolist(), shown.tolist()))
        return np.array(np.divmod([first.get(number, -1) for number in numbers.tolist()], table.shape[1]))


def _opened(name: str) -> Source | None:
    with suppress(DenoiseError):
        return Source(name)
    return None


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
