"""Bayesian estimates of profiles across the lines. Each row of an array is one profile, solved by itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..core.cube import Array
from .profiles import TINY, differences

_STRIPE_WIDTH = 0.9  # In lines: the correlation length of a stripe's profile between the lanes of a tilted line.
_OUTLIER = 3  # The z-score from which a value starts in the slab of a `SpikeAndSlab`.


class Tridiagonal:
    """The factorised matrix diag(precision) + D' diag(coupling) D, where D takes first differences.

    It is the posterior precision of a random walk whose increments have the precision `coupling`, and which is observed
    with the given `precision`. Both are (profiles, lines).
    """

    def __init__(self, precision: Array, coupling: Array) -> None:
        self.coupling = np.array(np.broadcast_to(coupling, precision.shape), float)
        self.coupling[:, -1] = 0
        self._diagonal = (precision + (self.coupling + np.roll(self.coupling, 1)) * (1 + 1e-9) + TINY).ravel()
        self._off = -self.coupling.ravel()[:-1]
        self._factors = linalg.lapack.dpttrf(self._diagonal, self._off)[:2]

    def solve(self, right: Array) -> Array:
        return np.asarray(linalg.lapack.dpttrs(*self._factors, right.ravel())[0].reshape(right.shape))

    def variances(self) -> Array:
        """The diagonal of the inverse, from the pivots of an elimination in each direction."""
        backward = linalg.lapack.dpttrf(self._diagonal[::-1], self._off[::-1])[0][::-1]
        pivots = np.maximum(self._factors[0] + backward - self._diagonal, TINY)
        return np.asarray(1 / pivots).reshape(self.coupling.shape)


def transposed_differences(diffs: Array, lag: int = 1) -> Array:
    """D' diffs, for the D of `differences`."""
    diffs = np.pad(diffs[..., :-lag], ((0, 0), (lag, lag)))
    return np.asarray(-differences(diffs, lag)[..., :-lag])


def posterior_mean(
    variance: Array, split: int, direct: tuple[Array, Array] | None = None, diffs: tuple[Array, Array] | None = None
) -> Array:
    """The posterior mean of (profiles, lanes) stripes with a prior `variance`, which are AR(1) from lane to lane.

    `direct` holds measurements y of the stripes and their precision P. `diffs` holds measurements d of their
    differences D from one line to the next, and their precision Q. With S = diag(variance)^(1/2) and R the prior
    correlation, the result is S (R^-1 + S (P + D' Q D) S)^-1 S (P y + D' Q d), which is one banded system.
    """
    size, rho = np.sqrt(variance), np.exp(-1 / (_STRIPE_WIDTH * split)) * (split > 1)
    diagonals, right = np.zeros((split + 1 if diffs else 2, *size.shape)), np.zeros(size.shape)
    diagonals[0] = (1 + rho**2) / (1 - rho**2)
    diagonals[1, :, :-1] = -rho / (1 - rho**2)
    if direct is not None:
        diagonals[0] += variance * direct[1]
        right += direct[0] * direct[1]
    if diffs is not None:
        here, there = np.s_[..., :-split], np.s_[..., split:]
        precision = np.broadcast_to(diffs[1], size.shape)[here]
        for side in here, there:
            diagonals[0][side] += variance[side] * precision
        diagonals[split][here] -= size[here] * size[there] * precision
        right += transposed_differences(diffs[0] * diffs[1], split)
    right *= size
    solved = linalg.solveh_banded(
        diagonals.reshape(-1, size.size),
        right.ravel(),
        overwrite_ab=True,
        overwrite_b=True,
        lower=True,
        check_finite=False,
    )
    return np.asarray(size * solved.reshape(size.shape))


@dataclass(frozen=True)
class SpikeAndSlab:
    """A spike-and-slab prior: a `share` of each profile's lines is normal with the variance `slab`, the rest zero.

    Both are (profiles, 1). See Mitchell and Beauchamp (1988), "Bayesian variable selection in linear regression".
    """

    share: Array
    slab: Array

    @classmethod
    def start(cls, values: Array, null: Array, seen: Array) -> SpikeAndSlab:
        return cls._maximised(np.where(values**2 > _OUTLIER**2 * null, 1.0, 0.0) * seen, values, null, seen)

    def refitted(self, values: Array, null: Array, seen: Array) -> SpikeAndSlab:
        """One round of expectation-maximisation, on `values` that were measured with the variance `null`."""
        return self._maximised(self.membership(values, null) * seen, values, null, seen)

    def membership(self, values: Array, null: Array) -> Array:
        """The posterior probability of the slab."""
        ratio = self.slab / null
        log_ratio = (values**2 / null * ratio / (1 + ratio) - np.log1p(ratio)) / 2
        return np.asarray(special.expit(log_ratio + special.logit(self.share)))

    def variance(self, values: Array, null: Array) -> Array:
        """The variance of the normal prior that has the same posterior mean."""
        member = self.membership(values, null)
        return np.asarray(member * self.slab * null / (null + (1 - member) * self.slab))

    @classmethod
    def _maximised(cls, member: Array, values: Array, null: Array, seen: Array) -> SpikeAndSlab:
        count, lines = member.sum(1, keepdims=True), max(int(np.sum(seen)), 1)
        slab = (member * (values**2 - null)).sum(1, keepdims=True) / np.maximum(count, TINY)
        # A slab no wider than the noise could not be told from the spike.
        least = _OUTLIER**2 * np.where(seen, null, np.inf).min(1, keepdims=True, initial=1e30)
        return cls(np.clip(count / lines, 0.01 / lines, 0.5), np.maximum(slab, least))
