"""Keep the leading principal components: the orthogonal subspace projection (OSP) of Wang et al., 2014."""

from __future__ import annotations

from dataclasses import dataclass

from .core.cube import MAXIMUM_BANDS
from .core.method import LinearModel, Method, Model, integer
from .core.scene import Scene
from .shared.rank import leading_components


@dataclass(frozen=True)
class PCA(Method):
    """Principal components, forward and inverse in one step.

    Parameters
    ----------
    components
        How many to keep. None keeps the number with the least expected error.
    """

    id = "pca"

    components: int | None = integer(None, 1, MAXIMUM_BANDS)

    def fit(self, scene: Scene) -> Model:
        axes = leading_components(scene, self.components)
        return LinearModel(axes, axes.T, scene.moments[0])
