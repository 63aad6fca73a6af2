"""Keep the components with the highest ratio of signal to noise.

References
----------
Green, Berman, Switzer and Craig, "A transformation for ordering multispectral data in terms of image quality
with implications for noise removal", IEEE TGRS 26(1), 1988.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .core.cube import MAXIMUM_BANDS, Array
from .core.method import LinearModel, Method, Model, choice, integer
from .core.products import product
from .core.scene import Scene
from .shared.moments import moments, spreads
from .shared.rank import least_error_rank, record_rank
from .shared.regression import regression_sigma
from .shared.spatial import neighbour_pairs


@dataclass(frozen=True)
class MNF(Method):
    """The minimum noise fraction transform, forward and inverse in one step.

    Parameters
    ----------
    components
        How many to keep. None keeps the number with the least expected error.
    noise_estimate
        "differences" from each pixel's lower right neighbour, or "regression" of each band on the others.
    """

    id = "mnf"

    components: int | None = integer(None, 1, MAXIMUM_BANDS)
    noise_estimate: str = choice("differences", "differences", "regression")

    def fit(self, scene: Scene) -> Model:
        mean, covariance = scene.moments
        noise = self._noise_covariance(scene)
        noise += np.diag(1e-11 * spreads(covariance) ** 2)
        eigenvalues, filters = linalg.eigh(covariance, noise)
        analysis, synthesis = filters[:, ::-1].T, product(noise, filters[:, ::-1])
        rank = scene.check_rank(self.components) if self.components else least_error_rank(scene, synthesis, analysis)
        record_rank(scene, rank, eigenvalues[::-1])
        return LinearModel(synthesis[:, :rank], analysis[:rank], mean)

    def _noise_covariance(self, scene: Scene) -> Array:
        if self.noise_estimate == "regression":
            return np.diag(regression_sigma(scene) ** 2)
        scene.require_pixels(2 * scene.shape[0], "to estimate the noise covariance")
        return moments(np.subtract(*neighbour_pairs(scene.sample, 1, 1)))[1] / 2
