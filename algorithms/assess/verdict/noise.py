"""The random noise of an input, and how much of it was removed, by regression between bands.

The finest diagonal Haar detail of a band keeps the variance of white noise, and little of the scene's. Regressing it on
the other bands' details removes most of what scene is left. Up to four bands on each side are no predictors, as their
noise may be correlated with the band's. With e the residual and r the detail of (input - signal), for each band:

    sigma^2 = E[e^2] / inflation      where the inflation, from 1 to 2, is what the predictors' own noise adds
    removed = E[r^2] / sigma^2
    left    = E[(noise - r)^2] / sigma^2 = 1 - 2 E[r e] / sigma^2 + removed

This sigma is the unit of the other measures. `left` misses the noise that has the scene's own spectra, so it only shows
noise that was added. The figures that are reported come from `budget.py`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.cube import Array
from ...linalg import decompose
from ...linalg.columns import take_columns, thinned
from ...linalg.moments import gram
from ...linalg.products import product
from .blocks import Blocks

FEWEST_DETAILS = 50
"""With fewer, a band's sigma is uncertain by over a tenth."""
_MOST_DETAILS = 12_000
_SPACING = 2
"""Resampling correlates the noise of adjacent pixels, but hardly that of pixels further apart."""
_WIDEST_GAP, _BANDS_FOR_A_GAP = 4, 24
_FEWEST_AT_ONCE, _MOST_AT_ONCE, _DETAILS_PER_BAND = 16, 256, 6
_RIDGE_ROUNDS = 4
_TRIMMED = 0.05
"""The fraction of the details, with the largest residuals, that is left out. They are mostly edges of rare objects."""


class Noise(NamedTuple):
    """Each array has a value for every band."""

    sigma: Array
    removed: Array
    """The variance of the detail that was removed, over the noise's."""
    left: Array
    """The share of the noise's variance that is still in the signal."""
    residual_ratio: Array
    """The variance of the signal's regression residual, over that of the input's. Above 1, noise was added."""


def detail_corners(valid: Array) -> Array:
    """The flat indices of the corners of small squares of valid pixels, as (4, squares).

    Their signed sum is a diagonal Haar detail, in which stripes along the rows or the columns cancel.
    """
    places = np.arange(valid.size).reshape(valid.shape)
    ends = np.s_[:-_SPACING], np.s_[_SPACING:]
    corners = np.array([places[:, rows, columns].ravel() for rows in ends for columns in ends])
    return thinned(corners[:, valid.take(corners).all(0)], _MOST_DETAILS)


def haar_details(cube: Array, corners: Array) -> Array:
    """(bands, squares). White noise keeps its variance."""
    total = take_columns(cube, corners[0])
    total -= take_columns(cube, corners[1])
    total -= take_columns(cube, corners[2])
    total += take_columns(cube, corners[3])
    return np.asarray(np.divide(total, 2, out=total))


def regress_noise(blocks: Blocks, corners: Array) -> Noise:
    noisy, removed = haar_details(blocks.noisy, corners), haar_details(blocks.removed, corners)
    # The regression takes O(bands^3) time and needs several details a band, so it runs on groups of adjacent bands.
    longest = int(np.clip(corners.shape[1] // _DETAILS_PER_BAND, _FEWEST_AT_ONCE, _MOST_AT_ONCE))
    groups = zip(*(np.array_split(each, -(-len(noisy) // longest)) for each in (noisy, noisy - removed)))
    residuals, signal_residuals, inflation = map(
        np.concatenate, zip(*(_regression_residuals(*pair) for pair in groups))
    )
    size = (residuals**2 / np.maximum(np.mean(residuals**2, axis=1, keepdims=True), 1e-30)).mean(0)
    # With few bands, large residuals are the tail of the noise's chi-squared distribution, and are not trimmed.
    kept = size <= max(np.quantile(size, 1 - _TRIMMED), 1 + 4 * np.sqrt(2 / len(noisy)))
    residuals, removed = residuals[:, kept].astype(float), removed[:, kept].astype(float)
    resolution = 1e-6 * np.abs(blocks.noisy.reshape(len(noisy), -1)[:, corners[0, :256]]).max(1) + 1e-30
    variance = np.maximum(np.mean(residuals**2, axis=1) / inflation, resolution.astype(float) ** 2)
    if np.array_equal(2 * noisy[:, :256], np.rint(2 * noisy[:, :256])):
        variance = np.maximum(variance, 1 / 12)  # Integers have at least their quantisation noise.
    removed_ratio, cross = np.mean(removed**2, axis=1) / variance, np.mean(removed * residuals, axis=1) / variance
    residual_ratio = np.mean(np.square(signal_residuals[:, kept], dtype=float), axis=1) / (variance * inflation)
    return Noise(np.sqrt(variance), removed_ratio, 1 - 2 * cross + removed_ratio, residual_ratio)


def _regression_residuals(values: Array, signal: Array) -> tuple[Array, Array, Array]:
    """The (bands, details) residuals of the input and of the signal, and the (bands,) inflation of their variance.

    This is ridge regression with two-fold cross-validation, so that overfitting does not shrink the residuals.
    """
    bands, count = values.shape
    scale = np.sqrt(np.maximum(np.mean(np.square(values, dtype=float), axis=1), 1e-60))
    unit = (values / scale[:, None]).astype(np.float32)
    covariances = [gram(half) for half in np.array_split(unit, 2, axis=1)]
    gap, variance = min(_WIDEST_GAP, bands // _BANDS_FOR_A_GAP), np.ones(bands)
    for _ in range(_RIDGE_ROUNDS):
        ridge = np.diag((0.1 + 8 * bands / count) * variance + 1e-9)
        operators = [_residual_operator(covariance + ridge, gap) for covariance in covariances]
        variance = np.mean(
            [(product(each, other) * each).sum(1) for each, other in zip(operators, covariances[::-1])], 0
        )
    crossed, factor = [each.astype(np.float32) for each in operators[::-1]], scale.astype(np.float32)[:, None]
    residuals, signal_residuals = (
        factor * np.column_stack([product(*pair) for pair in zip(crossed, np.array_split(each / factor, 2, axis=1))])
        for each in (values, signal)
    )
    inflation = sum(each**2 for each in operators) @ variance / 2 / np.maximum(variance, 1e-30)
    return residuals, signal_residuals, np.clip(inflation, 1, 2)


def _residual_operator(covariance: Array, gap: int) -> Array:
    """The (bands, bands) matrix that gives each band minus its regression on the bands over `gap` bands away."""
    bands, precision = len(covariance), decompose.inv(covariance)
    starts = np.clip(np.arange(bands) - gap, 0, bands - 2 * gap - 1)
    left_out = starts[:, None] + np.arange(2 * gap + 1)
    is_target = (left_out == np.arange(bands)[:, None])[..., None].astype(float)
    weights = decompose.solve(precision[left_out[:, :, None], left_out[:, None, :]], is_target)[..., 0]
    return np.asarray(np.einsum("bk,bkj->bj", weights, precision[left_out]))
