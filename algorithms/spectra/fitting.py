"""Fit the whole correction: its smooth part, the part that all pixels share, its abrupt part, and its check."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.cube import Array
from ..core.tile import Sample
from ..linalg.columns import select
from ..linalg.moments import gram
from ..linalg.parallel import in_parallel
from .check import Check
from .correction import MISFIT, Correction
from .fields import Fields
from .reflectance import Reflectance
from .shared import fit_mean, fit_shared, shows_errors
from .variation import fit_variation

_UNSURE_SIZES = 2
"""The priors' sizes are estimates, so the posterior variance is doubled. Two errors then cover about 95%."""
_FEWEST_PIXELS = 30  # Of a group under another atmosphere.
_DARK = 0.03  # Of the brightness. It is added before a ratio of two spectra is taken.


def fit_correction(reflectance: Reflectance, sample: Sample) -> Correction:
    """The smooth part goes first, or the shared fit would take one place's atmosphere for the whole scene's."""
    bands, variation, vapour = len(sample.data), fit_variation(sample, reflectance), reflectance.vapour
    ordinary = sample.valid if reflectance.ordinary is None else reflectance.ordinary
    patterns = variation.patterns if variation else np.zeros((bands, 0), np.float32)
    slopes = vapour.slopes(patterns, sample.moments[0]) if vapour else np.zeros(patterns.shape[1])
    fields = Fields(patterns, variation, vapour, slopes.astype(np.float32))
    correction = Correction(reflectance.zero, np.ones(bands), np.zeros(bands), np.zeros((3, bands)), fields, [])
    smooth = fields.of_sample(sample)
    if variation:
        reflectance = reflectance.with_moments(*_moments_after(correction, sample, smooth, ordinary))
    gain, offset, error = _shared(reflectance)
    unit, mean = np.where(reflectance.is_polished, reflectance.unit, 0), reflectance.spectra.mean
    correction = replace(correction, gain=gain, offset=offset * unit, error=error * unit ** np.arange(3)[:, None])
    if vapour:
        vapour = vapour.with_scatter(sample.data, amounts := np.tensordot(slopes, smooth, 1), ordinary)
        departures = vapour.departures(sample.data, amounts) * sample.valid
        abrupt = np.column_stack([_abrupt(correction, reflectance, sample, smooth, each) for each in departures])
        if abrupt.any():
            fields = replace(fields, patterns=np.hstack([patterns, abrupt], dtype=np.float32), vapour=vapour)
    overlaps = []
    for each in reflectance.overlaps:  # Their bands may have different scales.
        rescaled = each.change * np.outer(unit[each.bands], 1 / unit[each.bands])
        overlaps.append(each._replace(change=rescaled.astype(np.float32)))
    unsure = ((error[0] * mean + 2 * error[1]) * mean + error[2]).clip(0)
    check = Check.of(reflectance, unsure) if fields.patterns.size or (gain != 1).any() else None
    return replace(correction, fields=fields, overlaps=overlaps, check=check)


def _shared(reflectance: Reflectance) -> tuple[Array, Array, Array]:
    """As `Shared`, for all bands, and faded out beside those that are not polished."""
    bands, mean = len(reflectance.zero), reflectance.spectra.mean
    gain, offset, error = np.ones(bands), np.zeros(bands), np.zeros((3, bands))
    for own, prior in reflectance.priors:
        if shows_errors(spectra := reflectance.of_range(own, prior), prior):
            gain[own], offset[own], error[:, own] = fit_shared(spectra, prior)
            error[:, own] *= _UNSURE_SIZES
            error[::2, own] += MISFIT**2 * np.array([np.log(gain[own]), offset[own]]) ** 2 @ prior.continuum.T
    share = reflectance.faded(np.abs((gain - 1) * mean) + np.abs(offset))
    error[::2] += ((1 - share) * np.array([np.log(gain), offset])) ** 2
    return 1 + share * (gain - 1), share * offset, error


def _abrupt(
    correction: Correction, reflectance: Reflectance, sample: Sample, smooth: Array, departures: Array
) -> Array:
    """The log gain for each unit of departure, from the errors that the other parts leave in those pixels' mean."""
    pattern, departed = np.zeros(len(sample.data)), departures > 0
    if departed.sum() < _FEWEST_PIXELS:
        return pattern
    weights = departures[departed] / departures[departed].sum()
    spectra = correction.correct(select(sample.data, departed)[..., None].copy(), smooth[:, departed, None])[..., 0]
    mean = (spectra @ weights - reflectance.zero) / reflectance.unit
    for own, prior in reflectance.priors:
        group = reflectance.of_range(own, prior)._replace(mean=mean[own], pixels=int(1 / (weights @ weights)))
        if shows_errors(group, prior):
            gain, offset, _ = fit_mean(group, prior)
            pattern[own] = np.log((mean[own].clip(0) + _DARK) / ((gain * mean[own] + offset).clip(0) + _DARK))
    return np.asarray(pattern * reflectance.faded(pattern * mean) / (departures[departed] @ weights))


def _moments_after(correction: Correction, sample: Sample, fields: Array, used: Array) -> tuple[Array, Array]:
    """The mean and the covariance of the corrected sample, which is never held whole."""
    centre = sample.moments[0]

    def sums(blocks: slice) -> Array:
        parts = [
            select(correction.correct(sample.data[:, block].copy(), fields[:, block]), used[block])
            for block in range(len(used))[blocks]
        ]
        spectra = np.vstack([np.hstack(parts), np.ones(used[blocks].sum(), np.float32)])
        return gram(spectra, np.r_[centre, 0]) * spectra.shape[1]

    raw = np.sum(in_parallel(sums, sample.batches), axis=0) / used.sum()
    return centre + raw[:-1, -1], raw[:-1, :-1] - np.outer(raw[:-1, -1], raw[:-1, -1])
