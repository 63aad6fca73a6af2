"""Profiles across a family of lines, measured once in each segment of the lines' length.

A sensor's pattern is the same in every segment. So the scatter between the segments estimates the null variance, that
of noise and ground alone, as the within-group variance does in an analysis of variance.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.cube import Array
from ..linalg.products import product
from .course import by_line
from .significance import median_chi_square

SEGMENTS = 4  # Each line is cut into this many equal lengths.
TINY = 1e-12


@dataclass(frozen=True)
class Profiles:
    values: Array  # (segments, profiles, lines): weighted means.
    weights: Array
    """(segments, lines): in pixels, so that a value's null variance is that of one pixel over its weight."""

    @classmethod
    def from_sums(cls, sums: Array, weights: Array) -> Profiles:
        return cls(sums / np.maximum(weights, TINY)[:, None].astype(sums.dtype), weights)

    @cached_property
    def weight(self) -> Array:
        return np.asarray(self.weights.sum(0))

    @cached_property
    def mean(self) -> Array:
        """(profiles, lines), over the whole length."""
        shares = self.weights / np.maximum(self.weight, TINY)
        return np.asarray(np.einsum("spl,sl->pl", self.values, shares.astype(self.values.dtype)))

    @property
    def scaled(self) -> Array:
        """The mean times the root of its weight, which has the null variance of one pixel ("at unit weight")."""
        return np.asarray(self.mean * np.sqrt(self.weight))

    @cached_property
    def degrees_of_freedom(self) -> Array:
        """Of each line's `deviations`."""
        return np.asarray(np.maximum((self.weights > 0).sum(0) - 1, 0))

    @property
    def deviations(self) -> Array:
        """(segments, profiles, lines): each segment less its line's mean, at unit weight."""
        return np.asarray((self.values - self.mean) * np.sqrt(self.weights)[:, None].astype(self.values.dtype))

    @property
    def scatter(self) -> Array:
        """(profiles, lines): the null variance at unit weight, as each line's own segments show it."""
        return np.asarray((self.deviations**2).sum(0) / np.maximum(self.degrees_of_freedom, 1))

    def typical_scatter(self) -> Array:
        """(profiles,): the null variance at unit weight, from the median line."""
        testable = self.degrees_of_freedom > 0
        squares = (self.deviations**2).sum(0)[:, testable]
        return np.asarray(np.median(squares / median_chi_square(self.degrees_of_freedom[testable]), axis=1))

    def null_covariance(self) -> Array:
        """(profiles, profiles): the null covariance at unit weight, pooled over all lines."""
        scatter = sum(product(part, part.T) for part in self.deviations)
        return np.asarray(scatter / max(self.degrees_of_freedom.sum(), 1))

    def mapped(self, matrix: Array) -> Profiles:
        return Profiles(np.stack([product(matrix.astype(part.dtype), part) for part in self.values]), self.weights)

    def merged(self, split: int) -> Profiles:
        """From lanes to whole lines."""
        if split == 1:
            return self
        sums = self.values * self.weights[:, None].astype(self.values.dtype)
        return Profiles.from_sums(by_line(sums, split), by_line(self.weights, split))

    def differenced(self, lag: int = 1) -> Profiles:
        """First differences. Two means of n and m pixels differ with the weight n m / (n + m)."""
        onward = np.pad(self.weights[:, lag:], ((0, 0), (0, lag)))
        weights = self.weights * onward / np.maximum(self.weights + onward, TINY)
        return Profiles(differences(self.values, lag), weights)


def differences(values: Array, lag: int = 1) -> Array:
    """First differences along the last axis, padded with zeros at the end to keep its length."""
    diffs = np.empty(values.shape, values.dtype)
    diffs[..., -lag:] = 0
    np.subtract(values[..., lag:], values[..., :-lag], out=diffs[..., :-lag])
    return diffs
