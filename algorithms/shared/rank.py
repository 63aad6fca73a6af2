"""How many components to keep, for the methods whose papers leave that to the user."""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..noise.model import fit_noise
from .moments import principal_axes


def least_error_rank(scene: Scene, synthesis: Array, analysis: Array) -> int:
    """Keeping a component costs its noise and dropping it costs its signal: stop where the sum is least."""
    scene.require_pixels(4, "to choose the number of components")
    noise = fit_noise(scene.sample.data, scene.sample.valid, scene)
    total = ((analysis @ scene.moments[1]) * analysis).sum(1)
    noisy = ((analysis @ noise.colour) ** 2).sum(1)
    # Each band counts by its own noise, so that a clean band is not sacrificed to a noisy one.
    weights = ((synthesis / noise.sigma[:, None]) ** 2).sum(0)
    return int(np.cumsum((total - 2 * noisy) * weights).argmax()) + 1


def choose_rank(scene: Scene, given: int | None, eigenvalues: Array, synthesis: Array, analysis: Array) -> int:
    rank = least_error_rank(scene, synthesis, analysis) if given is None else scene.check_rank(given)
    record_rank(scene, rank, eigenvalues)
    return rank


def record_rank(scene: Scene, rank: int, eigenvalues: Array) -> None:
    scene.note(f"Kept {rank} of {len(eigenvalues)} components.")
    scene.decide(COMPONENTS=rank)
    scene.findings.eigenvalues = eigenvalues


def leading_components(scene: Scene, given: int | None) -> Array:
    """The principal axes to keep, as columns."""
    eigenvalues, axes = principal_axes(scene.moments[1])
    return axes[:, : choose_rank(scene, given, eigenvalues, axes, axes.T)]
