"""What the log, the table and the report say of polishing."""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..core.tile import Sample
from .correction import Correction
from .reflectance import Reflectance
from .variation import CELL, Variation, fit_variation

_WORTH_POLISHING = 0.003
"""Of the mean spectrum's brightness, as a root mean square over the bands. It is 0.1 points of a reflectance of 0.3."""
_PLAUSIBLE_GAIN, _PLAUSIBLE_IN_GAS = 0.15, 2
"""A log gain is plausible up to the first, plus the second times the gases' derivative around its band."""
_LEAST_LIGHT = 0.1  # Of the brightness. It is added to a band's mean, so that a dark band's gain does not count.


def describe_correction(correction: Correction, reflectance: Reflectance, scene: Scene) -> None:
    before, wavelengths = scene.moments[0], reflectance.wavelengths
    light = correction.gain * (before - correction.zero) + correction.offset
    for bands, change, *_ in correction.overlaps:
        light[bands] += change @ light[bands]
    after = light + correction.zero
    scene.findings.correction = _table(correction, before, after, scene)
    if not reflectance.is_polished.all():
        scene.note(
            "These bands are not polished, because they lie in the deep water absorptions or outside 400 to 2450 nm: "
            f"{scene.name_bands(~reflectance.is_polished)}."
        )
    if (correction.gain != 1).any():
        scene.note(
            f"Polishing removed errors that all pixels share. {_size((before - after) / reflectance.unit, reflectance)}"
        )
    else:
        scene.note("Polishing found no gain or offset that all pixels share, so it changed none.")
    if variation := correction.variation:
        scene.note(f"Polishing also removed errors that vary across the scene. {_reach(variation, wavelengths)}")
        scene.findings.variation = _overview(variation, scene)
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
        f"They come from calibration or the atmospheric correction, and are typically {typical:.1%} of the mean "
        f"spectrum's brightness. The largest is {abs(error[worst]):.1%}, at {reflectance.wavelengths[worst]:.0f} nm."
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


def _overview(variation: Variation, scene: Scene) -> Array:
    """The varying gain, in the band where it is largest."""
    pattern, valid = variation.patterns[np.linalg.norm(variation.patterns, axis=1).argmax()], scene.sample.valid
    gains = np.exp(np.tensordot(pattern, variation.in_cells(scene.sample.data, valid), 1))
    rows, columns = (
        np.minimum(np.arange(size) // CELL, cells - 1) for size, cells in zip(valid.shape[1:], gains.shape[1:])
    )
    return scene.sample.overview(gains[:, rows[:, None], columns], scene.shape[1:])
