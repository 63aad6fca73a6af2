"""The model of the normalised signal: a subspace, and a filter for the images of its components (eigen-images)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..filters.patch_filter import JOINT_IMAGES, PatchFilter
from ..linalg import decompose
from ..linalg.columns import select, take_columns
from ..linalg.moments import gram
from ..linalg.parallel import in_parallel
from ..linalg.products import product, product_into
from ..linalg.scratch import scratch
from ..linalg.subspace import Subspace
from ..noise.whitened import Whitened
from .subspace import rotated, signal_subspace

_REFIT_BELOW_PIXELS_PER_BAND = 100
"""With more pixels for each band, refitting the axes gains under 0.01 dB."""
_REFIT_CHUNK, _RIDGE = 1024, 0.02


@dataclass(frozen=True)
class SignalModel:
    subspace: Subspace
    sigma_factor: float
    """The noise's sigma is taken to be this many times the measured one. The eigen-images are divided by it."""
    patch_filter: PatchFilter
    synthesis: Array
    """(bands, rank): from the denoised eigen-images to spectra."""

    @classmethod
    def learn(cls, seen: Whitened, scale: Array, sigma_factor: float = 1) -> SignalModel:
        """`scale` is what each pixel of the sample was divided by, to make its noise stationary."""
        sample, subspace = seen.sample, signal_subspace(seen)
        joint = JOINT_IMAGES if seen.noise.independent else JOINT_IMAGES * 3 // 2
        if subspace.rank > joint > JOINT_IMAGES:
            subspace = rotated(subspace, sample.moments[1], joint)
        images, synthesis = seen.images(subspace.analysis / sigma_factor), subspace.synthesis * sigma_factor
        scale = np.broadcast_to(scale, sample.valid.shape)
        patch_filter = PatchFilter.learn(images, sample.valid, seen.spatial_correlation, scale, joint)
        bands = len(synthesis)
        if subspace.rank < bands and 100 < seen.effective_count < _REFIT_BELOW_PIXELS_PER_BAND * bands:
            synthesis = synthesis + _tilt(seen, synthesis, images, patch_filter.apply_to_blocks(images))
        return cls(subspace, sigma_factor, patch_filter, synthesis)

    def spectra(self, denoised: Array) -> Array:
        """A working array, from (rank, ...) eigen-images. The mean is the loading of a constant image."""
        loadings = np.column_stack([self.synthesis, self.subspace.mean]).astype(np.float32)
        images = np.concatenate([denoised, np.ones_like(denoised[:1])]).reshape(len(loadings.T), -1)
        spectra = product_into(scratch("signal", (len(loadings), images.shape[1])), loadings, images)
        return spectra.reshape(-1, *denoised.shape[1:])


def _tilt(seen: Whitened, synthesis: Array, images: Array, denoised: Array) -> Array:
    """Noise perturbs the axes. A ridge regression of the residual on the denoised images gives their correction."""
    sample, mean = seen.sample, seen.components.mean[:, None]
    pixels, images, denoised = np.flatnonzero(valid := sample.valid), select(images, valid), select(denoised, valid)

    def products_with_residual(start: int) -> Array:
        part = np.s_[start : start + _REFIT_CHUNK]
        missed = take_columns(sample.data, pixels[part]) - mean - product(synthesis, images[:, part])
        return product(denoised[:, part], missed.T)

    right = np.sum(in_parallel(products_with_residual, range(0, len(pixels), _REFIT_CHUNK)), axis=0)
    return decompose.solve(len(pixels) * (gram(denoised) + _RIDGE * np.eye(len(denoised))), right).T
