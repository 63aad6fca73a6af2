"""The model of a method that keeps some components, and can show them."""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.method import LinearModel
from ..core.scene import Scene
from ..core.tile import Tile
from ..linalg.products import product
from .noise_adjusted import Components

COMPONENT_IMAGES = "component_images"


class Projection(LinearModel):
    def __init__(self, scene: Scene, chosen: Components, label: str) -> None:
        """Component images are called `label` and their number."""
        (synthesis, analysis), mean = chosen.oriented().kept, scene.moments[0]
        super().__init__(synthesis, analysis, mean)
        self.analysis, self.mean = analysis.astype(np.float32), mean.astype(np.float32)[:, None, None]
        self.label = label

    def extra_bands(self, name: str) -> list[str] | None:
        return [f"{self.label} {number + 1}" for number in range(len(self.analysis))]

    def extra_layer(self, name: str, tile: Tile) -> Array:
        if name != COMPONENT_IMAGES:
            return super().extra_layer(name, tile)
        return product(self.analysis, tile.crop(tile.data) - self.mean)
