"""The three block-matching baselines of the FastHyDe paper, through the bm3d and bm4d packages.

Each band is first scaled to unit noise, as the packages assume one noise level.

References
----------
Dabov, Foi, Katkovnik and Egiazarian, IEEE Trans. Image Process. 16(8), 2007 (BM3D).
Maggioni, Katkovnik, Egiazarian and Foi, IEEE Trans. Image Process. 22(1), 2013 (BM4D).
Chen, Bui, Quach and Qian, Canadian Journal of Remote Sensing 40(1), 2014 (PCA and BM4D).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import MAXIMUM_BANDS, Array
from ..core.method import KEEPS_COMPONENTS, Method, Model, choice, integer
from ..core.packages import require
from ..core.scene import Scene
from ..core.tile import Tile
from ..estimates.band_regression import regression_sigma
from ..filters.block_matching import HALO, bm3d_each, bm4d
from ..linalg.moments import principal_axes
from ..linalg.products import product
from .sparing import sparing

# A component this far above the noise has little to gain from filtering.
_CLEAN_EIGENVALUE = 100


@dataclass(frozen=True)
class BlockMatching(Method):
    """BM3D or BM4D. Their packages are free for non-commercial use only.

    Parameters
    ----------
    variant
        "bm3d" band by band, "bm4d" on the cube, or "pca_bm4d" on its trailing principal components.
    components
        For "pca_bm4d": how many leading components are left as they are. None chooses.
    as_published
        Whether every band is filtered. Otherwise those that the method would harm are left unchanged.
    """

    id = "blockmatching"
    claims = KEEPS_COMPONENTS
    assumes_independent_noise = True

    variant: str = choice("bm3d", "bm3d", "bm4d", "pca_bm4d")
    components: int | None = integer(None, 1, MAXIMUM_BANDS)
    as_published: bool = False

    def check_packages(self) -> None:
        require("bm3d" if self.variant == "bm3d" else "bm4d")

    def fit(self, scene: Scene) -> Model:
        sigma, (mean, covariance) = regression_sigma(scene), scene.moments
        axes, spared = np.eye(len(sigma)), 0
        if self.variant == "pca_bm4d":
            eigenvalues, axes = principal_axes(covariance / np.outer(sigma, sigma))
            axes *= np.where((axes**3).sum(0) < 0, -1, 1)
            spared = scene.check_rank(self.components or max(1, int((eigenvalues > _CLEAN_EIGENVALUE).sum())))
            scene.note(f"The first {spared} components are left as they are.")
            scene.decide(COMPONENTS=spared)
            scene.findings.eigenvalues = eigenvalues
        analysis = (axes.T / sigma)[spared:].astype(np.float32)
        layers = product(analysis, scene.sample.spectra - mean.astype(np.float32)[:, None])
        synthesis = (axes * sigma[:, None])[:, spared:].astype(np.float32)
        model = _BlockMatchingModel(self.variant, mean, analysis, synthesis, (layers.min(1), layers.max(1)))
        return sparing(model, scene, not (self.components or self.as_published))


class _BlockMatchingModel(Model):
    halo = HALO

    def __init__(
        self, variant: str, mean: Array, analysis: Array, synthesis: Array, ranges: tuple[Array, Array]
    ) -> None:
        self.variant, self.analysis, self.synthesis, self.ranges = variant, analysis, synthesis, ranges
        self.mean = mean.astype(np.float32)[:, None, None]
        # One call to bm4d holds many copies of its volume and cannot be interrupted.
        self.tile_size = 1 if variant == "bm3d" else 0.15

    def apply(self, tile: Tile) -> Array:
        if not len(self.analysis):
            return tile.crop(tile.data).copy()
        layers, (low, high) = tile.padded(product(self.analysis, tile.data - self.mean), HALO), self.ranges
        denoised = (
            bm3d_each(layers, low, high, tile.core) if self.variant == "bm3d" else bm4d(layers, low.min(), high.max())
        )
        return np.asarray(tile.crop(tile.data) - product(self.synthesis, tile.unpadded(layers - denoised, HALO)))
