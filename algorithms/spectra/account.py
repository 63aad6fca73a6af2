"""What the log, the table and the report say of polishing."""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..core.tile import Sample
from .correction import Correction
from .reflectance import Reflectance
from .variation import Variation, cell_means, fit_variation

_WORTH_POLISHING = 0.003
"""Of the mean spectrum's brightness, as a root mean square over the bands. It is 0.1 points of a reflectance of 0.3."""
_PLAUSIBLE_GAIN, _PLAUSIBLE_IN_GAS = 0.15, 2
"""A log gain is plausible up to the first, plus the second times the gases' derivative around its band."""
_NOTABLE = 0.005  # The least share of the pixels that the log mentions.
_LEAST_LIGHT = 0.1  # Of the brightness. It is added to a band's mean, so that a dark band's gain does not count.


def describe_correction(correction: Correction, reflectance: Reflectance, scene: Scene) -> None:
    before, wavelengths = scene.moments[0], reflectance.wavelengths
    light = correction.gain * (before - correction.zero) + correction.offset
    for bands, change, *_ in correction.overlaps:
        light[bands] += change @ light[bands]
    after = light + correction.zero
    scene.findings.correction = _table(correction, before, after, scene)
    if not reflectance.is_polished.all():
        scene.detail(
            "These bands are not polished, because they lie in the deep water absorptions or outside 400 to 2450 nm: "
            f"{scene.name_bands(~reflectance.is_polished)}. A large correction fades out beside them."
        )
    if (correction.gain != 1).any():
        scene.note(
            f"Polishing removed errors that all pixels share. {_size((before - after) / reflectance.unit, reflectance)}"
        )
    else:
        scene.note("Polishing found no gain or offset that all pixels share, so it changed none.")
    if variation := correction.fields.variation:
        scene.note(f"Polishing also removed errors that vary across the scene. {_reach(variation, wavelengths)}")
    _describe_places(correction, scene)
    for low, high in (each.span for each in correction.overlaps):
        scene.note(f"Two spectrometers overlap from {low:.0f} to {high:.0f} nm. They were made to agree in each pixel.")
    if (doubtful := _implausible((before - after) / reflectance.unit, reflectance)).any():
        scene.warn(
            f"Polishing changed {scene.name_bands(doubtful)} by more than calibration or the atmosphere usually "
            f"explain, as at {wavelengths[doubtful][0]:.0f} nm. Check the wavelengths, and compare the spectra before "
            'and after. If the feature is real, list those bands under "Bands to leave out".'
        )


def what_polishing_would_do(reflectance: Reflectance, sample: Sample) -> str:
    """For the log of a run without it. Empty if it would do little."""
    if _rms(error := reflectance.mean_error(), reflectance) > _WORTH_POLISHING:
        words = "All pixels share errors that denoising does not remove. " + _size(error, reflectance)
    else:
        variation = fit_variation(sample, reflectance, most=1)
        if not variation or _rms(variation.patterns[:, 0], reflectance) <= _WORTH_POLISHING:
            return ""
        words = "The spectra have errors that denoising does not remove. " + _reach(variation, reflectance.wavelengths)
    return f'{words} To remove them too, tick "Polish the spectra" (POLISH).'


def _rms(values: Array, reflectance: Reflectance) -> float:
    return float(np.sqrt(np.mean(values[reflectance.is_polished] ** 2)))


def _size(error: Array, reflectance: Reflectance) -> str:
    typical, worst = _rms(error, reflectance), np.abs(error).argmax()
    return (
        f"They are typically {typical:.1%} of the spectrum's brightness, and reach {abs(error[worst]):.1%} at "
        f"{reflectance.wavelengths[worst]:.0f} nm."
    )


def _reach(variation: Variation, wavelengths: Array) -> str:
    sigma = np.linalg.norm(variation.patterns, axis=1)
    return (
        "They are like those of smile or uneven water vapour, and are largest at "
        f"{wavelengths[sigma.argmax()]:.0f} nm, where their standard deviation is {sigma.max():.1%}."
    )


def _implausible(error: Array, reflectance: Reflectance) -> Array:
    """A mask of the bands whose mean changed too much."""
    mean, limit = reflectance.spectra.mean.clip(0) + _LEAST_LIGHT, np.full(len(error), _PLAUSIBLE_GAIN)
    for own, prior in reflectance.priors:
        limit[own] += _PLAUSIBLE_IN_GAS * (prior.smooth(10) * np.sqrt(np.diag(prior.atmosphere[-1]))).max(1)
    return np.asarray(np.abs(np.log(np.maximum(1 - error / mean, 1e-3))) > limit)


def _table(correction: Correction, before: Array, after: Array, scene: Scene) -> dict[str, Array]:
    """In stored units, for all the input's bands. The offset includes the mean of what the overlaps get."""
    gain, mean_before, mean_after = np.full((3, scene.view.cube.shape[0]), [[1], [np.nan], [np.nan]])
    gain[scene.screen.bands], mean_before[scene.screen.bands], mean_after[scene.screen.bands] = (
        correction.gain,
        before,
        after,
    )
    for copy in scene.screen.copies:  # It changes as the sum of its sources does.
        weights, own = np.array(copy.weights), copy.sources
        gain[copy.band] = np.average(correction.gain[own], weights=np.abs(weights))
        mean_before[copy.band], mean_after[copy.band] = (weights @ each[own] + copy.offset for each in (before, after))
    offset = np.nan_to_num(mean_after - gain * mean_before)
    return {"gain": gain, "offset": offset, "mean_before": mean_before, "mean_after": mean_after}


def _describe_places(correction: Correction, scene: Scene) -> None:
    """Where the correction is not the shared one, and a map of the varying gain in the band where it is largest."""
    sample, patterns = scene.sample, correction.fields.patterns
    fields = correction.fields.of_sample(sample)
    if patterns.size:
        band = (patterns**2 @ (fields[:, sample.valid] ** 2).mean(1)).argmax()
        scene.findings.variation = sample.overview(np.exp(np.tensordot(patterns[band], fields, 1)), scene.shape[1:])
    if (share := fields[len(correction.fields.slopes) :, sample.valid].any(0).mean()) > _NOTABLE:
        scene.note(
            f"In {share:.0%} of the pixels, water vapour's error differs abruptly from the rest, as it does over "
            "clouds or across a seam. They got their own correction."
        )
    withheld = np.array([*map(correction.withheld, cell_means(sample.data).swapaxes(0, 1), fields.swapaxes(0, 1))])
    if (share := withheld[sample.valid].mean()) > _NOTABLE:
        scene.note(f"{share:.0%} of the pixels were not polished, because that would have made their spectra rougher.")
    if scene.view.excluded:
        scene.note('The "Pixels to leave out" were not polished, so their spectra now differ from those around them.')
