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
from ..core.scene import Scene
from ..core.tile import put_columns, thinned
from ..core.windows import shifted
from ..linalg import decompose
from ..linalg.moments import gram, marchenko_pastur_edge, principal_axes
from ..linalg.products import product
from .covariance import NoiseCovariance
from .evidence import Evidence
from .kind import Kind
from .local_noise import LocalNoise
from .piece import Piece
from .subspace import Subspace, find_subspace

_CELL = 8
"""The side of a cell, in pixels."""
_FEWEST_CELLS = 24
_LEAST_SPREAD = 0.1
"""The least root mean square difference between profiles that is corrected. Less would gain under 0.05 dB."""
_LEAST_RATIO = 0.25
"""A band with less than this share of the reference cube's sigma was imputed, and tells nothing of the sensor."""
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
class Zones(Kind):
    estimator: LocalNoise
    centres: Array
    """(zones, measured bands): the exponential of each zone's profile."""
    forward: Array
    backward: Array
    """(zones, bands, bands): each zone's `_equaliser`, and its inverse."""
    sigmas: Array
    """(zones, bands), as factors on the common ones."""
    are_areas: bool = True
    """Whether the zones are large areas, as flight lines are, and not scattered types of land cover."""

    halo = _SMOOTHING // 2 + 1

    @classmethod
    def detect(cls, evidence: Evidence) -> bool:
        return evidence.shows_noise_alone and not evidence.is_mostly_zero

    @classmethod
    def estimate(cls, evidence: Evidence) -> Zones | None:
        """Returns None unless the profiles' leading eigenvalue is over twice the Marchenko-Pastur edge."""
        if len(profiles := _cell_profiles(evidence)) < _FEWEST_CELLS:
            return None
        variances = principal_axes(np.cov(profiles.T))[0]
        null_edge = np.mean(variances[1:]) * marchenko_pastur_edge(profiles.shape[1], len(profiles))
        if variances[0] <= max(2 * null_edge, null_edge + _LEAST_SPREAD**2 * profiles.shape[1]):
            return None
        estimator, centres = LocalNoise.of(evidence, _MEASURED_BANDS), _clusters(profiles)
        if len(centres) < 2:
            return None
        labels = _label(estimator, np.exp(centres).astype(np.float32), evidence.data, evidence.valid)
        spectra = evidence.data.reshape(len(evidence.data), -1)
        members = [
            spectra.compress(((labels == zone) & evidence.valid).ravel(), axis=1) for zone in range(len(centres))
        ]
        if min(part.shape[1] for part in members) < _CELL**2:
            return None
        subspace = evidence.subspace.leading(len(spectra) // 2)
        sigmas = _sigmas_by_zone(subspace, members)
        subspace = _common_subspace(evidence, members, sigmas)
        sigmas = _sigmas_by_zone(subspace, members)
        forward = np.array([_equaliser(subspace, sigma) for sigma in sigmas])
        return cls(
            estimator,
            np.exp(centres).astype(np.float32),
            forward.astype(np.float32),
            decompose.inv(forward).astype(np.float32),
            sigmas,
            _are_areas(labels, evidence.valid),
        )

    @classmethod
    def carried_over(cls, learned: Kind | None, reference: Evidence, own: Evidence) -> list[Kind]:
        """A cube whose noise profile differs from the reference cube's becomes a single zone."""
        if learned or not reference.shows_noise_alone or own.count < _FEWEST_CELLS * _CELL**2:
            return super().carried_over(learned, reference, own)
        subspace = reference.subspace.leading(len(own.data) // 2)
        ours, theirs = (
            _sigmas(subspace, subspace.mean[:, None] + _first_differences(evidence)) for evidence in (own, reference)
        )
        logs = np.log(ours / theirs)
        logs -= np.median(logs)
        logs[logs < np.log(_LEAST_RATIO)] = 0
        if logs.std() < _LEAST_SPREAD:
            return []
        sigmas, estimator = np.exp(logs)[None], LocalNoise.of(reference, 1)
        forward = _equaliser(subspace, sigmas[0])[None]
        backward = decompose.inv(forward).astype(np.float32)
        return [cls(estimator, np.ones((1, 1), np.float32), forward.astype(np.float32), backward, sigmas)]

    def remove(self, piece: Piece) -> None:
        piece.maps[Zones] = labels = _label(self.estimator, self.centres, piece.data, piece.valid)
        piece.note_divisor(np.exp(np.log(self.sigmas).mean(1), dtype=np.float32)[labels])
        self._transform(piece.edit(), labels, self.forward)

    def restore(self, signal: Array, piece: Piece) -> None:
        self._transform(signal, piece.tile.crop(piece.maps[Zones]), self.backward)

    def restore_error(self, error: Array, signal: Array, piece: Piece) -> None:
        """Most of an error lies in the subspace, which a zone's matrix scales by about its geometric mean sigma."""
        error *= np.exp(np.log(self.sigmas).mean(1), dtype=np.float32)[piece.tile.crop(piece.maps[Zones])]

    def restore_sigma(self, sigma: Array, signal: Array, piece: Piece) -> None:
        sigma *= self.sigmas.T.astype(np.float32).take(piece.tile.crop(piece.maps[Zones]), axis=1)

    def _transform(self, data: Array, labels: Array, matrices: Array) -> None:
        spectra, mean = data.reshape(len(data), -1), self.estimator.projector.mean
        for zone, matrix in enumerate(matrices):
            if len(pixels := np.flatnonzero(labels == zone)):
                put_columns(spectra, pixels, product(matrix, spectra.take(pixels, axis=1) - mean) + mean)

    def describe(self, scene: Scene) -> None:
        if len(self.sigmas) == 1:
            low, high = self.sigmas.min(), self.sigmas.max()
            scene.note(
                f"Depending on the band, the input has {low:.1f} to {high:.1f} times as much noise as the raster that "
                "the model was learned from (FIT_ON). The denoising allows for that."
            )
            return
        spread = np.exp(np.ptp(np.log(self.sigmas), axis=0))
        parts = f"{len(self.sigmas)} zones, such as flight lines" if self.are_areas else "types of surface"
        scene.note(
            f"The noise differs between {parts}, and the denoising allows for that. Depending on the band, the "
            f"noisiest has {spread.min():.1f} to {spread.max():.1f} times as much noise as the least noisy."
        )


def _are_areas(labels: Array, valid: Array) -> bool:
    """Whether pixels that lie a cell apart agree on their zone, with a Cohen's kappa that only long borders allow."""
    pairs = [shifted(valid.shape, *step) for step in ((0, _CELL), (_CELL, 0))]
    same = np.concatenate([(labels[here] == labels[there])[valid[here] & valid[there]] for here, there in pairs])
    null_agreement = np.sum((np.bincount(labels[valid]) / valid.sum()) ** 2)
    return bool(same.sum() >= len(same) * (null_agreement + _AREAS_KAPPA * (1 - null_agreement)))


def _first_differences(evidence: Evidence) -> Array:
    """First differences / sqrt(2) of some valid pixels, (bands, pixels). A material outside the subspace cancels."""
    places = np.flatnonzero(evidence.valid)
    pairs, spectra = (
        thinned(np.array([places[:-1], places[1:]]), _MEASURED_PIXELS),
        evidence.data.reshape(len(evidence.data), -1),
    )
    return np.asarray((spectra.take(pairs[0], axis=1) - spectra.take(pairs[1], axis=1)) / np.sqrt(2))


def _cell_profiles(evidence: Evidence) -> Array:
    """(cells, measured bands): each cell's profile, from its mean absolute first differences."""
    blocks = max(1, 24_000 // evidence.valid[0].size)
    differences, measured = LocalNoise.of(evidence, _MEASURED_BANDS).differences(
        evidence.data[:, :blocks], evidence.valid[:blocks]
    )
    np.minimum(differences, 4 * differences.mean(0), out=differences)
    rows, columns = (size // _CELL for size in measured.shape[1:])

    def by_cell(values: Array) -> Array:
        cells = (
            values[..., : rows * _CELL, : columns * _CELL]
            .reshape(*values.shape[:-2], rows, _CELL, columns * _CELL)
            .sum(-2)
        )
        return np.asarray(cells.reshape(*cells.shape[:-1], columns, _CELL).sum(-1))

    logs = np.log(by_cell(differences * measured)[:, by_cell(measured) >= _CELL**2 / 2].T + 1e-20)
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
        expected = np.maximum(
            (subspace.noise.sigma * factors) ** 2 - (synthesis**2).sum(1), 0.05 * (subspace.noise.sigma * factors) ** 2
        )
        size = np.abs(centred - product(synthesis, analysis, centred)) / np.sqrt(expected)[:, None]
        factors *= np.clip(
            np.minimum(size, 5 * np.median(size, axis=1, keepdims=True)).mean(1) * np.sqrt(np.pi / 2), 0.2, 5
        )
    return factors


def _common_subspace(evidence: Evidence, members: list[Array], sigmas: Array) -> Subspace:
    """The subspace with each zone weighted by its inverse variance, so that the noisiest does not tilt the axes."""
    mean, noise = evidence.moments[0], evidence.noise
    weights = np.array([part.shape[1] for part in members]) / np.exp(2 * np.log(sigmas).mean(1))
    factors = np.sqrt(weights @ sigmas**2 / weights.sum())
    covariance = sum(weight * gram(part, mean) for weight, part in zip(weights, members)) / weights.sum()
    weighted_noise = NoiseCovariance(noise.whiten / factors, noise.colour * factors[:, None])
    found = find_subspace(
        mean, covariance, evidence.count / evidence.spatial_correlation.redundancy, weighted_noise
    ).leading(len(mean) // 2)
    return replace(found, noise=noise, axes=decompose.orthonormal(product(noise.whiten, found.synthesis)))


def _equaliser(subspace: Subspace, factors: Array) -> Array:
    """The (bands, bands) matrix that gives a zone the common noise covariance and maps the subspace onto itself.

    It whitens the zone's noise, rotates the whitened subspace onto the common one by the least angle (orthogonal
    Procrustes), and colours by the common covariance. `factors` are the zone's relative sigmas.
    """
    whiten = subspace.noise.whiten / factors
    left, _, right = decompose.svd(product(whiten, subspace.synthesis), full_matrices=False)
    own, common, identity = product(left, right), subspace.axes, np.eye(len(factors))
    complement = product(identity - product(common, common.T), identity - product(own, own.T))
    left, _, right = decompose.svd(product(common, own.T) + complement)
    return product(subspace.noise.colour, left, right, whiten)
