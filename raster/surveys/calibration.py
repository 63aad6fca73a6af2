"""From a cube and its targets to a reflectance, by the empirical line."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...algorithms.assess.plot_mean import Moments
from ...algorithms.core.band_list import summarise_band_list
from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.feedback import WARNING, Feedback
from ...algorithms.core.masking import PixelMask
from ...algorithms.core.windows import Window, tile_shape
from ...algorithms.radiometry.empirical_line import EmpiricalLine, Targets
from ..geometry.areas import Patch, Polygons, patches_of
from ..metadata.description import Description
from ..metadata.provenance import SIGNAL
from ..reading.source import Source
from ..running.driver import driven
from ..running.outputs import Outputs
from ..writing.layer import Layer
from .known_reflectances import known_reflectances
from .values import as_scaled, good_bands, scaled
from .zones import gathered

CALIBRATE = "calibrate"
_FEWEST_INSIDE = 4  # A target keeps its edge pixels if fewer than this would be left.
_MOST_PIXELS = 20_000  # Of one target.
_FEWEST_TIED, _MOST_SATURATED = 3, 0.25
"""So many equal samples at the top of a band are saturated. With a larger share, the rest are too dark to stand in."""
_FULL_SCALES = 2.0 ** np.arange(8, 17) - 1
_OLD_UNITS = "reflectance scale factor", "data reflectance gain values", "data reflectance offset values", "data units"


@dataclass(frozen=True)
class Calibrated:
    description: Description
    names: list[str]
    pixels: list[int]
    targets: Targets
    line: EmpiricalLine
    """For scaled values."""
    left_out: Array
    """(targets,): the root mean square of each one's error when it is left out. NaN if there is no other."""

    @property
    def misfit(self) -> float | None:
        return float(np.sqrt(np.nanmean(self.left_out**2))) if np.isfinite(self.left_out).any() else None


def calibrate(
    source: Source, shapes: Polygons, names: list[str], spectra: str, outputs: Outputs, feedback: Feedback
) -> Calibrated:
    """`names` has one for each shape. Without the path of some `spectra`, they are flat reflectances."""
    reflectances, files = known_reflectances(names, spectra, source.description.spectrum)
    with driven(source, outputs, feedback, also_read=[*files, *filter(None, [shapes.file])]) as driver:
        names = [
            f"{name} ({names[: at + 1].count(name)})" if names.count(name) > 1 else name
            for at, name in enumerate(names)
        ]
        stored = _pixels(source, patches_of(shapes, source), feedback.stage(0, 0.1))
        moments = [Moments(source.shape[0]) for _ in names]
        for name, own, each, saturated in zip(names, stored, moments, _saturated(stored, source.description)):
            if len(lost := np.flatnonzero(saturated.sum(1) > _MOST_SATURATED * own.shape[1])):
                feedback.log(
                    f"{WARNING}{name} is saturated in bands {summarise_band_list(lost)}, and is not used there."
                )
            saturated[lost] = True
            each.add(np.where(saturated, np.nan, scaled(own, source.description)))
        if not (used := [at for at, each in enumerate(moments) if each.count.any()]):
            raise DenoiseError(
                "No target has a valid pixel that is not saturated. Check where they lie, and their CRS."
            )
        if unseen := [name for at, name in enumerate(names) if at not in used]:
            feedback.log(f"{WARNING}These targets have no valid pixel, and are not used: {', '.join(unseen)}.")
        reflectances = np.where(good_bands(source.description), reflectances, np.nan)
        means, errors = np.transpose(
            [(each.mean, each.spread / np.sqrt(each.count.clip(1))) for each in moments], (1, 0, 2)
        )
        targets = Targets(means[used], errors[used], reflectances[used])
        if not (good := np.isfinite((line := targets.line()).gain)).any():
            raise DenoiseError(
                "No band can be calibrated. Check that the spectra cover the cube's wavelengths, and that the brighter "
                "targets have the higher reflectances."
            )
        header = {name: value for name, value in source.description.header.items() if name not in _OLD_UNITS}
        description = replace(as_scaled(source.description, good), header=header, units=[])
        squares = targets.left_out() ** 2
        left_out = np.sqrt(np.nansum(squares, 1) / np.where((known := np.isfinite(squares).sum(1)), known, np.nan))
        pixels = [int(moments[at].count.max()) for at in used]
        done = Calibrated(description, [names[at] for at in used], pixels, targets, line, left_out)
        _describe(done, good_bands(source.description) & ~good, feedback)
        layers = driver.recorded(
            outputs.layers(description, None), CALIBRATE, {"targets": done.names}, {"MISFIT": done.misfit}
        )
        driver.write(_Tiles(source, line, layers), feedback.stage(0.1, 1))
    return done


def _pixels(source: Source, patches: list[Patch | None], feedback: Feedback) -> list[Array]:
    """Each target's stored (bands, pixels), without those at its edge, which mix with the ground around it."""
    inner: list[Patch | None] = []
    for patch in patches:
        inside = ndimage.binary_erosion(patch.marks, np.ones((3, 3))) if patch else np.zeros(0)
        inner.append(Patch(patch.window, PixelMask.of(inside)) if patch and inside.sum() >= _FEWEST_INSIDE else patch)
    parts, steps = defaultdict(list), [1 + patch.count // _MOST_PIXELS if patch else 1 for patch in inner]
    for index, (spectra,), _ in gathered([source], inner, feedback):
        parts[index].append(spectra[:, :: steps[index]].copy())
    return [np.hstack([np.zeros((source.shape[0], 0)), *parts[index]]) for index in range(len(patches))]


def _saturated(stored: list[Array], description: Description) -> list[Array]:
    """For each target, the samples that are the highest of all in their band, and tie or are a full scale.

    A target that ties in every band is made up, and is not saturated.
    """
    highest = np.fmax.reduce(np.hstack(stored), axis=1, initial=-np.inf)[:, None]
    is_full = np.isin(highest, _FULL_SCALES) & (not (highest % 1)[np.isfinite(highest)].any())
    masks = []
    for own in stored:
        at_the_top = own == highest
        # Whole numbers with little noise tie by chance, but then the next lower value is as common.
        ties = at_the_top.sum(1, keepdims=True)
        is_tied = (ties >= _FEWEST_TIED) & (ties > _FEWEST_TIED * (own == highest - 1).sum(1, keepdims=True))
        masks.append(at_the_top & (is_full | (is_tied & ~(at_the_top | np.isnan(own)).all())))
    return masks


def _describe(done: Calibrated, lost: Array, feedback: Feedback) -> None:
    if len(done.names) == 1:
        feedback.log("One target gives a gain alone. Add a dark one to remove the haze too, and to check the result.")
    else:
        errors = ", ".join(
            f"{name} {error:.3f}" for name, error in zip(done.names, done.left_out) if np.isfinite(error)
        )
        feedback.log(f"Each target's error of reflectance, when the others calibrate it: {errors or 'unknown'}.")
    if (outlier := done.targets.outlier()) is not None:
        feedback.log(
            f"{WARNING}{done.names[outlier]} disagrees with the other targets, and bends the calibration. Check its "
            "outline, its spectrum and any shadow on it, or run again without it."
        )
    if lost.any():
        feedback.log(
            f"{WARNING}Bands {summarise_band_list(np.flatnonzero(lost))} cannot be calibrated, because no target has "
            "both light and a known reflectance there. They keep their values, and are flagged as bad."
        )


@dataclass(frozen=True)
class _Tiles:
    source: Source
    line: EmpiricalLine
    layers: dict[str, Layer]

    @property
    def tile_shape(self) -> tuple[int, int]:
        return tile_shape(self.source.shape, halo=0, size=0.5)

    def encode(self, roles: list[str], tile: Window) -> tuple[dict[str, Array], int]:
        values = scaled(self.source.read(tile), self.source.description)
        for band in np.flatnonzero(np.isfinite(self.line.gain)):
            values[band] *= self.line.gain[band]
            values[band] += self.line.offset[band]
        return {SIGNAL: values}, 0
