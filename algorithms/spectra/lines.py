"""The narrow absorptions that a scene's own ground shows by varying, such as those of rare earths.

A gain is the same in all pixels, and an atmosphere has its own shapes. A line that varies otherwise is the ground's, so
the mean spectrum may hold it too. The scene's covariance S is modelled as C = L V L' + B. L has a narrow Gaussian at
each band, V their variances, and B is the library, the atmosphere and the noise. V is fitted as in `variances.py`, and
stays zero at most bands. The Wiener filter G = L V L' C^-1 then takes the lines out of S, as G S G'.
"""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.marchenko_pastur import marchenko_pastur_edge
from ..linalg.moments import principal_axes
from ..linalg.parallel import checkpoint
from ..linalg.products import product
from .prior import Prior

_DEVIATIONS = 4
"""The prior standard deviation of a line's mean depth, in those of its depth between the pixels."""
_LARGEST = 0.01
"""A component of S counts up to this share of the brightness, because the gains' teeth are in the large ones too."""
_VARIATION = 0.001  # The variance in B of the library, and of the atmosphere.
_BROAD, _BROAD_WIDTH = 0.01, 30  # Likewise of any broad shape, and its correlation length in nanometres.
_NOISE = 0.3  # The noise's share in B. It was subtracted from S, but only as an estimate.
_WIDTH = 3.5  # The sigma of the narrowest lines, in nanometres.
_ROUNDS = 6


def varying_lines(mean: Array, covariance: Array, sigma: Array, pixels: int, prior: Prior) -> Array:
    """(bands, bands), in units of the brightness: their covariance in the mean spectrum."""
    variances, axes = principal_axes(covariance / np.outer(sigma, sigma))
    variances = variances - marchenko_pastur_edge(len(mean), pixels)
    axes = sigma[:, None] * axes[:, variances > 0]
    axes *= np.sqrt(np.minimum(variances[variances > 0], _LARGEST**2 / (axes**2).mean(0)))
    rest = _VARIATION * (prior.ground.mean(0) + prior.atmosphere.sum(0) * np.outer(mean, mean))
    rest += _BROAD * prior.smooth(_BROAD_WIDTH) + np.diag(_NOISE * sigma**2)
    shapes = prior.smooth(_WIDTH)

    def filtered(sizes: Array) -> tuple[Array, Array]:
        """L' C^-1 times a factor of S, and the diagonal of L' C^-1 L."""
        checkpoint()
        weighted = decompose.solve(product(shapes * sizes, shapes.T) + rest, shapes)
        return product(weighted.T, axes), (weighted * shapes).sum(0)

    seen, expected = filtered(np.zeros(len(mean)))
    if not (sizes := ((seen**2).sum(1) / expected - 1).clip(0) / expected).any():  # Each line as if it were alone.
        return np.zeros(covariance.shape)
    for _ in range(_ROUNDS):
        seen, expected = filtered(sizes)
        sizes *= (seen**2).sum(1) / expected
    lines = product(shapes * sizes, filtered(sizes)[0])
    return _DEVIATIONS**2 * product(lines, lines.T)
