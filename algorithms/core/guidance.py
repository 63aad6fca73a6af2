"""The side inputs of a fit: excluded pixels, a reference cube to learn from (FIT_ON), and a noise sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.columns import select, select_some
from ..linalg.moments import spreads
from ..screen.clipping import Clipping
from ..screen.fill import Fill
from ..screen.repeats import repeated_share
from .cube import Array, Cube
from .errors import DenoiseError
from .feedback import Feedback
from .flags import flags_of
from .masking import Masked, PixelMask
from .sampling import read_sample
from .scene import Bands, Survey
from .survey import Needs, NoValidPixel, screened_sample, survey, unchanged_note
from .tile import Sample

_PIXELS_TO_JUDGE = 64
"""With fewer pixels, no band is called constant or garbage. More than its square make a whole scene."""
_GARBAGE_RATIO = 5
"""A band is garbage if its spread over the reference cube's is this many times that of the median band."""
_OTHER_UNITS = 50
"""Cubes that differ by this factor have different units. Land cover and light do less, and a scale of 100 more."""


@dataclass(frozen=True)
class Guidance:
    excluded: PixelMask | None = None
    """The input's pixels that pass through, and enter no statistic."""
    reference: Cube | None = None
    """The cube to learn from, in the input's bands and units."""
    reference_bad: Array | None = None
    """A mask of the bands that the reference cube's file flags as bad."""
    noise_sample: Cube | None = None
    """Pixels that vary by nothing but noise."""


def check_band_count(parameter: str, other: Cube, cube: Cube) -> None:
    if other.shape[0] != cube.shape[0]:
        raise DenoiseError(
            f"The bands of {parameter} do not match the input's: it has {other.shape[0]} bands, and the input has "
            f"{cube.shape[0]}. Choose a raster with the same bands."
        )


def surveys(run: tuple[Cube, Bands, Needs, Guidance, Feedback, Feedback]) -> tuple[Survey | None, Survey]:
    """That of the reference cube, if there is one, and that of the input. The second has the notes of both."""
    cube, bands, needs, guidance, early, late = run
    cube, theirs = Masked(cube, guidance.excluded), None
    if guidance.reference is None:
        own = survey(cube, bands, needs, late)
    else:
        if (bad := guidance.reference_bad) is not None:
            bands = replace(bands, bad=bad if bands.bad is None else bad | bands.bad)
        theirs = survey(guidance.reference, bands, needs, early, "FIT_ON")
        own, theirs = _survey_like(theirs, cube, late, needs.thrifty_sample), replace(theirs, notes=[])
    if guidance.noise_sample:
        data = read_sample(guidance.noise_sample, own.screen.bands, late)[0][own.screen.bands]
        noise = select(data, ~np.isnan(data).any(0) & ~Fill.learn(data).flat(data))
        own, theirs = replace(own, noise_sample=noise), theirs and replace(theirs, noise_sample=noise)
    return theirs, own


def _survey_like(reference: Survey, cube: Cube, feedback: Feedback, thrifty: bool) -> Survey:
    """With the bands and the model of the reference cube's screen, and the cube's own fill and clipping."""
    screen, notes, bands = reference.screen, reference.notes.copy(), reference.screen.bands
    data, windows = read_sample(cube, bands, feedback, thrifty)
    valid = ~np.isnan(np.fmax.reduce(data := data[bands]))
    fill = Fill.learn(data).with_repeats(data, valid, only_in_noise=False)
    if not (valid := valid & ~fill.find(data)).any():
        raise NoValidPixel
    if len(ignored := np.flatnonzero(_mismatched_bands(reference.sample, select(data, valid)))):
        # They are estimated as gaps are, so that the reference cube's model still applies.
        passed = {(reason := "constant or garbage in the input alone"): bands[ignored].tolist()}
        screen = replace(screen, ignored=tuple(ignored.tolist()), passed_through=screen.passed_through | passed)
        notes.append(unchanged_note(reason, passed[reason]))
    if flags := flags_of(cube) if screen.uses_flags else None:
        notes.append(f"{flags.note} This refers to the input, not to FIT_ON.")
    data, prior = data.astype(np.float32, copy=False), screen.prior
    prior.impute(spectra := prior.bounded(select_some(data, valid, _PIXELS_TO_JUDGE**2)), np.isnan(spectra))
    # The input's pixels lie further from the reference cube's model than its own do, if they are noisier.
    further = max(1, float(np.median(prior.distance(spectra))) / len(bands))
    ranges = replace(screen.ranges, ordinary=further * screen.ranges.ordinary)
    screen = replace(screen, fill=fill, clipping=Clipping.learn(data, valid), ranges=ranges)
    statuses = screen.statuses(data, flags.statuses(windows, bands, data) if flags else None, ~valid)
    sample = screened_sample(data, statuses, windows, prior)[0]
    return Survey(screen, sample, repeated_share(sample.data, sample.valid), notes)


def _mismatched_bands(reference: Sample, spectra: Array) -> Array:
    """A mask of the bands that are constant, or vary far more than in the reference cube. `spectra` has NaN gaps."""
    mean, covariance = reference.moments
    seen = ~np.isnan(spectra).all(1)
    low, middle, high = np.nanquantile(spectra[seen, :: 1 + spectra.shape[1] // 2048], [0.16, 0.5, 0.84], axis=1)
    spread = spreads(covariance)[seen]
    size = np.median((np.abs(middle) + high - low) / (np.abs(mean[seen]) + 2 * spread))
    # A small chip may well be dark water, so only a whole scene is refused for being faint.
    if size > _OTHER_UNITS or size < _OTHER_UNITS ** -(1 if spectra.shape[1] > _PIXELS_TO_JUDGE**2 else 2):
        raise DenoiseError(
            f"The input's values are about {size:.3g} times those of FIT_ON, so their stored units differ. "
            "Rescale one of the two rasters so that both have the same units, and run again."
        )
    mismatched, ratios = np.zeros(len(spectra), bool), (high - low) / 2 / spread
    if spectra.shape[1] >= _PIXELS_TO_JUDGE:
        constant = np.fmax.reduce(spectra[seen], 1) == np.fmin.reduce(spectra[seen], 1)
        mismatched[seen] = constant | (ratios > _GARBAGE_RATIO * max(1, float(np.median(ratios))))
    return mismatched
