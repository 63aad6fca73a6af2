"""The part of a scene that can be polished, or the reason why there is none."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.cube import Array
from ..core.errors import DenoiseError
from ..core.scene import Scene
from ..linalg.moments import precision
from .overlap import Overlap, find_overlaps
from .prior import Prior, is_covered
from .shared import Spectra, fit_mean, shows_errors

FEWEST_BANDS = 16
"""With fewer, a spectrum's own shape cannot be told from an error of single bands."""
_MOST_AT_ONCE = 480
"""A fit takes O(bands^3) time, so a longer spectrum is fitted in ranges."""
_MIXED_GASES, _WATER = (
    ((725, 748, 776, 805), (1965, 1995, 2025, 2110)),
    ((860, 920, 975, 1060), (1030, 1105, 1160, 1250)),
)
"""In nanometres: the edges of each absorption and of its shoulders. The most telling comes first."""
_MIXED_SHARE, _DRIEST, _WATER_SHARE = 0.35, 0.15, 0.6
"""A radiance has at least these shares of the standard depths. The last holds where only water vapour is in view."""
_TELLING, _DARK = 0.08, 0.01
"""The least standard depth that counts, and the share of the spectrum's peak that is added to a dark continuum."""
_UNKNOWN_SIGMA, _LEAST_SIGMA = 5e-3, 1e-5  # Of the brightness.


class Unpolishable(DenoiseError):
    """Its message is the cause, and the way out."""


@dataclass(frozen=True)
class Reflectance:
    """Each array has a value for every usable band of the scene."""

    is_polished: Array
    wavelengths: Array
    zero: Array
    """The stored value of no light."""
    unit: Array
    """The stored size of the mean spectrum's brightness. It is infinite in the bands that are not polished."""
    spectra: Spectra
    priors: list[tuple[Array, Prior]]
    """For each range of wavelengths that is fitted by itself: its bands, and their prior."""
    overlaps: list[Overlap]

    @classmethod
    def of(cls, scene: Scene) -> Reflectance:
        if scene.wavelengths is None:
            raise Unpolishable(
                "Polishing needs the wavelength of each band, and the input has none. Add them to its header or its "
                "band metadata."
            )
        wavelengths = scene.wavelengths
        own = np.flatnonzero(is_polished := is_covered(wavelengths))
        if (count := len(np.unique(wavelengths[own]))) < FEWEST_BANDS:
            raise Unpolishable(
                f"The input has too few bands to polish. At least {FEWEST_BANDS} usable bands must lie from 400 to "
                f"2450 nm, outside the deep water absorptions, and it has {count}."
            )
        scales, offsets, widths = band_facts(scene, wavelengths)
        mean = (scene.moments[0] * scales + offsets) * is_polished
        if not np.quantile(mean[own], 0.3) > 0:
            raise Unpolishable("Polishing needs a reflectance, and the input's mean is zero or negative in many bands.")
        unit = np.where(is_polished, (brightness := np.sqrt(np.mean(mean[own] ** 2))) / scales, np.inf)
        covariance, sigma = scene.moments[1] / np.outer(unit, unit), np.full(len(mean), _UNKNOWN_SIGMA)
        if is_radiance(Prior(wavelengths[own], widths[own]), mean[own]):
            raise Unpolishable(
                "The input has the atmosphere's absorptions at their full depth, so it is a radiance, or was not "
                "corrected for the atmosphere. Polishing needs a surface reflectance. Correct the atmosphere first."
            )
        ranges = np.array_split(own[np.argsort(wavelengths[own])], -(-len(own) // _MOST_AT_ONCE))
        for bands in ranges:
            if scene.sample_size > 2 * len(bands):  # What the other bands cannot predict is noise.
                floored = covariance[np.ix_(bands, bands)] + _LEAST_SIGMA**2 * np.eye(len(bands))
                sigma[bands] = np.diag(precision(floored)) ** -0.5
        spectra = Spectra(mean / brightness, covariance, sigma, scene.sample_size)
        overlaps = [
            each._replace(bands=own[each.bands], second=own[each.second]) for each in find_overlaps(wavelengths[own])
        ]
        labels = np.zeros(len(mean))
        for each in overlaps:
            labels += (wavelengths > each.span[1]) | np.isin(np.arange(len(mean)), each.second)
        priors = [(bands, Prior(wavelengths[bands], widths[bands], labels[bands])) for bands in ranges]
        return cls(is_polished, wavelengths, -offsets / scales, unit, spectra, priors, overlaps)

    def of_range(self, own: Array) -> Spectra:
        mean, covariance, sigma, count = self.spectra
        return Spectra(mean[own], covariance[np.ix_(own, own)], sigma[own], count)

    def with_moments(self, mean: Array, covariance: Array) -> Reflectance:
        """From those of other stored spectra."""
        mean, covariance = (mean - self.zero) / self.unit, covariance / np.outer(self.unit, self.unit)
        return replace(self, spectra=self.spectra._replace(mean=mean, covariance=covariance))

    def mean_error(self) -> Array:
        """The error of the mean spectrum, from the quick fit. It is zero in a range that shows none."""
        error = np.zeros(len(self.zero))
        for own, prior in self.priors:
            if shows_errors(spectra := self.of_range(own), prior := replace(prior)):  # A copy frees its matrices.
                gain, offset, _ = fit_mean(spectra, prior)
                error[own] = (1 - gain) * spectra.mean - offset
        return error


def band_facts(scene: Scene, wavelengths: Array) -> tuple[Array, Array, Array]:
    """Each usable band's scale, offset and width. A width that is missing or absurd follows from the spacing."""
    scales, offsets, widths = (
        np.broadcast_to(each, scene.view.cube.shape[0])[scene.screen.bands]
        for each in (scene.described.scales, scene.described.offsets, scene.described.widths)
    )
    return scales, offsets, np.where((widths > 0) & (widths < wavelengths / 4), widths, _spacing(wavelengths))


def is_radiance(prior: Prior, mean: Array) -> bool:
    """Any correction takes out oxygen and carbon dioxide, whose amounts are known. Water vapour's may be wrong."""
    wavelengths, standard = prior.wavelengths, prior.transmittance

    def shares(absorptions: tuple[tuple[float, ...], ...]) -> list[float]:
        """Of their standard depth, for those that the bands show."""
        depths = [(_depth(wavelengths, mean, each), _depth(wavelengths, standard, each)) for each in absorptions]
        return [own / usual for own, usual in depths if usual > _TELLING]

    mixed, water = shares(_MIXED_GASES), shares(_WATER)
    if mixed:
        return mixed[0] > _MIXED_SHARE and (not water or water[0] > _DRIEST)
    return bool(water) and water[0] > _WATER_SHARE


def _depth(wavelengths: Array, spectrum: Array, edges: tuple[float, ...]) -> float:
    """Of the lowest band between the inner edges, below the line through the highest band to each side.

    That holds even if the wavelengths are off by a band. Zero if a part has no band.
    """
    parts = [np.flatnonzero((wavelengths >= low) & (wavelengths < high)) for low, high in zip(edges, edges[1:])]
    if not all(map(len, parts)):
        return 0
    left, centre, right = (part[(sign * spectrum[part]).argmax()] for part, sign in zip(parts, (1, -1, 1)))
    continuum = np.interp(wavelengths[centre], wavelengths[[left, right]], spectrum[[left, right]])
    return float((continuum - spectrum[centre]) / (abs(continuum) + _DARK * spectrum.max()))


def _spacing(wavelengths: Array) -> Array:
    """The usual width of a band is about the spacing around it."""
    distinct = np.unique(wavelengths)
    steps = np.lib.stride_tricks.sliding_window_view(np.pad(np.diff(distinct), (4, 5), "reflect"), 9)
    return np.interp(wavelengths, distinct, 1.1 * np.quantile(steps, 0.7, axis=1))
