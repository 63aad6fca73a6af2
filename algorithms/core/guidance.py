"""The side inputs of a fit: excluded pixels, a reference cube to learn from (FIT_ON), and a noise sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.columns import select, select_some
from ..linalg.moments import spreads
from ..survey.clipping import Clipping
from ..survey.fill import Fill
from ..survey.repeats import repeated_share
from .cube import Array, Cube
from .errors import DenoiseError
from .feedback import Feedback
from .flags import flags_of
from .masking import Masked, PixelMask
from .sampling import read_sample
from .scene import Scene
from .survey import NO_VALID_PIXEL, unchanged_note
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


def scene_like(reference: Scene, cube: Masked, feedback: Feedback, thrifty: bool) -> Scene:
    """The cube to clean, with the bands that the reference cube's survey chose. The two share their findings."""
    bands = reference.view.bands
    data, windows = read_sample(cube, bands, feedback, thrifty)
    data = data[bands]
    valid, fill = ~np.isnan(np.fmax.reduce(data)), Fill.learn(data)
    fill = fill.with_repeats(data, valid & ~fill.flat(data), only_in_noise=False)
    if not (valid := valid & ~fill.find(data)).any():
        raise DenoiseError(NO_VALID_PIXEL)
    if len(mismatched := bands[_mismatched_bands(reference, select(data, valid))]):
        # They are estimated as gaps are, so that the reference cube's model still applies.
        cube, reason = replace(cube, bands=tuple(mismatched.tolist())), "constant or garbage in the input alone"
        reference.findings.passed_through[reason] = mismatched.tolist()
        reference.note(unchanged_note(reason, mismatched.tolist()))
    if reference.view.uses_flags and (flags := flags_of(cube)):
        reference.note(f"{flags.note} This refers to the input, not to FIT_ON.")
    clipping = Clipping.learn(data.astype(np.float32, copy=False), valid)
    prior, spectra = reference.view.prior, select_some(data, valid, _PIXELS_TO_JUDGE**2).astype(np.float32)
    prior.impute(spectra := prior.bounded(spectra), np.isnan(spectra))
    # The input's pixels lie further from the reference cube's model than its own do, if they are noisier.
    further, ranges = max(1, float(np.median(prior.distance(spectra))) / len(bands)), reference.view.ranges
    ranges = replace(ranges, ordinary=further * ranges.ordinary)
    view = replace(reference.view, cube=cube, fill=fill, clipping=clipping, ranges=ranges)
    if not (tiles := [tile for window in windows if (tile := view.read(window).tile)]):
        raise DenoiseError(NO_VALID_PIXEL)
    for tile in tiles:
        if tile.missing is not None:
            flat = tile.data.reshape(len(bands), -1)
            prior.impute(flat, tile.missing.reshape(flat.shape), np.random.default_rng(tile.core))
    data, valid = np.stack([tile.data for tile in tiles], axis=1), np.array([tile.valid for tile in tiles])
    sample = Sample(data, valid, [tile.core for tile in tiles])
    return replace(reference, view=view, sample=sample, feedback=feedback, repeats=repeated_share(data, valid))


def _mismatched_bands(reference: Scene, spectra: Array) -> Array:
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


def noise_spectra(sample: Cube, bands: Array, feedback: Feedback) -> Array:
    """The complete spectra of a noise sample, as (bands, pixels)."""
    data = read_sample(sample, bands, feedback)[0][bands]
    return select(data, ~np.isnan(data).any(0) & ~Fill.learn(data).flat(data))
