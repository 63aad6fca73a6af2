"""The standard error of the default method's signal, while its noise is still even.

These errors add up: what the spatial filter leaves in the eigen-images, which depends on a patch's class; the tilt
that noise gave the axes, which grows with a pixel's distance from the mean; the scene's components that lie below the
noise's edge, and so were dropped with it; what the removal of stripes left; and the scene that a strength over 1 takes.
"""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.tile import select
from ..filters.patch_filter import PatchFilter
from ..linalg.products import product
from .evidence import Evidence
from .model import NoiseModel

_TAIL = 1.5
"""If a scene's variances fall as the power -5/3 of their order, those past the last that is kept sum to 1.5 times its
variance times the rank. That last one lies at the noise's edge."""


class ErrorModel:
    def __init__(
        self, noise: NoiseModel, evidence: Evidence, synthesis: Array, patch_filter: PatchFilter, overstatement: float
    ) -> None:
        subspace, sharing = evidence.final_subspace, evidence.sharing
        (bands, rank), count = synthesis.shape, evidence.count / sharing.redundancy
        joint, weak = np.split(synthesis, [patch_filter.joint], axis=1)
        self.patch_filter = patch_filter
        self.by_class = [
            np.array([(product(joint, posterior) * joint).sum(1) for posterior in posteriors], np.float32).T.clip(0)
            for posteriors in patch_filter.posteriors(sharing)
        ]
        # What of each band's noise lies outside the components.
        outside = np.maximum(subspace.noise.sigma**2 - (subspace.synthesis**2).sum(1), 0)
        dropped = _TAIL * min(rank * np.sqrt(bands / count) / max(bands - rank, 1), 1)
        floor = product(weak**2, patch_filter.weak.posteriors(sharing)) + dropped * outside
        for error in noise.stripes.errors:
            # The filter takes out the part that lies outside the components.
            evened = error * (evidence.noise.sigma / noise.sigma(evidence))[:, None]
            floor += (product(subspace.synthesis, subspace.analysis, evened) ** 2).sum(1)
        if overstatement > 1:
            floor += _scene_lost(evidence, synthesis, patch_filter, overstatement)
        self.floor = floor.astype(np.float32)
        self.outside = outside.astype(np.float32)
        self.leverage = (1 / count / np.maximum(subspace.variances - 1, np.sqrt(bands / count))).astype(np.float32)

    def standard_error(self, padded: Array, denoised: Array) -> Array:
        """From the eigen-images with the filter's halo, and their denoised core."""
        shares = self.patch_filter.class_shares(padded)
        variance = product(np.concatenate(self.by_class, axis=1), shares)
        tilt = product(self.leverage[None], denoised**2)[0]
        for band, floor, outside in zip(variance, self.floor, self.outside):
            band += floor + outside * tilt
        return np.sqrt(variance, out=variance)


def _scene_lost(evidence: Evidence, synthesis: Array, patch_filter: PatchFilter, overstatement: float) -> Array:
    """By band: what a filter that overstates the noise takes from the components, beyond all the noise that they have.

    A component that it drops has no posterior variance in its own terms, although its scene is gone. So each counts
    by the share of it that was dropped.
    """
    images = evidence.images(evidence.final_subspace.analysis / overstatement)
    removed = select(images - patch_filter.apply_to_blocks(images), evidence.valid)
    lost, total = (np.mean(np.square(each, dtype=float), axis=1) for each in (removed, select(images, evidence.valid)))
    beyond = np.maximum(lost - overstatement**-2, 0) * lost / np.maximum(total, 1e-30)
    return np.asarray(product(synthesis**2, beyond))
