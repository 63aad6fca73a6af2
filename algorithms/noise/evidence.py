"""The sample with the kinds of noise found so far removed, and the statistics from which each kind is detected.

Each statistic is computed on first use, and again only after the sample has changed. The "bulk" is the mass of
eigenvalues of the whitened covariance that noise alone explains; the Marchenko-Pastur law gives its upper edge.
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
from ..filters.spatial_correlation import INDEPENDENT, SpatialCorrelation
from ..linalg import memory
from ..linalg.moments import principal_axes
from ..linalg.parallel import in_parallel
from ..linalg.products import product
from ..stripes.ground import RandomNoise
from .covariance import NoiseCovariance, detail_covariance, fit_noise, has_flat_bulk
from .piece import Piece
from .projector import Projector
from .subspace import Subspace, find_subspace, noise_floor, smooth_covariance

_DIAGNOSED_PIXELS = 8192
_NOISE_IMAGES = 24
"""The most noise-only component images from which the spatial correlation is measured."""
_MANY_ZEROS, _MANY_ONES = 0.1, 0.1
"""A band holds sparse counts if these shares of its samples are 0, and of the others are 1. Poisson counts with a mean
under 2.3 exceed both."""
_STATISTICS = (
    "moments",
    "components",
    "spatial_correlation",
    "subspace",
    "final_subspace",
    "projector",
    "final_projector",
    "diagnostics",
)


class Evidence:
    def __init__(self, scene: Scene) -> None:
        self.scene, self.valid = scene, scene.sample.valid
        self.is_stabilised = False
        """Whether the variance of signal-dependent noise has been stabilised."""
        self.data = scene.sample.data
        self.imputed = scene.sample.missing
        """A mask of the samples that are estimates, not measurements: (bands, blocks, rows, columns), like `data`."""
        self.sigma_map: Array | None = None
        """(blocks, rows, columns): the relative sigma by which each pixel was divided."""
        self.count = int(self.valid.sum())

    def clean(self, remove: Callable[[Piece], None]) -> None:
        """Apply a kind's removal to every block."""
        windows = self.scene.sample.windows
        data = memory.copied(self.data) if self.data is self.scene.sample.data else self.data

        def clean_block(block: int) -> Piece:
            missing = None if self.imputed is None else self.imputed[:, block]
            piece = Piece(Tile(data[:, block].copy(), self.valid[block], missing, windows[block], windows[block]), True)
            remove(piece)
            data[:, block], piece.data = piece.data, data[:0, block]
            piece.tile = replace(piece.tile, data=piece.data)
            return piece

        pieces = in_parallel(clean_block, range(len(windows)))
        if any(piece.imputed is not None for piece in pieces):
            none = np.zeros(data[:, 0].shape, bool)
            self.imputed = np.stack([none if piece.imputed is None else piece.imputed for piece in pieces], axis=1)
        if pieces[0].sigma_map is not None:
            earlier = 1 if self.sigma_map is None else self.sigma_map
            self.sigma_map = np.array([piece.sigma_map for piece in pieces]) * earlier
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
    def count_size(self) -> Array:
        """The size of one count in each band whose counts are often zero, and zero in the other bands.

        The noise of such a band is far from Gaussian, and no transform makes it so.
        """
        data, count_size = self.scene.sample.data, np.zeros(len(self.data))
        some = select_some(data, self.valid, _DIAGNOSED_PIXELS // 4)
        for band in np.flatnonzero((some == some.min(1, keepdims=True)).mean(1) > _MANY_ZEROS):
            values, counts = np.unique(data[band][self.valid], return_counts=True)
            if len(values) > 1 and counts[1] > _MANY_ONES * counts[1:].sum():
                count_size[band] = values[1] - values[0]
        return count_size

    @property
    def is_mostly_zero(self) -> bool:
        """Whether most bands hold sparse counts. Those are not transformed, because that would bias their sum."""
        return 2 * np.count_nonzero(self.count_size) > len(self.count_size)

    @cached_property
    def fine_noise(self) -> NoiseCovariance:
        """The noise covariance as estimated from the finest spatial detail."""
        return fit_noise(self.data, self.valid, self.scene.feedback)

    @cached_property
    def components(self) -> Subspace:
        """All principal components of the whitened sample, with the noise rescaled so that the bulk lies at 1.

        Resampling smooths the noise, so `fine_noise` underestimates it. The bulk's median does not.
        """
        mean, covariance = self.moments
        variances, axes = principal_axes(self.fine_noise.whitened(covariance))
        floor = noise_floor(variances[_count_strong(variances) :], self.count)
        floor = floor if floor > 1.1 and has_flat_bulk(variances, self.count) else 1
        return Subspace(mean, self.fine_noise.scaled(np.sqrt(floor)), axes, variances / floor, variances / floor)

    @property
    def noise(self) -> NoiseCovariance:
        return self.components.noise

    @property
    def random_noise(self) -> RandomNoise:
        """The noise covariance in the form that the search for stripes takes."""
        return RandomNoise(self.noise.whiten, self.noise.colour)

    @property
    def shows_noise_alone(self) -> bool:
        """Whether some components are nearly pure noise, so that its spatial structure can be measured in them."""
        return has_flat_bulk(self.components.variances, self.count)

    @property
    def noise_in_detail(self) -> Array:
        """By band: the noise's share of the variance of the finest spatial detail."""
        return np.asarray(self.noise.sigma**2 / np.maximum(np.diag(detail_covariance(self.data, self.valid)[0]), 1e-60))

    @cached_property
    def spatial_correlation(self) -> SpatialCorrelation:
        """The noise's spatial correlation, from components in the middle of the bulk.

        Those at the bulk's ends are biased, because they were selected for their extreme sample variance.
        """
        bands, components = len(self.data), self.components
        if not self.shows_noise_alone:
            return INDEPENDENT
        first = _count_strong(components.variances)
        middle, half = (first + bands) // 2, min(_NOISE_IMAGES, (bands - first) // 2) // 2
        return SpatialCorrelation.measure(self.images(components.analysis[middle - half : middle + half]), self.valid)

    @cached_property
    def subspace(self) -> Subspace:
        """The components above the Marchenko-Pastur edge, for the effective number of independent pixels."""
        return self.components.above_mp_edge(self.count / self.spatial_correlation.redundancy)

    @cached_property
    def final_subspace(self) -> Subspace:
        """The subspace that is filtered. It adds the weak components that exceed the edge only in local means."""
        smooth = smooth_covariance(self.data, self.valid, self.moments[0], self.spatial_correlation)
        subspace = find_subspace(*self.moments, self.count / self.spatial_correlation.redundancy, self.noise, smooth)
        return subspace.rotated(self.moments[1], self.joint) if subspace.rank > self.joint > JOINT_IMAGES else subspace

    @property
    def joint(self) -> int:
        """How many of the final components are filtered together."""
        return JOINT_IMAGES if self.noise.independent else JOINT_IMAGES * 3 // 2

    @cached_property
    def projector(self) -> Projector:
        """Projects on `subspace`, cut to half of the dimensions at most so that a residual remains."""
        return Projector(self.subspace.leading(len(self.data) // 2))

    @cached_property
    def final_projector(self) -> Projector:
        return Projector(self.final_subspace)

    @cached_property
    def diagnostics(self) -> tuple[Array, Array, Array]:
        """Predictions and standardised residuals of some spectra, both (bands, pixels), and the residuals' scale.

        The scale, (bands,), is the robust standard deviation that the residuals had in units of the band's sigma.
        """
        seen = self.some_spectra()
        residual = self.subspace.residual(seen)
        # Impulses inflate the sigmas, so the residuals are scaled by their medians.
        typical = robust_sigma(residual)
        return seen - residual * self.noise.sigma.astype(np.float32)[:, None], residual / typical, typical[:, 0]

    def some_spectra(self) -> Array:
        return select_some(self.data, self.valid, _DIAGNOSED_PIXELS)

    def images(self, analysis: Array) -> Array:
        """The centred sample times an (images, bands) matrix, as (images, blocks, rows, columns)."""
        images = product(analysis.astype(np.float32), self.data)
        images -= (analysis @ self.moments[0]).astype(np.float32)[:, None, None, None]
        return images


def robust_sigma(residual: Array) -> Array:
    """(bands, 1): the median absolute residual / 0.6745, or 1 where quantisation makes that median nearly zero."""
    typical = np.median(np.abs(residual[:, :: 1 + residual.shape[1] // 2500]), axis=1, keepdims=True) / 0.6745
    return np.where(typical > 0.02, typical, 1).astype(np.float32)


def _count_strong(variances: Array) -> int:
    """How many eigenvalues exceed four times the median, up to a quarter of them. The rest count as the bulk."""
    return int(min(len(variances) // 4, (variances > 4 * np.median(variances)).sum()))
