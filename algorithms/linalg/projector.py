"""Split many spectra into their coordinates in a subspace and a residual, in float32 and in cache-sized chunks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .banded import Banded
from .products import product
from .subspace import Subspace

_CHUNK = 1008  # This many spectra stay in the cache through all the steps.
_BLOCK_BANDS = 24
"""The whitening matrix is banded, and is applied in blocks of this many rows."""


class Projected(NamedTuple):
    values: Array
    """(rank, pixels), in which the noise has unit variance."""
    residual_energy: Array
    """(pixels,): the squared norm of the whitened residual. For noise it is chi-square with `residual_dof`."""


class Projector:
    def __init__(self, subspace: Subspace) -> None:
        self.mean = subspace.mean.astype(np.float32)[:, None]
        self.sigma = subspace.noise.sigma.astype(np.float32)[:, None]
        self.analysis = subspace.analysis.astype(np.float32)
        self.synthesis = subspace.synthesis.astype(np.float32)
        self._whiten = None if subspace.noise.independent else Banded(subspace.noise.whiten, _BLOCK_BANDS, 1e-6)

    @property
    def residual_dof(self) -> int:
        """The residual's degrees of freedom: the number of bands less the rank."""
        return len(self.mean) - len(self.analysis)

    def project(self, spectra: Array) -> Projected:
        values = np.empty((len(self.analysis), spectra.shape[1]), np.float32)
        residual_energy = np.empty(spectra.shape[1], np.float32)
        for chunk, centred in self._centred(spectra):
            values[:, chunk] = inside = product(self.analysis, centred)
            residual_energy[chunk] = self._energy(centred) - np.einsum("ij,ij->j", inside, inside)
        return Projected(values, residual_energy)

    def residual(self, data: Array, bands: Array | slice = np.s_[:]) -> Array:
        """The residual in some `bands`, in units of their sigmas. The first axis of `data` has all the bands."""
        spectra, synthesis = data.reshape(len(data), -1), self.synthesis[bands]
        residual = np.empty((len(synthesis), spectra.shape[1]), np.float32)
        for chunk, centred in self._centred(spectra):
            left = centred[bands] - product(synthesis, self.analysis, centred)
            np.divide(left, self.sigma[bands], out=residual[:, chunk])
        return residual.reshape(len(residual), *data.shape[1:])

    def _energy(self, spectra: Array) -> Array:
        """Each pixel's squared Mahalanobis norm under the noise covariance."""
        blocks = [spectra * (1 / self.sigma)] if self._whiten is None else self._whiten.by_block(spectra)
        return np.asarray(sum(np.einsum("ij,ij->j", whitened, whitened) for whitened in blocks))

    def _centred(self, spectra: Array) -> Iterator[tuple[slice, Array]]:
        for start in range(0, spectra.shape[1], _CHUNK):
            chunk = slice(start, start + _CHUNK)
            yield chunk, spectra[:, chunk] - self.mean
