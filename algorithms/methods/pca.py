"""Keep the leading principal components: the orthogonal subspace projection (OSP) of Wang et al., 2014."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.cube import MAXIMUM_BANDS
from ..core.method import LinearModel, Method, Model, integer
from ..core.scene import Scene
from ..estimates.noise_adjusted import Components, usual_or_adjusted
from ..estimates.rank import leading_components, principal_rank, record_rank, sample_noise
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

    components: int | None = integer(None, 1, MAXIMUM_BANDS)

    def fit(self, scene: Scene) -> Model:
        if self.components:
            axes = leading_components(scene, self.components)
            return LinearModel(axes, axes.T, scene.moments[0])
        noise, (eigenvalues, axes) = sample_noise(scene), principal_axes(scene.moments[1])
        usual = Components(axes, axes.T, eigenvalues, principal_rank(scene, noise, axes))
        chosen = usual_or_adjusted(scene, noise, usual, "the noise was whitened first (noise-adjusted PCA)")
        record_rank(scene, chosen.rank, chosen.eigenvalues)
        return LinearModel(*chosen.kept, scene.moments[0])
