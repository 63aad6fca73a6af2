"""How many components to keep, for the methods whose papers leave that to the user."""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..linalg.moments import principal_axes
from ..linalg.products import product
from ..linalg.whitening import NoiseCovariance
from ..noise.covariance import fit_noise
from ..noise.signal_dependence import SparseCounts, fit_stabiliser
from ..noise.texture import noise_shares
from ..noise.whitened import Whitened


def sample_noise(scene: Scene) -> NoiseCovariance:
    scene.require_pixels(4, "to choose the number of components")
    sample = scene.sample
    noise = fit_noise(sample.data, sample.valid)
    seen = Whitened.first(sample, noise)
    # Noise that grows with the signal can hide its correlation between bands, which then passes for scene.
    if noise.independent and len((stabiliser := fit_stabiliser(seen, SparseCounts.find(sample))).bands):
        stabilised = fit_noise(sample.transformed(lambda data, _: stabiliser.forward(data))[0].data, sample.valid)
        if not stabilised.independent:
            noise = NoiseCovariance.from_whitener(stabilised.whiten / stabiliser.slopes(scene.moments[0]))
    return noise.scaled(noise_shares(seen))


def least_error_rank(
    scene: Scene, noise: NoiseCovariance, synthesis: Array, analysis: Array, threshold: float = 2
) -> int:
    """Stein's estimate of the error: a component is worth keeping above `threshold` times its noise."""
    # Each band counts by its own noise, so that a clean one is not given up for a noisy one.
    weighted = synthesis / noise.sigma[:, None] ** 2
    total = (product(analysis, scene.moments[1]) * analysis).sum(1) * (weighted * synthesis).sum(0)
    noisy = (product(analysis, noise.colour) * product(weighted.T, noise.colour)).sum(1)
    return int(np.cumsum(total - threshold * noisy).argmax()) + 1


def hard_threshold(scene: Scene) -> float:
    """Gavish and Donoho's optimal hard threshold on the eigenvalues, which few pixels inflate."""
    aspect = scene.shape[0] / scene.sample_size
    return float(2 * (aspect + 1) + 8 * aspect / (aspect + 1 + np.sqrt(aspect**2 + 14 * aspect + 1)))


def principal_rank(scene: Scene, noise: NoiseCovariance, axes: Array) -> int:
    return least_error_rank(scene, noise, axes, axes.T, hard_threshold(scene))


def record_rank(scene: Scene, rank: int, eigenvalues: Array) -> None:
    scene.note(f"Kept {rank} of {len(eigenvalues)} components.")
    scene.decide(COMPONENTS=rank)
    scene.findings.eigenvalues = eigenvalues


def note_settings(scene: Scene, rank: int, *others: tuple[str, str]) -> None:
    """Say how to repeat a run that chose for itself. Each other setting comes as a dialog and as a script has it."""
    in_dialog, in_script = zip(*others, (f"enter {rank} as the number of components", f"COMPONENTS={rank}"))
    steps = " and ".join(filter(None, [", ".join(in_dialog[:-1]), in_dialog[-1]]))
    scene.note(
        f"To repeat this run, {steps} (in a script: {' '.join(in_script)}). "
        "To keep more or fewer components, use the same settings with another number."
    )


def leading_components(scene: Scene, given: int | None) -> Array:
    """The principal axes to keep, as columns."""
    eigenvalues, axes = principal_axes(scene.moments[1])
    rank = scene.check_rank(given) if given else principal_rank(scene, sample_noise(scene), axes)
    record_rank(scene, rank, eigenvalues)
    return axes[:, :rank]
