"""A sample split into signal and noise by noise-adjusted principal components. Each estimator starts from this."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from ..core.tile import Sample
from ..filters.spatial_correlation import INDEPENDENT, SpatialCorrelation
from ..linalg.columns import select_some
from ..linalg.marchenko_pastur import noise_floor, signal_rank
from ..linalg.products import product
from ..linalg.projector import Projector
from ..linalg.robust import score_sigma
from ..linalg.subspace import Subspace
from ..linalg.whitening import NoiseCovariance
from .covariance import FEW_BANDS, fit_noise, has_flat_bulk
from .hidden import smoothed_bands, with_hidden_noise

_DIAGNOSED_PIXELS = 8192
_NOISE_IMAGES = 24
"""The most noise-only component images from which the spatial correlation is measured."""
_LEAST_RESCALING = 1.1
"""A bulk that lies lower is explained by weak signal, and the noise is not rescaled to it."""


class Residuals(NamedTuple):
    """Of some spectra, about their Wiener estimates in the subspace."""

    predicted: Array
    scores: Array
    """(bands, pixels): the residuals, standardised by their medians since impulses inflate the sigmas."""
    unit: Array
    """(bands, 1): a score of 1, in the sample's units."""


@dataclass(frozen=True)
class Whitened:
    sample: Sample
    components: Subspace
    """All of them, with the noise's covariance."""
    smoothed: Array | bool = False
    """A mask of the bands in which `hidden.py` found smoothed noise."""
    white_sigma: Array | None = None
    """At the finest scale, if the noise is independent between the bands there."""

    @classmethod
    def of(cls, sample: Sample, fine_noise: NoiseCovariance | None = None) -> Whitened:
        return cls.first(sample, fine_noise).with_smoothed_noise()

    @classmethod
    def first(cls, sample: Sample, fine_noise: NoiseCovariance | None = None) -> Whitened:
        """Resampling smooths the noise, so the finest detail has too little. It is scaled to put the bulk at 1."""
        fine_noise = fine_noise or fit_noise(sample.data, sample.valid)
        found = Subspace.principal(*sample.moments, fine_noise)
        bulk, count = found.variances[_count_strong(found.variances) :], sample.count
        floor = noise_floor(bulk, count) if FEW_BANDS <= len(bulk) <= count else 1
        if floor > _LEAST_RESCALING and has_flat_bulk(found.variances, count):
            found = replace(found, noise=found.noise.scaled(np.sqrt(floor)), variances=found.variances / floor)
        return cls(sample, found, white_sigma=fine_noise.sigma if fine_noise.independent else None)

    def refitted(self, sample: Sample, replaced_variance: Array | None = None) -> Whitened:
        """For this sample less its stripes or impulses. A step that weights the pixels anew needs a whole fit."""
        noise = fit_noise(sample.data, sample.valid, replaced_variance, earlier_sigma=self.white_sigma)
        return Whitened.of(sample, noise)

    def with_smoothed_noise(self) -> Whitened:
        """See `hidden.py`. The sample must have lost its stripes, as tilted ones are white along its rows too."""
        smoothed = smoothed_bands(self.sample, self.components)
        if smoothed.any() and (noise := with_hidden_noise(self.sample, self.noise, smoothed)):
            return replace(self, components=Subspace.principal(*self.sample.moments, noise), smoothed=smoothed)
        return self

    @property
    def noise(self) -> NoiseCovariance:
        return self.components.noise

    @property
    def shows_noise_alone(self) -> bool:
        """Whether some components are nearly pure noise, so that its spatial structure can be measured in them."""
        return has_flat_bulk(self.components.variances, self.sample.count)

    @cached_property
    def spatial_correlation(self) -> SpatialCorrelation:
        """From the middle of the bulk. The components at its ends were selected for their extreme sample variance."""
        if not self.shows_noise_alone:
            return INDEPENDENT
        bands, first = self.components.rank, _count_strong(self.components.variances)
        middle, half = (first + bands) // 2, min(_NOISE_IMAGES, (bands - first) // 2) // 2
        images = self.images(product(self.components.axes[:, middle - half : middle + half].T, self.noise.whiten))
        return SpatialCorrelation.measure(images, self.sample.valid)

    @property
    def effective_count(self) -> float:
        """The number of independent pixels that the sample is worth."""
        return self.sample.count / self.spatial_correlation.redundancy

    @cached_property
    def subspace(self) -> Subspace:
        """The components above the bulk. A few bands are all kept, which is safer than trusting its edge."""
        rank = max(1, signal_rank(self.components.variances, self.effective_count))
        return self.components if self.components.rank < FEW_BANDS else self.components.leading(rank)

    @cached_property
    def projector(self) -> Projector:
        """Projects on `subspace`, cut to half of the dimensions at most so that a residual remains."""
        return Projector(self.subspace.leading(self.components.rank // 2))

    @cached_property
    def residuals(self) -> Residuals:
        seen, sigma = self.some_spectra(), self.noise.sigma.astype(np.float32)[:, None]
        typical = score_sigma(residual := self.subspace.residual(seen))
        return Residuals(seen - residual * sigma, residual / typical, typical * sigma)

    def some_spectra(self) -> Array:
        return select_some(self.sample.data, self.sample.valid, _DIAGNOSED_PIXELS)

    def images(self, analysis: Array) -> Array:
        """The centred sample times an (images, bands) matrix, as (images, blocks, rows, columns)."""
        images = product(analysis.astype(np.float32), self.sample.data)
        images -= (analysis @ self.components.mean).astype(np.float32)[:, None, None, None]
        return images


def _count_strong(variances: Array) -> int:
    """How many eigenvalues exceed four times the median, up to a quarter of them. The rest count as the bulk."""
    return int(min(len(variances) // 4, (variances > 4 * np.median(variances)).sum()))
