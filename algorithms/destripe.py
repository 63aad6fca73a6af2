"""Remove stripes and dead lines, and nothing else."""

from __future__ import annotations

from dataclasses import dataclass

from .core.cube import Array
from .core.method import Method, Model
from .core.scene import Scene
from .core.survey import Needs
from .core.tile import Tile
from .noise.lines import FEWEST_BANDS, Lines
from .noise.model import estimate_lines
from .noise.summary import describe_lines
from .shared.gaussian import Gaussian


@dataclass(frozen=True)
class Destripe(Method):
    """Subtracts each stripe's offset, and estimates dead lines from the other bands.

    Stripes must follow the raster's rows or columns.
    """

    id = "destripe"
    needs = Needs(minimum_bands=FEWEST_BANDS)

    def fit(self, scene: Scene) -> Model:
        scene.require_pixels(4, "to tell stripes from the scene")
        lines, subspace = estimate_lines(scene, always_stream=True)
        describe_lines(scene, lines)
        if not lines:
            scene.note("No stripes or dead lines run along the rows or columns.")
        return _DestripeModel(lines, subspace.gaussian())


@dataclass(frozen=True)
class _DestripeModel(Model):
    lines: Lines
    prior: Gaussian

    def apply(self, tile: Tile) -> Array:
        data = tile.data.copy()
        self.lines.subtract(data, tile.window)
        if (dead := self.lines.dead_samples(tile.window)) is not None:
            self.prior.impute(data.reshape(len(data), -1), dead.reshape(len(data), -1))
        return data
