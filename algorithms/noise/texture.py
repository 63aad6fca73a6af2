"""Texture that shows in one band alone, as the near infrared's does among four bands, or a thermal band's among many.

The other bands cannot predict it, so `covariance.py` takes it for noise. But noise has the same variance at every
spatial scale, and the ground's grows with the scale. Let v_j be the variance of a band's leave-one-out residual in the
diagonal Haar details of level j = 0, 1, 2. With v_j = n + t g^j, the texture at the finest level is

    t = (v_1 - v_0) / (g - 1),    where g = (v_2 - v_1) / (v_1 - v_0)

That is taken off the band's noise variance. Where little is left, the data cannot tell the band's own noise, and it
gets the typical band's. A sigma that is too low leaves some noise, whereas one that is too high removes ground.
"""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..linalg.block_sums import block_sums
from ..linalg.columns import select
from .whitened import Whitened

_LEVELS = 3
_MOST_PIXELS, _FEWEST_DETAILS = 16_384, 16
_SLOWEST_GROWTH, _FASTEST_GROWTH = 2, 8
"""Limits on g. An image whose power falls as 1 / frequency^2, as most ground's does, has 4."""
_CHANCE, _MARGIN = 1.1, 1.2
"""v_1 may exceed v_0 by the first factor without any texture. The estimate of t is raised by the second."""
_LEAST_SHARE = 0.3
"""Of the noise's variance. Filtering does no harm to less texture than this."""


def noise_shares(seen: Whitened) -> Array:
    """(bands,): the factor on each band's sigma that leaves its texture out. It is 1 in most bands."""
    sample, prior, variance = seen.sample, seen.subspace.gaussian(), seen.noise.sigma**2
    blocks = np.argsort(-sample.valid.sum((1, 2)), kind="stable")[: max(1, _MOST_PIXELS // sample.valid[0].size)]
    data, valid = sample.data[:, blocks], sample.valid[blocks]
    images = (prior.leave_one_out(data.reshape(len(data), -1)) * prior.error).reshape(data.shape)
    variances = []
    for level in range(_LEVELS):
        if (whole := block_sums(valid, 1) == 4).sum() < _FEWEST_DETAILS:
            return np.ones(len(data))
        details = select(np.diff(np.diff(images, axis=-1), axis=-2), whole)
        of_unit_noise = seen.spatial_correlation.after(np.repeat([1, -1], 2**level))[0]
        variances.append(np.mean(np.square(details, dtype=float), axis=1) / of_unit_noise)
        images, valid = block_sums(images), block_sums(valid) == 4
    fine, middle, coarse = variances
    growth = np.clip((coarse - middle) / np.maximum(middle - fine, 1e-60), _SLOWEST_GROWTH, _FASTEST_GROWTH)
    texture = _MARGIN * (middle - _CHANCE * fine) / (growth - 1)
    left = np.minimum(np.maximum(variance - texture, np.median(variance)), variance)
    return np.sqrt(np.where(texture > _LEAST_SHARE * variance, left / variance, 1))
