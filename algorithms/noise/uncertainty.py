"""The standard error of the default method's signal, while its noise is still even.

Three errors add up: what the spatial filter leaves in the eigen-images, which depends on a patch's class; the tilt
that noise gave the axes, which grows with a pixel's distance from the mean; and the scene's components that lie
below the noise's edge, and so were dropped with it.
"""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..filters.patch_filter import PatchFilter
from ..linalg.products import product
from .evidence import Evidence

_TAIL = 1.5
"""If a scene's variances fall as the power -5/3 of their order, those past the last that is kept sum to 1.5 times its
variance times the rank. That last one lies at the noise's edge."""


class ErrorModel:
    def __init__(self, evidence: Evidence, synthesis: Array, patch_filter: PatchFilter) -> None:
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
        self.floor = (product(weak**2, patch_filter.weak.posteriors(sharing)) + dropped * outside).astype(np.float32)
        self.outside = outside.astype(np.float32)
        self.leverage = (1 / count / np.maximum(subspace.variances - 1, np.sqrt(bands / count))).astype(np.float32)

    def standard_error(self, padded: Array, denoised: Array, given_back: Array) -> Array:
        """From the eigen-images with the filter's halo, their denoised core, and what then went back into it."""
        shares = self.patch_filter.class_shares(padded)
        variance = product(np.concatenate(self.by_class, axis=1), shares)
        tilt = product(self.leverage[None], denoised**2)[0]
        for band, back, floor, outside in zip(variance, given_back, self.floor, self.outside):
            # What goes back brings its noise along, but no more than there is.
            band += floor + outside * tilt + np.minimum(back * back, outside)
        return np.sqrt(variance, out=variance)
