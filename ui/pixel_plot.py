"""What the inspector plots, as curves and as text. It uses no widget, so it can run in the background."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..algorithms.assess.continuum import Absorption, continuum, deepest
from ..algorithms.assess.resampling import resampled
from ..algorithms.core.cube import Array
from ..processing_provider.framework.branding import tr
from ..processing_provider.showing.spectral_plot import INPUT_COLOUR, NOISE_COLOUR, SIGNAL_COLOUR, positions
from ..raster.libraries.spectral_library import Reference
from ..raster.metadata.provenance import INPUT, NOISE, SIGNAL, UNCERTAINTY
from ..raster.writing.cells import csv_text, rounded
from .result_files import ResultFiles
from .spectra import Pixel

Span = tuple[float, float]
PIN_COLOURS = "#2ca05a", "#b45fc9", "#c9a400", "#17b0b0", "#a9744f"
REFERENCE_COLOURS = "#d6404e", "#e0712b", "#7f7fe0", "#7f9c2a", "#e377c2"
_MARGIN = 0.05
_BRIGHTEST = 2
"""A spectrum that is mostly under this is a reflectance from 0 to 1."""


class Curve(NamedTuple):
    key: str
    """Its role, or else its name."""
    label: str
    values: Array
    colour: str
    error: Array | None = None
    spread: Array | None = None
    is_reference: bool = False
    absorption: Absorption | None = None


@dataclass(frozen=True)
class PixelPlot:
    files: ResultFiles
    pixel: Pixel
    band: int | None = None
    """The index of the band that the map shows."""
    pins: tuple[Curve, ...] = ()
    references: tuple[Reference, ...] = ()
    removes_continuum: bool = False

    @property
    def x(self) -> Array:
        return positions(self.files.spectrum)[0]

    @property
    def main(self) -> Curve:
        """The signal, or else the only spectrum that there is."""
        return next(self._own(role) for role in (SIGNAL, INPUT, NOISE, UNCERTAINTY) if role in self.pixel.spectra)

    def curves(self, span: Span | None) -> list[Curve]:
        """The noise is among them only while nothing is being compared, as it takes a panel of its own."""
        main, is_plain = self.main, not (self.pins or self.references or self.removes_continuum)
        found = [self._own(INPUT)._replace(spread=None)] if INPUT in self.pixel.spectra and main.key != INPUT else []
        found += [main, *self.pins, *map(self._resampled, self.references, REFERENCE_COLOURS)]
        if is_plain and NOISE in self.pixel.spectra and main.key != NOISE:
            found.append(self._own(NOISE)._replace(spread=None))
        return [self._without_continuum(curve, span) for curve in found] if self.removes_continuum else found

    def readout(self, curves: list[Curve], x: float) -> str:
        """The values of the band that is nearest to `x` on the horizontal axis."""
        band = int(np.nan_to_num(np.abs(self.x - x), nan=np.inf).argmin())
        place = tr("Band {}") if self.files.spectrum.nanometres is None else tr("Band {}, {:.1f} nm")
        values = (f"{name} {values[band]:.4g}" for name, values in _columns(curves))
        return f"{place.format(band + 1, self.x[band])}: {', '.join(values)}"

    def csv(self, curves: list[Curve]) -> str:
        nanometres = self.files.spectrum.nanometres
        first = "wavelength_nm", np.full(len(self.x), np.nan) if nanometres is None else nanometres
        names, columns = zip(first, *_columns(curves))
        rows = ([number, *map(rounded, values)] for number, values in enumerate(zip(*columns), 1))
        return csv_text([["band", *names], *rows], is_for_a_file=False)

    def limits(self, curves: list[Curve], span: Span | None) -> Span | None:
        """Of the vertical axis, for the bands in view, without gross outliers."""
        edges = [one.values + side * (0 if one.spread is None else one.spread) for one in curves for side in (-1, 1)]
        values = np.array(edges)[:, self._in_view(span)]
        if not len(values := values[np.isfinite(values)]) or not np.ptp(values):
            return None
        return float(values.min() - _MARGIN * np.ptp(values)), float(values.max() + _MARGIN * np.ptp(values))

    def _own(self, role: str) -> Curve:
        signal = tr("Polished signal") if self.files.run.is_polished else tr("Signal")
        styles = {
            INPUT: (tr("Input"), INPUT_COLOUR),
            SIGNAL: (signal, SIGNAL_COLOUR),
            NOISE: (tr("Noise"), NOISE_COLOUR),
        }
        (label, colour), spectra = styles.get(role, (tr("Uncertainty"), NOISE_COLOUR)), self.pixel.spectra
        error = spectra.get(UNCERTAINTY) if role == SIGNAL else None
        return Curve(role, label, spectra[role], colour, error, self.pixel.spread.get(role))

    def _resampled(self, reference: Reference, colour: str) -> Curve:
        """If only one of the two is a reflectance from 0 to 1, it is brought to the cube's scale, and says so."""
        (name, values, centres, widths, is_reflectance), spectrum = reference, self.files.spectrum
        name = name if is_reflectance else tr("{} (no reflectance)").format(name)
        if spectrum.nanometres is None:
            values = np.full(len(self.x), np.nan)
        else:
            values = resampled(centres, values, widths, self.x, spectrum.widths_in_nanometres)
        label = name if np.isfinite(values).any() else tr("{} (no bands in common)").format(name)
        ours, theirs = _level(self.main.values), _level(values)
        if not self.removes_continuum and min(ours, theirs) > 0 and max(ours, theirs) > _BRIGHTEST:
            # The usual scales are 1, 100 and 10,000.
            factor = 100.0 ** round(np.log10(ours / theirs) / 2)
            values, label = values * factor, label if factor == 1 else f"{name} × {factor:g}"
        return Curve(label, label, values, colour, is_reference=True)

    def _without_continuum(self, curve: Curve, span: Span | None) -> Curve:
        level = continuum(self.x, np.where(self._in_view(span) & np.isfinite(self.main.values), curve.values, np.nan))
        removed, error = curve.values / level, None if curve.error is None else curve.error / level
        # The spread is mostly of brightness, which continuum removal would take out of each pixel.
        return curve._replace(values=removed, error=error, spread=None, absorption=deepest(self.x, removed))

    def _in_view(self, span: Span | None) -> Array:
        return np.asarray(self._plausible() & (True if span is None else (span[0] <= self.x) & (self.x <= span[1])))

    def _plausible(self) -> Array:
        """False for corrupt bands, which a run leaves unchanged and which jump by over twice the typical value."""
        spectra = self.pixel.spectra
        values = spectra.get(INPUT, spectra.get(SIGNAL))
        if values is None or not np.isfinite(values).any():
            return np.ones(len(self.x), bool)
        typical = np.nanquantile(np.abs(values), 0.7)
        jumps = np.abs(np.nan_to_num(np.diff(values, prepend=values[0]))) > 2 * typical
        is_outlier = ndimage.binary_dilation(jumps, iterations=2) | (np.abs(values) > 20 * typical)
        return np.asarray(~is_outlier | (np.nan_to_num(spectra.get(NOISE, 0)) != 0))


def _level(values: Array) -> float:
    return float(np.nanquantile(values, 0.8)) if np.isfinite(values).any() else 0.0


def _columns(curves: list[Curve]) -> list[tuple[str, Array]]:
    """The curves, and then their shading."""
    found = [(curve.key, curve.values) for curve in curves]
    for curve in curves:
        prefix = "" if curve.key in (INPUT, SIGNAL) else f"{curve.key} "
        shading = {UNCERTAINTY: curve.error, "spread": curve.spread}
        found += [(prefix + name, values) for name, values in shading.items() if values is not None]
    return found
