"""Fit a method, then clean one window at a time. Arrays and files both come through here."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..linalg import memory
from ..linalg.blas import slowness
from ..linalg.blas_threads import single_threaded_blas
from ..linalg.parallel import cancellable
from ..survey.screening import Copy
from .cube import Array, Cube
from .errors import Cancelled, DenoiseError, singular_statistics_reported
from .feedback import WARNING, Feedback
from .guidance import Guidance, noise_spectra, scene_like
from .masking import Masked
from .method import UNCERTAINTY, Method, Model
from .reuse import Steps
from .runner import Runner
from .scene import Bands, Findings, Scene
from .survey import Needs, survey
from .tile import Tile
from .view import View
from .windows import Window, round_up, split, tile_shape

FIT_SHARE = 0.25
"""The part of the progress bar that the fit takes."""
_REFERENCE_SHARE = 0.6
_SAMPLE, _WHOLE_FIT = "the sample of pixels", "the whole fit"


class Cleaned(NamedTuple):
    """One window in every band of the input, with NaN gaps."""

    original: Array
    signal: Array
    fill: Array
    """Pixels of undeclared nodata. The signal keeps their value, and they have no noise."""
    rare: Array
    """Pixels unlike all that the method learned from. The signal keeps their values."""
    extras: dict[str, Array]

    @property
    def tally(self) -> Array:
        """For `note_tally`, once summed over the tiles."""
        return np.array([self.fill.sum(), self.rare.sum()])

    def noise(self, out: Array) -> Array:
        """Written to `out`, which may be `original` once that is no longer needed."""
        noise = np.subtract(self.original, self.signal, out=out)
        if self.fill.any():
            noise[:, self.fill] = np.nan
        return np.asarray(noise)


@dataclass(frozen=True)
class Plan:
    """Everything that is needed to clean any window, on any thread or machine."""

    view: View
    model: Model
    copies: list[Copy]
    extra_layers: frozenset[str]

    @property
    def halo(self) -> int:
        return max(self.model.halo, self.model.correction.halo if self.model.correction else 0)

    @property
    def tile_shape(self) -> tuple[int, int]:
        return tile_shape(self.view.cube.shape, self.halo, self.model.tile_size)

    @property
    def tiles(self) -> list[Window]:
        return split(Window(0, 0, *self.view.cube.shape[1:]), self.tile_shape)

    def tiles_over(self, window: Window) -> Window:
        """The smallest window of whole tiles that holds another."""
        height, width = self.tile_shape
        top, left = window.row - window.row % height, window.column - window.column % width
        whole = Window(top, left, round_up(window.bottom, height) - top, round_up(window.right, width) - left)
        return whole.overlap(Window(0, 0, *self.view.cube.shape[1:]))

    def clean(self, window: Window) -> Cleaned:
        original, fill, rare, kept, tile = self.view.read(window, self.halo, self.model.nearest_fill, not self.halo)
        signal, extras = memory.copied(original) if tile is None else original, {}
        if tile is not None:
            estimate, layers = self.model.apply_with(tile, self.extra_layers)
            if self.model.spared is not None:
                estimate[self.model.spared] = tile.crop(tile.data)[self.model.spared]
            self.view.clipping.confine(estimate, original, self.view.bands)
            if self.model.stays_in_range:
                self.view.clipping.keep_in_range(estimate, tile.crop(tile.data))
            if self.model.correction:
                self.model.correction.apply(estimate, tile, layers.get(UNCERTAINTY))
                self.view.clipping.confine(estimate, original, self.view.bands)
            signal = self._merge(estimate, tile, original)
            extras = {name: self._extra_layer(name, layer, tile, original) for name, layer in layers.items()}
            for places in (self.view.bands[kept[0]], *kept[1:]), (slice(None), *np.nonzero(rare)):
                signal[places] = original[places]
                for name in extras:
                    if self.model.extra_bands(name) is None:
                        extras[name][places] = self.model.extra_elsewhere
        if isinstance(self.view.cube, Masked):
            self.view.cube.give_back(window, original, signal)
        return Cleaned(original, signal, fill, rare, extras)

    def _merge(self, estimate: Array, tile: Tile, original: Array) -> Array:
        """Put the model's estimate among the bands and pixels that pass through."""
        bands, seen = self.view.bands, tile.crop(tile.data)
        repaired = None if tile.missing is None else tile.crop(tile.missing) & ~np.isnan(original[bands])
        if len(bands) == len(original) and original.dtype == estimate.dtype:
            signal = memory.contiguous(estimate)
        else:
            signal = memory.empty(original.shape, original.dtype)
            others = np.setdiff1d(np.arange(len(original)), bands)
            signal[others] = original[others]
            signal[bands] = estimate
            if original.dtype != estimate.dtype:
                # Give back the digits that float32 dropped, so that an untouched sample stays exact.
                digits = np.nan_to_num(original[bands] - seen)
                signal[bands] += digits if repaired is None else np.where(repaired, 0, digits)
        for copy in self.copies:
            signal[copy.band] = copy.denoised(original[copy.band], seen, estimate, repaired)
        if tile.missing is not None and not self.model.fills_gaps:
            np.copyto(signal, np.nan, where=np.isnan(original))
        if not (valid := tile.crop(tile.valid)).all():
            np.copyto(signal, original, where=~valid)
        return signal

    def _extra_layer(self, name: str, layer: Array, tile: Tile, original: Array) -> Array:
        if self.model.extra_bands(name) is None:
            estimate, layer = layer, np.full(original.shape, self.model.extra_elsewhere, layer.dtype)
            layer[self.view.bands] = estimate
            for copy in self.copies:
                layer[copy.band] = self.model.extra_in_copy(name, copy, estimate)
            if not self.model.fills_gaps:
                layer[np.isnan(original)] = np.nan
        return np.where(tile.crop(tile.valid), layer, np.nan)


def fit(
    method: Method,
    cube: Cube,
    bands: Bands,
    runner: Runner,
    feedback: Feedback,
    extra_layers: frozenset[str] = frozenset(),
    guidance: Guidance | None = None,
    reuse: bool = True,
) -> tuple[Plan, Scene]:
    """With `reuse`, it takes what it can from the last fit, and is kept in turn. See `reuse.py`."""
    guidance = guidance or Guidance()
    method.check_packages()
    if guidance.noise_sample and not method.takes_noise_sample:
        raise DenoiseError("Only MNF takes a NOISE_SAMPLE. Choose that method, or leave the sample out.")
    if slow := slowness():
        feedback.log(WARNING + slow)
    needs, masked = _needs(method), Masked(cube, guidance.excluded)
    early, late = feedback.stage(0, _REFERENCE_SHARE), feedback.stage(_REFERENCE_SHARE, 1)
    live = cube, guidance.reference, runner, feedback, early, late
    steps = Steps.on((cube, bands, needs, guidance), live) if reuse else Steps()

    def surveyed() -> tuple[Scene, Scene]:
        if guidance.reference is None:
            reference = scene = survey(masked, bands, needs, runner, feedback)
        else:
            reference = _survey_reference(guidance.reference, guidance.reference_bad, bands, needs, runner, early)
            scene = scene_like(reference, masked, late, needs.thrifty_sample)
        if guidance.noise_sample:
            reference.noise_sample = noise_spectra(guidance.noise_sample, scene.view.bands, feedback)
        return reference, scene

    def fitted() -> tuple[Model, Findings]:
        return method.fit(scene) if reference is scene else method.fit_from(reference, scene), scene.findings

    def log_again(step: str, notes: list[str]) -> None:
        for line in notes if step in steps.reused else ():
            feedback.log(line)

    with single_threaded_blas(), memory.reused_memory(), cancellable(feedback.check), singular_statistics_reported():
        reference, scene = steps.take(_SAMPLE, None, surveyed)
        log_again(_SAMPLE, surveys := scene.findings.notes.copy())
        for each in reference, scene:
            each.steps, each.extra_layers = steps, extra_layers
        model, findings = steps.take(_WHOLE_FIT, method.fit_depends_on(extra_layers), fitted)
        log_again(_WHOLE_FIT, findings.notes[len(surveys) :])
    scene.findings = deepcopy(findings)  # The caller gets its arrays, and may change them.
    if _WHOLE_FIT in steps.reused:
        scene.note("The fit of the last run was reused, because the input and the settings are the same.")
    elif steps.reused:
        scene.note(f"These parts of the last run's fit were reused: {', '.join(sorted(steps.reused))}.")
    feedback.advance(1)
    return Plan(scene.view, model, scene.copies, extra_layers), scene


def _survey_reference(
    cube: Cube, bad: Array | None, bands: Bands, needs: Needs, runner: Runner, feedback: Feedback
) -> Scene:
    if bad is not None:
        bands = replace(bands, bad=bad if bands.bad is None else bad | bands.bad)
    try:
        return survey(cube, bands, needs, runner, feedback)
    except Cancelled:
        raise
    except DenoiseError as error:
        raise DenoiseError(str(error).replace("The input", "FIT_ON", 1)) from error


def _needs(method: Method) -> Needs:
    """A user who has switched off a repair does not get it from the survey either."""
    lines, samples = (getattr(method, switch, True) for switch in ("remove_stripes", "remove_impulses"))
    return replace(method.needs, repairs_lines=lines, repairs_samples=samples and method.needs.repairs_samples)


def note_tally(scene: Scene, tally: Array | int) -> None:
    fill, rare = np.broadcast_to(tally, 2)
    if fill:
        scene.note(
            f"{fill:,} pixels have the same value in every good band, or repeat one spectrum over an area. "
            "They were treated as nodata that the file does not declare, and were left unchanged."
        )
    if rare:
        scene.note(
            f"{rare:,} {'pixels are' if rare > 1 else 'pixel is'} far brighter or darker than the rest of the scene, "
            "as a ship, a lamp or sun glint is. Such pixels are left unchanged, with their noise."
        )
