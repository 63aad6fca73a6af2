"""Keep the leading principal components: the orthogonal subspace projection (OSP) of Wang et al., 2014."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.cube import MAXIMUM_BANDS
from ..core.method import Method, Model, integer
from ..core.scene import Scene
from ..estimates.noise_adjusted import Components, usual_or_adjusted
from ..estimates.projection import COMPONENT_IMAGES, Projection
from ..estimates.rank import principal_rank, sample_noise
from ..linalg.moments import principal_axes


@dataclass(frozen=True)
class PCA(Method):
    """Principal components, forward and inverse in one step.

    Parameters
    ----------
    components
        How many to keep. None keeps the number with the least expected error. If that would leave the noise in,
        it is whitened first.
    """

    id = "pca"
    extra_layers = (COMPONENT_IMAGES,)

    components: int | None = integer(None, 1, MAXIMUM_BANDS)

    def fit(self, scene: Scene) -> Model:
        eigenvalues, axes = principal_axes(scene.moments[1])
        if self.components:
            return Projection(scene, Components(axes, axes.T, eigenvalues, scene.check_rank(self.components)), "PC")
        noise = sample_noise(scene)
        usual = Components(axes, axes.T, eigenvalues, principal_rank(scene, noise, axes))
        chosen = usual_or_adjusted(scene, noise, usual, "the noise was whitened first (noise-adjusted PCA)")
        return Projection(scene, chosen, "PC")
