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
from ..linalg.columns import select
from ..linalg.products import product
from ..noise.model import NoiseModel
from ..noise.whitened import Whitened
from .model import SignalModel

_TAIL = 1.5
"""If the signal's eigenvalues fall as order^(-5/3), the dropped ones sum to 1.5 x rank x the last that is kept. That
one is at the detection limit, sqrt(bands / pixels)."""


class ErrorModel:
    def __init__(self, model: SignalModel, seen: Whitened, noise: NoiseModel, stripe_errors: list[Array]) -> None:
        """`seen` is what the model was learned from. `stripe_errors` are factors of covariances, in stored units."""
        subspace, synthesis, patch_filter = model.subspace, model.synthesis, model.patch_filter
        (bands, rank), count, spatial_correlation = synthesis.shape, seen.effective_count, seen.spatial_correlation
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
        for error in stripe_errors:
            # The filter takes out the part that lies outside the components.
            stabilised = error * (noise.covariance.sigma / noise.sigma)[:, None]
            floor += (product(subspace.synthesis, subspace.analysis, stabilised) ** 2).sum(1)
        if model.sigma_factor > 1:
            floor += _signal_lost(model, seen)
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


def _signal_lost(model: SignalModel, seen: Whitened) -> Array:
    """(bands,): the variance of the signal that the filter removes when the noise's sigma is overstated.

    The filter's own posterior variance misses this: it is zero for a component that is dropped. Each component adds the
    variance removed in excess of its noise, weighted by the share of the component that was removed.
    """
    images = seen.images(model.subspace.analysis / model.sigma_factor)
    removed = select(images - model.patch_filter.apply_to_blocks(images), seen.sample.valid)
    lost, total = (
        np.mean(np.square(each, dtype=float), axis=1) for each in (removed, select(images, seen.sample.valid))
    )
    beyond = np.maximum(lost - model.sigma_factor**-2, 0) * lost / np.maximum(total, 1e-30)
    return np.asarray(product(model.synthesis**2, beyond))
