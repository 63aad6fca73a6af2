"""The steps from each line to the next, and the profile across the lines that they imply.

A stripe adds to the scene, so it is the same step all along a line. The scene's own steps are smallest on flat
ground, and differ from one stretch of the line to another.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.products import product
from .course import by_line

STRETCHES = 4
_AVERAGES_OUT_OVER = 150
_ROUNDS = 3
_FEWEST_PAIRS = 3
MEDIAN_SQUARE = 0.455
"""Of a standard normal variable."""
_STRIPE_WIDTH = 0.9
"""Lines over which a stripe's profile forgets its value, where lines are split into lanes."""


class LineSteps(NamedTuple):
    """By whole line."""

    means: Array
    """(values, lines)."""
    weights: Array
    chance: Array
    """The covariance of a mean of unit weight."""
    scatter: Array
    """(values, lines): how far the stretches disagree, as a variance of unit weight. NaN with a single stretch."""

    @property
    def measured(self) -> Array:
        return np.asarray(~np.isnan(self.scatter[0]))

    @property
    def roughness(self) -> Array:
        """By line: its scatter over the usual one."""
        return np.asarray(np.nan_to_num(self.scatter.sum(0) / np.trace(self.chance), nan=1))


class _Squares(NamedTuple):
    """Of the lines' mean steps, each times its weight."""

    total: Array
    number: int

    @classmethod
    def of(cls, sums: Array, weights: Array, split: int) -> _Squares:
        weights = by_line(weights, split)
        scaled = np.concatenate(by_line(sums, split) / np.sqrt(np.maximum(weights, 1e-30))[:, None], axis=1).astype(
            float
        )
        return cls(product(scaled, scaled.T), int(np.count_nonzero(weights)))


@dataclass
class Steps:
    pairs: Array
    """(stretches, lanes)."""
    weights: Array
    sums: Array
    """(stretches, values, lanes), of the step to the lane `split` further on."""
    split: int
    between_parts: Array | None = None
    """(values, values): the scatter of unit weight between the short parts in which the lines were measured."""
    _parts: _Squares | None = None

    @classmethod
    def empty(cls, values: int, lanes: int, split: int) -> Steps:
        pairs, sums = np.zeros((STRETCHES, lanes)), np.zeros((STRETCHES, values, lanes))
        return cls(pairs, pairs.copy(), sums, split)

    def add(self, part: Steps, lanes: slice) -> None:
        self.pairs[..., lanes] += part.pairs
        self.weights[..., lanes] += part.weights
        self.sums[..., lanes] += part.sums
        squares, before = _Squares.of(part.sums, part.weights, self.split), self._parts
        self._parts = (
            squares if before is None else _Squares(before.total + squares.total, before.number + squares.number)
        )

    def close(self) -> None:
        """After the last part."""
        whole = _Squares.of(self.sums.sum(0, keepdims=True), self.weights.sum(0, keepdims=True), self.split)
        if self._parts is not None and self._parts.number > whole.number:
            self.between_parts = (self._parts.total - whole.total) / (self._parts.number - whole.number)

    def mapped(self, matrix: Array) -> Steps:
        sums = np.stack([product(matrix, sums) for sums in self.sums])
        return replace(
            self,
            sums=sums,
            between_parts=None if self.between_parts is None else product(matrix, self.between_parts, matrix.T),
        )

    def subtract(self, profile: Array) -> None:
        """Take out a (values, lanes) profile."""
        self.sums -= self.weights[:, None] * self._steps_of(profile)

    def by_line(self) -> LineSteps:
        weights, sums = by_line(self.weights, self.split), by_line(self.sums, self.split)
        total = weights.sum(0)
        means = sums.sum(0) / np.maximum(total, 1e-30)
        apart = (sums - weights[:, None] * means) / np.sqrt(np.maximum(weights, 1e-30))[:, None]
        freedom = (weights > 0.02 * total).sum(0) - 1
        seen = freedom > 0
        apart /= np.sqrt(np.maximum(freedom, 1))
        scatter = np.where(seen, (apart**2).sum(0), np.nan)
        if not seen.any():
            return LineSteps(means, total, np.eye(len(means)), scatter)
        # A road along one line must not set the usual scatter.
        size = scatter[:, seen].sum(0)
        apart = np.concatenate(
            apart[..., seen] / np.sqrt(np.maximum(size / max(5 * np.median(size), 1e-30), 1)), axis=1
        )
        chance = product(apart, apart.T) / seen.sum()
        # Streets and fields repeat, so the scene's steps do not average out for ever, however long the lines.
        length = np.median(by_line(self.pairs.sum(0), self.split)[seen])
        if self.between_parts is not None:
            chance += self.between_parts * max(length / _AVERAGES_OUT_OVER - 1, 0)
        chance += np.diag(np.diag(chance) * len(chance) / (3 * seen.sum()) * 0.1 + 1e-9 * np.trace(chance) + 1e-30)
        return LineSteps(means, total, chance, scatter)

    def reconciled(self) -> Steps:
        """With less weight on a stretch that departs from the rest of its line, as where a road runs along it."""
        weights, sums = by_line(self.weights, self.split), by_line(self.sums, self.split)
        means, trust = sums / np.maximum(weights, 1e-30)[:, None], np.ones_like(weights)
        for _ in range(_ROUNDS):
            centre = (sums * trust[:, None]).sum(0) / np.maximum((weights * trust).sum(0), 1e-30)
            departure = ((means - centre) ** 2).sum(1) * weights
            trust = 1 / (1 + departure / max(np.median(departure[weights > 0]), 1e-30)) if weights.any() else trust
        trust = np.repeat(trust, self.split, axis=1)
        weights = self.weights * trust
        kept = weights.sum() / max(self.weights.sum(), 1e-30)
        between = None if self.between_parts is None else self.between_parts * kept
        return replace(self, weights=weights, sums=self.sums * trust[:, None], between_parts=between)

    def only(self, stretches: Array) -> Steps:
        return replace(self, pairs=self.pairs[stretches], weights=self.weights[stretches], sums=self.sums[stretches])

    def normal_matrix(self, profiles: Array) -> Array:
        design = self._steps_of(profiles)
        return product(design * self.weights.sum(0), design.T)

    def regressed_on(self, profiles: Array) -> Array:
        """The (values, profiles) loadings that explain the steps best."""
        pull = product(self._steps_of(profiles), self.sums.sum(0).T)
        return np.asarray(decompose.least_squares(self.normal_matrix(profiles), pull, rcond=1e-9).T)

    def _steps_of(self, profiles: Array) -> Array:
        return np.pad(profiles[:, self.split :] - profiles[:, : -self.split], ((0, 0), (0, self.split)))

    def agreed(self) -> Array:
        """(values, lines): the step that all stretches of a line have at least, times the root of its weight.

        It is zero where they differ in sign, as where a road or a field ends, and NaN for a short line.
        """
        weights, sums = by_line(self.weights, self.split), by_line(self.sums, self.split)
        seen = (by_line(self.pairs, self.split) >= _FEWEST_PAIRS)[:, None]
        means = sums / np.maximum(weights, 1e-30)[:, None]
        lowest, highest = np.where(seen, means, np.inf).min(0), np.where(seen, means, -np.inf).max(0)
        long = seen.sum(0) >= STRETCHES - 1
        return np.where(
            long, np.where(long, lowest, 0).clip(0) + np.where(long, highest, 0).clip(None, 0), np.nan
        ) * np.sqrt(weights.sum(0))

    def profile(self, precision: Array, variance: Array) -> Array:
        """The expected (values, lanes) profile, given its variance and the `precision` of a step of unit weight."""
        return smooth_profile(
            variance, self.split, None, (self.sums.sum(0) * precision, self.weights.sum(0) * precision)
        )


def smooth_profile(
    variance: Array, split: int, direct: tuple[Array, Array] | None, steps: tuple[Array, Array] | None = None
) -> Array:
    """The posterior mean of (values, lanes) profiles that are smooth within a line. All is one banded system.

    `direct` holds values and their precision. `steps` holds steps times their precision, and that precision.
    """
    size = np.sqrt(variance)
    kept = np.exp(-1 / (_STRIPE_WIDTH * split)) * (split > 1)
    bands, pull = np.zeros((split + 1, *size.shape)), np.zeros(size.shape)
    bands[0] = (1 + kept**2) / (1 - kept**2)
    bands[1, :, :-1] = -kept / (1 - kept**2)
    if direct is not None:
        bands[0] += variance * direct[1]
        pull += direct[0] * direct[1]
    if steps is not None:
        here, there = np.s_[..., :-split], np.s_[..., split:]
        step, precision = (np.broadcast_to(part, size.shape)[here] for part in steps)
        for side, sign in (here, -1), (there, 1):
            bands[0][side] += variance[side] * precision
            pull[side] += sign * step
        bands[split][here] -= size[here] * size[there] * precision
    solved = linalg.solveh_banded(bands.reshape(split + 1, -1), (pull * size).ravel(), lower=True, check_finite=False)
    return np.asarray(size * solved.reshape(size.shape))
