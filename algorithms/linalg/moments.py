"""Means, covariances and eigenvalues, in float64."""

from __future__ import annotations

import numpy as np

from . import decompose
from .arrays import Array
from .parallel import in_parallel
from .products import product

_CHUNK = 2048


def gram(spectra: Array, centre: Array | None = None) -> Array:
    """The mean outer product of (bands, pixels) spectra, about a centre or about zero."""

    def of_part(part: Array) -> Array:
        total = np.zeros((len(part), len(part)))
        for start in range(0, part.shape[1], _CHUNK):
            chunk = part[:, start : start + _CHUNK].astype(float)
            if centre is not None:
                chunk -= centre[:, None]
            total += product(chunk, chunk.T)
        return total

    if spectra.shape[1] < 4 * _CHUNK:
        return of_part(spectra) / max(spectra.shape[1], 1)
    return np.asarray(sum(in_parallel(of_part, np.array_split(spectra, 4, axis=1))) / spectra.shape[1])


def moments(spectra: Array) -> tuple[Array, Array]:
    """The mean and the covariance of (bands, pixels) spectra."""
    mean = spectra.mean(1, dtype=float)
    return mean, gram(spectra, mean)


def principal_axes(covariance: Array) -> tuple[Array, Array]:
    """Eigenvalues in falling order, and their eigenvectors as columns."""
    values, vectors = decompose.eigh(covariance)
    return values[..., ::-1], np.ascontiguousarray(vectors[..., ::-1])


def noise_edge(dimensions: int, count: float) -> float:
    """The largest eigenvalue that `count` draws of unit white noise produce (Marchenko and Pastur)."""
    return float((1 + np.sqrt(dimensions / count)) ** 2)


def spreads(covariance: Array) -> Array:
    """Standard deviations that are safe to divide by."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    return np.asarray(np.maximum(spread, 1e-9 * spread.max() or 1.0))


def precision(covariance: Array) -> Array:
    """The inverse of a covariance or Gram matrix, with a ridge that is relative to each band's scale."""
    scale = np.outer(*[spreads(covariance)] * 2)
    return np.asarray(decompose.inv(covariance / scale + 1e-11 * np.eye(len(scale))) / scale)
