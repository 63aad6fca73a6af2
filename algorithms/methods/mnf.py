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

from ..core.band_list import summarise_band_list
from ..core.cube import MAXIMUM_BANDS, Array
from ..core.errors import DenoiseError
from ..core.method import Method, Model, choice, integer
from ..core.scene import Scene
from ..estimates.band_regression import regression_sigma
from ..estimates.noise_adjusted import Components, noise_adjusted, shrunk_if_idle, usual_or_adjusted
from ..estimates.projection import COMPONENT_IMAGES, Projection
from ..estimates.rank import least_error_rank, sample_noise
from ..estimates.spatial import neighbour_pairs
from ..linalg.moments import moments, spreads
from ..linalg.products import product

_PIXELS_PER_BAND = 2
_DEPARTURE = "the noise covariance is that of the default method, which tells fine texture from noise"


@dataclass(frozen=True)
class MNF(Method):
    """The minimum noise fraction transform, forward and inverse in one step.

    Parameters
    ----------
    components
        How many to keep. None keeps the number with the least expected error. If that would leave the noise in,
        the default method's noise covariance is used.
    noise_estimate
        "differences" from each pixel's lower right neighbour, or "regression" of each band on the others.
        A noise sample takes its place.
    """

    id = "mnf"
    extra_layers = (COMPONENT_IMAGES,)
    takes_noise_sample = True

    components: int | None = integer(None, 1, MAXIMUM_BANDS)
    noise_estimate: str = choice("differences", "differences", "regression")

    def fit(self, scene: Scene) -> Model:
        chosen = self._transform(scene, self.components) if self.components else self._automatic(scene)
        return Projection(scene, chosen, "MNF")

    def _automatic(self, scene: Scene) -> Components:
        noise = sample_noise(scene)
        if scene.noise_sample is None and scene.sample_size < _PIXELS_PER_BAND * scene.shape[0]:
            scene.note(f"There are too few pixels for the usual noise estimate, so {_DEPARTURE}.")
            return shrunk_if_idle(scene, noise, noise_adjusted(scene, noise))
        usual = self._transform(scene, scene.shape[0])
        usual = usual._replace(rank=least_error_rank(scene, noise, usual.synthesis, usual.analysis))
        return usual if scene.noise_sample is not None else usual_or_adjusted(scene, noise, usual, _DEPARTURE)

    def _transform(self, scene: Scene, rank: int) -> Components:
        covariance, noise = scene.moments[1], self._noise_covariance(scene)
        noise += np.diag(1e-11 * spreads(covariance) ** 2)
        eigenvalues, filters = linalg.eigh(covariance, noise)
        filters = filters[:, ::-1]
        return Components(product(noise, filters), filters.T, eigenvalues[::-1], scene.check_rank(rank))

    def _noise_covariance(self, scene: Scene) -> Array:
        if scene.noise_sample is not None:
            return _covariance_of(scene, scene.noise_sample)
        if self.noise_estimate == "regression":
            return np.diag(regression_sigma(scene) ** 2)
        scene.require_pixels(_PIXELS_PER_BAND * scene.shape[0], "to estimate the noise covariance")
        return moments(np.subtract(*neighbour_pairs(scene.sample, 1, 1)))[1] / 2


def _covariance_of(scene: Scene, sample: Array) -> Array:
    bands, count = sample.shape
    if count <= bands:
        raise DenoiseError(
            f"NOISE_SAMPLE has {count} valid pixels, and needs more than the {bands} usable bands. "
            "Give a larger one, or exclude bands."
        )
    if (still := np.ptp(sample, axis=1) == 0).any():
        raise DenoiseError(
            f"NOISE_SAMPLE does not vary in bands {summarise_band_list(scene.view.bands[still])}, so it shows no "
            "noise there. Exclude them, or give another sample."
        )
    scene.note(f"The noise covariance is that of the {count:,} pixels of NOISE_SAMPLE.")
    return moments(sample)[1] * count / (count - 1)
