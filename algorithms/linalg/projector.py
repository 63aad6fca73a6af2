"""Split many spectra into their coordinates in a subspace and a residual, in float32 and in cache-sized chunks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import Array, cached_parts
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

    def project(self, spectra: Array, further: Array | None = None) -> Projected:
        """Centres (bands, pixels) in place. The values along `further` rows follow those of the subspace."""
        energy = np.zeros(spectra.shape[1], np.float32)
        for bands in cached_parts(spectra):
            spectra[bands] -= self.mean[bands]
            if self._whiten is None:
                energy += _squared_norms(spectra[bands] * (1 / self.sigma[bands]))
        for block in self._whiten.by_block(spectra) if self._whiten else ():
            energy += _squared_norms(block)
        values = product(self.analysis if further is None else np.vstack([self.analysis, further]), spectra)
        return Projected(values, energy - _squared_norms(values[: len(self.analysis)]))

    def residual(self, data: Array, bands: Array | slice = np.s_[:]) -> Array:
        """The residual in some `bands`, in units of their sigmas. The first axis of `data` has all the bands."""
        spectra, synthesis = data.reshape(len(data), -1), self.synthesis[bands]
        residual = np.empty((len(synthesis), spectra.shape[1]), np.float32)
        for chunk in (np.s_[:, start : start + _CHUNK] for start in range(0, spectra.shape[1], _CHUNK)):
            centred = spectra[chunk] - self.mean
            np.divide(
                centred[bands] - product(synthesis, self.analysis, centred), self.sigma[bands], out=residual[chunk]
            )
        return residual.reshape(len(residual), *data.shape[1:])


def _squared_norms(columns: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", columns, columns))
