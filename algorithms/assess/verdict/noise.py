"""The random noise of an input, and how much of it is gone, by regression between bands.

Spatial detail holds all of the noise and little of the scene. What distant bands cannot predict of a band's detail is
its noise. The nearest bands are left out, as they may share that noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.cube import Array
from ...core.tile import take_columns, thinned
from ...linalg import decompose
from ...linalg.moments import gram
from ...linalg.products import product
from .blocks import Blocks

FEWEST_DETAILS = 50
"""With fewer, a band's sigma is uncertain by over a tenth."""
_MOST_DETAILS = 12_000
_SPACING = 2
"""Resampling makes adjacent pixels share their noise, but hardly those further apart."""
_WIDEST_GAP, _BANDS_FOR_A_GAP = 4, 24
_FEWEST_AT_ONCE, _MOST_AT_ONCE, _DETAILS_PER_BAND = 16, 256, 6
_RIDGE_ROUNDS = 4
_ROUGHEST = 0.05
"""This share of the details is left out. It is mostly the edges of rare objects."""


class Noise(NamedTuple):
    """Each array has a value for every band."""

    sigma: Array
    removed: Array
    """The variance of the detail that was removed, over the noise's."""
    left: Array
    """The share of the noise's variance that is still in the signal."""
    noisier: Array
    """The variance of what the regression leaves of the signal, over that of the input."""


def detail_corners(valid: Array) -> Array:
    """The flat indices of the corners of small squares of valid pixels, as (4, squares).

    Their signed sum is a diagonal Haar detail, in which stripes along the rows or the columns cancel.
    """
    places = np.arange(valid.size).reshape(valid.shape)
    ends = np.s_[:-_SPACING], np.s_[_SPACING:]
    corners = np.array([places[:, rows, columns].ravel() for rows in ends for columns in ends])
    return thinned(corners[:, valid.take(corners).all(0)], _MOST_DETAILS)


def details(cube: Array, corners: Array) -> Array:
    """(bands, squares). White noise keeps its variance."""
    total = take_columns(cube, corners[0])
    total -= take_columns(cube, corners[1])
    total -= take_columns(cube, corners[2])
    total += take_columns(cube, corners[3])
    return np.asarray(np.divide(total, 2, out=total))


def measure_noise(blocks: Blocks, corners: Array) -> Noise:
    given, removed = details(blocks.given, corners), details(blocks.removed, corners)
    # The regression costs the cube of its bands and needs several details for each, so it works in stretches.
    longest = int(np.clip(corners.shape[1] // _DETAILS_PER_BAND, _FEWEST_AT_ONCE, _MOST_AT_ONCE))
    stretches = zip(*(np.array_split(each, -(-len(given) // longest)) for each in (given, given - removed)))
    errors, of_signal, inflation = map(np.concatenate, zip(*(_unpredicted(*pair) for pair in stretches)))
    size = (errors**2 / np.maximum(np.mean(errors**2, axis=1, keepdims=True), 1e-30)).mean(0)
    # Among few bands, the largest errors are those of the noise itself.
    kept = size <= max(np.quantile(size, 1 - _ROUGHEST), 1 + 4 * np.sqrt(2 / len(given)))
    errors, removed = errors[:, kept].astype(float), removed[:, kept].astype(float)
    resolution = 1e-6 * np.abs(blocks.given.reshape(len(given), -1)[:, corners[0, :256]]).max(1) + 1e-30
    variance = np.maximum(np.mean(errors**2, axis=1) / inflation, resolution.astype(float) ** 2)
    if np.array_equal(2 * given[:, :256], np.rint(2 * given[:, :256])):
        variance = np.maximum(variance, 1 / 12)  # Whole numbers have the noise of their rounding at least.
    share, in_common = np.mean(removed**2, axis=1) / variance, np.mean(removed * errors, axis=1) / variance
    noisier = np.mean(of_signal[:, kept] ** 2, axis=1, dtype=float) / (variance * inflation)
    return Noise(np.sqrt(variance), share, 1 - 2 * in_common + share, noisier)


def _unpredicted(values: Array, signal: Array) -> tuple[Array, Array, Array]:
    """The errors of prediction in the input and in the signal, and the factor by which the predictors' noise adds.

    Each half of the (bands, details) is predicted by weights from the other half, so that few details do not flatter.
    """
    bands, count = values.shape
    scale = np.sqrt(np.maximum(np.mean(np.square(values, dtype=float), axis=1), 1e-60))
    unit = (values / scale[:, None]).astype(np.float32)
    covariances = [gram(half) for half in np.array_split(unit, 2, axis=1)]
    gap, variance = min(_WIDEST_GAP, bands // _BANDS_FOR_A_GAP), np.ones(bands)
    for _ in range(_RIDGE_ROUNDS):
        ridge = np.diag((0.1 + 8 * bands / count) * variance + 1e-9)
        filters = [_prediction_errors(covariance + ridge, gap) for covariance in covariances]
        variance = np.mean([(product(each, other) * each).sum(1) for each, other in zip(filters, covariances[::-1])], 0)
    stored = [(each * scale[:, None] / scale).astype(np.float32) for each in filters[::-1]]
    errors, of_signal = (
        np.column_stack([product(*pair) for pair in zip(stored, np.array_split(each, 2, axis=1))])
        for each in (values, signal)
    )
    inflation = sum(each**2 for each in filters) @ variance / 2 / np.maximum(variance, 1e-30)
    return errors, of_signal, np.clip(inflation, 1, 2)


def _prediction_errors(covariance: Array, gap: int) -> Array:
    """The matrix whose rows give each band less its regression on the bands that lie over `gap` bands away."""
    bands, precision = len(covariance), decompose.inv(covariance)
    starts = np.clip(np.arange(bands) - gap, 0, bands - 2 * gap - 1)
    hidden = starts[:, None] + np.arange(2 * gap + 1)
    own = (hidden == np.arange(bands)[:, None])[..., None].astype(float)
    weights = decompose.solve(precision[hidden[:, :, None], hidden[:, None, :]], own)[..., 0]
    return np.asarray(np.einsum("bk,bkj->bj", weights, precision[hidden]))
