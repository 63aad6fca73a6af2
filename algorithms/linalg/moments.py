"""Means, covariances and eigenvalues, in float64."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from . import decompose
from .arrays import Array
from .parallel import checkpoint, in_parallel
from .products import product
from .scratch import trim_heap

LARGE_SIDE = 700  # From about this many bands, the steps that take O(bands^3) time are most of a run.
MOST_COMPONENTS = 200  # No real ground has as many. It bounds the work on a very long spectrum.
_CHUNK = 1000  # Pixels converted to float64 at a time.
_PARTIAL_SUMS = 4  # Fixed, and not the number of cores, so that the sums round alike on any machine.


def gram(spectra: Array, centre: Array | None = None, pixels: Array | None = None) -> Array:
    """The mean outer product of (bands, pixels) spectra, or of some `pixels` of them, about a centre or about zero."""
    return _raw_moments(spectra, centre, pixels)[1]


def moments(spectra: Array, pixels: Array | None = None) -> tuple[Array, Array]:
    """The mean and the covariance of (bands, pixels) spectra, or of some `pixels` of them."""
    # One pass is enough: centring on a rough mean avoids catastrophic cancellation.
    step = 1 + (spectra.shape[1] if pixels is None else len(pixels)) // _CHUNK
    rough = (spectra[:, ::step] if pixels is None else spectra.take(pixels[::step], axis=1)).mean(1, dtype=float)
    offset, products = _raw_moments(spectra, rough, pixels)
    return rough + offset, products - np.outer(offset, offset)


def _raw_moments(spectra: Array, centre: Array | None, pixels: Array | None) -> tuple[Array, Array]:
    count = spectra.shape[1] if pixels is None else len(pixels)
    length = _CHUNK if len(spectra) <= LARGE_SIDE else 2 * len(spectra)

    def sums_of(starts: range) -> tuple[Array, Array]:
        first, second = np.zeros(len(spectra)), np.zeros((len(spectra),) * 2)
        for start in starts:
            checkpoint()
            part = slice(start, start + length)
            chunk = (spectra[:, part] if pixels is None else spectra.take(pixels[part], axis=1)).astype(float)
            if centre is not None:
                chunk -= centre[:, None]
            first += chunk.sum(1)
            second += product(chunk, chunk.T)
        return first, second

    starts = range(0, count, length)
    sums = (
        in_parallel(sums_of, [starts[part_index::_PARTIAL_SUMS] for part_index in range(_PARTIAL_SUMS)])
        if count > 2 * _CHUNK and len(spectra) <= LARGE_SIDE
        else [sums_of(starts)]
    )
    first, second = (sum(parts[1:], parts[0]) / max(count, 1) for parts in zip(*sums))
    return first, second


def principal_axes(covariance: Array, most: int | None = None) -> tuple[Array, Array]:
    """Eigenvalues in falling order, and their eigenvectors as columns. Of a large matrix, only the `most` needed."""
    if (side := len(covariance)) > LARGE_SIDE:
        trim_heap()  # Such matrices leave large holes in it.
    if most and side > max(LARGE_SIDE, most):
        checkpoint()
        values, vectors = linalg.eigh(covariance, subset_by_index=(side - most, side - 1))
    else:
        values, vectors = decompose.eigh(covariance)
    return values[..., ::-1], np.ascontiguousarray(vectors[..., ::-1])


def axes_of_columns(columns: Array) -> tuple[Array, Array]:
    """As `principal_axes` of X X'. If X has few columns, the eigenvalues that must be zero are left out."""
    if 2 * columns.shape[1] > len(columns):
        return principal_axes(product(columns, columns.T))
    axes, sizes, _ = decompose.svd(columns)
    return sizes**2, axes


def spreads(covariance: Array) -> Array:
    """Standard deviations that are safe to divide by."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    return np.asarray(np.maximum(spread, 1e-9 * spread.max() or 1.0))


def precision(covariance: Array) -> Array:
    """The inverse of a covariance or Gram matrix, with a ridge that is relative to each band's scale."""
    scale = np.outer(*[spreads(covariance)] * 2)
    return np.asarray(decompose.inv(covariance / scale + 1e-11 * np.eye(len(scale))) / scale)
