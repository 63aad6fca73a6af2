"""Measure the sums along lines, in one window or in a stack of blocks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.tile import select
from ..core.windows import Window, round_up, shifted
from ..linalg.products import product
from .course import Lanes, adder
from .steps import STRETCHES, Steps
from .totals import Basis, Totals

_CHUNK = 512
_REWEIGHTINGS = 2
_CORE = 0.5
"""The width of the core of the gains' heavy-tailed distribution, in its deviations."""
_LOUD = 2
"""A pixel whose residual has more than this times the usual energy counts for less."""


class Places(NamedTuple):
    """Where each pixel lies in a family."""

    lane: Array
    stretch: Array

    @classmethod
    def of(cls, lanes: Lanes, window: Window) -> Places:
        return cls(np.broadcast_to(lanes.of(window), window[2:]), lanes.part(window, STRETCHES))


class Pixels:
    """The valid pixels of (bands, ..., rows, columns), ready to be summed along any family.

    Those that are not `counted` serve only as neighbours.
    """

    def __init__(self, data: Array, valid: Array, counted: Array, basis: Basis) -> None:
        self.valid, self.counted, self.basis = valid, counted, basis
        spectra = select(data, valid)
        self.terms = [np.empty(spectra.T.shape, np.float32) for _ in range(3)]
        self.values = np.empty((spectra.shape[1], len(basis.analysis)), np.float32)
        energy, synthesis = np.empty(spectra.shape[1], np.float32), basis.synthesis[:, : basis.rank].T
        for chunk in (slice(start, start + _CHUNK) for start in range(0, spectra.shape[1], _CHUNK)):
            centred, with_residual, with_itself = (term[chunk] for term in self.terms)
            np.subtract(spectra[:, chunk].T, basis.mean, out=centred)
            self.values[chunk] = product(centred, basis.analysis.T)
            predicted = product(self.values[chunk, : basis.rank], synthesis)
            residual = np.subtract(centred, predicted, out=with_residual)
            energy[chunk] = product(np.square(residual, out=with_itself), basis.sigma[:, None] ** -2)[:, 0]
            residual *= predicted
            np.square(predicted, out=with_itself)
        self.weights = counted[valid] / np.maximum(energy / np.float32(_LOUD * basis.usual_energy), 1)

    def totals(self, lanes: Lanes, places: Places) -> tuple[Totals, int]:
        """And the first lane that they are for."""
        lane, stretch = places.lane[self.valid], places.stretch[self.valid]
        first = int(lane.min()) // lanes.split * lanes.split
        count = round_up(int(lane.max()) + 1 - first, lanes.split)
        lane = lane - first
        parts, whole = adder(stretch * count + lane, STRETCHES * count, self.weights), adder(lane, count, self.weights)
        counts = np.asarray(parts.sum(1)).reshape(STRETCHES, count)
        sums = (parts @ self.terms[0]).reshape(STRETCHES, count, -1).swapaxes(1, 2).copy()
        products = np.array([(whole @ part).T for part in self.terms[1:]], order="C")

        here, there = self._neighbours(lanes.course.steep)
        values, pairs = self.values.take(here, axis=0), _Pairs(lane[here], stretch[here], count, lanes.split)
        step = self.values.take(there, axis=0) - values
        steps = pairs.steps(step), pairs.gain_steps(step, values, self.basis)
        return Totals(lanes.split, np.bincount(lane, self.weights > 0, count), counts, sums, products, *steps), first

    def _neighbours(self, steep: bool) -> tuple[Array, Array]:
        index = np.cumsum(self.valid).reshape(self.valid.shape) - 1
        here, there = shifted(self.valid.shape, int(not steep), int(steep))
        both = self.valid[here] & self.valid[there] & self.counted[here]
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
