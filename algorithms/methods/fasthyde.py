"""FastHyDe: whiten, project on a subspace, denoise each eigen-image, project back.

Departures from the paper:

- An automatic rank is HySime's, but at least `minimum_components`. HySime's tends to be too low, and a rank
  too high costs only time.
- Band-dependent noise has a diagonal covariance, from HySime's regression, as in the paper's experiments.
- Files rarely hold photon counts, so the Poisson model takes a gain or estimates one.
- BM3D runs with a lighter search than its default, and the built-in patch filter can stand in for it.

References
----------
Zhuang and Bioucas-Dias, "Fast hyperspectral image denoising based on low rank and sparse representations",
IGARSS 2016.
Bioucas-Dias and Nascimento, "Hyperspectral subspace identification", IEEE TGRS 46(8), 2008.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import MAXIMUM_BANDS, Array
from ..core.errors import DenoiseError
from ..core.method import KEEPS_COMPONENTS, Method, Model, choice, integer, real
from ..core.packages import require, why_missing
from ..core.scene import Scene
from ..core.tile import Tile
from ..estimates.band_regression import regression_sigma, second_moments
from ..estimates.rank import record_rank
from ..filters import block_matching, patch_filter, wiener
from ..linalg import decompose
from ..linalg.columns import select
from ..linalg.moments import gram, principal_axes
from ..linalg.products import product
from ..linalg.regression import residual_matrix
from ..noise.signal_dependence import NO_STABILISER, Stabiliser
from .sparing import sparing


@dataclass(frozen=True)
class FastHyDe(Method):
    """Low-rank and self-similar denoising (Zhuang and Bioucas-Dias, 2016).

    Parameters
    ----------
    noise_model
        "iid", "band_dependent" or "poisson".
    components
        The rank. None leaves it to HySime.
    denoiser
        "bm3d", "builtin", or "automatic": bm3d where it is installed.
    gain
        Photons per stored unit, for the Poisson model. None estimates it.
    minimum_components
        The least rank that an automatic choice may give.
    as_published
        Whether every band is filtered. Otherwise those that an automatic rank would harm are left unchanged.
    """

    id = "fasthyde"
    claims = KEEPS_COMPONENTS
    assumes_independent_noise = True

    noise_model: str = choice("band_dependent", "iid", "band_dependent", "poisson")
    components: int | None = integer(None, 1, MAXIMUM_BANDS)
    denoiser: str = choice("automatic", "automatic", "bm3d", "builtin")
    gain: float | None = real(None, 1e-12, 1e15)
    minimum_components: int = integer(10, 1, MAXIMUM_BANDS)
    as_published: bool = False

    def check_packages(self) -> str | None:
        if self.denoiser == "bm3d":
            require("bm3d")
        return why_missing("bm3d") if self.denoiser == "automatic" else None

    def fit(self, scene: Scene) -> Model:
        data, valid = scene.sample.data, scene.sample.valid
        sigma, correlation, stabiliser = regression_sigma(scene), second_moments(scene), NO_STABILISER
        if self.noise_model == "poisson":
            stabiliser, data = self._anscombe(scene, sigma), data.copy()
            stabiliser.forward(data)
            sigma, correlation = np.ones_like(sigma), gram(select(data, valid))
        elif self.noise_model == "iid":
            sigma = np.full_like(sigma, np.median(sigma))

        whitened = correlation / np.outer(sigma, sigma)
        eigenvalues, axes = principal_axes(whitened)
        if self.components is None:
            rank = min(max(hysime_rank(whitened), self.minimum_components), len(sigma))
        else:
            rank = scene.check_rank(self.components)
        record_rank(scene, rank, eigenvalues)
        # BM3D is not symmetric in its input's sign, which rounding must therefore not decide.
        axes = axes[:, :rank] * np.where((axes[:, :rank] ** 3).sum(0) < 0, -1, 1)
        analysis = (axes.T / sigma).astype(np.float32)
        images = product(analysis, data)

        missing = self.check_packages()
        uses_bm3d = self.denoiser != "builtin" and missing is None
        scene.decide(DENOISER="bm3d" if uses_bm3d else "builtin")
        reason = f", as bm3d did not load ({missing})" if missing else ""
        scene.note(f"The eigen-images are denoised by {'bm3d' if uses_bm3d else 'the built-in patch filter'}{reason}.")
        values = select(images, valid)
        spatial = (values.min(1), values.max(1)) if uses_bm3d else patch_filter.PatchFilter.learn(images, valid)
        model = _FastHyDeModel(stabiliser, analysis, (axes * sigma[:, None]).astype(np.float32), spatial)
        return sparing(model, scene, not (self.components or self.as_published))

    def _anscombe(self, scene: Scene, sigma: Array) -> Stabiliser:
        mean = scene.moments[0]
        # The variance of Poisson noise is the mean over the gain.
        gain = self.gain or float(np.median(mean / sigma**2))
        if np.median(mean) <= 0:
            raise DenoiseError("The Poisson model needs values that are mostly positive. Choose another noise model.")
        scene.decide(GAIN=gain)
        scene.note(f"The Poisson model takes {gain:.4g} photons per stored unit.")
        return Stabiliser.for_photons(len(mean), 1 / gain)


def hysime_rank(correlation: Array) -> int:
    """How many of the signal's eigenvectors carry more than twice their noise, for whitened spectra."""
    prediction = np.eye(len(correlation)) - residual_matrix(correlation)
    axes = decompose.eigh(product(prediction, correlation, prediction.T))[1]
    return int(((product(correlation, axes) * axes).sum(0) > 2).sum())


class _FastHyDeModel(Model):
    def __init__(
        self,
        stabiliser: Stabiliser,
        analysis: Array,
        synthesis: Array,
        spatial: patch_filter.PatchFilter | tuple[Array, Array],
    ) -> None:
        """`spatial` is the built-in filter, or each eigen-image's range for BM3D."""
        self.stabiliser, self.analysis, self.synthesis, self.spatial = stabiliser, analysis, synthesis, spatial
        self.halo, self.tile_size = (block_matching.HALO, 2) if isinstance(spatial, tuple) else (wiener.HALO, 1)

    def apply(self, tile: Tile) -> Array:
        data = tile.data.copy() if len(self.stabiliser.bands) else tile.data
        self.stabiliser.forward(data)
        images = tile.padded(product(self.analysis, data), self.halo)
        if isinstance(self.spatial, tuple):
            denoised = tile.unpadded(block_matching.bm3d_each(images, *self.spatial, tile.core), self.halo)
        else:
            denoised = self.spatial.apply(images)
        signal = product(self.synthesis, denoised)
        self.stabiliser.inverse(signal)
        return signal
