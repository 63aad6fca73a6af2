"""Where a correction would make the spectra less like any ground, it is not applied.

Each cell of 4 x 4 pixels is tested by itself. With K the ground's prior, plus the noise and the correction's own error,
its misfit is q = x' K^-1 x. The prior's scale is unknown, so with n bands the log likelihood ratio of before against
after is n / 2 log(q after / q before).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.products import product
from .reflectance import Reflectance
from .variation import CELL

_DOUBTFUL, _WRONG = 12, 30
"""The correction fades out between these ratios. A right one reaches the first only at a z-score of 5."""
_FEATURES, _TEETH = 1e-5, 1e-6  # The variances that K allows for narrow absorptions, and for any band.


@dataclass(frozen=True)
class Check:
    whitenings: list[tuple[Array, Array]]
    """For each range of wavelengths: its bands, and K^-1/2 for stored values."""

    @classmethod
    def of(cls, reflectance: Reflectance, unsure: Array) -> Check:
        """`unsure` is the variance of the corrected mean spectrum, in units of the brightness."""
        whitenings, variance = [], unsure + (reflectance.spectra.sigma / CELL) ** 2 + _TEETH
        for own, prior in reflectance.priors:
            ground = prior.ground.mean(0) + _FEATURES * prior.features.sum(0) + np.diag(variance[own])
            whitening = decompose.inv(decompose.cholesky(ground)) / reflectance.unit[own]
            whitenings.append((own, whitening.astype(np.float32)))
        return cls(whitenings)

    def withheld(self, before: Array, after: Array) -> Array:
        """The share of the correction that is not applied to each of the (bands, ...) spectra of light."""
        worse, better = (
            sum((product(whitening, each[own]) ** 2).sum(0) for own, whitening in self.whitenings) + 1e-12
            for each in (after, before)
        )
        ratio = sum(len(own) for own, _ in self.whitenings) / 2 * np.log(worse / better)
        return np.asarray(np.clip((ratio - _DOUBTFUL) / (_WRONG - _DOUBTFUL), 0, 1))
