"""Examine a sample of a cube before any method does, to find its valid pixels, its usable bands and its gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.columns import select, select_some
from ..linalg.gaussian import Gaussian
from ..survey.clipping import Clipping
from ..survey.fill import Fill
from ..survey.outliers import FAR, Ranges
from ..survey.repeats import repeated_share
from ..survey.screening import find_blank, find_copies, find_flag_bands, find_garbage
from .band_list import parse_band_list, summarise_band_list
from .cube import Array, Cube
from .errors import DenoiseError
from .feedback import Feedback
from .flags import Flags, flags_of
from .runner import Runner
from .sampling import read_sample
from .scene import Findings, Scene
from .tile import Sample
from .view import View, fill_from_nearest
from .windows import Window

NO_VALID_PIXEL = (
    "The input has no valid pixel: every pixel is nodata, is excluded, or has the same value in all bands. "
    "Check the file and its nodata value."
)
_EXPLANATIONS = {
    "empty": " They hold no data, or almost none.",
    "constant": " Each has the same value in every pixel.",
    "garbage": " Their values vary far more than those of the other bands, and show little of the scene.",
    "flags or classes": " They have so few different values that they look like quality flags or a class map.",
    "alpha": " They hold transparency, not measurements.",
}
"""For the log, by the reason why bands pass through. The other reasons explain themselves."""
_PRIOR_PIXELS = 8192
"""How many spectra the Gaussian model that fills gaps is learned from."""
_RANGE_PIXELS = 512
_MOST_FLAGGED = 0.98
"""A band passes through if the product flags more than this share of its samples."""
_MOST_OUTLIER_VALUES = 0.02
"""A band with more distinct outlying values than this share of the pixels is not searched for outliers."""


@dataclass(frozen=True)
class Bands:
    """What the file and the user say about the bands."""

    wavelengths: Array | None = None
    """In nanometres."""
    bad: Array | None = None
    excluded: str = ""
    alpha: Array | None = None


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
    for reason, mask in ("flagged as bad", described.bad), ("alpha", described.alpha):
        if mask is not None:
            screen.drop(reason, mask[screen.bands])
    screen.drop("excluded", parse_band_list(described.excluded, cube.shape[0], described.wavelengths)[screen.bands])
    screen.require(minimum_bands)
    data, windows = read_sample(cube, screen.bands, feedback, needs.thrifty_sample)
    data = data if len(screen.bands) == len(data) else data[screen.bands]
    feedback.advance(0.2)

    quality, defective = flags_of(cube) if needs.screening else None, np.zeros((4, 0), int)
    if quality and quality.bits:
        data, defective = _blank_flagged(quality, data, windows, screen)
        screen.require(minimum_bands)
    data, valid, fill = _drop_blank(data, screen, needs)
    defective = defective[1:, valid[tuple(defective[1:])]]
    data = data.astype(np.float32, copy=False)
    clipping = Clipping.learn(data, valid) if needs.screening else Clipping.none(len(data))
    saturated = clipping.find(data, valid)
    data[tuple(saturated)] = np.nan
    nowhere = np.zeros((4, 0), int)
    ranges, outliers, flags = _blank_far_samples(data, valid) if needs.screening else (None, nowhere, nowhere)
    flagged = np.column_stack([saturated, flags])
    if flagged.size:
        valid &= ~np.isnan(np.fmax.reduce(data))
        valid[tuple(outliers[1:])] = True
    valid = _fill_gaps(data, valid)
    spectra = select_some(data, valid, max(_PRIOR_PIXELS, 4 * len(data)))
    # Once repaired, these pixels count again: a whole line left out would look like a stripe.
    valid = valid.copy()
    valid[tuple(outliers[1:])] = valid[tuple(defective)] = True
    surveyed = screen.bands
    if needs.screening:
        spectra = spectra[screen.drop("garbage", find_garbage(spectra))]
    screen.require(minimum_bands)
    feedback.advance(0.25)

    copies = find_copies(spectra) if needs.screening else []
    copies = copies if len(spectra) - len(copies) >= minimum_bands else []
    distinct = np.setdiff1d(np.arange(len(spectra)), [copy.band for copy in copies])
    bands = screen.bands[distinct]
    ranges = ranges and replace(ranges, lines=needs.repairs_lines, samples=needs.repairs_samples)
    used = np.isin(surveyed, bands)
    prior = Gaussian.learn(spectra[distinct])
    view = View(cube, bands, fill.of_bands(used), prior, clipping.of_bands(used), ranges and ranges.of_bands(used))
    scene = Scene(
        view=replace(view, uses_flags=needs.screening),
        sample=Sample(data if used.all() else data[used], valid, windows),
        copies=[
            replace(
                copy,
                band=screen.bands[copy.band],
                sources=np.searchsorted(distinct, copy.sources).tolist(),
                tolerance=FAR * ranges.width[surveyed == screen.bands[copy.band]].item() if ranges else np.inf,
            )
            for copy in copies
        ],
        wavelengths=None if described.wavelengths is None else described.wavelengths[bands],
        findings=Findings(passed_through=screen.dropped),
        runner=runner,
        feedback=feedback,
    )
    scene.repeats = repeated_share(scene.sample.data, valid)
    if quality:
        scene.note(quality.note)
    for reason, dropped in screen.dropped.items():
        scene.note(unchanged_note(reason, dropped))
    if copies:
        scene.note(
            "These bands are copies or interpolations of others, so they lose the same noise as the bands that they "
            f"were made from: {summarise_band_list(copy.band for copy in scene.copies)}."
        )
    if len(repaired := np.intersect1d(surveyed[outliers[0]], screen.bands)):
        repairs = needs.repairs_lines and needs.repairs_samples
        fate = "replaced by estimates from the other bands" if repairs else "left out of the statistics"
        scene.note(
            f"These bands have single pixels or stuck lines far out of range: {summarise_band_list(repaired)}. Those "
            f"values are {fate}."
        )
    _note_clipping(scene, np.isin(bands, surveyed[flagged[0]]))
    feedback.advance(0.3)
    return scene


def unchanged_note(reason: str, bands: list[int]) -> str:
    return f"These bands are left unchanged ({reason}): {summarise_band_list(bands)}.{_EXPLANATIONS.get(reason, '')}"


def _note_clipping(scene: Scene, flagged: Array) -> None:
    """`flagged` is a mask of the usable bands."""
    if flagged.any():
        scene.note(
            f"Some pixels in {scene.name_bands(flagged)} are saturated or hold a flag value. Those values are left "
            "unchanged, and do not affect the denoising of the rest."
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


def _blank_flagged(flags: Flags, data: Array, windows: list[Window], screen: _Screen) -> tuple[Array, Array]:
    """Turn what the product flags into gaps, and drop bands with little else. Also returns the samples to impute."""
    places = flags.places_in_sample(windows, screen.bands, data)
    counts = np.bincount(np.concatenate([each[0] for each in places]), minlength=len(data))
    present = np.count_nonzero(~np.isnan(data.reshape(len(data), -1)), axis=1)
    if not (kept := screen.drop("flagged by the product", counts > _MOST_FLAGGED * present)).all():
        places = flags.places_in_sample(windows, screen.bands, data := data[kept])
    data[tuple(np.column_stack(places))] = np.nan
    return data, places[0]


def _drop_blank(data: Array, screen: _Screen, needs: Needs) -> tuple[Array, Array, Fill]:
    """Drop the bands that hold no spectra, and find the valid pixels. Fill hides constant bands, so look twice."""
    valid = ~np.isnan(np.fmax.reduce(data))
    fill = None
    while True:
        if not valid.any():
            raise DenoiseError(NO_VALID_PIXEL)
        empty, constant = find_blank(data, valid)
        screen.drop("constant", constant[screen.drop("empty", empty)])
        kept = ~(empty | constant)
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


def _blank_far_samples(data: Array, valid: Array) -> tuple[Ranges, Array, Array]:
    """Turn gross outliers and flags into gaps, in place. Returns the ranges, and the (4, samples) indices of each."""
    ranges = Ranges.learn(select_some(data, valid, _RANGE_PIXELS))
    far = ranges.far_out(data, valid)
    places, flags = (far[:, mask] for mask in ranges.classify(data, far))
    for band in np.unique(places[0]):
        own = places[1:, places[0] == band]
        ordinary = valid & ~np.isnan(data[band])
        ordinary[tuple(own)] = False
        varied = len(np.unique(data[band][tuple(own)])) > max(1, _MOST_OUTLIER_VALUES * valid.sum())
        # A band with nothing else in it would be left without any noise.
        if varied or len(np.unique(data[band][ordinary])) < 2:
            ranges.width[band] = np.inf
    places, flags = (each[:, np.isfinite(ranges.width[each[0]])] for each in (places, flags))
    data[tuple(places)] = data[tuple(flags)] = np.nan
    return ranges, places, flags


def _fill_gaps(data: Array, valid: Array) -> Array:
    """Make the sample finite, in place, and return the pixels that statistics should use."""
    complete = valid & ~np.isnan(data.max(0))
    if complete.sum() < valid.sum():
        spectra = data.reshape(len(data), -1)
        missing = np.isnan(spectra) & valid.ravel()
        if complete.sum() >= min(0.7 * valid.sum(), 30 * len(data)):
            prior, usable = Gaussian.learn(select(data, complete)), complete
        else:
            prior, usable = Gaussian.learn_with_gaps(select_some(data, valid, _PRIOR_PIXELS)), valid
        prior.impute(spectra, missing)
    else:
        usable = valid
    for block in range(len(valid)):
        fill_from_nearest(data[:, block], valid[block])
    return usable
