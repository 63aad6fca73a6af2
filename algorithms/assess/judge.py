"""`judge`: the verdict on a signal that any software made."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array, Cube
from ..core.errors import DenoiseError
from ..core.feedback import Feedback
from ..core.method import UNKNOWN_SOFTWARE, Claims, Options
from ..core.runner import Threads
from ..core.scene import Bands, Scene
from ..core.survey import Needs, scene_of
from ..core.windows import Window, tiles
from ..linalg.moments import spreads
from ..linalg.parallel import running
from ..spectra.correction import Correction
from ..spectra.fitting import fit_correction
from ..spectra.reflectance import Reflectance, Unpolishable
from .audit import says_no_scene
from .verdict.blocks import ReadSignal, around, read_pair, spread_windows, uncorrected
from .verdict.judge import Verdict, judge
from .verdict.wording import faults, summary

_CELL = 8
_EXTRA_BLOCKS = 2
"""So many blocks are added for the single samples that changed most, for the cells, and for each kind of loss."""


@dataclass(frozen=True)
class Judge(Options):
    """Says whether a signal lost real detail, has artefacts or keeps stripes, and how much noise was removed."""

    def run(
        self,
        cube: Cube,
        signal: Cube,
        described: Bands,
        feedback: Feedback,
        is_polished: bool = False,
        claims: Claims = UNKNOWN_SOFTWARE,
    ) -> tuple[Verdict, Scene]:
        """If the signal `is_polished`, the correction is fitted again, and is not counted as a change.

        `claims` are those of the plugin's method that made the signal, if one did.
        """
        if cube.shape != signal.shape:
            sizes = ("{1} rows, {2} columns and {0} bands".format(*each.shape) for each in (signal, cube))
            raise DenoiseError(
                "The denoised cube has {}, but the input has {}. Both must have the same size and bands, so choose a "
                "result that covers the whole input.".format(*sizes)
            )
        with running(feedback.check):
            needs = Needs(minimum_bands=2, thrifty_sample=True)
            scene = scene_of(cube, described, needs, feedback.stage(0, 0.5))
            read_signal = uncorrected(scene, signal.read, _correction(scene) if is_polished else None)
            windows = spread_windows(scene, whole := Window(0, 0, *cube.shape[1:]))
            if windows != [whole]:
                changed = _most_changed(scene, read_signal, feedback.stage(0.15, 0.9))
                windows = list(dict.fromkeys([*windows, *(around(place, whole) for place in changed)]))
            verdict = judge(scene, read_signal, windows, claims)
        if verdict is None:
            raise DenoiseError(
                "The input and the denoised cube have too few valid pixels in common. The check needs an area of about "
                "10 x 10 pixels that is valid in both."
            )
        if not says_no_scene(scene):
            scene.note(summary(verdict))
        if problems := faults(verdict):
            scene.warn(" ".join(problems))
        scene.decide(**verdict.numbers)
        feedback.advance(1)
        return verdict, scene


def _correction(scene: Scene) -> Correction | None:
    try:
        reflectance = Reflectance.of(scene)
    except Unpolishable:
        return None
    scene.note("The result was polished. The verdict leaves that correction aside, and judges the rest.")
    return fit_correction(reflectance, scene.sample)


def _most_changed(scene: Scene, read_signal: ReadSignal, feedback: Feedback) -> list[tuple[int, int]]:
    """The (row, column) of what changed most or was destroyed, which the sampled blocks could miss."""
    spread = spreads(scene.moments[1]).astype(np.float32)[:, None, None]

    def peak(image: Array, window: Window, step: int) -> tuple[float, int, int]:
        row, column = np.unravel_index(image.argmax(), image.shape)
        return float(image.max()), window.row + step * int(row), window.column + step * int(column)

    def search(window: Window) -> list[tuple[float, int, int]]:
        _, removed, _, lacking, overwritten = read_pair(scene, read_signal, window)
        removed = sums = removed / spread
        for axis in 1, 2:
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], _CELL), axis)
        images = np.abs(removed).max(0), lacking.sum(0), overwritten.sum(0)
        return [*(peak(image, window, 1) for image in images), peak((sums**2).sum(0), window, _CELL)]

    peaks = list(Threads().map(search, tiles(scene.view.cube.shape), feedback))
    return [(row, column) for kind in zip(*peaks) for size, row, column in sorted(kind)[-_EXTRA_BLOCKS:] if size]
