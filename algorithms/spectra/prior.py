"""What the ground's spectra and the atmosphere's residuals look like, in a cube's own bands.

Each prior is a sum of covariances between the bands, called terms. Their sizes are fitted to the cube by its marginal
likelihood, so a term that the cube does not show drops out. `priors/CREDITS.txt` names the data behind them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Callable, NamedTuple

import numpy as np

from ..core.cube import Array
from ..linalg.products import product

COVERED = (398, 1352), (1458, 1792), (1958, 2452)
"""In nanometres: the library's ranges. Between them, water vapour lets almost no light through."""
_LIBRARY_WIDTH = 10
_WATER_MISFIT = 0.004  # The share of a band by which real water departs from its modelled classes.
_VAGUE = 0.1  # The variance of any broad shape.
_MIXED_GASES = (683, 697), (752, 778), (1250, 1285), (1560, 1680), (1990, 2090)
"""Where oxygen and carbon dioxide absorb more than water vapour does."""
_PATH = 1.6
"""Light goes down and up through about 2.4 air masses, and the standard atmosphere has 1.5."""
_FINE_STEP, _CONTINUUM = 0.5, 15  # In nanometres.
_SLOW, _QUICK, _BROAD = 150, 20, 300
"""Correlation lengths in nanometres: of an error's size, of the saturation of water's lines, and of a continuum."""
_UNKNOWN, _FEATURE, _FEATURE_RANGE = 60, 12, 120
"""Likewise, for a material that the library lacks: its broad shape, its absorptions, and the ranges they gather in."""


def is_covered(wavelengths: Array) -> Array:
    return _within(wavelengths, COVERED)


def methane_absorption(wavelengths: Array, widths: Array) -> Array:
    """The share of the light that 1,000 ppm m of methane takes from each Gaussian band."""
    at, absorption = _stored().methane
    return np.asarray(_through_bands(wavelengths, widths, lambda places: np.interp(places, at, absorption, 0, 0)))


@dataclass(frozen=True)
class Prior:
    """Wavelengths and widths (FWHM) are in nanometres, and every wavelength `is_covered`."""

    wavelengths: Array
    widths: Array
    spectrometers: Array | int = 0
    """A label for each band, where spectrometers overlap."""

    @cached_property
    def ground(self) -> Array:
        """(terms, bands, bands), for spectra of unit brightness: the library's classes, and an unknown material.

        They are second moments about zero, so they hold for any weighted sum of spectra. Each has a vague continuum
        added, so that no broad shape counts as an error, and a step between spectrometers, which `overlap.py` mends.
        """
        terms = np.array(list(self._ground_terms([*_stored().water, *_stored().further, *_stored().land])))
        for water in terms[: len(_stored().water)]:
            water += np.diag(_WATER_MISFIT**2 * (np.diag(water) - _VAGUE).clip(0))
        return terms

    @property
    def materials(self) -> Array:
        """(bands, bands): the sum of the terms for land."""
        return np.asarray(sum(self._ground_terms(_stored().land)))

    def _ground_terms(self, classes: Iterable[Array]) -> Iterator[Array]:
        steps = 0.01 * np.equal.outer(self.spectrometers, self.spectrometers)
        vague = (_VAGUE + steps) * self.smooth(_BROAD) + 1e-8 * np.eye(len(self.wavelengths))
        for factor in (product(self._resampling, stored) for stored in classes):
            yield product(factor, factor.T) + vague
        yield 0.01 * self._matern(_UNKNOWN) + vague

    @cached_property
    def features(self) -> Array:
        """(terms, bands, bands): narrow absorptions, each term within one range of wavelengths."""
        centres = np.arange(self.wavelengths.min(), self.wavelengths.max() + _FEATURE_RANGE / 2, _FEATURE_RANGE)
        windows = np.cos(np.clip((self.wavelengths - centres[:, None]) / _FEATURE_RANGE, -1, 1) * np.pi / 2)
        return np.array([np.outer(each, each) * self.smooth(_FEATURE) for each in windows if each.max() > 0.5])

    @property
    def sunlight(self) -> Array:
        """The radiance of a white surface under the standard atmosphere, up to a factor."""
        return np.asarray(np.exp(self._log_irradiance()))

    @property
    def transmittance(self) -> Array:
        """Of the standard atmosphere's gases."""
        return np.asarray(np.exp(self._log_irradiance() - self._log_irradiance(amount=0)))

    @cached_property
    def _gases(self) -> Array:
        return (self._log_irradiance(amount=1.1) - self._log_irradiance(amount=0.9)) / 0.2

    @property
    def vapour(self) -> Array:
        """The derivative of log irradiance in the amount of water vapour, as a share of the standard amount."""
        return np.asarray(self._gases * ~_within(self.wavelengths, _MIXED_GASES))

    @cached_property
    def atmosphere(self) -> Array:
        """(terms, bands, bands), for the log of a gain: what an atmospheric correction leaves if it is wrong.

        It may err in the amounts of the gases, in the wavelengths or in the bands' widths. Each error scales the
        derivative of log irradiance by a Gaussian process along the spectrum. The last term is diagonal: it is what
        those miss, where they are large.
        """
        amount, water = self._gases, self.vapour
        mixed = amount - water
        shift = self._log_irradiance(shift=0.5) - self._log_irradiance(shift=-0.5)
        width = (self._log_irradiance(widening=1.1) - self._log_irradiance(widening=0.9)) / 0.2
        slow, quick = self._matern(_SLOW), self._matern(_QUICK)
        shapes = (water, 1), (water, slow), (water, quick), (mixed, slow), (shift, 1), (shift, slow), (width, slow)
        missed = np.diag(amount**2 + (5 * shift) ** 2)
        return np.array([*(np.outer(shape, shape) * scale for shape, scale in shapes), missed])

    @cached_property
    def continuum(self) -> Array:
        """(bands, bands): it smooths a spectrum over a few bands."""
        weights = self.smooth(max(_CONTINUUM, 1.5 * float(np.median(self.widths))))
        return np.asarray(weights / weights.sum(1, keepdims=True))

    @property
    def rounding(self) -> float:
        """The standard error of the wavelengths, if their steps show that they were rounded to whole nanometres."""
        is_whole = np.allclose(self.wavelengths, self.wavelengths.round(), rtol=0, atol=1e-3)
        return 12**-0.5 * bool(is_whole and (np.abs(np.diff(np.sort(self.wavelengths.round()), 2)) == 1).mean() > 0.05)

    def slope(self, spectrum: Array) -> Array:
        """For each nanometre, of a line through the bands nearby."""
        weights = self.smooth(float(np.median(self.widths)))
        distances = self.wavelengths - np.average(np.broadcast_to(self.wavelengths, weights.shape), 1, weights)[:, None]
        return np.asarray((weights * distances) @ spectrum / ((weights * distances**2).sum(1) + 1e-9))

    def smooth(self, length: float) -> Array:
        """The squared-exponential correlation between the bands."""
        return np.asarray(np.exp(-0.5 * ((self.wavelengths[:, None] - self.wavelengths) / length) ** 2))

    def _matern(self, length: float) -> Array:
        """Matérn's correlation of order 3/2 (Rasmussen and Williams, "Gaussian Processes", 2006, equation 4.17)."""
        distance = np.abs(self.wavelengths[:, None] - self.wavelengths) * np.sqrt(3) / length
        return np.asarray((1 + distance) * np.exp(-distance))

    @cached_property
    def _resampling(self) -> Array:
        """(bands, library bands). A wider band averages the library's spline, by Gauss-Hermite quadrature."""
        from scipy.interpolate import CubicSpline  # It is slow to load, and QGIS would do so at every start.

        matrix = np.zeros((len(self.wavelengths), len(known := _stored().wavelengths)))
        reach = np.sqrt(3 * (self.widths**2 - _LIBRARY_WIDTH**2).clip(0) / (8 * np.log(2)))
        for span in COVERED:
            own, theirs = _within(self.wavelengths, [span]), _within(known, [span])
            spline = CubicSpline(known[theirs], np.eye(len(known))[theirs])
            for side, weight in (-1, 1 / 6), (0, 2 / 3), (1, 1 / 6):
                matrix[own] += weight * spline(np.clip((self.wavelengths + side * reach)[own], *span))
        return matrix

    def _log_irradiance(self, amount: float = 1, shift: float = 0, widening: float = 1) -> Array:
        """Of the sunlight that reaches the sensor, through Gaussian bands."""
        at, sun, transmittance = _stored().atmosphere

        def light(places: Array) -> Array:
            return np.asarray(np.interp(places, at, sun) * np.interp(places, at, transmittance) ** (_PATH * amount))

        return np.asarray(np.log(_through_bands(self.wavelengths + shift, self.widths, light, widening)))


def _through_bands(wavelengths: Array, widths: Array, spectrum: Callable[[Array], Array], widening: float = 1) -> Array:
    """The mean of a function of the wavelength over each Gaussian band."""
    steps = np.linspace(-1.5, 1.5, int(np.clip(3 * widths.max() / _FINE_STEP, 31, 201)))
    values = spectrum(wavelengths[:, None] + (widening * widths)[:, None] * steps)
    return np.asarray(np.average(values, axis=1, weights=0.5 ** ((2 * steps) ** 2)))


def _within(wavelengths: Array, spans: object) -> Array:
    low, high = np.array(spans).T[..., None]
    return np.asarray(((wavelengths >= low) & (wavelengths <= high)).any(0))


class _Stored(NamedTuple):
    wavelengths: Array
    land: Array
    water: Array
    further: Array
    """(classes, wavelengths, any): a factor of each class's second moment. The further ones are snow with cloud, and
    minerals with narrow lines."""
    atmosphere: Array
    methane: Array


@lru_cache(maxsize=1)
def _stored() -> _Stored:
    with np.load(Path(__file__).with_name("priors") / "priors.npz") as file:
        stored = _Stored(*(file[name].astype(float) for name in _Stored._fields))
    factors = np.zeros((len(stored.land), *[len(stored.wavelengths)] * 2))
    factors[(..., *np.tril_indices(len(stored.wavelengths)))] = stored.land  # Cholesky factors, packed.
    return stored._replace(land=factors)
