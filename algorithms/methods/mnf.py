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
from ..core.method import KEEPS_COMPONENTS, Method, Model, choice, integer
from ..core.scene import Scene
from ..estimates.band_regression import regression_sigma
from ..estimates.noise_adjusted import (
    DAMPING,
    Components,
    damped_if_idle,
    is_idle,
    noise_adjusted,
    own_or_adjusted,
    removed_sigmas,
)
from ..estimates.projection import COMPONENT_IMAGES, Projection
from ..estimates.rank import least_error_rank, note_settings, record_rank, sample_noise
from ..estimates.spatial import neighbour_pairs, shift_differences
from ..estimates.transform import ForwardModel
from ..linalg.moments import moments, spreads
from ..linalg.products import product
from ..linalg.whitening import NoiseCovariance
from .sparing import sparing

NOISE_ESTIMATES = {
    "differences": "Shift differences",
    "regression": "Regression",
    "automatic": "Automatic",
    "envi": "ENVI's shift differences",
}
"""Each choice, and how its label starts in the dialogs."""
_PIXELS_PER_BAND = 2
_INSTEAD = "the automatic noise estimate was used instead"


@dataclass(frozen=True)
class MNF(Method):
    """The minimum noise fraction transform, forward and inverse in one step.

    Parameters
    ----------
    components
        How many to keep. None keeps the number with the least expected error. If that would leave the noise in,
        the two options below are chosen too, and the log says how.
    noise_estimate
        "differences" from each pixel's lower right neighbour as in Spectral Python, "regression" of each band on the
        others, "automatic" as the default method has it, or "envi" from the pixels below and to the right. A noise
        sample takes its place.
    damp
        Whether each kept component is scaled by its Wiener gain.
    as_published
        Whether every band is filtered. Otherwise those that an automatic rank would harm are left unchanged.
    """

    id = "mnf"
    claims = KEEPS_COMPONENTS
    extra_layers = (COMPONENT_IMAGES,)
    takes_noise_sample = True

    components: int | None = integer(None, 1, MAXIMUM_BANDS)
    noise_estimate: str = choice("automatic", *NOISE_ESTIMATES)
    damp: bool = False
    as_published: bool = False

    def fit(self, scene: Scene) -> Model:
        if self.components or self.damp:
            chosen = _transform(scene, self.noise_estimate)
            chosen = chosen.damped() if self.damp else chosen
            chosen = chosen._replace(rank=scene.check_rank(self.components or chosen.rank))
        else:
            chosen = self._automatic(scene)
        record_rank(scene, chosen.rank, chosen.eigenvalues)
        if not self.components:
            name = "automatic" if chosen.is_adjusted else self.noise_estimate
            position = list(NOISE_ESTIMATES).index(name)
            estimate = f'choose the noise estimate "{NOISE_ESTIMATES[name]}"', f"NOISE_ESTIMATE={position}"
            others = [estimate] * (scene.noise_sample is None) + [DAMPING] * chosen.is_damped
            note_settings(scene, chosen.rank, *others)
        return sparing(Projection(scene, chosen, "MNF"), scene, not (self.components or self.as_published))

    def _automatic(self, scene: Scene) -> Components:
        noise, name = sample_noise(scene), NOISE_ESTIMATES[self.noise_estimate]
        name = name if self.noise_estimate == "envi" else name.lower()
        if scene.noise_sample is not None:
            return _ranked_transform(scene, self.noise_estimate, noise)
        if self.noise_estimate != "automatic":
            if scene.sample_size >= _PIXELS_PER_BAND * scene.shape[0]:
                own = _ranked_transform(scene, self.noise_estimate, noise)
                return own_or_adjusted(scene, noise, own, f"MNF with {name}", _INSTEAD)
            scene.note(f"The cube has too few pixels to estimate the noise by {name}, so {_INSTEAD}.")
        return damped_if_idle(scene, noise, noise_adjusted(scene, noise))


@dataclass(frozen=True)
class ForwardMNF(Method):
    """The first of ENVI's two steps. Its option is that of `MNF`."""

    id = "forwardmnf"
    claims = KEEPS_COMPONENTS
    takes_noise_sample = True

    noise_estimate: str = choice("automatic", *NOISE_ESTIMATES)

    def fit(self, scene: Scene) -> Model:
        noise = sample_noise(scene)
        chosen = _ranked_transform(scene, self.noise_estimate, noise).oriented()
        count, rank = len(chosen.eigenvalues), chosen.rank
        scene.findings.eigenvalues = chosen.eigenvalues
        scene.decide(COMPONENTS=rank)
        scene.note(f"There are {count} components, in order of falling signal-to-noise ratio.")
        if is_idle(removed_sigmas(scene, noise, *chosen.kept)):
            scene.warn(
                "Nearly every component holds more signal than noise, so dropping components will remove real detail. "
                + ("Try Denoise (automatic)." if chosen.is_adjusted else "Try the automatic noise estimate.")
            )
        else:
            scene.note(
                f"Those after number {rank} hold more noise than signal. To remove them, run Inverse MNF and keep "
                f"1-{rank}. Keeping fewer removes more noise, but also real detail."
            )
        return ForwardModel(scene, chosen._replace(rank=count))


def _transform(scene: Scene, noise_estimate: str) -> Components:
    """The solutions a of S a = eigenvalue N a with a' N a = 1, for the covariances S of the cube and N of its noise."""
    if noise_estimate == "automatic" and scene.noise_sample is None:
        return noise_adjusted(scene, sample_noise(scene))
    covariance, noise = scene.moments[1], _noise_covariance(scene, noise_estimate)
    noise += np.diag(1e-11 * spreads(covariance) ** 2)
    eigenvalues, filters = linalg.eigh(covariance, noise)
    filters = filters[:, ::-1]
    return Components(product(noise, filters), filters.T, eigenvalues[::-1], len(eigenvalues))


def _ranked_transform(scene: Scene, noise_estimate: str, noise: NoiseCovariance) -> Components:
    """With the rank that has the least expected error, as the default method's `noise` has it."""
    if noise_estimate == "automatic" and scene.noise_sample is None:
        return noise_adjusted(scene, noise)
    own = _transform(scene, noise_estimate)
    return own._replace(rank=least_error_rank(scene, noise, own.synthesis, own.analysis))


def _noise_covariance(scene: Scene, noise_estimate: str) -> Array:
    if scene.noise_sample is not None:
        return _covariance_of(scene, scene.noise_sample)
    if noise_estimate == "regression":
        return np.diag(regression_sigma(scene) ** 2)
    scene.require_pixels(_PIXELS_PER_BAND * scene.shape[0], "to estimate the noise covariance")
    if noise_estimate == "envi" and (differences := shift_differences(scene.sample)) is not None:
        return moments(differences)[1]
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
            f"NOISE_SAMPLE does not vary in bands {summarise_band_list(scene.screen.bands[still])}, so it shows no "
            "noise there. Exclude them, or give another sample."
        )
    scene.note(f"The noise was estimated from the {count:,} pixels of NOISE_SAMPLE.")
    return moments(sample)[1] * count / (count - 1)
