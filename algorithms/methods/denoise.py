"""The default method: estimate the noise, then filter the eigen-images jointly.

1. `stripes.stage` removes stripes. `noise.model` removes impulses, stabilises the variance of the remaining noise, and
   whitens it across the bands.
2. The spectra are projected on the signal subspace, which gives one "eigen-image" for each component.
3. `filters.patch_filter` denoises those eigen-images together.
4. `signal.safeguard` tests the input less the result, restores whatever in it is not noise, and a little of the rest.

This module fits those steps, and `signal.cleaner` applies them to a tile.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.method import UNCERTAINTY, Claims, Method, Model, real
from ..core.scene import Scene
from ..core.survey import Needs
from ..linalg.scratch import trim_heap
from ..noise.account import describe_noise
from ..noise.model import Measured, measure_noise
from ..noise.whitened import Whitened
from ..signal.cleaner import Cleaner
from ..signal.model import SignalModel
from ..signal.reference import with_noise_of
from ..signal.safeguard import Safeguard
from ..signal.uncertainty import ErrorModel
from ..spectra.signatures import Signatures
from ..stripes.account import describe_stripes
from ..stripes.stage import Stripes
from .destripe import destriped
from .polish import with_polishing

_FEWEST_TO_MEASURE = 4
_NOISIER = 2
"""A reference cube with this many times the input's sigma costs about 1 dB, and a large input does without it."""


@dataclass(frozen=True)
class Denoise(Method):
    """Finds and removes the noise that the cube has.

    Parameters
    ----------
    strength
        Below 1, only this share of the random noise is removed. Above 1, its sigma is taken to be this many
        times the estimate.
    remove_stripes
        Whether to look for stripes, streaks, ripple and dead lines.
    remove_impulses
        Whether to look for impulses.
    fill_gaps
        Whether to fill in the missing bands of partly observed pixels.
    polish
        Whether to remove the errors that all pixels of a reflectance share too, as `Polish` does.
    """

    id = "denoise"
    claims = Claims(
        is_published=False,
        gentler='To preserve more detail, lower "Strength", or list the damaged bands under "Bands to leave out".',
    )
    extra_layers = (UNCERTAINTY,)

    strength: float = real(1.0, 0.0, 4.0)
    remove_stripes: bool = True
    remove_impulses: bool = True
    fill_gaps: bool = False
    polish: bool = False

    @property
    def needs(self) -> Needs:
        """A user who has switched off a repair does not get it from the screen either."""
        return Needs(thrifty_sample=True, repairs_lines=self.remove_stripes, repairs_samples=self.remove_impulses)

    def fit(self, scene: Scene) -> Model:
        return with_polishing(lambda: self.fit_signal(scene, *self.measure(scene)), scene, self.polish)

    def fit_from(self, reference: Scene, scene: Scene) -> Model:
        return with_polishing(lambda: self._fit_guided(reference, scene), scene, self.polish)

    def _fit_guided(self, reference: Scene, scene: Scene) -> Model:
        theirs = self.measure(reference, "the noise model of FIT_ON")[1]
        if scene.sample_size < _FEWEST_TO_MEASURE:
            scene.note("The input has too few pixels to show its noise, so it is taken to have that of FIT_ON.")
            return self.fit_signal(reference, Stripes(), theirs)
        stripes, own = self.measure(scene)
        ratio = np.median(theirs.noise.sigma / own.noise.sigma)
        if ratio > _NOISIER and 2 * scene.sample_size > reference.sample_size:
            scene.note(
                f"FIT_ON has {ratio:.2g} times as much noise as the input, which hides detail that the input shows. "
                "So the model was learned from the input instead."
            )
            return self.fit_signal(scene, stripes, own)
        return self.fit_signal(scene, stripes, own, theirs)

    def measure(self, scene: Scene, step: str = "the noise model") -> tuple[Stripes, Measured]:
        scene.require_pixels(_FEWEST_TO_MEASURE, "to tell noise from the scene")
        return scene.reusing(step, _measured, self.remove_stripes, self.remove_impulses)

    def fit_signal(self, scene: Scene, stripes: Stripes, own: Measured, reference: Measured | None = None) -> Model:
        """Log the input's noise, and learn the signal from the input or from a reference cube."""
        noise = own.noise
        describe_noise(own, scene)
        describe_stripes(stripes, scene, noise.sigma)
        signal, seen = scene.reusing("the signal model", _learned, own, reference, max(self.strength, 1))
        rank, scene.findings.eigenvalues = signal.subspace.rank, seen.components.variances
        scene.decide(COMPONENTS=rank)
        scene.detail(
            f"The scene has {rank} spectral component{'s' * (rank > 1)} above the noise, from which the denoised image "
            "is built."
        )
        errors = ErrorModel(signal, seen)
        safeguard = Safeguard(noise, signal, errors.expected, Signatures.of(scene), min(self.strength, 1))
        if scene.extra_layers:
            errors.add_repairs(signal, seen, noise, stripes.errors)
        floor = scene.screen.clipping.censoring(scene.sample.data, scene.sample.valid)
        return Cleaner(stripes, safeguard, errors, floor, self.fill_gaps)


def _measured(scene: Scene, remove_stripes: bool, remove_impulses: bool) -> tuple[Stripes, Measured]:
    stripes, seen = destriped(scene) if remove_stripes else (Stripes(), Whitened.of(scene.sample))
    trim_heap()
    return stripes, measure_noise(scene, seen, remove_impulses)


def _learned(_: Scene, own: Measured, reference: Measured | None, factor: float) -> tuple[SignalModel, Whitened]:
    """The model, and the sample that it was learned from."""
    seen = with_noise_of(reference, own.noise) if reference else own.whitened
    return SignalModel.learn(seen, np.ones(()) if reference else own.noise.scale(own.levels), factor), seen
