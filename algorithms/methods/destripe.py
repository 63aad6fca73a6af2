"""Remove the patterns that follow a sensor's lines, and nothing else."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.cube import Array
from ..core.method import Claims, Method, Model, real
from ..core.scene import Scene
from ..core.survey import Needs
from ..core.tile import Tile
from ..linalg.parallel import alongside
from ..noise.whitened import Whitened
from ..signal.repairs import keep_clipped, without_stripes
from ..stripes.account import describe_stripes
from ..stripes.dead_lines import DeadLines
from ..stripes.stage import FEWEST_BANDS, Stripes, find_stripes


@dataclass(frozen=True)
class Destripe(Method):
    """Takes out stripes, streaks, flicker and ripple at any angle, and estimates dead lines from the other bands.

    Parameters
    ----------
    angle
        In degrees clockwise from the columns. Patterns in this direction are removed even if they may be ground.
    """

    id = "destripe"
    claims = Claims(is_published=False, leaves_noise=True)
    needs = Needs(minimum_bands=FEWEST_BANDS, thrifty_sample=True, repairs_samples=False)

    angle: float | None = real(None, -180.0, 180.0)

    def fit(self, scene: Scene) -> Model:
        scene.require_pixels(4, "to tell stripes from real detail")
        stripes, seen = destriped(scene, every_axis=True, degrees=self.angle)
        describe_stripes(stripes, scene, seen.noise.sigma)
        if not (stripes or stripes.doubtful or stripes.unsought):
            scene.note("No stripes, streaks, ripple or dead lines were found.")
        return _DestripeModel(stripes, scene.screen.clipping.censoring(scene.sample.data, scene.sample.valid))

    def fit_from(self, reference: Scene, scene: Scene) -> Model:
        scene.note("Stripes are always measured on the input itself, so FIT_ON decides only which bands are used.")
        return self.fit(scene)


def destriped(scene: Scene, every_axis: bool = False, degrees: float | None = None) -> tuple[Stripes, Whitened]:
    """The scene's patterns, and its sample without them. See `find_stripes`."""
    with alongside(partial(Whitened.first, scene.sample)) as without_repair:
        dead = DeadLines.find(scene) if scene.shape[0] >= FEWEST_BANDS else None
    scene = scene.through(dead.repaired) if dead else scene
    seen = Whitened.first(scene.sample) if dead else without_repair()
    stripes, sample = find_stripes(scene, seen.noise, dead, every_axis, degrees)
    return stripes, seen.with_smoothed_noise() if sample is scene.sample else seen.refitted(sample)


class _DestripeModel(Model):
    nearest_fill = False

    def __init__(self, stripes: Stripes, floor: Array) -> None:
        self.stripes, self.floor, self.halo = stripes, floor, max(stripes.halo, 2 * bool(np.isfinite(floor).any()))

    def apply(self, tile: Tile) -> Array:
        signal = tile.crop(without_stripes(tile := self.stripes.repaired(tile), self.stripes).data).copy()
        keep_clipped(signal, tile, self.floor)
        return signal
