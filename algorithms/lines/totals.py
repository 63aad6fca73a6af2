"""Sums along the lines of a family, measured one window at a time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.products import product
from ..core.windows import Window
from .course import Lanes, adder
from .steps import STRETCHES, Steps

_REWEIGHTINGS = 2
_CORE = 0.5
"""The width of the core of the gains' heavy-tailed distribution, in its deviations."""
_LOUD = 2
"""A pixel whose residual has more than this times the usual energy counts for less."""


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
        return cls(split, np.zeros((STRETCHES, lanes)), sums, products, *steps)

    def add(self, part: Totals, first: int) -> None:
        lanes = slice(first, first + part.counts.shape[1])
        self.counts[..., lanes] += part.counts
        self.sums[..., lanes] += part.sums
        self.products[..., lanes] += part.products
        self.steps.add(part.steps, lanes)
        self.gain_steps.add(part.gain_steps, lanes)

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


class Pixels:
    """A window's valid pixels, ready to be summed along any family."""

    def __init__(self, data: Array, valid: Array, window: Window, basis: Basis) -> None:
        self.valid, self.window, self.basis = valid, window, basis
        self.centred = np.empty((valid.sum(), len(data)), np.float32)
        start = 0
        for row, seen in zip(data.swapaxes(0, 1), valid):  # One row transposes within the cache.
            spectra = row if seen.all() else row[:, seen]
            np.subtract(spectra.T, basis.mean, out=self.centred[start : start + spectra.shape[1]])
            start += spectra.shape[1]
        self.values = product(self.centred, basis.analysis.T)
        self.products = np.empty((2, *self.centred.shape), np.float32)
        predicted = product(self.values[:, : basis.rank], basis.synthesis[:, : basis.rank].T)
        residual = np.subtract(self.centred, predicted, out=self.products[0])
        energy = product(np.square(residual, out=self.products[1]), basis.sigma[:, None] ** -2)[:, 0]
        self.weights = 1 / np.maximum(energy / np.float32(_LOUD * basis.usual_energy), 1)
        residual *= predicted
        np.square(predicted, out=self.products[1])

    def totals(self, lanes: Lanes, core: Window, with_gains: bool = True) -> tuple[Totals, int]:
        """Over the core, and the first lane that they are for. The window's further pixels serve as neighbours."""
        inside = np.zeros_like(self.valid)
        inside[core.relative_to(self.window).slices] = True
        lane = np.broadcast_to(lanes.of(self.window), inside.shape)[self.valid]
        stretch = lanes.part(self.window, STRETCHES)[self.valid]
        first, count = int(lane.min()), int(np.ptp(lane)) + 1
        lane, weights = lane - first, self.weights * inside[self.valid]
        parts, whole = adder(stretch * count + lane, STRETCHES * count, weights), adder(lane, count, weights)
        counts = np.asarray(parts.sum(1)).reshape(STRETCHES, count)
        sums = (parts @ self.centred).reshape(STRETCHES, count, -1).swapaxes(1, 2)
        products = np.stack([(whole @ part).T for part in self.products])

        here, there = self._pairs(lanes.course.steep, inside)
        step = self.values[there] - self.values[here]
        pairs = _Pairs(lane[here], stretch[here], count, lanes.split)
        return Totals(
            lanes.split,
            counts,
            sums,
            products,
            pairs.steps(step),
            pairs.gain_steps(step, self.values[here], self.basis),
        ), first

    def _pairs(self, steep: bool, inside: Array) -> tuple[Array, Array]:
        index = np.cumsum(self.valid).reshape(self.valid.shape) - 1
        here, there = (np.s_[:, :-1], np.s_[:, 1:]) if steep else (np.s_[:-1], np.s_[1:])
        both = self.valid[here] & self.valid[there] & inside[here]
        return index[here][both], index[there][both]


@dataclass(frozen=True)
class _Pairs:
    """Neighbours across the lines. Each counts by how little its step departs from its lane's."""

    lane: Array
    stretch: Array
    count: int
    split: int

    def steps(self, step: Array) -> Steps:
        floor, weights = step.shape[1], np.ones(len(step), np.float32)
        for _ in range(_REWEIGHTINGS + 1):
            departure = step - self._centres(step, weights)
            weights = 1 / (1 + np.einsum("ij,ij->i", departure, departure) / floor)
        return self._summed(step, weights)

    def gain_steps(self, step: Array, values: Array, basis: Basis) -> Steps:
        """A gain keeps a spectrum's shape. So a pair counts less where the shape changes, as at an edge or a road."""
        spectra = values + step / 2 + basis.origin
        pull = product(spectra, basis.step_precision)
        strength = np.maximum(np.einsum("ij,ij->i", pull, spectra), 1e-9)
        gain = np.einsum("ij,ij->i", pull, step) / strength
        shape = step - gain[:, None] * spectra
        change = np.einsum("ij,ij->i", shape, shape) / (2 * step.shape[1])
        precision = strength / (1 + change)
        weights, gain = precision, gain[:, None]
        for _ in range(2 * _REWEIGHTINGS):
            weights = precision / (1 + precision * (gain - self._centres(gain, weights))[:, 0] ** 2 / _CORE**2)
        brightness = np.einsum("ij,ij->i", spectra, step) / np.maximum(np.einsum("ij,ij->i", spectra, spectra), 1e-9)
        return self._summed(np.column_stack([gain, brightness]), weights)

    def _centres(self, values: Array, weights: Array) -> Array:
        """From a line's width of the pair's own stretch. A centre for all stretches would make them agree."""
        sums = self._summed(values, weights)
        total, weight = (
            ndimage.uniform_filter1d(part, self.split | 1, mode="constant") for part in (sums.sums, sums.weights)
        )
        centres = (total / np.maximum(weight, 1e-9 * weight.max(initial=1e-20))[:, None]).swapaxes(1, 2)
        return np.asarray(
            centres.reshape(-1, values.shape[1]).take(self.stretch * self.count + self.lane, axis=0), np.float32
        )

    def _summed(self, values: Array, weights: Array) -> Steps:
        groups, size = self.stretch * self.count + self.lane, STRETCHES * self.count
        sums = (adder(groups, size, weights) @ values).reshape(STRETCHES, self.count, values.shape[1])
        pairs, total = (np.bincount(groups, part, size).reshape(STRETCHES, -1) for part in (None, weights))
        return Steps(pairs, total.astype(float), sums.swapaxes(1, 2), self.split)
