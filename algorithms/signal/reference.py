"""FIT_ON: the sample that the reference cube would give if it had the input's noise.

The reference cube's spectra y are split into their denoised signal s and the residual y - s. The signal goes through
the input's transforms. The residual is whitened, and coloured again as the input's noise is, between bands and between
pixels. If both cubes have the same noise, that gives y back.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..linalg.products import product
from ..linalg.subspace import Subspace
from ..noise.model import Measured, NoiseModel
from ..noise.whitened import Whitened
from .model import SignalModel


def with_noise_of(reference: Measured, noise: NoiseModel) -> Whitened:
    theirs, seen, levels = reference.noise, reference.whitened, reference.levels
    model = SignalModel.learn(seen, theirs.scale(levels))
    signal = model.spectra(model.patch_filter.apply_to_blocks(seen.images(model.subspace.analysis)))
    recolour = product(noise.covariance.colour, theirs.covariance.whiten).astype(np.float32)
    residual = product(recolour, seen.sample.data - signal)
    if theirs.spatial_correlation or noise.spatial_correlation:
        kernel = theirs.spatial_correlation.kernel_to(noise.spatial_correlation)
        residual = ndimage.convolve(residual, kernel[None, None])

    list(theirs.restore(signal, levels, np.empty_like(signal), 1))
    noise.stabiliser.forward(signal)
    if noise.zones:
        # Any of the input's zones may hold any ground, so each gets an equal run of the pixels.
        labels = np.arange(pixels := signal[0].size) * len(noise.zones.sigmas) // pixels
        noise.zones.transform(signal, labels, noise.zones.forward)
    sample = replace(seen.sample, data=signal + residual)
    return Whitened(sample, Subspace.principal(*sample.moments, noise.covariance))
