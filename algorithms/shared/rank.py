"""How many components to keep, for the methods whose papers leave that to the user."""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.products import product
from ..core.scene import Scene
from ..noise.covariance import fit_noise
from .moments import principal_axes


def least_error_rank(scene: Scene, synthesis: Array, analysis: Array, threshold: float = 2) -> int:
    """Stein's estimate of the error: a component is worth keeping above `threshold` times its noise."""
    scene.require_pixels(4, "to choose the number of components")
    noise = fit_noise(scene.sample.data, scene.sample.valid, scene.feedback)
    # Each band counts by its own noise, so that a clean one is not given up for a noisy one.
    weighted = synthesis / noise.sigma[:, None] ** 2
    total = (product(analysis, scene.moments[1]) * analysis).sum(1) * (weighted * synthesis).sum(0)
    noisy = (product(analysis, noise.colour) * product(weighted.T, noise.colour)).sum(1)
    return int(np.cumsum(total - threshold * noisy).argmax()) + 1


def principal_rank(scene: Scene, axes: Array) -> int:
    """With Gavish and Donoho's hard threshold, since few pixels inflate the leading variances."""
    aspect = len(axes) / scene.sample_size
    threshold = 2 * (aspect + 1) + 8 * aspect / (aspect + 1 + np.sqrt(aspect**2 + 14 * aspect + 1))
    return least_error_rank(scene, axes, axes.T, threshold)


def record_rank(scene: Scene, rank: int, eigenvalues: Array) -> None:
    scene.note(f"Kept {rank} of {len(eigenvalues)} components.")
    scene.decide(COMPONENTS=rank)
    scene.findings.eigenvalues = eigenvalues


def leading_components(scene: Scene, given: int | None) -> Array:
    """The principal axes to keep, as columns."""
    eigenvalues, axes = principal_axes(scene.moments[1])
    rank = scene.check_rank(given) if given else principal_rank(scene, axes)
    record_rank(scene, rank, eigenvalues)
    return axes[:, :rank]
