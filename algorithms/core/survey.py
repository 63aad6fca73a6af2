"""Examine a sample of a cube before any method does, to find its valid pixels, its usable bands and its gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.columns import select_some
from ..linalg.gaussian import Gaussian
from ..survey.clipping import Clipping
from ..survey.fill import Fill
from ..survey.outliers import FAR, WIDEST, Fates, Ranges
from ..survey.precision import coarsely_rounded
from ..survey.repeats import repeated_share
from ..survey.screening import LARGEST, find_blank, find_copies, find_flag_bands, find_garbage, find_nearly_constant
from .band_list import parse_band_list, summarise_band_list
from .cube import Array, Cube
from .errors import DenoiseError
from .feedback import Feedback
from .flags import Flags, flags_of
from .runner import Runner
from .sampling import read_sample
from .scene import Bands, Findings, Scene
from .tile import Sample
from .view import View, fill_from_nearest
from .windows import Window

NO_VALID_PIXEL = (
    "The input has no valid pixel: every pixel is nodata, is excluded, or has the same value in all bands. "
    "Check the file and its nodata value."
)
_ABSENT = "not in the denoised cube"
_EXPLANATIONS = {
    "empty": " They hold no data, or almost none.",
    "constant": " Each has the same value in every pixel.",
    "garbage": " Their values vary far more than those of the other bands, and show little of the scene.",
    "flags or classes": " They have so few different values that they look like quality flags or a class map.",
    "too large or too small": " Their values are beyond 32-bit arithmetic. Check the data type, or rescale them.",
    "alpha": " They hold transparency, not measurements.",
}
"""For the log, by the reason why bands pass through. The other reasons explain themselves."""
_PRIOR_PIXELS = 8192
"""How many spectra the Gaussian model that fills gaps is learned from."""
_RANGE_PIXELS = 512
_MOSTLY_COMPLETE = 0.7
"""If this share of the pixels has every band, the model that fills the gaps is learned from those alone."""
_MOST_FLAGGED = 0.98
"""A band passes through if the product flags more than this share of its samples."""
_MOST_OUTLIER_VALUES = 0.02
"""A band with more distinct outlying values than this share of the pixels is not searched for outliers."""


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
    """Whether stuck lines, and single gross outliers, are repaired in tiles. In the sample they always are."""


def survey(cube: Cube, described: Bands, needs: Needs, runner: Runner, feedback: Feedback) -> Scene:
    """Read the sample, screen its bands and samples, and log what was set aside."""
    minimum_bands = needs.minimum_bands
    screen = _Screen(cube.shape[0])
    for reason, mask in ("flagged as bad", described.bad), ("alpha", described.alpha), (_ABSENT, described.absent):
        if mask is not None:
            screen.drop(reason, mask[screen.bands])
    screen.drop("excluded", parse_band_list(described.excluded, cube.shape[0], described.wavelengths)[screen.bands])
    screen.require(minimum_bands)
    data, windows = read_sample(cube, screen.bands, feedback, needs.thrifty_sample)
    data = data if len(screen.bands) == len(data) else data[screen.bands]
    feedback.advance(0.2)

    quality = flags_of(cube) if needs.screening else None
    if quality and quality.bits:
        data = _blank_flagged(quality, data, windows, screen)
        screen.require(minimum_bands)
    data, valid, fill = _drop_blank(data, screen, needs)
    rounded = screen.bands[coarsely_rounded(data)]
    data = data.astype(np.float32, copy=False)
    clipping = Clipping.learn(data, valid) if needs.screening else Clipping.none(len(data))
    saturated = clipping.find(data, valid)
    data[tuple(saturated)] = np.nan
    ranges, far, fates = _blank_far_samples(data, valid, needs.screening)
    valid &= ~np.isnan(np.fmax.reduce(data))
    spectra = _fill_gaps(data, valid)
    surveyed = screen.bands
    if needs.screening:
        if not (varying := screen.drop("constant", find_nearly_constant(spectra))).all():
            spectra = spectra[varying]
        spectra = spectra[screen.drop("garbage", find_garbage(spectra))]
    screen.require(minimum_bands)
    feedback.advance(0.25)

    copies = find_copies(spectra) if needs.screening else []
    copies = copies if len(spectra) - len(copies) >= minimum_bands else []
    distinct = np.setdiff1d(np.arange(len(spectra)), [copy.band for copy in copies])
    bands = screen.bands[distinct]
    used = np.isin(surveyed, bands)
    prior = Gaussian.learn(spectra[distinct])
    switched = replace(ranges, lines=needs.repairs_lines, samples=needs.repairs_samples)
    view = View(
        cube, bands, fill.of_bands(used), prior, clipping.of_bands(used), switched.under(prior, spectra[distinct], used)
    )
    scene = Scene(
        view=replace(view, uses_flags=needs.screening),
        sample=Sample(data if used.all() else data[used], valid, windows),
        copies=[
            replace(
                copy,
                band=screen.bands[copy.band],
                sources=np.searchsorted(distinct, copy.sources).tolist(),
                tolerance=FAR * ranges.width[surveyed == screen.bands[copy.band]].item(),
            )
            for copy in copies
        ],
        wavelengths=None if described.wavelengths is None else described.wavelengths[bands],
        described=described,
        findings=Findings(passed_through=screen.dropped),
        runner=runner,
        feedback=feedback,
    )
    scene.repeats = repeated_share(scene.sample.data, valid)
    if len(rounded):
        scene.warn(
            f"The values of bands {summarise_band_list(rounded)} lie so far from zero, for how little they vary, that "
            "32-bit arithmetic rounds their detail away. The result may be worse than the input. Subtract the offset "
            "from the cube, and run again."
        )
    if quality:
        scene.note(quality.note)
    for reason, dropped in screen.dropped.items():
        scene.note(unchanged_note(reason, dropped))
    if copies:
        scene.note(
            "These bands are copies or interpolations of others, so they lose the same noise as the bands that they "
            f"were made from: {summarise_band_list(copy.band for copy in scene.copies)}."
        )
    if len(repaired := np.intersect1d(surveyed[far[0, fates.replaced]], screen.bands)):
        repairs = needs.repairs_lines and needs.repairs_samples
        fate = "replaced by estimates from the other bands" if repairs else "left out of the statistics"
        scene.note(
            f"These bands have single pixels or stuck lines far out of range: {summarise_band_list(repaired)}. Those "
            f"values are {fate}."
        )
    _note_clipping(scene, np.isin(bands, surveyed[np.r_[saturated[0], far[0, fates.kept]]]))
    feedback.advance(0.3)
    return scene


def unchanged_note(reason: str, bands: list[int]) -> str:
    fate = "not checked" if reason == _ABSENT else "left unchanged"
    return f"These bands are {fate} ({reason}): {summarise_band_list(bands)}.{_EXPLANATIONS.get(reason, '')}"


def _note_clipping(scene: Scene, flagged: Array) -> None:
    """`flagged` is a mask of the usable bands."""
    if flagged.any():
        scene.note(
            f"Some pixels in {scene.name_bands(flagged)} are saturated or hold a flag value, or lie far out of range. "
            "Those values are left unchanged, and do not affect the denoising of the rest."
        )
    floor, ceiling = scene.view.clipping.floor, scene.view.clipping.ceiling
    for limits, side in (floor, "below"), (np.where(flagged, np.inf, ceiling), "above"):
        if (clipped := np.isfinite(limits)).any():
            value = f"{limits[clipped][0]:g}" if np.ptp(limits[clipped]) == 0 else "a limit"
            scene.note(
                f"The input is clipped at {value} in {scene.name_bands(clipped)}, so the denoised values do not go "
                f"{side} that value either."
            )


class _Screen:
    """The bands that are still usable, and the reason why each of the others is not."""

    def __init__(self, count: int) -> None:
        self.bands: Array = np.arange(count)
        self.dropped: dict[str, list[int]] = {}

    def drop(self, reason: str, mask: Array) -> Array:
        """Take a mask over the usable bands, and return the mask of those that stay."""
        if mask.any():
            self.dropped[reason] = sorted([*self.dropped.get(reason, []), *self.bands[mask].tolist()])
            self.bands = self.bands[~mask]
        return ~mask

    def require(self, minimum: int) -> None:
        if len(self.bands) < minimum:
            reasons = "; ".join(f"{reason}: {summarise_band_list(bands)}" for reason, bands in self.dropped.items())
            raise DenoiseError(
                f"The input has {len(self.bands) or 'no'} usable band{'s' * (len(self.bands) > 1)}, and this "
                f"algorithm needs at least {minimum}."
                + (f" These bands could not be used ({reasons})." if reasons else "")
            )


def _blank_flagged(flags: Flags, data: Array, windows: list[Window], screen: _Screen) -> Array:
    """Turn what the product flags into gaps, and drop bands with little else."""
    places = flags.places_in_sample(windows, screen.bands, data)
    counts = np.bincount(places[0], minlength=len(data))
    present = np.count_nonzero(~np.isnan(data.reshape(len(data), -1)), axis=1)
    if not (kept := screen.drop("flagged by the product", counts > _MOST_FLAGGED * present)).all():
        places = flags.places_in_sample(windows, screen.bands, data := data[kept])
    data[tuple(places)] = np.nan
    return data


def _drop_blank(data: Array, screen: _Screen, needs: Needs) -> tuple[Array, Array, Fill]:
    """Drop the bands that hold no spectra, and find the valid pixels. Fill hides constant bands, so look twice."""
    valid = ~np.isnan(np.fmax.reduce(data))
    fill = None
    while True:
        if not valid.any():
            raise DenoiseError(NO_VALID_PIXEL)
        kept = np.ones(len(data), bool)
        for reason, mask in find_blank(data, valid).items():
            kept[kept] = screen.drop(reason, mask[kept])
        if needs.screening and fill is None:
            kept[kept] = screen.drop("flags or classes", find_flag_bands(data, valid)[kept])
        screen.require(needs.minimum_bands)
        if not kept.all():
            data = data[kept]
            fill = fill and fill.of_bands(kept)
            valid &= ~np.isnan(np.fmax.reduce(data))
        if fill is not None:
            return data, valid, fill
        fill = Fill.learn(data)
        fill = fill.with_repeats(data, valid & ~fill.flat(data), only_in_noise=not needs.screening)
        flat = fill.find(data)
        if not flat.any():
            return data, valid, fill
        valid &= ~flat


def _blank_far_samples(data: Array, valid: Array, screening: bool) -> tuple[Ranges, Array, Fates]:
    """Hide what `outliers.py` does not take for ground, in place. Returns the (4, samples) far-out places too."""
    ranges = Ranges.learn(select_some(data, valid, _RANGE_PIXELS))
    ranges = ranges if screening else replace(ranges, width=ranges.width + np.inf)
    far = ranges.far_out(data, valid)
    thin = far[:, ranges.outlines(data, far)[0]]
    for band in np.unique(thin[0]):
        own = thin[1:, thin[0] == band]
        ordinary = valid & ~np.isnan(data[band])
        ordinary[tuple(own)] = False
        varied = len(np.unique(data[band][tuple(own)])) > max(1, _MOST_OUTLIER_VALUES * valid.sum())
        # A band with nothing else in it would be left without any noise.
        if varied or len(np.unique(data[band][ordinary])) < 2:
            ranges.width[band] = WIDEST
    far, thin = (
        each[:, (ranges.width[each[0]] < WIDEST) | (np.abs(data[tuple(each)]) > LARGEST)] for each in (far, thin)
    )
    if not thin.size:
        return ranges, thin, Fates(*np.zeros((3, 0), bool))
    # They are judged by a model that has not seen them, unless they cover an area.
    values, data[tuple(thin)] = data[tuple(thin)], np.nan
    spectra = _some_spectra(data, valid & ~np.isnan(np.fmax.reduce(data)))
    data[tuple(thin)], prior = values, Gaussian.learn_with_gaps(spectra)
    prior.impute(spectra, np.isnan(spectra))
    fates = ranges.under(prior, spectra).judge(data, far, prior)
    data[tuple(far[:, fates.replaced | fates.kept])] = data[(slice(None), *far[1:, fates.in_rare_pixel])] = np.nan
    return ranges, far, fates


def _some_spectra(data: Array, valid: Array) -> Array:
    """A copy of enough spectra for a covariance: complete ones, unless those are too few to stand for the scene."""
    if not valid.any():
        raise DenoiseError(NO_VALID_PIXEL)
    complete = valid & ~np.isnan(data.max(0))
    chosen = complete if complete.sum() >= _MOSTLY_COMPLETE * valid.sum() else valid
    return select_some(data, chosen, max(_PRIOR_PIXELS, 4 * len(data)))


def _fill_gaps(data: Array, valid: Array) -> Array:
    """Make the sample finite, in place, and return some of its spectra. Each gap gets noise, as the rest has."""
    spectra, flat = _some_spectra(data, valid), data.reshape(len(data), -1)
    if (valid & np.isnan(data.max(0))).any():
        prior, rng = Gaussian.learn_with_gaps(spectra), np.random.default_rng(0)
        prior.impute(flat, np.isnan(flat) & valid.ravel(), rng)
        prior.impute(spectra, np.isnan(spectra), rng)
    for block in range(len(valid)):
        fill_from_nearest(data[:, block], valid[block])
    return spectra
