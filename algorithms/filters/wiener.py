"""One small linear filter for each of a stack of images with noise of unit variance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..core.cube import Array
from ..core.tile import select
from ..linalg import memory
from .sharing import Sharing

HALO = 2
# The pixels of a 5x5 square that each of the three sums takes.
_SQUARES = np.array([np.pad(np.ones((side, side)), (5 - side) // 2).ravel() for side in (1, 3, 5)])


@dataclass(frozen=True)
class WienerFilters:
    weights: Array
    """(images, 3): of the pixel, and of the sums of the two squares around it."""

    @classmethod
    def learn(cls, images: Array, valid: Array, sharing: Sharing, level: Array | None) -> WienerFilters:
        """From (images, blocks, rows, columns). Stein's identity gives the least-error weights without the truth."""
        weights = np.empty((len(images), 3), np.float32)
        noise = _SQUARES @ sharing.covariance(5) @ _SQUARES.T
        # An error counts in stored units, so for more where the images were divided by more.
        importance = 1 if level is None else level[valid] / np.sqrt(np.mean(level[valid] ** 2))
        for index, image in enumerate(images):
            sums = select(np.array(_sums(np.pad(image, ((0, 0), (HALO, HALO), (HALO, HALO)), "reflect"))), valid)
            sums *= importance
            products = sums @ sums.T.astype(float) / sums.shape[1]
            # Chance can put the measured covariance under the noise's, which no filter could honour.
            variances, axes = linalg.eigh(products, noise)
            weights[index] = axes @ ((1 - 1 / np.maximum(variances, 1)) * (axes.T @ noise[0]))
        return cls(weights)

    def posteriors(self, sharing: Sharing) -> Array:
        """The variance of each image's error."""
        return np.asarray(self.weights @ (_SQUARES @ sharing.covariance(5) @ _SQUARES[0])).clip(0)

    def apply(self, padded: Array) -> Array:
        """Filter (images, rows, columns) that come with a halo, and return them without it."""
        result = memory.empty(padded[:, HALO:-HALO, HALO:-HALO].shape)
        for part in memory.cached_parts(padded):
            own, three, five = _sums(padded[part])
            weights = self.weights[part].T[..., None, None]
            three *= weights[1]
            five *= weights[2]
            five += three
            np.add(five, np.multiply(own, weights[0], out=three), out=result[part])
        return result


def _sums(padded: Array) -> tuple[Array, Array, Array]:
    three = padded[..., 1:-3, :] + padded[..., 2:-2, :] + padded[..., 3:-1, :]
    five = three + padded[..., :-4, :] + padded[..., 4:, :]
    return (
        padded[..., 2:-2, 2:-2],
        three[..., 1:-3] + three[..., 2:-2] + three[..., 3:-1],
        five[..., :-4] + five[..., 1:-3] + five[..., 2:-2] + five[..., 3:-1] + five[..., 4:],
    )
