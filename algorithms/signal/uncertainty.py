"""The standard error of the default method's signal, before the noise model's transforms are inverted.

The variance is the sum of five terms:

- The spatial filter's posterior variance in the eigen-images, which depends on a patch's mixture class.
- The sampling error of the subspace's axes, which grows with a pixel's leverage.
- The signal in the components below the Marchenko-Pastur edge, which were dropped.
- The error of the stripes' estimates.
- The signal that a strength over 1 removes.

All of these assume that the prior is right. `Misfit` adds a sixth after the safeguard, for where it is not.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..linalg.arrays import cached_parts
from ..linalg.banded import Banded
from ..linalg.block_sums import window_of
from ..linalg.columns import select
from ..linalg.products import product
from ..linalg.scratch import scratch
from ..noise.model import NoiseModel
from ..noise.whitened import Whitened
from .model import SignalModel

_TAIL = 1.5
"""If the signal's eigenvalues fall as order^(-5/3), the dropped ones sum to 1.5 x rank x the last that is kept. That
one is at the detection limit, sqrt(bands / pixels)."""
_BUMP_WIDTH, _RARITY = 1.5, 10
"""An absorption's standard deviation in bands, and the prior odds against one in any band of a window."""
_EXCESS_Z = 3.3
_BLOCK_BANDS = 16  # So many are filtered at a time.


class ErrorModel:
    def __init__(self, model: SignalModel, seen: Whitened) -> None:
        """With the first three terms. `seen` is what the model was learned from."""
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
        # The dropped signal lies in the bands as the kept signal does, so a noisy band has little beside its noise.
        inside = 1 - residual_variance / subspace.noise.sigma**2
        dropped = dropped * inside / inside.mean()
        floor = product(weak**2, patch_filter.weak.posteriors(spatial_correlation)) + dropped * residual_variance
        self.floor = floor.astype(np.float32)
        self.residual_variance = residual_variance.astype(np.float32)
        self.leverage = (1 / count / np.maximum(subspace.variances - 1, np.sqrt(bands / count))).astype(np.float32)
        filtered = np.mean([own @ each.shares for own, each in zip(self.by_class, patch_filter.classes)], axis=0)
        total = filtered + floor + residual_variance * rank / count
        self.unit = (model.sigma_factor * subspace.noise.sigma) ** 2
        self.expected = np.clip(total / self.unit, 1e-6, 1)
        """(bands,): the mean of those terms over the scene, as a share of the noise's variance."""

    def add_repairs(self, model: SignalModel, seen: Whitened, noise: NoiseModel, stripe_errors: list[Array]) -> None:
        """The last two terms. `stripe_errors` are factors of covariances, in stored units."""
        for error in stripe_errors:
            # The filter takes out the part that lies outside the components.
            stabilised = error * (noise.covariance.sigma / noise.sigma)[:, None]
            self.floor += (product(model.subspace.synthesis, model.subspace.analysis, stabilised) ** 2).sum(1)
        if model.sigma_factor > 1:
            self.floor += _signal_lost(model, seen)

    def variance(self, labels: Array, denoised: Array) -> Array:
        """(bands, rows, columns) in sigmas squared, from denoised eigen-images and the classes of their patches."""
        tilt = product(self.leverage[None], denoised**2)
        terms = np.column_stack([*self.by_class, self.floor, self.residual_variance]) / self.unit[:, None]
        return product(
            terms.astype(np.float32), np.concatenate([self.patch_filter.class_shares(labels), np.ones_like(tilt), tilt])
        )


class Misfit:
    """The variance of the signal that was removed where the prior fits badly, but too faintly for the safeguard.

    What was removed is filtered for a narrow absorption, in windows of 1, 2 and 3 pixels a side. A z-score is either
    noise or a feature, with the posterior probability p = expit(z^2 / 2 - log(odds x bands)), so the feature's expected
    square is p times that of its estimate. It may lie a band to either side. A pixel whose mean square exceeds the
    noise's significantly gets that excess too.
    """

    def __init__(self, noise: NoiseModel) -> None:
        bumps = ndimage.gaussian_filter1d(np.eye(bands := len(noise.sigma)), _BUMP_WIDTH, axis=1, mode="constant")
        unit = noise.covariance.colour / noise.covariance.sigma[:, None]
        self.to_scores = (bumps / np.linalg.norm(product(bumps, unit), axis=1, keepdims=True)).astype(np.float32)
        self.banded = Banded(self.to_scores, _BLOCK_BANDS, 1e-5)
        self.depth = (np.diag(bumps) / (self.to_scores * bumps).sum(1)).astype(np.float32)[:, None, None]
        """A feature's depth in sigmas, for a z-score of 1 in one pixel."""
        self.mean_variance = {
            side: noise.spatial_correlation.after(np.ones(side))[0] * noise.peak_variance**0.5 / side**4
            for side in (1, 2, 3)
        }
        null_sigma = np.sqrt(2 * np.sum(product(unit, unit.T) ** 2)) / bands
        self.most_energy = noise.peak_variance * (1 + _EXCESS_Z * null_sigma)

    def variances(self, removed: Array) -> Iterator[tuple[slice, Array]]:
        """A few bands at a time, in sigmas squared, from (bands, rows, columns) in sigmas with a margin of 2 pixels."""
        excess = (np.einsum("irc,irc->rc", removed, removed) / len(removed) - np.float32(self.most_energy)).clip(0)
        variance, width, odds = (
            scratch("signal", removed.shape),
            removed.shape[2],
            np.float32(_RARITY * len(removed)),
        )
        for first, block in enumerate(self.banded.by_block(removed)):
            own = slice(first * _BLOCK_BANDS, (first + 1) * _BLOCK_BANDS)
            for part in cached_parts(block):
                total = np.zeros(block[part].size, np.float32)
                for side, null in self.mean_variance.items():
                    steps = range(-(side // 2), (side + 1) // 2)
                    squares = np.square(window_of(np.add, block[part].ravel(), steps, width))
                    doubt = np.exp(doubt := squares * np.float32(-0.5 / null / side**4), out=doubt)
                    doubt *= odds * side**4
                    doubt += side**4
                    squares /= doubt
                    total += window_of(np.maximum, squares, range(-steps[-1], 1 - steps[0]), width)
                np.multiply(total.reshape(block[part].shape), self.depth[own][part] ** 2, out=variance[own][part])
        for bands in cached_parts(variance):
            below, above = (np.arange(len(variance))[bands] + step for step in (-1, 1))
            near = np.maximum(variance.take(below, 0, mode="clip"), variance.take(above, 0, mode="clip"))
            yield bands, np.maximum(near, variance[bands], out=near) + excess


def _signal_lost(model: SignalModel, seen: Whitened) -> Array:
    """(bands,): the variance of the signal that the filter removes when the noise's sigma is overstated.

    The filter's own posterior variance misses this: it is zero for a component that is dropped. Each component adds the
    variance removed in excess of its noise, weighted by the share of the component that was removed.
    """
    images = seen.images(model.subspace.analysis / model.sigma_factor)
    removed = select(images - model.patch_filter.apply_to_blocks(images), seen.sample.valid)
    given = select(images, seen.sample.valid)
    lost, total = (np.mean(np.square(each, dtype=float), axis=1) for each in (removed, given))
    beyond = np.maximum(lost - model.sigma_factor**-2, 0) * lost / np.maximum(total, 1e-30)
    return np.asarray(product(model.synthesis**2, beyond))
