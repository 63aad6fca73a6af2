"""The part of a scene that can be polished, or the reason why there is none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.cube import Array
from ..core.errors import DenoiseError
from ..core.scene import Scene
from ..linalg.moments import precision
from .prior import Prior, is_covered
from .shared import Spectra, fit_mean, shows_errors

FEWEST_BANDS = 16
"""With fewer, a spectrum's own shape cannot be told from an error of single bands."""
_MOST_AT_ONCE = 480
"""A fit takes O(bands^3) time, so a longer spectrum is fitted in ranges."""
_RADIANCE = 0.5
"""A cube is uncorrected if it shows this much of the gases' derivative. Their whole absorption is over 1."""
_TELLING = 0.05
"""The least norm of a gas's derivative from which its amount can be measured."""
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

    @classmethod
    def of(cls, scene: Scene) -> Reflectance:
        if scene.wavelengths is None:
            raise Unpolishable(
                "Polishing needs the wavelength of each band, and the input has none. Add them to its header or its "
                "band metadata."
            )
        wavelengths, described = scene.wavelengths, scene.described
        own = np.flatnonzero(is_polished := is_covered(wavelengths))
        if (count := len(np.unique(wavelengths[own]))) < FEWEST_BANDS:
            raise Unpolishable(
                f"The input has too few bands to polish. At least {FEWEST_BANDS} usable bands must lie from 400 to "
                f"2450 nm, outside the deep water absorptions, and it has {count}."
            )
        scales, offsets, widths = (
            np.broadcast_to(each, scene.view.cube.shape[0])[scene.view.bands]
            for each in (described.scales, described.offsets, described.widths)
        )
        mean = (scene.moments[0] * scales + offsets) * is_polished
        if not np.quantile(mean[own], 0.3) > 0:
            raise Unpolishable("Polishing needs a reflectance, and the input's mean is zero or negative in many bands.")
        unit = np.where(is_polished, (brightness := np.sqrt(np.mean(mean[own] ** 2))) / scales, np.inf)
        covariance, sigma = scene.moments[1] / np.outer(unit, unit), np.full(len(mean), _UNKNOWN_SIGMA)
        widths = np.where((widths > 0) & (widths < wavelengths / 4), widths, _spacing(wavelengths))
        ranges = np.array_split(own[np.argsort(wavelengths[own])], -(-len(own) // _MOST_AT_ONCE))
        for bands in ranges:
            if scene.sample_size > 2 * len(bands):  # What the other bands cannot predict is noise.
                floored = covariance[np.ix_(bands, bands)] + _LEAST_SIGMA**2 * np.eye(len(bands))
                sigma[bands] = np.diag(precision(floored)) ** -0.5
        spectra = Spectra(mean / brightness, covariance, sigma, scene.sample_size)
        priors = [(bands, Prior(wavelengths[bands], widths[bands])) for bands in ranges]
        found = cls(is_polished, wavelengths, -offsets / scales, unit, spectra, priors)
        found._refuse_radiance()
        return found

    def of_range(self, own: Array) -> Spectra:
        mean, covariance, sigma, count = self.spectra
        return Spectra(mean[own], covariance[np.ix_(own, own)], sigma[own], count)

    def with_moments(self, mean: Array, covariance: Array) -> Reflectance:
        """From those of other stored spectra."""
        mean, covariance = (mean - self.zero) / self.unit, covariance / np.outer(self.unit, self.unit)
        return replace(self, spectra=self.spectra._replace(mean=mean, covariance=covariance))

    @cached_property
    def mean_error(self) -> Array:
        """The error of the mean spectrum, from the quick fit. It is zero in a range that shows none."""
        error = np.zeros(len(self.zero))
        for own, prior in self.priors:
            if shows_errors(spectra := self.of_range(own), prior):
                gain, offset, _ = fit_mean(spectra, prior)
                error[own] = (1 - gain) * spectra.mean - offset
        return error

    def _refuse_radiance(self) -> None:
        """Any correction takes out oxygen and carbon dioxide, whose amounts are known. Water vapour is less telling."""
        mean, floor, gases = self.spectra.mean, 0.02, np.zeros((2, len(self.zero)))
        for own, prior in self.priors:
            gases[:, own] = prior.gases
        depths = np.log(mean.clip(0) + floor) - np.log((mean - self.mean_error).clip(0) + floor)
        gases *= mean.clip(0) / (mean.clip(0) + floor)
        telling = [gas for gas in gases if np.linalg.norm(gas) > _TELLING]
        if telling and telling[-1] @ depths > _RADIANCE * telling[-1] @ telling[-1]:
            raise Unpolishable(
                "The input has the atmosphere's absorptions at their full depth, so it is a radiance, or was not "
                "corrected for the atmosphere. Polishing needs a surface reflectance. Correct the atmosphere first."
            )


def _spacing(wavelengths: Array) -> Array:
    """The usual width of a band is about the spacing around it."""
    distinct = np.unique(wavelengths)
    steps = np.lib.stride_tricks.sliding_window_view(np.pad(np.diff(distinct), (4, 5), "reflect"), 9)
    return np.interp(wavelengths, distinct, 1.1 * np.quantile(steps, 0.7, axis=1))
