"""Remove the patterns that follow a sensor's lines, and nothing else."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.cube import Array
from ..core.method import Method, Model
from ..core.scene import Scene
from ..core.survey import Needs
from ..core.tile import Tile
from ..noise.evidence import Evidence
from ..noise.model import NoiseModel
from ..noise.piece import Piece
from ..stripes.line_survey import FEWEST_BANDS
from ..stripes.patterns import PATTERNS


@dataclass(frozen=True)
class Destripe(Method):
    """Takes out stripes, streaks, flicker and ripple at any angle, and estimates dead lines from the other bands."""

    id = "destripe"
    needs = Needs(minimum_bands=FEWEST_BANDS, thrifty_sample=True, repairs_samples=False)

    def fit(self, scene: Scene) -> Model:
        scene.require_pixels(4, "to tell stripes from the scene")
        evidence = Evidence(scene, PATTERNS, thorough=True)
        noise = NoiseModel.find(evidence)
        noise.describe_kinds(evidence)
        if not noise.kinds:
            scene.note("No stripes, streaks, ripple or dead lines were found.")
        return _DestripeModel(noise)

    def fit_from(self, teacher: Scene, scene: Scene) -> Model:
        scene.note("Stripes are the input's own, so FIT_ON decides only which bands are used.")
        return self.fit(scene)


class _DestripeModel(Model):
    stand_ins = False

    def __init__(self, noise: NoiseModel) -> None:
        self.noise, self.halo = noise, noise.halo

    def apply(self, tile: Tile) -> Array:
        piece = Piece(tile)
        for kind in self.noise.kinds:
            kind.remove(piece)
        return tile.crop(piece.data).copy()
