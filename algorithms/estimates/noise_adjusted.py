"""What a projection falls back on when its own automatic choice would not remove the noise.

One very clean or very noisy band, or fine texture, can leave no rank at which the usual components part noise from
scene. Those of the cube with its noise whitened always do, if any can.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..linalg.moments import principal_axes
from ..linalg.products import product
from ..noise.covariance import NoiseCovariance
from .rank import hard_threshold, least_error_rank

_ENOUGH = 0.7
"""Of the median band's sigma: half of its noise variance."""
_TOO_LITTLE = 0.3
_BETTER = 1.1
"""How much more a departure must remove to be worth it."""


class Components(NamedTuple):
    """A transform, in falling order of its eigenvalues, and how many components to keep."""

    synthesis: Array
    analysis: Array
    eigenvalues: Array
    rank: int

    @property
    def kept(self) -> tuple[Array, Array]:
        return self.synthesis[:, : self.rank], self.analysis[: self.rank]


def removed_sigmas(scene: Scene, noise: NoiseCovariance, synthesis: Array, analysis: Array) -> Array:
    """What a projection takes from each band, in sigmas of its noise."""
    removal = np.eye(len(synthesis)) - product(synthesis, analysis)
    return np.asarray(np.sqrt(np.maximum((product(removal, scene.moments[1]) * removal).sum(1), 0)) / noise.sigma)


def is_enough(removed: Array) -> bool:
    return bool(np.median(removed) >= _ENOUGH)


def noise_adjusted(scene: Scene, noise: NoiseCovariance) -> Components:
    """The principal components of the whitened cube, up to the rank with the least expected error."""
    eigenvalues, axes = principal_axes(noise.whitened(scene.moments[1]))
    synthesis, analysis = product(noise.colour, axes), product(axes.T, noise.whiten)
    rank = least_error_rank(scene, noise, synthesis, analysis, hard_threshold(scene))
    return Components(synthesis, analysis, eigenvalues, rank)


def usual_or_adjusted(scene: Scene, noise: NoiseCovariance, usual: Components, departure: str) -> Components:
    """The method's own components, unless they leave the noise in and the adjusted ones do better."""
    removed = removed_sigmas(scene, noise, *usual.kept)
    if is_enough(removed):
        return usual
    adjusted = noise_adjusted(scene, noise)
    if np.median(removed_sigmas(scene, noise, *adjusted.kept)) > max(_BETTER * np.median(removed), _TOO_LITTLE):
        scene.note(
            f"The usual components would remove only {np.median(removed) ** 2:.0%} of the median band's noise, "
            f"so {departure}. Set COMPONENTS to keep the usual ones."
        )
        return adjusted
    return shrunk_if_idle(scene, noise, usual)


def shrunk_if_idle(scene: Scene, noise: NoiseCovariance, chosen: Components) -> Components:
    """With few bands every component can hold scene, and dropping one would do harm. Wiener's gains do none."""
    removed = removed_sigmas(scene, noise, *chosen.kept)
    if np.median(removed) < _TOO_LITTLE:
        synthesis, analysis, eigenvalues, _ = noise_adjusted(scene, noise)
        gains = 1 - 1 / np.maximum(eigenvalues, 1)
        chosen = Components(synthesis * gains, analysis, eigenvalues, max(1, int(np.count_nonzero(gains))))
        scene.note(
            "Dropping components cannot remove this noise, so each noise-adjusted component is shrunk by its share "
            "of noise instead. Set COMPONENTS to drop the usual ones."
        )
        warn_if_idle(scene, removed_sigmas(scene, noise, *chosen.kept))
    return chosen


def warn_if_idle(scene: Scene, removed: Array) -> None:
    if np.median(removed) < _TOO_LITTLE:
        scene.note(
            "Warning: little noise is removed, because nearly every component holds more scene than noise. "
            "Use the default method, denoise, which also filters in space."
        )
