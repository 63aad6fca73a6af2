"""The standard error of the default method's signal, before the noise model's transforms are inverted.

The variance is the sum of five terms:

- The spatial filter's posterior variance in the eigen-images, which depends on a patch's mixture class.
- The sampling error of the subspace's axes, which grows with a pixel's leverage.
- The signal in the components below the Marchenko-Pastur edge, which were dropped.
- The error of the stripes' estimates.
- The signal that a strength over 1 removes.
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
"""If the signal's eigenvalues fall as order^(-5/3), the dropped ones sum to 1.5 x rank x the last that is kept. That
one is at the detection limit, sqrt(bands / pixels)."""


class ErrorModel:
    def __init__(
        self, noise: NoiseModel, evidence: Evidence, synthesis: Array, patch_filter: PatchFilter, sigma_factor: float
    ) -> None:
        subspace, spatial_correlation = evidence.final_subspace, evidence.spatial_correlation
        (bands, rank), count = synthesis.shape, evidence.count / spatial_correlation.redundancy
        joint, weak = np.split(synthesis, [patch_filter.joint], axis=1)
        self.patch_filter = patch_filter
        self.by_class = [
            np.array([(product(joint, posterior) * joint).sum(1) for posterior in posteriors], np.float32).T.clip(0)
            for posteriors in patch_filter.posteriors(spatial_correlation)
        ]
        # Each band's noise variance outside the signal subspace.
        residual_variance = np.maximum(subspace.noise.sigma**2 - (subspace.synthesis**2).sum(1), 0)
        dropped = _TAIL * min(rank * np.sqrt(bands / count) / max(bands - rank, 1), 1)
        floor = product(weak**2, patch_filter.weak.posteriors(spatial_correlation)) + dropped * residual_variance
        for error in noise.stripes.errors:
            # The filter takes out the part that lies outside the components.
            stabilised = error * (evidence.noise.sigma / noise.sigma(evidence))[:, None]
            floor += (product(subspace.synthesis, subspace.analysis, stabilised) ** 2).sum(1)
        if sigma_factor > 1:
            floor += _signal_lost(evidence, synthesis, patch_filter, sigma_factor)
        self.floor = floor.astype(np.float32)
        self.residual_variance = residual_variance.astype(np.float32)
        self.leverage = (1 / count / np.maximum(subspace.variances - 1, np.sqrt(bands / count))).astype(np.float32)

    def standard_error(self, padded: Array, denoised: Array) -> Array:
        """(bands, rows, columns), from the noisy eigen-images with the filter's halo and from their denoised core."""
        shares = self.patch_filter.class_shares(padded)
        variance = product(np.concatenate(self.by_class, axis=1), shares)
        tilt = product(self.leverage[None], denoised**2)[0]
        for band, floor, residual_variance in zip(variance, self.floor, self.residual_variance):
            band += floor + residual_variance * tilt
        return np.sqrt(variance, out=variance)


def _signal_lost(evidence: Evidence, synthesis: Array, patch_filter: PatchFilter, sigma_factor: float) -> Array:
    """(bands,): the variance of the signal that the filter removes when the noise's sigma is overstated.

    The filter's own posterior variance misses this: it is zero for a component that is dropped. Each component adds the
    variance removed in excess of its noise, weighted by the share of the component that was removed.
    """
    images = evidence.images(evidence.final_subspace.analysis / sigma_factor)
    removed = select(images - patch_filter.apply_to_blocks(images), evidence.valid)
    lost, total = (np.mean(np.square(each, dtype=float), axis=1) for each in (removed, select(images, evidence.valid)))
    beyond = np.maximum(lost - sigma_factor**-2, 0) * lost / np.maximum(total, 1e-30)
    return np.asarray(product(synthesis**2, beyond))
