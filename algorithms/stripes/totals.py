"""Sums along the lines of a family."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..linalg.products import product
from .steps import STRETCHES, Steps


@dataclass(frozen=True)
class Basis:
    """Components in which the noise has unit variance: the scene's, then further ones that stripes may have."""

    mean: Array
    sigma: Array
    analysis: Array
    synthesis: Array
    rank: int
    """How many are the scene's."""
    variances: Array
    """Of the scene's, within the lines."""
    usual_energy: float
    """Of a pixel's residual outside the scene's components, in sigmas."""
    step_precision: Array
    """The inverse covariance of the step between neighbours."""

    @property
    def origin(self) -> Array:
        """The mean spectrum, in components."""
        return np.asarray(self.analysis @ self.mean)

    def outside(self, centred: Array) -> Array:
        """What the scene's components leave of (bands, ...), in sigmas."""
        left = centred - product(self.synthesis[:, : self.rank], self.analysis[: self.rank], centred)
        return np.asarray(left / self.sigma.reshape(-1, *[1] * (left.ndim - 1)))


@dataclass
class Totals:
    """Each array has the lanes on its last axis. Spectra are centred, and in stored units."""

    split: int
    pixels: Array
    """By lane."""
    counts: Array
    """(stretches, lanes). A stripe shows in all stretches of its line, which chance does not."""
    sums: Array
    """(stretches, bands, lanes)."""
    products: Array
    """(2, bands, lanes): of what the scene's components predict with the residual, and with itself."""
    steps: Steps
    """In the basis's components."""
    gain_steps: Steps
    """Of the logarithm of a gain that all bands share: the best measure, and that from the brightness alone."""

    @classmethod
    def empty(cls, basis: Basis, lanes: int, split: int) -> Totals:
        sums, products = (np.zeros((count, len(basis.mean), lanes), np.float32) for count in (STRETCHES, 2))
        steps = (Steps.empty(values, lanes, split) for values in (len(basis.analysis), 2))
        return cls(split, np.zeros(lanes), np.zeros((STRETCHES, lanes)), sums, products, *steps)

    def add(self, part: Totals, first: int) -> None:
        lanes = slice(first, first + part.counts.shape[1])
        self.pixels[lanes] += part.pixels
        self.counts[..., lanes] += part.counts
        self.sums[..., lanes] += part.sums
        self.products[..., lanes] += part.products
        self.steps.add(part.steps, lanes)
        self.gain_steps.add(part.gain_steps, lanes)

    def close(self) -> None:
        """After the last part. The weights tell a lane's pixels apart, and must not make a strong stripe look short."""
        factor = (self.pixels / np.maximum(self.counts.sum(0), 1e-30)).astype(np.float32)
        for sums in self.counts, self.sums, self.products:
            sums *= factor
        self.steps.close()
        self.gain_steps.close()

    @property
    def means(self) -> Array:
        return np.asarray(self.sums.sum(0) / np.maximum(self.counts.sum(0), 1e-9))

    def subtract(self, offsets: Array, basis: Basis) -> None:
        """Take out a (bands, lanes) pattern, so that the next kind is judged without it."""
        residual, predicted = self._split_means(basis)
        self.products[0] -= self.counts.sum(0) * residual * predicted
        self.products[1] -= self.counts.sum(0) * predicted**2
        self.sums -= self.counts[:, None] * offsets
        residual, predicted = self._split_means(basis)
        self.products[0] += self.counts.sum(0) * residual * predicted
        self.products[1] += self.counts.sum(0) * predicted**2
        inside = product(basis.analysis, offsets)
        self.steps.subtract(inside)
        spectra = product(basis.analysis, self.means) + basis.origin[:, None]
        pulls = np.stack([product(basis.step_precision, spectra), spectra])
        self.gain_steps.subtract((pulls * inside).sum(1) / np.maximum((pulls * spectra).sum(1), 1e-9))

    def within_lanes(self, basis: Basis) -> Array:
        """`products` about each lane's own means."""
        residual, predicted = self._split_means(basis)
        return np.asarray(self.products - self.counts.sum(0) * predicted * np.stack([residual, predicted]))

    def _split_means(self, basis: Basis) -> tuple[Array, Array]:
        residual = basis.outside(means := self.means) * basis.sigma[:, None]
        return residual, means - residual


def in_halves(stretches: Array) -> Array:
    """Sum the alternate stretches."""
    return np.stack([stretches[::2].sum(0), stretches[1::2].sum(0)])
