"""A Gaussian mixture that sorts patches into classes of like content."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.products import product, stacked_product

_K_MEANS_ROUNDS = 3  # They give the starting classes.
_ROUGH_ROUNDS, _FULL_ROUNDS = 3, 3  # Of expectation-maximisation: on a part of the patches, and then on all.
_CHUNK = 1520  # Patches classified at a time, so that their quadratic terms stay small.


def quadratic_terms(features: Array) -> Array:
    """1, each feature and each product of two, from (features, patches).

    A Gaussian's log-likelihood is linear in these, so scoring every class is one matrix product.
    """
    count = len(features)
    terms = np.empty((1 + count + count * (count + 1) // 2, features.shape[1]), np.float32)
    terms[0] = 1
    terms[1 : count + 1] = features
    start = count + 1
    for index in range(count):
        np.multiply(terms[1 + index : count + 1], terms[1 + index], out=terms[start : start + count - index])
        start += count - index
    return terms


@dataclass(frozen=True)
class Mixture:
    """The log-likelihood of each class, as (terms, classes) coefficients."""

    coefficients: Array

    @classmethod
    def learn(cls, features: Array, terms: Array, classes: int, seed: int) -> Mixture:
        """Expectation-maximisation on (features, patches) in units of the noise.

        The rounds assign softly: hard assignment would blow a change of rounding up into another mixture.
        """
        # The first rounds need only be rough, and take fewer of the patches, which come in random order.
        rough = min(features.shape[1], max(features.shape[1] // 2, 128 * classes))
        responsibilities = np.eye(classes, dtype=np.float32)[_k_means(features[:, :rough], classes, seed)]
        # The relative part keeps the variances above the rounding of their float32 sums.
        floor = 1 + 3e-5 * features.var(1, dtype=float)
        coefficients = _coefficients(product(terms[:, :rough], responsibilities), floor)
        for seen in [terms[:, :rough]] * _ROUGH_ROUNDS + [terms] * _FULL_ROUNDS:
            scores: Array = product(coefficients.T, seen)
            scores -= scores.max(0)
            responsibilities = np.exp(np.maximum(scores, -30, out=scores), out=scores)
            responsibilities /= responsibilities.sum(0)
            coefficients = _coefficients(product(seen, responsibilities.T), floor)
        return cls(coefficients)

    def assign(self, features: Array) -> Array:
        """The likeliest class of each of (features, patches)."""
        chunks = (features[:, start : start + _CHUNK] for start in range(0, features.shape[1], _CHUNK))
        labels = [(product(quadratic_terms(chunk).T, self.coefficients)).argmax(1) for chunk in chunks]
        return np.concatenate(labels or [[]]).astype(np.uint8)


def _k_means(features: Array, classes: int, seed: int) -> Array:
    points = features.T.astype(float)
    centres = points[np.random.default_rng(seed).choice(len(points), classes, replace=False)]
    for _ in range(_K_MEANS_ROUNDS):
        labels = (product(points, centres.T) - (centres**2).sum(1) / 2).argmax(1)
        sizes = np.bincount(labels, minlength=classes)[:, None]
        sums = np.stack([np.bincount(labels, feature, classes) for feature in features], axis=1)
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
    return np.asarray(labels)


def _coefficients(sums: Array, floor: Array) -> Array:
    """Turn each class's sums of the quadratic terms into its log-likelihood. Tiny classes are dropped."""
    count = len(floor)
    sums = sums.T.astype(float)
    sums = sums[sums[:, 0] >= min(count, sums[:, 0].max())]
    sizes, unit = sums[:, 0], np.sqrt(floor)
    means = sums[:, 1 : count + 1] / sizes[:, None]
    first, second = np.triu_indices(count)
    covariances = np.empty((len(sums), count, count))
    covariances[:, first, second] = covariances[:, second, first] = sums[:, count + 1 :] / sizes[:, None]
    covariances -= means[:, :, None] * means[:, None, :]
    variances, axes = decompose.eigh(covariances / np.outer(unit, unit))
    variances, axes = np.maximum(variances, 1), axes / unit[:, None]
    precisions = stacked_product(axes / variances[:, None, :], axes.transpose(0, 2, 1))
    linear = (precisions @ means[:, :, None])[..., 0]
    constant = np.log(sizes) - ((linear * means).sum(1) + np.log(variances).sum(1)) / 2
    quadratic = -precisions[:, first, second] * np.where(first == second, 0.5, 1)
    return np.column_stack([constant, linear, quadratic]).T.astype(np.float32)
