"""Learn the screen from a sample of a cube, and pass that sample through it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.columns import select_some
from ..linalg.gaussian import Gaussian
from ..linalg.parallel import running
from ..screen.bands import find_blank, find_copies, find_flag_bands, find_garbage, find_nearly_constant
from ..screen.clipping import Clipping
from ..screen.fill import Fill
from ..screen.outliers import FAR, Ranges
from ..screen.precision import coarsely_rounded
from ..screen.repeats import repeated_share
from ..screen.screen import Screen
from ..screen.status import KEPT, ORDINARY, REPLACED, Statuses
from .band_list import name_bands, parse_band_list, summarise_band_list
from .cube import Array, Cube
from .errors import DenoiseError
from .feedback import WARNING, Detail, Feedback
from .flags import flags_of
from .runner import Threads
from .sampling import read_sample
from .scene import Bands, Scene, Survey
from .tile import Sample
from .view import View, fill_from_nearest
from .windows import Window

_ABSENT = "not in the denoised cube"
_EXPLANATIONS = {
    "empty": " They hold no data, or almost none.",
    "constant": " Each has the same value in every pixel.",
    "nearly constant": " Each has one value in all but a few pixels, which are too few to show its noise.",
    "garbage": " Their values vary far more than those of the other bands, and show little of the scene.",
    "flags or classes": " They have so few different values that they look like quality flags or a class map.",
    "too large or too small": " Their values are beyond 32-bit arithmetic. Check the data type, or rescale them.",
    "alpha": " They hold transparency, not measurements.",
}
"""For the log, by the reason why bands pass through. The other reasons explain themselves."""
_PRIOR_PIXELS = 8192
"""How many spectra the Gaussian model that fills gaps is learned from."""
_MOSTLY_COMPLETE = 0.7
"""If this share of the pixels has every band, the model that fills the gaps is learned from those alone."""
_MOST_FLAGGED = 0.98
"""A band passes through if the product flags more than this share of its samples."""


@dataclass(frozen=True)
class Needs:
    """What a method asks of the survey."""

    minimum_bands: int = 3
    screening: bool = True
    """Whether the survey also sets aside garbage, flag and dependent bands, gross outliers and saturated samples."""
    thrifty_sample: bool = False
    """Whether a smaller sample will do. See `read_sample`."""
    repairs_lines: bool = True
    repairs_samples: bool = True
    """Whether stuck lines, and single gross outliers, are replaced. Otherwise they are kept."""


class NoValidPixel(DenoiseError):
    def __init__(self, subject: str = "The input") -> None:
        super().__init__(
            f"{subject} has no valid pixel: every pixel is nodata, is excluded, or has the same value in all bands. "
            "Check the file and its nodata value."
        )


def survey(cube: Cube, described: Bands, needs: Needs, feedback: Feedback, subject: str = "The input") -> Survey:
    """`subject` is what an error calls the cube."""
    usable = _UsableBands(cube.shape[0], needs.minimum_bands, subject)
    excluded = parse_band_list(described.excluded, cube.shape[0], described.wavelengths)
    masks = {"flagged as bad": described.bad, "alpha": described.alpha, _ABSENT: described.absent, "excluded": excluded}
    usable.drop({reason: mask for reason, mask in masks.items() if mask is not None})
    data, windows = read_sample(cube, usable.bands, feedback, needs.thrifty_sample)
    data = data if len(usable.bands) == len(data) else data[usable.bands]
    feedback.advance(0.2)

    flags = flags_of(cube) if needs.screening else None
    if flags and (flagged := flags.statuses(windows, usable.bands, data)) is not None:
        counts, present = (np.count_nonzero(each, (1, 2, 3)) for each in (flagged, ~np.isnan(data)))
        data = data[usable.drop({"flagged by the product": counts > _MOST_FLAGGED * present})]
        if (flagged := flags.statuses(windows, usable.bands, data)) is not None:
            data[flagged != ORDINARY] = np.nan
    data, valid, fill = _drop_blank(data, usable, needs.screening)
    notes = [] if flags is None else [flags.note]
    if len(rounded := usable.bands[coarsely_rounded(data)]):
        notes.append(
            f"{WARNING}The values of bands {summarise_band_list(rounded)} lie so far from zero, for how little they "
            "vary, that 32-bit arithmetic rounds their detail away. The result may be worse than the input. Subtract "
            "the offset from the cube, and run again."
        )
    data = data.astype(np.float32, copy=False)

    draft = _draft(data, valid, usable.bands, fill, needs)
    statuses = draft.statuses(data, excluded=~valid)
    sample, spectra = screened_sample(data, statuses, windows)
    feedback.advance(0.25)
    if needs.screening:
        spectra = spectra[usable.drop({"nearly constant": find_nearly_constant(spectra)})]
        spectra = spectra[usable.drop({"garbage": find_garbage(spectra)})]
    screen = _finished(draft, usable, spectra, needs)
    sample = sample if len(screen.bands) == len(data) else sample.part(np.isin(draft.bands, screen.bands))
    feedback.advance(0.3)
    notes += _account(screen, draft.bands, statuses)
    return Survey(screen, sample, repeated_share(sample.data, sample.valid), notes)


def scene_of(cube: Cube, described: Bands, needs: Needs, feedback: Feedback) -> Scene:
    """For a look at a cube without a fit."""
    with running(feedback.check):
        found = survey(cube, described, needs, feedback)
    return Scene.of(found, View(cube, found.screen), described, Threads(), feedback)


def screened_sample(
    data: Array, statuses: Statuses, windows: list[Window], prior: Gaussian | None = None
) -> tuple[Sample, Array]:
    """Make the blocks finite, in place. Also gives some of their spectra.

    What is not ordinary is drawn from the `prior`, or from one that the rest gives, and so has noise as the rest does.
    """
    valid = statuses.pixels == ORDINARY
    if (drawn := None if statuses.samples is None else (statuses.samples != ORDINARY) & valid) is not None:
        data[drawn] = np.nan
    spectra = _some_spectra(data, valid)
    if drawn is not None:
        prior, rng = prior or Gaussian.learn_with_gaps(spectra), np.random.default_rng(0)
        prior.impute(data.reshape(len(data), -1), drawn.reshape(len(data), -1), rng)
        prior.impute(spectra, np.isnan(spectra), rng)
    for block in range(len(valid)):
        fill_from_nearest(data[:, block], valid[block])
    return Sample(data, valid, windows, drawn=drawn), spectra


def unchanged_note(reason: str, bands: list[int]) -> str:
    fate = "not checked" if reason == _ABSENT else "left unchanged"
    return f"These bands are {fate} ({reason}): {summarise_band_list(bands)}.{_EXPLANATIONS.get(reason, '')}"


class _UsableBands:
    """The bands that are still usable, and the reason why each of the others is not."""

    def __init__(self, count: int, minimum: int, subject: str) -> None:
        self.bands, self.minimum, self.subject = np.arange(count), minimum, subject
        self.dropped: dict[str, list[int]] = {}

    def drop(self, masks: dict[str, Array]) -> Array:
        """Take masks over the usable bands, by their reason, and return the mask of those that stay."""
        stay = np.ones(len(self.bands), bool)
        for reason, mask in masks.items():
            if (mask & stay).any():
                self.dropped[reason] = sorted([*self.dropped.get(reason, []), *self.bands[mask & stay].tolist()])
                stay &= ~mask
        self.bands = self.bands[stay]
        if len(self.bands) < self.minimum:
            reasons = "; ".join(f"{reason}: {summarise_band_list(bands)}" for reason, bands in self.dropped.items())
            raise DenoiseError(
                f"{self.subject} has {len(self.bands) or 'no'} usable band{'s' * (len(self.bands) > 1)}, and this "
                f"algorithm needs at least {self.minimum}."
                + (f" These bands could not be used ({reasons})." if reasons else "")
            )
        return stay


def _drop_blank(data: Array, usable: _UsableBands, screening: bool) -> tuple[Array, Array, Fill]:
    """Drop the bands that hold no spectra, and find the valid pixels. Fill hides constant bands, so look twice."""
    valid, fill = ~np.isnan(np.fmax.reduce(data)), None
    while True:
        if not valid.any():
            raise NoValidPixel(usable.subject)
        masks = find_blank(data, valid)
        if screening and fill is None:
            masks["flags or classes"] = find_flag_bands(data, valid)
        if not (kept := usable.drop(masks)).all():
            data, fill = data[kept], fill and fill.of_bands(kept)
            valid &= ~np.isnan(np.fmax.reduce(data))
        if fill is not None:
            return data, valid, fill
        fill = Fill.learn(data).with_repeats(data, valid, only_in_noise=not screening)
        if not (flat := fill.find(data)).any():
            return data, valid, fill
        valid &= ~flat


def _draft(data: Array, valid: Array, bands: Array, fill: Fill, needs: Needs) -> Screen:
    """A screen for all the bands that hold spectra. Its prior has seen none of the outliers that it will judge."""
    clipping = Clipping.learn(data, valid) if needs.screening else Clipping.none(len(data))
    if (saturated := clipping.find(data, valid)).size:
        data = data.copy()
        data[tuple(saturated)] = np.nan
    ranges, thin = Ranges.learn(data, valid, needs.screening)
    ranges = replace(ranges, lines=needs.repairs_lines, samples=needs.repairs_samples)
    if not thin.size:  # An area of far-out values is ground, so there is nothing to judge.
        return Screen(bands, fill, clipping, ranges, Gaussian(ranges.middle, np.eye(len(data))))
    values, data[tuple(thin)] = data[tuple(thin)], np.nan
    spectra = _some_spectra(data, valid & ~np.isnan(np.fmax.reduce(data)))
    data[tuple(thin)], prior = values, Gaussian.learn_with_gaps(spectra)
    prior.impute(spectra, np.isnan(spectra))
    return Screen(bands, fill, clipping, ranges.under(prior, spectra), prior)


def _finished(draft: Screen, usable: _UsableBands, spectra: Array, needs: Needs) -> Screen:
    """For the usable bands that are no copies of others. `spectra` are complete, and have all the usable bands."""
    copies = find_copies(spectra) if needs.screening else []
    copies = copies if len(spectra) - len(copies) >= needs.minimum_bands else []
    distinct = np.setdiff1d(np.arange(len(spectra)), [copy.band for copy in copies])
    used, prior = np.isin(draft.bands, usable.bands[distinct]), Gaussian.learn(spectra[distinct])
    widths = draft.ranges.width[np.isin(draft.bands, usable.bands)]
    copies = [
        replace(
            copy,
            band=usable.bands[copy.band],
            sources=np.searchsorted(distinct, copy.sources).tolist(),
            tolerance=FAR * widths[copy.band].item(),
        )
        for copy in copies
    ]
    rules = draft.fill.of_bands(used), draft.clipping.of_bands(used), draft.ranges.under(prior, spectra[distinct], used)
    return Screen(draft.bands[used], *rules, prior, needs.screening, copies, usable.dropped)


def _account(screen: Screen, surveyed: Array, statuses: Statuses) -> list[str]:
    """For the log. `statuses` are those of the sample, in the `surveyed` bands."""
    notes, bands = [unchanged_note(*each) for each in screen.passed_through.items()], screen.bands
    if screen.copies:
        notes.append(
            "These bands are copies or interpolations of others, so they lose the same noise as the bands that they "
            f"were made from: {summarise_band_list(copy.band for copy in screen.copies)}."
        )
    replaced, kept = (
        np.isin(bands, [] if statuses.samples is None else surveyed[(statuses.samples == status).any((1, 2, 3))])
        for status in (REPLACED, KEPT)
    )
    if replaced.any():
        notes.append(
            f"These bands have single pixels or stuck lines far out of range: {summarise_band_list(bands[replaced])}. "
            "Those values are replaced by estimates from the other bands."
        )
    if kept.any():
        notes.append(
            f"Some pixels in {name_bands(bands, kept)} are saturated or hold a flag value, or lie far out of range. "
            "Those values are left unchanged, and do not affect the denoising of the rest."
        )
    for limits, side in (screen.clipping.floor, "below"), (np.where(kept, np.inf, screen.clipping.ceiling), "above"):
        if (clipped := np.isfinite(limits)).any():
            value = f"{limits[clipped][0]:g}" if np.ptp(limits[clipped]) == 0 else "a limit"
            fact = f"The input is clipped at {value} in {name_bands(bands, clipped)}"
            notes.append(Detail(f"{fact}, so the denoised values do not go {side} that value either."))
    return notes


def _some_spectra(data: Array, valid: Array) -> Array:
    """A copy of enough spectra for a covariance: complete ones, unless those are too few to stand for the scene."""
    if not valid.any():
        raise NoValidPixel
    complete = valid & ~np.isnan(data.max(0))
    chosen = complete if complete.sum() >= _MOSTLY_COMPLETE * valid.sum() else valid
    return select_some(data, chosen, max(_PRIOR_PIXELS, 4 * len(data)))
