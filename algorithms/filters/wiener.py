"""One 5x5 Wiener filter for each of a stack of images whose noise has unit variance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..core.cube import Array
from ..linalg.arrays import cached_parts
from ..linalg.block_sums import window_of
from ..linalg.columns import select
from .spatial_correlation import SpatialCorrelation

HALO = 2
_INSIDE = np.s_[..., HALO:-HALO, HALO:-HALO]
# The pixels of a 5x5 square that each of the three sums takes.
_SQUARES = np.array([np.pad(np.ones((side, side)), (5 - side) // 2).ravel() for side in (1, 3, 5)])


@dataclass(frozen=True)
class WienerFilters:
    weights: Array  # (images, 3): the weights of the pixel, and of the sums of the 3x3 and 5x5 squares around it.

    @classmethod
    def learn(cls, images: Array, valid: Array, spatial: SpatialCorrelation, sigma_map: Array | None) -> WienerFilters:
        """From (images, blocks, rows, columns). The weights minimise Stein's unbiased risk estimate (SURE)."""
        weights = np.empty((len(images), 3), np.float32)
        noise = _SQUARES @ spatial.covariance(5) @ _SQUARES.T
        # The error is minimised in stored units, so each pixel is weighted by the sigma that it was divided by.
        importance = 1 if sigma_map is None else sigma_map[valid] / np.sqrt(np.mean(sigma_map[valid] ** 2))
        for index, image in enumerate(images):
            sums = np.array(_sums(np.pad(image, ((0, 0), (HALO, HALO), (HALO, HALO)), "reflect")))
            sums = select(sums[_INSIDE], valid)
            sums *= importance
            products = sums @ sums.T.astype(float) / sums.shape[1]
            # Sampling error can put a generalised eigenvalue under 1, where the gain 1 - 1 / e would be negative.
            variances, axes = linalg.eigh(products, noise)
            weights[index] = axes @ ((1 - 1 / np.maximum(variances, 1)) * (axes.T @ noise[0]))
        return cls(weights)

    def posteriors(self, spatial: SpatialCorrelation) -> Array:
        """(images,): the posterior variance, which is that of each filtered image's error."""
        return np.asarray(self.weights @ (_SQUARES @ spatial.covariance(5) @ _SQUARES[0])).clip(0)

    def apply(self, padded: Array) -> Array:
        """Filter (images, rows, columns) that come with a halo, and return them without it."""
        result = np.empty(padded[_INSIDE].shape, np.float32)
        for part in cached_parts(padded):
            (own, three, five), weights = _sums(padded[part]), self.weights[part].T[..., None, None]
            three *= weights[1]
            five *= weights[2]
            five += three
            np.add(five[_INSIDE], np.multiply(own, weights[0], out=three)[_INSIDE], out=result[part])
        return result


def _sums(padded: Array) -> tuple[Array, Array, Array]:
    """Each pixel, and its sums over 3 x 3 and 5 x 5. In the halo, those mean nothing."""
    flat, width = np.ascontiguousarray(padded).ravel(), padded.shape[-1]
    three, five = (window_of(np.add, flat, range(-reach, reach + 1), width) for reach in (1, 2))
    return padded, three.reshape(padded.shape), five.reshape(padded.shape)
