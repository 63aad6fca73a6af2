"""Predict each band from spectrally distant bands, which see the same scene but not the same detector faults.

The bands are split into G groups of adjacent ones. With x a spectrum and sigma its noise, the pooled bands are
p = P x, where P is (G, bands) and P[g, b] = 1 / sigma[b] for the bands b of group g. Band b is predicted by the ridge
regression w_b p, with w_b = Cov(x_b, p) (Cov(p) + diag(group sizes))^-1 over the groups that are far from its own.
"""

from __future__ import annotations

import numpy as np

from ...core.cube import Array
from ...linalg import decompose
from ...linalg.moments import gram
from ...linalg.products import product

_GROUPS = 16
_NEAR = 0.25
"""A fraction of the spectrum. Groups this close may belong to the same spectrometer, and are no predictors."""


class DistantBands:
    """`pooling` is P, `weights` is (bands, G), and `precisions` is (G, G, G): each group's inverse, zero if near."""

    def __init__(self, details: Array, sigma: Array) -> None:
        """From a signal's Haar `details`, as (bands, samples), and the (bands,) standard deviation of its noise."""
        bands = len(details)
        self.groups = np.arange(bands) * min(_GROUPS, bands) // bands
        self.pooling = ((self.groups == np.unique(self.groups)[:, None]) / sigma).astype(np.float32)
        pooled, count = product(self.pooling, details), len(self.pooling)
        covariance, cross = gram(pooled), product(details, pooled.T) / details.shape[1]
        # The ridge is the pooled noise variance of the input, so that no weight relies on the signal being clean.
        covariance += np.diag(np.bincount(self.groups) + 1e-9 * np.diag(covariance))
        self.weights, self.precisions = np.zeros((bands, count), np.float32), np.zeros((count, count, count))
        for group, precision in enumerate(self.precisions):
            far = np.abs(np.arange(count) - group) > _NEAR * count * (bands > _GROUPS)
            precision[np.ix_(far, far)] = decompose.inv(covariance[np.ix_(far, far)])
            self.weights[self.groups == group] = cross[self.groups == group] @ precision

    def predicted(self, values: Array) -> Array:
        """W P x, for `values` x with the bands first."""
        return product(self.weights, self.pooling, values)

    def median_correlation(self, values: Array) -> Array:
        """(bands,): the median over a band's predictors of its absolute, uncentred correlation with them."""
        unit, pooled = (
            each / np.maximum(np.linalg.norm(each, axis=1, keepdims=True), 1e-30)
            for each in (values, product(self.pooling, values))
        )
        is_predictor = np.einsum("gii->gi", self.precisions)[self.groups] > 0
        return np.asarray(np.nanmedian(np.where(is_predictor, np.abs(product(unit, pooled.T)), np.nan), axis=1))

    def squared_norms(self, pooled: Array) -> Array:
        """(bands, pixels): the squared Mahalanobis norm of each band's predictors, from (G, pixels) pooled bands."""
        squared_norms = np.array([(product(precision, pooled) * pooled).sum(0) for precision in self.precisions])
        return np.asarray(np.maximum(squared_norms, 1e-12)[self.groups])
