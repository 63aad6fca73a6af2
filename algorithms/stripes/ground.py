"""A Gaussian model of the ground's spectra. It is fitted to the within-line covariance, which holds no stripes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..core.tile import Sample
from ..core.windows import shifted
from ..filters.spatial_correlation import SpatialCorrelation
from ..linalg import decompose
from ..linalg.columns import select, select_some, thinned
from ..linalg.gaussian import Gaussian
from ..linalg.marchenko_pastur import is_flat, noise_floor, signal_rank
from ..linalg.moments import gram, principal_axes
from ..linalg.parallel import in_parallel
from ..linalg.products import product
from ..linalg.whitening import NoiseCovariance
from .course import summing_matrix

_LEADING = 10  # This many components describe a pixel's brightness and the shape of its spectrum.
_RIDGE = 0.1
"""In sigmas squared. Smoothing along the spectrum leaves directions without noise, where no model is exact."""
_WHITENER_PIXELS, _NOISE_IMAGES = 8192, 16  # The sample sizes for `_diff_whitener` and the spatial correlation.
_CHUNK = 500  # This many spectra are transposed within the cache. A power of two would map all bands to one cache set.


@dataclass(frozen=True)
class Ground:
    """All but `mean` and `sigma` are for standardised spectra, which are (stored - mean) / sigma."""

    mean: Array
    sigma: Array
    axes: Array  # (bands, rank): an orthonormal basis of the signal subspace, strongest component first.
    variances: Array  # (rank,): the ground's variance along each axis, without the noise.
    spreads: Array  # (rank,): the total standard deviation along each axis, within and between the lines.
    covariance: Array  # (bands, bands): of a pixel, ground and noise together.
    leading: Array
    """(few, bands): combinations of the leading axes that whiten the differences between neighbouring pixels."""
    darkness: float  # In stored units: the lowest 1% quantile of any band, which is an upper bound on the dark level.
    redundancy: float  # Pixels for each effectively independent one, where the noise is spatially correlated.

    @classmethod
    def learn(
        cls, sample: Sample, moments: tuple[Array, Array], noise: NoiseCovariance, families: list[Array]
    ) -> Ground:
        """Each of `families` holds the lane of every pixel of the sample."""
        within, count = _within_lines(sample, moments, families)
        variances, axes = principal_axes(within := noise.whitened(within))
        floor, redundancy = _noise_within(sample, families, variances, axes, count, noise)
        noise = noise.scaled(np.sqrt(floor))
        mean, sigma = moments[0], noise.sigma
        axes, variances = axes_above_noise(variances / floor, axes, count / redundancy, noise)
        covariance = product(colour := noise.colour / sigma[:, None], colour.T)
        covariance += product(axes * variances, axes.T)
        covariance[np.diag_indices(len(mean))] += _RIDGE
        # A gain moves a pixel along its own spectrum, which the axes need not span.
        leading = decompose.orthonormal(np.column_stack([axes[:, :_LEADING], mean / sigma, 1 / sigma])).T
        leading = product(_diff_whitener(product((leading / sigma).astype(np.float32), sample.data), sample), leading)
        darkness = float(np.quantile(select_some(sample.data, sample.valid, 1024), 0.01, axis=1).min())
        spreads = np.sqrt((product(moments[1], axes / sigma[:, None]) * axes / sigma[:, None]).sum(0).clip(1))
        return cls(mean, sigma, axes, variances, spreads, covariance, leading, darkness, redundancy)

    @property
    def origin(self) -> Array:
        """(bands, 1): added to a standardised spectrum, it gives that spectrum as measured from stored zero."""
        return np.asarray((self.mean / self.sigma)[:, None])

    def gaussian(self) -> Gaussian:
        """Of the stored spectra."""
        return Gaussian(self.mean, decompose.inv(self.covariance) / np.outer(self.sigma, self.sigma))

    def standardised(self, data: Array, valid: Array) -> Array:
        """The valid pixels of (bands, ...), as (pixels, bands)."""
        return _transposed(data, valid, self.mean, self.sigma)


def axes_above_noise(variances: Array, axes: Array, count: float, noise: NoiseCovariance) -> tuple[Array, Array]:
    """From whitened principal axes: those above the Marchenko-Pastur edge for `count` pixels, in sigmas."""
    rank = max(signal_rank(variances, count, len(axes)), 1)
    factors = product(noise.colour, axes[:, :rank]) / noise.sigma[:, None]
    axes, sizes, _ = decompose.svd(factors * np.sqrt(np.maximum(variances[:rank] - 1, 1e-3)))
    return axes, sizes**2


def _transposed(data: Array, valid: Array, mean: Array, sigma: Array) -> Array:
    spectra, pixels = data.reshape(len(data), -1), np.flatnonzero(valid)
    rows, mean, scale = (
        np.empty((len(pixels), len(data)), np.float32),
        mean.astype(np.float32),
        (1 / sigma).astype(np.float32),
    )
    for start in range(0, len(rows), _CHUNK):
        chunk, places = rows[start : start + _CHUNK], pixels[start : start + _CHUNK]
        is_run = places[-1] - places[0] < len(places)
        chunk[...] = (spectra[:, places[0] : places[-1] + 1] if is_run else spectra.take(places, axis=1)).T
        chunk -= mean
        chunk *= scale
    return rows


def _within_lines(sample: Sample, moments: tuple[Array, Array], families: list[Array]) -> tuple[Array, float]:
    """The pooled within-lane covariance, and its degrees of freedom. Each family's means are removed in turn."""
    (mean, covariance), pixels = moments, np.count_nonzero(sample.valid)

    def between_lanes(blocks: slice) -> tuple[Array, Array]:
        """The scatter matrix of the lanes' means, and each family's number of lanes. No lane lies in two blocks."""
        valid, scatter, counts = sample.valid[blocks], np.zeros_like(covariance), np.zeros(len(families))
        centred = _transposed(sample.data[:, blocks], valid, mean, np.ones(len(mean)))
        removed: list[tuple[Array, Array]] = []
        for index, family in enumerate(families):
            _, lanes, sizes = np.unique(family[blocks][valid], return_inverse=True, return_counts=True)
            add = summing_matrix(lanes, len(sizes), np.ones(len(lanes)))
            roots = np.sqrt(sizes, dtype=np.float32)[:, None]
            scaled = (add @ centred - sum(add @ earlier.T @ means for earlier, means in removed)) / roots
            scatter, counts[index] = scatter + gram(scaled.T) * len(sizes), len(sizes)
            removed.append((add, scaled / roots))
        return scatter, counts

    scatter, counts = map(sum, zip(*in_parallel(between_lanes, sample.batches)))
    count = float(pixels * np.prod(1 - counts / pixels))
    return (covariance * pixels - scatter) / max(count, 1), count


def _noise_within(
    sample: Sample, families: list[Array], variances: Array, axes: Array, count: float, noise: NoiseCovariance
) -> tuple[float, float]:
    """The noise floor and the redundancy within the lines, from the whitened principal axes there.

    Dense stripes inflate the caller's estimate, as they resemble spatially correlated noise. The median eigenvalue of
    the within-line covariance is free of them. It does include what strong gains do to the ground's texture, which
    would otherwise count as signal on every axis.
    """
    weak = np.arange(len(variances) // 2, len(variances))
    if not is_flat(variances[weak[0]], variances[len(axes) * 9 // 10], len(axes), count):
        return 1, 1
    images = product(product(axes[:, weak[:_NOISE_IMAGES]].T, noise.whiten).astype(np.float32), sample.data)
    for lanes in families:
        sizes = np.bincount(lanes[sample.valid], minlength=lanes.max() + 1).clip(1)
        for image in images:
            image -= (np.bincount(lanes[sample.valid], image[sample.valid], len(sizes)) / sizes)[lanes]
    redundancy = SpatialCorrelation.measure(images, sample.valid).redundancy
    return max(noise_floor(variances, count / redundancy), 0.1), redundancy


def _diff_whitener(images: Array, sample: Sample) -> Array:
    """Whitens the differences between neighbours. As in Tyler's estimator, large ones (edges) are weighted down."""
    pairs = (shifted(sample.valid.shape, *lag) for lag in ((0, 1), (1, 0)))
    diffs = [select(images[there] - images[here], sample.valid[here] & sample.valid[there]) for here, there in pairs]
    diff = thinned(np.concatenate(diffs, axis=1), _WHITENER_PIXELS)
    covariance = gram(diff / np.sqrt(0.5 + (diff**2).mean(0) / 2))
    return decompose.inv(decompose.cholesky(covariance + (1e-3 + 1e-6 * np.trace(covariance)) * np.eye(len(diff))))
