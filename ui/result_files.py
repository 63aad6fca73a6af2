"""A layer and its partners, as files. Nothing here touches Qt, so it can run in the background."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..algorithms.core.cube import Array
from ..algorithms.core.errors import DenoiseError
from ..raster.display import Stretch, natural_colour_bands, pixel_at, read_spectrum_at, read_stretches
from ..raster.metadata.provenance import INPUT, NOISE, SIGNAL, partners
from ..raster.metadata.spectrum import Spectrum
from ..raster.source import Source


class Pixel(NamedTuple):
    row: int
    column: int
    spectra: dict[str, Array]
    """By role."""

    @property
    def has_data(self) -> bool:
        return any(np.isfinite(values).any() for values in self.spectra.values())


@dataclass(frozen=True)
class ResultFiles:
    names: dict[str, str]
    """By role: the input, the signal and the noise, as far as they can be read."""
    chosen: str
    """The role of the layer that the user chose."""
    spectrum: Spectrum

    @classmethod
    def around(cls, name: str, others: list[str]) -> ResultFiles:
        """A result's metadata names its partners. An input has none, so the `others` are asked if it is theirs."""
        with Source(name) as source:
            runs = (_partners(candidate) for candidate in (source.name, *others))
            names = next((run for run in runs if source.name in run.values()), {INPUT: source.name})
            readable = {role: partner for role, partner in names.items() if _has_shape(partner, source.shape)}
            chosen = next(role for role, partner in names.items() if partner == source.name)
            return cls(readable, chosen, source.description.spectrum)

    @property
    def natural_colour(self) -> list[int]:
        wavelengths, good = self.spectrum.nanometres, self.spectrum.good
        return natural_colour_bands(
            wavelengths if wavelengths is None or good is None else np.where(good, wavelengths, 0)
        )

    def pixel(self, x: float, y: float) -> Pixel | None:
        """The spectra at a place in the chosen layer's CRS. A missing third follows from the other two."""
        with Source(self.names[self.chosen]) as source:
            place = pixel_at(source, x, y)
        if place is None:
            return None
        spectra = {}
        for role, name in self.names.items():
            with Source(name) as source:
                spectra[role] = read_spectrum_at(source, *place)
        if spectra.keys() == {INPUT, SIGNAL}:
            spectra[NOISE] = spectra[INPUT] - spectra[SIGNAL]
        elif spectra.keys() == {SIGNAL, NOISE}:
            spectra[INPUT] = spectra[SIGNAL] + spectra[NOISE]
        return Pixel(*place, spectra)

    def stretches(self, bands: list[int]) -> dict[str, list[Stretch]]:
        """By role. The input and the signal share theirs; the noise shows single bands only."""
        found = {}
        if scene := self.names.get(SIGNAL) or self.names.get(INPUT):
            found[INPUT] = found[SIGNAL] = read_stretches(scene, bands)
        if NOISE in self.names and len(bands) == 1:
            found[NOISE] = read_stretches(self.names[NOISE], bands)
        return found


def _partners(name: str) -> dict[str, str]:
    try:
        return partners(name)
    except DenoiseError:
        return {}


def _has_shape(name: str, shape: tuple[int, int, int]) -> bool:
    try:
        with Source(name) as source:
            return source.shape == shape
    except DenoiseError:
        return False
