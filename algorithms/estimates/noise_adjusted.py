"""Noise-adjusted principal components, and when a projection that chooses for itself falls back on them.

One very clean or very noisy band, or fine texture, can leave no rank at which a method's own components separate
noise from signal. The principal components of the noise-whitened cube always do, if any can.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..linalg.moments import principal_axes
from ..linalg.products import product
from ..linalg.whitening import NoiseCovariance
from .rank import hard_threshold, least_error_rank

_ENOUGH = 0.7
"""The RMS that a projection should remove from the median band, in sigmas: half of the noise variance."""
_TOO_LITTLE = 0.3
"""Likewise: under a tenth of the noise variance, the run is not worth making."""
_BETTER = 1.1
"""How much more the noise-adjusted components must remove to replace a method's own."""
NOISE_ADJUSTING = 'tick "Use noise-adjusted components"', "NOISE_ADJUSTED=true"
DAMPING = 'tick "Damp the weak components"', "DAMP=true"


class Components(NamedTuple):
    """A transform, in falling order of its eigenvalues, and how many components to keep."""

    synthesis: Array
    """(bands, components)"""
    analysis: Array
    """(components, bands)"""
    eigenvalues: Array
    rank: int
    is_adjusted: bool = False
    """Whether the noise was whitened as the default method estimates it."""
    is_damped: bool = False

    @property
    def kept(self) -> tuple[Array, Array]:
        return self.synthesis[:, : self.rank], self.analysis[: self.rank]

    def oriented(self) -> Components:
        """An eigenvector's sign is arbitrary, and differs between libraries. Make brighter pixels positive."""
        signs = np.where(self.synthesis.sum(0) < 0, -1, 1)
        return self._replace(synthesis=self.synthesis * signs, analysis=self.analysis * signs[:, None])

    def damped(self) -> Components:
        """With the Wiener gains 1 - 1 / eigenvalue, which hold where the noise has unit variance."""
        gains = 1 - 1 / np.maximum(self.eigenvalues, 1)
        return self._replace(synthesis=self.synthesis * gains, rank=max(1, int((gains > 0).sum())), is_damped=True)


def removed_sigmas(scene: Scene, noise: NoiseCovariance, synthesis: Array, analysis: Array) -> Array:
    """The RMS of what a projection removes from each band, in sigmas of that band's noise."""
    removal = np.eye(len(synthesis)) - product(synthesis, analysis)
    return np.asarray(np.sqrt(np.maximum((product(removal, scene.moments[1]) * removal).sum(1), 0)) / noise.sigma)


def is_enough(removed: Array) -> bool:
    return bool(np.median(removed) >= _ENOUGH)


def is_idle(removed: Array) -> bool:
    return bool(np.median(removed) < _TOO_LITTLE)


def noise_adjusted(scene: Scene, noise: NoiseCovariance) -> Components:
    """The principal components of the whitened cube, up to the rank with the least expected error."""
    eigenvalues, axes = principal_axes(noise.whitened(scene.moments[1]))
    synthesis, analysis = product(noise.colour, axes), product(axes.T, noise.whiten)
    rank = least_error_rank(scene, noise, synthesis, analysis, hard_threshold(scene))
    return Components(synthesis, analysis, eigenvalues, rank, is_adjusted=True)


def own_or_adjusted(scene: Scene, noise: NoiseCovariance, own: Components, what: str, instead: str) -> Components:
    """The method's own components, unless they leave the noise in and the adjusted ones do better.

    `what` names the former in the log, and `instead` says what was done.
    """
    removed = removed_sigmas(scene, noise, *own.kept)
    if is_enough(removed):
        return own
    adjusted = noise_adjusted(scene, noise)
    if np.median(removed_sigmas(scene, noise, *adjusted.kept)) > max(_BETTER * np.median(removed), _TOO_LITTLE):
        share = np.median(removed) ** 2
        amount = f"only {share:.0%}" if share >= 0.01 else "almost none"
        scene.note(f"On this cube, {what} could remove {amount} of the noise without losing real detail, so {instead}.")
        return adjusted
    return damped_if_idle(scene, noise, own)


def damped_if_idle(scene: Scene, noise: NoiseCovariance, chosen: Components) -> Components:
    """With few bands every component can hold signal, and dropping one would do harm. Wiener gains do none."""
    if is_idle(removed_sigmas(scene, noise, *chosen.kept)):
        chosen = noise_adjusted(scene, noise).damped()
        scene.note("Hardly any component is pure noise, so the weak ones were damped instead of removed.")
        warn_if_idle(scene, removed_sigmas(scene, noise, *chosen.kept))
    return chosen


def warn_if_idle(scene: Scene, removed: Array) -> None:
    if is_idle(removed):
        scene.warn(
            "Little noise was removed, because nearly every component holds more signal than noise. "
            "Try Denoise (automatic), which also uses the neighbouring pixels."
        )
