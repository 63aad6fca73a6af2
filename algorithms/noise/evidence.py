"""The sample, less the kinds of noise found so far, and the statistics that the kinds are judged by.

Each statistic is worked out when first asked for, and again only after the sample has changed.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Callable

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..core.tile import Tile, select_some
from ..filters.patch_filter import JOINT_IMAGES
from ..filters.sharing import INDEPENDENT, Sharing
from ..linalg import memory
from ..linalg.moments import principal_axes
from ..linalg.parallel import in_parallel
from ..linalg.products import product
from ..stripes.ground import RandomNoise
from .covariance import NoiseCovariance, detail_covariance, fit_noise, has_level_bulk
from .piece import Piece
from .projector import Projector
from .subspace import Subspace, bulk_level, find_subspace, smooth_covariance

_DIAGNOSED_PIXELS = 8192
_QUIET_IMAGES = 24
_MANY_ZEROS, _MANY_ONES = 0.1, 0.1
"""Shares of a band's samples, and of those that are not zero. Poisson counts with a mean under 2.3 exceed both."""
_STATISTICS = (
    "moments",
    "components",
    "sharing",
    "subspace",
    "final_subspace",
    "projector",
    "final_projector",
    "diagnosed",
)


class Evidence:
    def __init__(self, scene: Scene) -> None:
        self.scene, self.valid = scene, scene.sample.valid
        self.is_stabilised = False
        """Whether signal-dependent noise has been made even."""
        self.data = scene.sample.data
        self.unknown = scene.sample.missing
        """Like `data`: the samples that are estimates."""
        self.level: Array | None = None
        """By which each pixel was divided, to even out its noise."""
        self.count = int(self.valid.sum())

    def clean(self, remove: Callable[[Piece], None]) -> None:
        """Apply a kind's removal to every block."""
        windows = self.scene.sample.windows
        data = memory.copied(self.data) if self.data is self.scene.sample.data else self.data

        def clean_block(block: int) -> Piece:
            missing = None if self.unknown is None else self.unknown[:, block]
            piece = Piece(Tile(data[:, block].copy(), self.valid[block], missing, windows[block], windows[block]), True)
            remove(piece)
            data[:, block], piece.data = piece.data, data[:0, block]
            piece.tile = replace(piece.tile, data=piece.data)
            return piece

        pieces = in_parallel(clean_block, range(len(windows)))
        if any(piece.unknown is not None for piece in pieces):
            none = np.zeros(data[:, 0].shape, bool)
            self.unknown = np.stack([none if piece.unknown is None else piece.unknown for piece in pieces], axis=1)
        if pieces[0].level is not None:
            self.level = np.array([piece.level for piece in pieces]) * (1 if self.level is None else self.level)
        self.update(data)

    def update(self, data: Array, noise: NoiseCovariance | None = None) -> None:
        self.scene.feedback.check()
        self.data = data
        for name in (*_STATISTICS, "fine_noise"):
            vars(self).pop(name, None)
        if noise is not None:
            self.fine_noise = noise

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        sample = self.scene.sample
        return (sample if self.data is sample.data else replace(sample, data=self.data)).moments

    @cached_property
    def quantum(self) -> Array:
        """The size of one count in each band whose counts are often zero, and zero in the other bands.

        The noise of such a band is far from Gaussian, and no transform makes it so.
        """
        data, quantum = self.scene.sample.data, np.zeros(len(self.data))
        some = select_some(data, self.valid, _DIAGNOSED_PIXELS // 4)
        for band in np.flatnonzero((some == some.min(1, keepdims=True)).mean(1) > _MANY_ZEROS):
            values, counts = np.unique(data[band][self.valid], return_counts=True)
            if len(values) > 1 and counts[1] > _MANY_ONES * counts[1:].sum():
                quantum[band] = values[1] - values[0]
        return quantum

    @property
    def is_mostly_zero(self) -> bool:
        """Such counts are filtered as they are, which keeps their flux."""
        return 2 * np.count_nonzero(self.quantum) > len(self.quantum)

    @cached_property
    def fine_noise(self) -> NoiseCovariance:
        """As the finest spatial detail shows it."""
        return fit_noise(self.data, self.valid, self.scene.feedback)

    @cached_property
    def components(self) -> Subspace:
        """All of them. Resampling smooths noise, so the finest detail understates it; their bulk does not."""
        mean, covariance = self.moments
        variances, axes = principal_axes(self.fine_noise.whitened(covariance))
        level = bulk_level(variances[_above_the_bulk(variances) :], self.count)
        level = level if level > 1.1 and has_level_bulk(variances, self.count) else 1
        return Subspace(mean, self.fine_noise.scaled(np.sqrt(level)), axes, variances / level, variances / level)

    @property
    def noise(self) -> NoiseCovariance:
        return self.components.noise

    @property
    def random_noise(self) -> RandomNoise:
        """For the search for stripes."""
        return RandomNoise(self.noise.whiten, self.noise.colour)

    @property
    def shows_noise_alone(self) -> bool:
        """Whether there are components with next to no scene, from which the noise's layout can be read."""
        return has_level_bulk(self.components.variances, self.count)

    @property
    def noise_in_detail(self) -> Array:
        """By band: the noise's share of the variance of the finest spatial detail."""
        return np.asarray(self.noise.sigma**2 / np.maximum(np.diag(detail_covariance(self.data, self.valid)[0]), 1e-60))

    @cached_property
    def sharing(self) -> Sharing:
        """From the middle of the bulk: the components at its ends were chosen for their chance patterns."""
        bands, components = len(self.data), self.components
        if not self.shows_noise_alone:
            return INDEPENDENT
        first = _above_the_bulk(components.variances)
        middle, half = (first + bands) // 2, min(_QUIET_IMAGES, (bands - first) // 2) // 2
        return Sharing.measure(self.images(components.analysis[middle - half : middle + half]), self.valid)

    @cached_property
    def subspace(self) -> Subspace:
        """The components above the noise edge."""
        return self.components.above_the_edge(self.count / self.sharing.redundancy)

    @cached_property
    def final_subspace(self) -> Subspace:
        """With the faint components too, which only local means show."""
        smooth = smooth_covariance(self.data, self.valid, self.moments[0], self.sharing)
        subspace = find_subspace(*self.moments, self.count / self.sharing.redundancy, self.noise, smooth)
        return subspace.gathered(self.moments[1], self.joint) if subspace.rank > self.joint > JOINT_IMAGES else subspace

    @property
    def joint(self) -> int:
        """How many of the final components are filtered together."""
        return JOINT_IMAGES if self.noise.independent else JOINT_IMAGES * 3 // 2

    @cached_property
    def projector(self) -> Projector:
        """Leaves half of the dimensions at least, as images of the noise."""
        return Projector(self.subspace.leading(len(self.data) // 2))

    @cached_property
    def final_projector(self) -> Projector:
        return Projector(self.final_subspace)

    @cached_property
    def diagnosed(self) -> tuple[Array, Array, Array]:
        """Some spectra as predicted, their residuals at unit variance, and each band's unit in its sigmas."""
        seen = self.some_spectra()
        residual = self.subspace.residual(seen)
        # Impulses inflate the sigmas, so the residuals are scaled by their medians.
        typical = typical_size(residual)
        return seen - residual * self.noise.sigma.astype(np.float32)[:, None], residual / typical, typical[:, 0]

    def some_spectra(self) -> Array:
        return select_some(self.data, self.valid, _DIAGNOSED_PIXELS)

    def images(self, analysis: Array) -> Array:
        """The sample's centred spectra under a matrix, as (images, blocks, rows, columns)."""
        images = product(analysis.astype(np.float32), self.data)
        images -= (analysis @ self.moments[0]).astype(np.float32)[:, None, None, None]
        return images


def typical_size(residual: Array) -> Array:
    """Each band's robust standard deviation; 1 where quantisation makes the median zero."""
    typical = np.median(np.abs(residual[:, :: 1 + residual.shape[1] // 2500]), axis=1, keepdims=True) / 0.6745
    return np.where(typical > 0.02, typical, 1).astype(np.float32)


def _above_the_bulk(variances: Array) -> int:
    return int(min(len(variances) // 4, (variances > 4 * np.median(variances)).sum()))
