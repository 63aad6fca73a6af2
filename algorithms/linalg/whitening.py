"""A noise covariance, in the form that whitens and colours spectra."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from . import decompose
from .arrays import Array
from .products import product


@dataclass(frozen=True)
class NoiseCovariance:
    """A covariance N, held as lower triangular (bands, bands) factors: whiten N whiten' = I."""

    whiten: Array
    colour: Array
    """The inverse of `whiten`, which is the Cholesky factor of N."""

    @classmethod
    def of(cls, covariance: Array) -> NoiseCovariance:
        colour = decompose.cholesky(covariance)
        return cls(solve_triangular(colour, np.eye(len(colour)), lower=True), colour)

    @classmethod
    def from_whitener(cls, whiten: Array) -> NoiseCovariance:
        return cls(whiten, solve_triangular(whiten, np.eye(len(whiten)), lower=True))

    @cached_property
    def sigma(self) -> Array:
        return np.asarray(np.linalg.norm(self.colour, axis=1))

    @cached_property
    def independent(self) -> bool:
        return bool(np.count_nonzero(self.whiten) == len(self.whiten))

    @property
    def neighbour_correlation(self) -> Array:
        """Of each band's noise with the next band's."""
        unit = self.colour / self.sigma[:, None]
        return np.asarray((unit[1:] * unit[:-1]).sum(1))

    def is_correlated(self) -> bool:
        """Whether 3% of the adjacent pairs reach 0.25. Less is mostly weak signal, which whitening would damage."""
        return bool(np.quantile(np.abs(self.neighbour_correlation), 0.97) >= 0.25)

    def scaled(self, factor: Array | float) -> NoiseCovariance:
        """With one factor on all the sigmas, or one for each band."""
        return NoiseCovariance(self.whiten / factor, self.colour * np.reshape(factor, (-1, 1)))

    def whitened(self, covariance: Array) -> Array:
        if self.independent:
            return np.asarray(covariance * np.outer(*[np.diag(self.whiten)] * 2))
        return product(self.whiten, covariance, self.whiten.T)
