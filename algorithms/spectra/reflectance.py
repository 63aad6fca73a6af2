"""The part of a scene that can be polished, or the reason why there is none."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.cube import Array
from ..core.errors import DenoiseError
from ..core.scene import Scene
from ..linalg.moments import moments, precision
from .overlap import Overlap, find_overlaps, spectrometers_shown
from .prior import Prior, is_covered
from .radiance import is_radiance
from .shared import Spectra, fit_mean, shows_errors
from .vapour import Vapour

FEWEST_BANDS = 16
"""With fewer, a spectrum's own shape cannot be told from an error of single bands."""
_MOST_AT_ONCE = 480
"""A fit takes O(bands^3) time, so a longer spectrum is fitted in ranges."""
_MOST_NEGATIVE = 0.5  # A mean spectrum's part below zero, over its part above. Dark water has a little.
_FEW = 0.005  # A smaller share of the pixels cannot impose its atmosphere on the rest.
_FADING = 65
"""In nanometres. At the distance d from a band that is not polished, the mean spectrum changes by at most (d / this)^3
of its brightness. So a small correction reaches close to such a band, and a large one fades out over a few bands."""
_UNSEEN = "flagged as bad", "excluded", "empty"
_UNKNOWN_SIGMA, _LEAST_SIGMA = 5e-3, 1e-5  # Of the brightness.


class Unpolishable(DenoiseError):
    """Its message is the cause, and the way out."""


@dataclass(frozen=True)
class Reflectance:
    """Each array has a value for every usable band of the scene."""

    is_polished: Array
    wavelengths: Array
    unpolished: Array
    """The wavelengths without a prior that the signal will show."""
    zero: Array
    """The stored value of no light."""
    unit: Array
    """The stored size of the mean spectrum's brightness. It is infinite in the bands that are not polished."""
    spectra: Spectra
    priors: list[tuple[Array, Prior]]
    """For each range of wavelengths that is fitted by itself: its bands, and their prior."""
    overlaps: list[Overlap]
    vapour: Vapour | None = None
    ordinary: Array | None = None
    """Like the sample's `valid`: the pixels that `spectra` are of, if others lie under another atmosphere."""

    @classmethod
    def of(cls, scene: Scene) -> Reflectance:
        whole, sample = cls._of(scene, *scene.moments, scene.sample_size), scene.sample
        mean = whole.spectra.mean
        bands, prior = max(whole.priors, key=lambda each: float(np.linalg.norm(each[1].vapour * mean[each[0]])))
        if (vapour := Vapour.of(prior, bands, mean, whole.zero, whole.unit)) is None:
            return whole
        vapour = vapour.centred(sample.data, sample.valid)
        pixels = np.flatnonzero(ordinary := sample.valid & vapour.is_ordinary(sample.data))
        if not 2 * len(mean) < len(pixels) < (1 - _FEW) * sample.count:
            return replace(whole, vapour=vapour)
        own = moments(sample.data.reshape(len(mean), -1), pixels)
        return replace(cls._of(scene, *own, len(pixels)), vapour=vapour, ordinary=ordinary)

    @classmethod
    def _of(cls, scene: Scene, mean: Array, covariance: Array, count: int) -> Reflectance:
        """From the moments of so many stored spectra."""
        if scene.wavelengths is None:
            raise Unpolishable(
                "Polishing needs the wavelength of each band, and the input has none. Add them to its header or its "
                "band metadata."
            )
        wavelengths = scene.wavelengths
        own = np.flatnonzero(is_polished := is_covered(wavelengths))
        if (distinct := len(np.unique(wavelengths[own]))) < FEWEST_BANDS:
            raise Unpolishable(
                f"The input has too few bands to polish. At least {FEWEST_BANDS} usable bands must lie from 400 to "
                f"2450 nm, outside the deep water absorptions, and it has {distinct}."
            )
        scales, offsets, widths = band_facts(scene, wavelengths)
        mean = (mean * scales + offsets) * is_polished
        if not np.linalg.norm(mean.clip(None, 0)) < _MOST_NEGATIVE * np.linalg.norm(mean.clip(0)):
            raise Unpolishable("Polishing needs a reflectance, and the input's mean is zero or negative in many bands.")
        unit = np.where(is_polished, (brightness := np.sqrt(np.mean(mean[own] ** 2))) / scales, np.inf)
        covariance, sigma = covariance / np.outer(unit, unit), np.full(len(mean), _UNKNOWN_SIGMA)
        if is_radiance(Prior(wavelengths[own], widths[own]), mean[own]):
            raise Unpolishable(
                "The input has the atmosphere's absorptions at their full depth, so it is a radiance, or was not "
                "corrected for the atmosphere. Polishing needs a surface reflectance. Correct the atmosphere first."
            )
        ranges = np.array_split(own[np.argsort(wavelengths[own])], -(-len(own) // _MOST_AT_ONCE))
        for bands in ranges:
            if count > 2 * len(bands):  # What the other bands cannot predict is noise.
                floored = covariance[np.ix_(bands, bands)] + _LEAST_SIGMA**2 * np.eye(len(bands))
                sigma[bands] = np.diag(precision(floored)) ** -0.5
        labels = np.zeros(len(mean), int)
        if (named := scene.described.spectrometers) is None:
            labels[own] = spectrometers_shown(wavelengths[own], covariance[np.ix_(own, own)], sigma[own])
        else:
            labels = named[scene.screen.bands]
        overlaps = [each._replace(bands=own[each.bands]) for each in find_overlaps(wavelengths[own], labels[own])]
        priors = [(bands, Prior(wavelengths[bands], widths[bands], labels[bands] * bool(overlaps))) for bands in ranges]
        spectra = Spectra(mean / brightness, covariance, sigma, count)
        return cls(is_polished, wavelengths, _unpolished(scene), -offsets / scales, unit, spectra, priors, overlaps)

    def faded(self, change: Array) -> Array:
        """The share of each band's change that is applied. The change is in units of the brightness."""
        distance = np.abs(self.wavelengths[:, None] - self.unpolished).min(1, initial=1e4)
        return np.asarray(np.minimum((distance / _FADING) ** 3 / (np.abs(change) + 1e-30), 1))

    def of_range(self, own: Array, prior: Prior) -> Spectra:
        mean, covariance, sigma, count, _ = self.spectra
        return Spectra(mean[own], covariance[np.ix_(own, own)], sigma[own], count).with_features(prior)

    def with_moments(self, mean: Array, covariance: Array) -> Reflectance:
        """From those of other stored spectra."""
        mean, covariance = (mean - self.zero) / self.unit, covariance / np.outer(self.unit, self.unit)
        return replace(self, spectra=self.spectra._replace(mean=mean, covariance=covariance))

    def mean_error(self) -> Array:
        """The error of the mean spectrum, from the quick fit. It is zero in a range that shows none."""
        error = np.zeros(len(self.zero))
        for own, prior in self.priors:
            prior = replace(prior)  # A copy frees its matrices.
            if shows_errors(spectra := self.of_range(own, prior), prior):
                gain, offset, _ = fit_mean(spectra, prior)
                error[own] = (1 - gain) * spectra.mean - offset
        return error * self.faded(error)


def band_facts(scene: Scene, wavelengths: Array) -> tuple[Array, Array, Array]:
    """Each usable band's scale, offset and width. A width that is missing or absurd follows from the spacing."""
    scales, offsets, widths = (
        np.broadcast_to(each, scene.view.cube.shape[0])[scene.screen.bands]
        for each in (scene.described.scales, scene.described.offsets, scene.described.widths)
    )
    return scales, offsets, np.where((widths > 0) & (widths < wavelengths / 4), widths, _spacing(wavelengths))


def _unpolished(scene: Scene) -> Array:
    """A band that is empty, or is declared to be of no use, cannot stand beside a step."""
    unseen = [band for reason in _UNSEEN for band in scene.screen.passed_through.get(reason, [])]
    wavelengths = np.delete(np.asarray(scene.described.wavelengths), unseen)
    return np.asarray(wavelengths[~is_covered(wavelengths)])


def _spacing(wavelengths: Array) -> Array:
    """The usual width of a band is about the spacing around it."""
    distinct = np.unique(wavelengths)
    steps = np.lib.stride_tricks.sliding_window_view(np.pad(np.diff(distinct), (4, 5), "reflect"), 9)
    return np.interp(wavelengths, distinct, 1.1 * np.quantile(steps, 0.7, axis=1))
