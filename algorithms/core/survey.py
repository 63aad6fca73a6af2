"""Look a cube over before any method does: its valid area, its usable bands, its gaps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..shared.gaussian import Gaussian
from .band_list import format_band_list, parse_band_list
from .cube import Array, Cube
from .errors import DenoiseError
from .feedback import Feedback
from .fill import Fill
from .runner import Runner
from .sampling import read_sample
from .scene import Findings, Scene
from .screening import Copy, find_blank, find_copies, find_garbage
from .tile import Sample, select, thinned
from .view import View, stand_in_for_gaps

_PRIOR_PIXELS = 8192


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
    """Whether garbage bands and copies of bands are set aside, as well as blank and unwanted ones."""
    thrifty_sample: bool = False


def survey(cube: Cube, described: Bands, needs: Needs, runner: Runner, feedback: Feedback) -> Scene:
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

    data, valid, fill = _drop_blank(data, screen, minimum_bands)
    data = data.astype(np.float32, copy=False)
    valid = _fill_gaps(data, valid)
    spectra = thinned(select(data, valid), max(_PRIOR_PIXELS, 4 * len(data)))
    surveyed = screen.bands
    if needs.screening:
        spectra = spectra[screen.drop("garbage", find_garbage(spectra))]
    screen.require(minimum_bands)
    feedback.advance(0.25)

    copies = find_copies(spectra) if needs.screening else []
    copies = copies if len(spectra) - len(copies) >= minimum_bands else []
    distinct = np.setdiff1d(np.arange(len(spectra)), [copy.band for copy in copies])
    bands = screen.bands[distinct]
    scene = Scene(
        view=View(cube, bands, fill, Gaussian.learn(spectra[distinct])),
        sample=Sample(data if len(bands) == len(data) else data[np.isin(surveyed, bands)], valid, windows),
        copies=[Copy(screen.bands[c.band], np.searchsorted(distinct, c.sources).tolist(), c.weights) for c in copies],
        wavelengths=None if described.wavelengths is None else described.wavelengths[bands],
        findings=Findings(passed_through=screen.dropped),
        runner=runner,
        feedback=feedback,
    )
    for reason, dropped in screen.dropped.items():
        scene.note(f"Bands passed through unchanged ({reason}): {format_band_list(dropped)}.")
    if copies:
        listed = format_band_list(copy.band for copy in scene.copies)
        scene.note(f"Bands that copy or interpolate others, and are denoised through them: {listed}.")
    feedback.advance(0.3)
    return scene


class _Screen:
    """The bands that are still in play, and why the others are not."""

    def __init__(self, count: int) -> None:
        self.bands: Array = np.arange(count)
        self.dropped: dict[str, list[int]] = {}

    def drop(self, reason: str, mask: Array) -> Array:
        """Take a mask over the bands in play, and return the mask of those that stay."""
        if mask.any():
            self.dropped[reason] = sorted([*self.dropped.get(reason, []), *self.bands[mask].tolist()])
            self.bands = self.bands[~mask]
        return ~mask

    def require(self, minimum: int) -> None:
        if len(self.bands) < minimum:
            reasons = "; ".join(f"{reason}: {format_band_list(bands)}" for reason, bands in self.dropped.items())
            raise DenoiseError(
                f"The input has {len(self.bands) or 'no'} usable band{'s' * (len(self.bands) > 1)}, and this "
                f"algorithm needs at least {minimum}." + (f" Bands left out are {reasons}." if reasons else "")
            )


def _drop_blank(data: Array, screen: _Screen, minimum_bands: int) -> tuple[Array, Array, Fill]:
    """Drop empty and constant bands, and find the valid pixels. A fill border hides constant bands, so look twice."""
    valid = ~np.isnan(np.fmax.reduce(data))
    fill = None
    while True:
        if not valid.any():
            raise DenoiseError(
                "The input has no valid pixel: each is nodata or holds one same value in every band. "
                "Check the file and its nodata value."
            )
        empty, constant = find_blank(select(data, valid))
        screen.drop("constant", constant[screen.drop("empty", empty)])
        screen.require(minimum_bands)
        if (empty | constant).any():
            data = data[~(empty | constant)]
            valid &= ~np.isnan(np.fmax.reduce(data))
        if fill is not None:
            return data, valid, fill
        fill = Fill.learn(data)
        flat = fill.find(data)
        if not flat.any():
            return data, valid, fill
        valid &= ~flat


def _fill_gaps(data: Array, valid: Array) -> Array:
    """Make the sample finite, in place, and return the pixels that statistics should use."""
    complete = valid & ~np.isnan(data.max(0))
    if complete.sum() < valid.sum():
        spectra = data.reshape(len(data), -1)
        missing = np.isnan(spectra) & valid.ravel()
        if complete.sum() >= min(0.7 * valid.sum(), 30 * len(data)):
            prior, usable = Gaussian.learn(select(data, complete)), complete
        else:
            prior, usable = Gaussian.learn_with_gaps(thinned(select(data, valid), _PRIOR_PIXELS)), valid
        prior.impute(spectra, missing)
    else:
        usable = valid
    for block in range(len(valid)):
        stand_in_for_gaps(data[:, block], valid[block])
    return usable
