"""A subspace of noise-whitened spectra."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array
from .gaussian import Gaussian
from .moments import principal_axes
from .products import product
from .whitening import NoiseCovariance


@dataclass(frozen=True)
class Subspace:
    """Spectra as x = mean + synthesis z + noise, with the coordinates z = analysis (x - mean)."""

    mean: Array
    noise: NoiseCovariance
    axes: Array
    """(bands, rank), orthonormal in the whitened space, strongest first."""
    variances: Array
    """(rank,): the variance along each axis, of which the noise makes up 1."""

    @classmethod
    def principal(cls, mean: Array, covariance: Array, noise: NoiseCovariance) -> Subspace:
        """All the principal components of the whitened spectra."""
        variances, axes = principal_axes(noise.whitened(covariance))
        return cls(mean, noise, axes, variances)

    @property
    def rank(self) -> int:
        return int(self.axes.shape[1])

    @cached_property
    def analysis(self) -> Array:
        return product(self.axes.T, self.noise.whiten)

    @cached_property
    def synthesis(self) -> Array:
        return product(self.noise.colour, self.axes)

    def leading(self, rank: int) -> Subspace:
        return replace(self, axes=self.axes[:, :rank], variances=self.variances[:rank])

    def residual(self, spectra: Array) -> Array:
        """(bands, pixels) spectra less their Wiener estimate in the subspace, in units of each band's sigma."""
        shrunk = self.synthesis * (1 - 1 / np.maximum(self.variances, 1))
        residual = spectra - self.mean.astype(np.float32)[:, None]
        residual -= product(shrunk.astype(np.float32), self.analysis.astype(np.float32), residual)
        residual /= self.noise.sigma.astype(np.float32)[:, None]
        return np.asarray(residual)

    def gaussian(self) -> Gaussian:
        """The distribution of the spectra. Its precision is W' (I - U diag(1 - 1 / variances) U') W."""
        explained = product(self.analysis.T * (1 - 1 / self.variances.clip(1, 1e6)), self.analysis)
        return Gaussian(self.mean, product(self.noise.whiten.T, self.noise.whiten) - explained)
