"""The ground as a Gaussian over spectra. It is learned within the lines, so that no stripe can pass for ground."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from ..core.tile import Sample, select, thinned
from ..core.windows import shifted
from ..filters.sharing import Sharing
from ..linalg import decompose
from ..linalg.moments import gram, noise_edge, principal_axes
from ..linalg.products import product
from .course import adder

_EDGE_MARGIN = 1.05
_LEADING = 10
"""So many components show a pixel's brightness and the shape of its spectrum."""
_RIDGE = 0.1
"""In sigmas squared. Smoothing along the spectrum leaves directions without noise, where no model is exact."""
_LEVEL_BULK = 1.5
"""Weak components whose variances differ by more than this, beyond chance, hold ground too."""
_MEASURED_STEPS, _NOISE_IMAGES = 8192, 16
_CHUNK = 512
"""So many spectra are transposed within the cache."""


class RandomNoise(NamedTuple):
    """What the caller has measured of a sample's random noise."""

    whiten: Array
    """(bands, bands): gives it unit covariance."""
    colour: Array
    """The inverse of `whiten`."""

    @property
    def sigma(self) -> Array:
        return np.asarray(np.linalg.norm(self.colour, axis=1))


@dataclass(frozen=True)
class Ground:
    """All but `mean` and `sigma` are for standardised spectra, which are (stored - mean) / sigma."""

    mean: Array
    sigma: Array
    axes: Array
    """(bands, rank): the orthonormal principal components above the noise, strongest first."""
    variances: Array
    """Along each axis, without the noise."""
    spreads: Array
    """The standard deviation of the whole sample along each axis, between the lines too."""
    covariance: Array
    """Of a pixel, ground and noise together."""
    leading: Array
    """(few, bands): combinations of the leading axes, in which steps between neighbours have unit covariance."""
    darkness: float
    """In stored units: about the lowest value of any band. No light cannot read higher than this."""
    redundancy: float
    """How many pixels count as one, where neighbours share their noise."""

    @classmethod
    def learn(cls, sample: Sample, moments: tuple[Array, Array], noise: RandomNoise, families: list[Array]) -> Ground:
        """Each of `families` holds the lane of every pixel of the sample."""
        within, count = _within_lines(sample, moments, families)
        noise, redundancy = _noise_within(sample, families, within, count, noise)
        mean, sigma = moments[0], noise.sigma
        axes, variances = signal_subspace(within, count / redundancy, noise)
        unit_noise = noise.colour / sigma[:, None]
        covariance = product(axes * variances, axes.T) + product(unit_noise, unit_noise.T) + _RIDGE * np.eye(len(mean))
        # A gain moves a pixel along its own spectrum, which the axes need not span.
        leading = decompose.orthonormal(np.column_stack([axes[:, :_LEADING], mean / sigma, 1 / sigma])).T
        leading = product(_step_whitener(product((leading / sigma).astype(np.float32), sample.data), sample), leading)
        darkness = float(np.quantile(thinned(sample.spectra, 1024), 0.01, axis=1).min())
        spreads = np.sqrt((product(moments[1], axes / sigma[:, None]) * axes / sigma[:, None]).sum(0).clip(1))
        return cls(mean, sigma, axes, variances, spreads, covariance, leading, darkness, redundancy)

    @property
    def origin(self) -> Array:
        """(bands, 1): added to a standardised spectrum, it gives that spectrum as measured from stored zero."""
        return np.asarray((self.mean / self.sigma)[:, None])

    def standardised(self, spectra: Array) -> Array:
        """From (bands, pixels), as (pixels, bands)."""
        return _transposed(spectra, self.mean, self.sigma)


def signal_subspace(covariance: Array, count: float, noise: RandomNoise) -> tuple[Array, Array]:
    """The axes and variances, in sigmas, above the Marchenko-Pastur edge for `count` independent pixels."""
    variances, axes = principal_axes(product(noise.whiten, covariance, noise.whiten.T))
    rank = max(int((variances > _EDGE_MARGIN * noise_edge(len(axes), max(count, 1))).sum()), 1)
    factors = product(noise.colour / noise.sigma[:, None], axes[:, :rank])
    axes, sizes, _ = decompose.svd(factors * np.sqrt(np.maximum(variances[:rank] - 1, 1e-3)), full_matrices=False)
    return axes, sizes**2


def _transposed(spectra: Array, mean: Array, sigma: Array) -> Array:
    rows, mean, scale = np.empty(spectra.T.shape, np.float32), mean.astype(np.float32), (1 / sigma).astype(np.float32)
    for start in range(0, len(rows), _CHUNK):
        chunk = rows[start : start + _CHUNK]
        np.subtract(spectra[:, start : start + _CHUNK].T, mean, out=chunk)
        chunk *= scale
    return rows


def _within_lines(sample: Sample, moments: tuple[Array, Array], families: list[Array]) -> tuple[Array, float]:
    """The covariance about the means of the lanes, and its degrees of freedom. The families are taken out in turn."""
    (mean, covariance), pixels = moments, sample.spectra.shape[1]
    centred, count = _transposed(sample.spectra, mean, np.ones(len(mean))), float(pixels)
    removed: list[tuple[Array, Array]] = []
    for lanes in (family[sample.valid] for family in families):
        sizes = np.bincount(lanes)
        add, roots = adder(lanes, len(sizes), np.ones(pixels)), np.sqrt(sizes.clip(1), dtype=np.float32)[:, None]
        scaled = (add @ centred - sum(add @ earlier.T @ means for earlier, means in removed)) / roots
        covariance = covariance - gram(scaled.T) * (len(sizes) / pixels)
        count *= 1 - np.count_nonzero(sizes) / pixels
        removed.append((add, scaled / roots))
    return covariance * (pixels / max(count, 1)), count


def _noise_within(
    sample: Sample, families: list[Array], within: Array, count: float, noise: RandomNoise
) -> tuple[RandomNoise, float]:
    """Dense stripes pass for random noise that neighbours share. Within the lines, the weak components show the truth.

    Returns the noise at their level, and its redundancy. That level includes what strong gains do to the ground's
    texture, which would otherwise fill all the axes.
    """
    variances, axes = principal_axes(product(noise.whiten, within, noise.whiten.T))
    weak = np.arange(len(variances) // 2, len(variances))
    if variances[weak[0]] >= _LEVEL_BULK * noise_edge(len(axes), max(count, 1)) * variances[len(axes) * 9 // 10]:
        return noise, 1
    images = product(product(axes[:, weak[:_NOISE_IMAGES]].T, noise.whiten).astype(np.float32), sample.data)
    for lanes in families:
        sizes = np.bincount(lanes[sample.valid], minlength=lanes.max() + 1).clip(1)
        for image in images:
            image -= (np.bincount(lanes[sample.valid], image[sample.valid], len(sizes)) / sizes)[lanes]
    redundancy = Sharing.measure(images, sample.valid).redundancy
    # The median of the Marchenko-Pastur law is near 1 - aspect / 3.
    level = np.sqrt(max(variances[weak[0]] / max(1 - len(axes) * redundancy / max(count, 1) / 3, 0.5), 0.1))
    return RandomNoise(noise.whiten / level, noise.colour * level), redundancy


def _step_whitener(images: Array, sample: Sample) -> Array:
    """Edges are rare and large, so each step counts by the inverse of its energy, as in Tyler's estimator."""
    pairs = (shifted(sample.valid.shape, *lag) for lag in ((0, 1), (1, 0)))
    steps = [select(images[there] - images[here], sample.valid[here] & sample.valid[there]) for here, there in pairs]
    step = thinned(np.concatenate(steps, axis=1), _MEASURED_STEPS)
    covariance = gram(step / np.sqrt(0.5 + (step**2).mean(0) / 2))
    return decompose.inv(decompose.cholesky(covariance + (1e-3 + 1e-6 * np.trace(covariance)) * np.eye(len(step))))
