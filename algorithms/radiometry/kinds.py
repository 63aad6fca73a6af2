"""Kinds of ground, as a few numbers for each spectrum. The view angle changes leaves otherwise than soil or roofs.

They are the leading principal components of the square roots of the spectra at unit brightness, so they need no
wavelengths, and the light's own strength does not enter them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.cube import Array
from ..linalg.moments import moments, principal_axes
from ..linalg.products import product

KINDS = 3
_GROUPS = 24  # Bands are averaged in about so many groups, which leaves little noise.
_LARGEST = 3  # A kind is cut to this many standard deviations, so that it is never extrapolated far.
_FLOOR = 0.004  # Of the square roots: about the noise, and the least standard deviation of a kind.
_USUAL = 0.99  # Ground is foreign if its Mahalanobis distance is far above this quantile of the survey's.


@dataclass(frozen=True)
class Kinds:
    grouping: Array
    """(groups, bands)."""
    mean: Array
    axes: Array
    """(groups, groups), by falling variance."""
    spreads: Array
    limit: float = np.inf

    @classmethod
    def of(cls, spectra: Array, is_good: Array) -> Kinds:
        """From some (bands, pixels) of all lines."""
        levels = np.abs(np.nan_to_num(spectra)).mean(1) * is_good * (np.isfinite(spectra).mean(1) > 0.9)
        bands = np.flatnonzero(levels)
        grouping = np.zeros((max(min(_GROUPS, len(bands)), 1), len(spectra)), np.float32)
        for row, own in zip(grouping, np.array_split(bands, len(grouping))):
            row[own] = 1 / max(levels[own].sum(), 1e-30)
        mean, covariance = moments(shapes := _shapes(grouping, spectra))
        variances, axes = principal_axes(covariance)
        kinds = cls(
            grouping, mean.astype(np.float32), axes.T.astype(np.float32), np.sqrt(variances.clip(0) + _FLOOR**2)
        )
        return replace(kinds, limit=float(np.quantile(kinds._scores(shapes)[1], _USUAL)))

    def measured(self, spectra: Array) -> tuple[Array, Array]:
        """(1 + KINDS, pixels), whose first row is 1; and how usual each spectrum is in the survey, from 0 to 1."""
        scores, distances = self._scores(_shapes(self.grouping, spectra))
        kinds = np.zeros((1 + KINDS, spectra.shape[1]), np.float32)
        kinds[0], kinds[1 : 1 + len(scores)] = 1, scores[:KINDS].clip(-_LARGEST, _LARGEST)
        return kinds, 1 / (1 + (distances / (3 * self.limit + 1)) ** 4)

    def _scores(self, shapes: Array) -> tuple[Array, Array]:
        scores = product(self.axes, shapes - self.mean[:, None]) / self.spreads[:, None].astype(np.float32)
        return scores, (scores**2).mean(0)


def _shapes(grouping: Array, spectra: Array) -> Array:
    means = product(grouping, spectra)
    if (gaps := np.isnan(means).any(0)).any():
        known = np.isfinite(own := spectra[:, gaps])
        shares = product((grouping > 0) / np.maximum((grouping > 0).sum(1, keepdims=True), 1), known.astype(float))
        means[:, gaps] = np.where(shares > 0, product(grouping, np.where(known, own, 0)) / shares.clip(1e-9), 1)
    means = means.clip(1e-3)
    return np.asarray(np.sqrt(means / means.mean(0)))
