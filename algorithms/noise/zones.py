"""Noise whose sigma varies across the scene differently in each band, as between the flight lines of a mosaic.

A "profile" is the log of the noise's sigma by band, less its mean. K-means on the profiles of small cells gives a few
zones. Each tile assigns its pixels to zones from their residuals. One matrix for each zone then gives its noise the
common covariance, and keeps the signal in its subspace.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.windows import shifted
from ..linalg import decompose
from ..linalg.block_sums import block_sums
from ..linalg.columns import put_columns, select, thinned
from ..linalg.marchenko_pastur import marchenko_pastur_edge, signal_rank
from ..linalg.moments import gram, principal_axes
from ..linalg.products import product
from ..linalg.subspace import Subspace
from ..linalg.whitening import NoiseCovariance
from .local_noise import LocalNoise
from .whitened import Whitened

_CELL = 8
"""The side of a cell, in pixels."""
_FEWEST_CELLS = 24
_LEAST_SPREAD = 0.1
"""The least root mean square difference between profiles that is corrected. Less would gain under 0.05 dB."""
_HIDDEN = 0.7
"""If a band's relative sigma is under this in every zone, the subspace has absorbed its noise, and 1 is used."""
_MOST_ZONES = 4
_AREAS_KAPPA = 0.7  # See `_are_areas`.
_SMALLEST_ZONE = 0.05  # As a share of the cells.
_MEASURED_BANDS = 64
_SMOOTHING = 5  # The side of the window over which a pixel's zone is decided.
_ROUNDS = 8  # Of k-means.
_MEASURED_PIXELS = 4096


@dataclass(frozen=True)
class Zones:
    estimator: LocalNoise
    centres: Array
    """(zones, measured bands): the exponential of each zone's profile."""
    forward: Array
    backward: Array
    """(zones, bands, bands): each zone's `_equaliser`, and its inverse."""
    sigmas: Array
    """(zones, bands), as factors on the common ones."""
    are_areas: bool
    """Whether the zones are large areas, as flight lines are, and not scattered types of land cover."""

    halo = _SMOOTHING // 2 + 1

    def equalise(self, data: Array, valid: Array) -> Array:
        """Give (bands, rows, columns) the common noise covariance, in place, and return each pixel's zone."""
        labels = _label(self.estimator, self.centres, data, valid)
        self.transform(data, labels, self.forward)
        return labels

    def transform(self, data: Array, labels: Array, matrices: Array) -> None:
        spectra, mean = data.reshape(len(data), -1), self.estimator.projector.mean
        for zone, matrix in enumerate(matrices):
            if len(pixels := np.flatnonzero(labels == zone)):
                put_columns(spectra, pixels, product(matrix, spectra.take(pixels, axis=1) - mean) + mean)


def fit_zones(seen: Whitened) -> Zones | None:
    """None unless the profiles' leading eigenvalue is over twice the Marchenko-Pastur edge."""
    if not seen.shows_noise_alone:
        return None
    data, valid, estimator = seen.sample.data, seen.sample.valid, LocalNoise.of(seen, _MEASURED_BANDS)
    if len(profiles := _cell_profiles(estimator, data, valid)) < _FEWEST_CELLS:
        return None
    variances = principal_axes(np.cov(profiles.T))[0]
    null_edge = np.mean(variances[1:]) * marchenko_pastur_edge(profiles.shape[1], len(profiles))
    if variances[0] <= max(2 * null_edge, null_edge + _LEAST_SPREAD**2 * profiles.shape[1]):
        return None
    if len(centres := np.exp(_clusters(profiles)).astype(np.float32)) < 2:
        return None
    labels = _label(estimator, centres, data, valid)
    members = [select(data, (labels == zone) & valid) for zone in range(len(centres))]
    if min(part.shape[1] for part in members) < _CELL**2:
        return None
    subspace = _common_subspace(seen, members, _sigmas_by_zone(seen.subspace.leading(len(data) // 2), members))
    sigmas = _sigmas_by_zone(subspace, members)
    forward = np.array([_equaliser(subspace, sigma) for sigma in sigmas])
    forward, backward, sigmas = (each.astype(np.float32) for each in (forward, decompose.inv(forward), sigmas))
    return Zones(estimator, centres, forward, backward, sigmas, _are_areas(labels, valid))


def _are_areas(labels: Array, valid: Array) -> bool:
    """Whether pixels that lie a cell apart agree on their zone, with a Cohen's kappa that only long borders allow."""
    pairs = [shifted(valid.shape, *step) for step in ((0, _CELL), (_CELL, 0))]
    same = np.concatenate([(labels[here] == labels[there])[valid[here] & valid[there]] for here, there in pairs])
    null_agreement = np.sum((np.bincount(labels[valid]) / valid.sum()) ** 2)
    return bool(same.sum() >= len(same) * (null_agreement + _AREAS_KAPPA * (1 - null_agreement)))


def _cell_profiles(estimator: LocalNoise, data: Array, valid: Array) -> Array:
    """(cells, measured bands): each cell's profile, from its mean absolute first differences."""
    blocks = max(1, 24_000 // valid[0].size)
    differences, measured = estimator.differences(data[:, :blocks], valid[:blocks])
    sums, counts = np.minimum(differences, 4 * differences.mean(0), out=differences) * measured, measured
    for _ in range(int(np.log2(_CELL))):
        sums, counts = block_sums(sums), block_sums(counts)
    logs = np.log(sums[:, counts >= _CELL**2 / 2].T + 1e-20)
    return np.asarray(logs - logs.mean(1, keepdims=True))


def _clusters(profiles: Array) -> Array:
    """The centres from k-means, which splits the widest cluster for as long as that lowers the misfit enough."""
    centres, labels = profiles.mean(0, keepdims=True), np.zeros(len(profiles), int)
    misfit = np.mean((profiles - centres) ** 2)
    while len(centres) < _MOST_ZONES:
        apart = profiles - centres[labels]
        widest = int(np.bincount(labels, (apart**2).sum(1)).argmax())
        variances, axes = principal_axes(np.cov(apart[labels == widest].T))
        nudge = np.sqrt(variances[0]) * axes[:, 0]
        trial = np.vstack([np.delete(centres, widest, 0), centres[widest] - nudge, centres[widest] + nudge])
        for _ in range(_ROUNDS):
            sorted_into = (profiles @ trial.T - (trial**2).sum(1) / 2).argmax(1)
            if np.bincount(sorted_into, minlength=len(trial)).min() < max(3, _SMALLEST_ZONE * len(profiles)):
                return centres
            trial = np.array([profiles[sorted_into == zone].mean(0) for zone in range(len(trial))])
        left = np.mean((profiles - trial[sorted_into]) ** 2)
        if misfit - left < _LEAST_SPREAD**2 / 2:
            break
        centres, labels, misfit = trial, sorted_into, left
    return centres


def _label(estimator: LocalNoise, profiles: Array, data: Array, valid: Array) -> Array:
    """Each pixel's zone, by maximum likelihood over a window, with the overall sigma as a free parameter."""
    differences, measured = estimator.differences(data, valid)
    np.minimum(differences, 4 * differences.mean(0), out=differences)
    misfit = np.log(product(profiles**-2, differences**2) + np.float32(1e-20))
    misfit = (misfit - misfit.mean(0)) * measured
    for axis in -1, -2:
        misfit = ndimage.convolve1d(misfit, np.ones(_SMOOTHING), axis, mode="constant")
    return np.asarray(misfit.argmin(0))


def _sigmas_by_zone(subspace: Subspace, members: list[Array]) -> Array:
    """(zones, bands): `_sigmas` for the (bands, pixels) spectra of each zone."""
    sigmas = np.array([_sigmas(subspace, thinned(part, _MEASURED_PIXELS)) for part in members])
    return np.where(sigmas.max(0) < _HIDDEN, 1, sigmas)


def _sigmas(subspace: Subspace, spectra: Array) -> Array:
    """A zone's sigmas over the common ones. A noisy band leaks into the others' residuals, so this iterates."""
    factors, centred = np.ones(len(spectra)), spectra - subspace.mean[:, None]
    for _ in range(3):
        whiten = subspace.noise.whiten / factors
        axes = decompose.orthonormal(product(whiten, subspace.synthesis))
        synthesis, analysis = product(subspace.noise.colour, axes) * factors[:, None], product(axes.T, whiten)
        variance = (subspace.noise.sigma * factors) ** 2
        expected = np.maximum(variance - (synthesis**2).sum(1), 0.05 * variance)
        size = np.abs(centred - product(synthesis, analysis, centred)) / np.sqrt(expected)[:, None]
        capped = np.minimum(size, 5 * np.median(size, axis=1, keepdims=True))
        factors *= np.clip(capped.mean(1) * np.sqrt(np.pi / 2), 0.2, 5)
    return factors


def _common_subspace(seen: Whitened, members: list[Array], sigmas: Array) -> Subspace:
    """The subspace with each zone weighted by its inverse variance, so that the noisiest does not tilt the axes."""
    mean, noise = seen.components.mean, seen.noise
    weights = np.array([part.shape[1] for part in members]) / np.exp(2 * np.log(sigmas).mean(1))
    factors = np.sqrt(weights @ sigmas**2 / weights.sum())
    covariance = sum(weight * gram(part, mean) for weight, part in zip(weights, members)) / weights.sum()
    weighted_noise = NoiseCovariance(noise.whiten / factors, noise.colour * factors[:, None])
    found = Subspace.principal(mean, covariance, weighted_noise)
    found = found.leading(int(np.clip(signal_rank(found.variances, seen.effective_count), 1, len(mean) // 2)))
    return replace(found, noise=noise, axes=decompose.orthonormal(product(noise.whiten, found.synthesis)))


def _equaliser(subspace: Subspace, factors: Array) -> Array:
    """The (bands, bands) matrix that gives a zone the common noise covariance and maps the subspace onto itself.

    It whitens the zone's noise, rotates the whitened subspace onto the common one by the least angle (orthogonal
    Procrustes), and colours by the common covariance. `factors` are the zone's relative sigmas.
    """
    whiten = subspace.noise.whiten / factors
    left, _, right = decompose.svd(product(whiten, subspace.synthesis))
    own, common, identity = product(left, right), subspace.axes, np.eye(len(factors))
    complement = product(identity - product(common, common.T), identity - product(own, own.T))
    left, _, right = decompose.svd(product(common, own.T) + complement)
    return product(subspace.noise.colour, left, right, whiten)
