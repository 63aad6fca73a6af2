"""Keep the leading principal components: the orthogonal subspace projection (OSP) of Wang et al., 2014."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.cube import MAXIMUM_BANDS
from ..core.method import KEEPS_COMPONENTS, Method, Model, integer
from ..core.scene import Scene
from ..estimates.noise_adjusted import (
    DAMPING,
    NOISE_ADJUSTING,
    Components,
    damped_if_idle,
    noise_adjusted,
    own_or_adjusted,
)
from ..estimates.projection import COMPONENT_IMAGES, Projection
from ..estimates.rank import note_settings, principal_rank, record_rank, sample_noise
from ..linalg.moments import principal_axes
from .sparing import sparing


@dataclass(frozen=True)
class PCA(Method):
    """Principal components, forward and inverse in one step.

    Parameters
    ----------
    components
        How many to keep. None keeps the number with the least expected error. If that would leave the noise in,
        the two options below are chosen too, and the log says how.
    noise_adjusted
        Whether the noise is whitened first, as the default method estimates it.
    damp
        Whether each kept component is scaled by its Wiener gain. This implies `noise_adjusted`.
    as_published
        Whether every band is filtered. Otherwise those that an automatic rank would harm are left unchanged.
    """

    id = "pca"
    claims = KEEPS_COMPONENTS
    extra_layers = (COMPONENT_IMAGES,)

    components: int | None = integer(None, 1, MAXIMUM_BANDS)
    noise_adjusted: bool = False
    damp: bool = False
    as_published: bool = False

    def fit(self, scene: Scene) -> Model:
        chosen = self._adjusted(scene) if self.noise_adjusted or self.damp else self._ordinary(scene)
        if self.components:
            chosen = chosen._replace(rank=scene.check_rank(self.components))
        record_rank(scene, chosen.rank, chosen.eigenvalues)
        if not self.components:
            note_settings(scene, chosen.rank, *[NOISE_ADJUSTING] * chosen.is_adjusted, *[DAMPING] * chosen.is_damped)
        return sparing(Projection(scene, chosen, "PC"), scene, not (self.components or self.as_published))

    def _adjusted(self, scene: Scene) -> Components:
        noise = sample_noise(scene)
        chosen = noise_adjusted(scene, noise)
        return chosen.damped() if self.damp else chosen if self.components else damped_if_idle(scene, noise, chosen)

    def _ordinary(self, scene: Scene) -> Components:
        eigenvalues, axes = principal_axes(scene.moments[1])
        if self.components:
            return Components(axes, axes.T, eigenvalues, self.components)
        noise = sample_noise(scene)
        own = Components(axes, axes.T, eigenvalues, principal_rank(scene, noise, axes))
        return own_or_adjusted(scene, noise, own, "ordinary PCA", "noise-adjusted PCA was used instead")
