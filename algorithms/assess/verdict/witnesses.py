"""Predict each band from the bands of other detectors. They see the same ground, but not the same faults."""

from __future__ import annotations

import numpy as np

from ...core.cube import Array
from ...linalg import decompose
from ...linalg.moments import gram
from ...linalg.products import product

_GROUPS = 16
_NEAR = 0.25
"""Of the bands: those this close may belong to the same spectrometer."""


class Witnesses:
    """A regression of each band on the sums of groups of distant bands. Every array has bands or groups first."""

    def __init__(self, details: Array, sigma: Array) -> None:
        """From a signal's spatial `details`, as (bands, any), and the sigma of its input's noise."""
        bands = len(details)
        self.groups = np.arange(bands) * min(_GROUPS, bands) // bands
        self.pooling = ((self.groups == np.unique(self.groups)[:, None]) / sigma).astype(np.float32)
        pooled, count = product(self.pooling, details), len(self.pooling)
        normal, right = gram(pooled), product(details, pooled.T) / details.shape[1]
        # The ridge is the input's noise, so that no weight relies on the signal having none.
        normal += np.diag(np.bincount(self.groups) + 1e-9 * np.diag(normal))
        self.weights, self.precisions = np.zeros((bands, count), np.float32), np.zeros((count, count, count))
        for group, precision in enumerate(self.precisions):
            far = np.abs(np.arange(count) - group) > _NEAR * count * (bands > _GROUPS)
            precision[np.ix_(far, far)] = decompose.inv(normal[np.ix_(far, far)])
            self.weights[self.groups == group] = right[self.groups == group] @ precision

    def predicted(self, values: Array) -> Array:
        return product(self.weights, self.pooling, values)

    def agreement(self, values: Array) -> Array:
        """The size of the correlation of each band's (bands, any) values with those of its median witness."""
        own, pooled = (
            each / np.maximum(np.linalg.norm(each, axis=1, keepdims=True), 1e-30)
            for each in (values, product(self.pooling, values))
        )
        is_witness = np.einsum("gii->gi", self.precisions)[self.groups] > 0
        return np.asarray(np.nanmedian(np.where(is_witness, np.abs(product(own, pooled.T)), np.nan), axis=1))

    def norms(self, pooled: Array) -> Array:
        """(bands, pixels): the squared Mahalanobis norm of each band's witnesses, from their (groups, pixels) sums."""
        norms = np.array([(product(precision, pooled) * pooled).sum(0) for precision in self.precisions])
        return np.asarray(np.maximum(norms, 1e-12)[self.groups])
