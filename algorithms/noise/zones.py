"""Noise whose level varies differently in different bands, as between the flight lines of a mosaic.

The scene falls into a few zones, each with its own sigma in every band. Each tile tells its pixels' zones from
their residuals. One matrix for each zone then gives its noise the common covariance, and keeps the scene in its
subspace.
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
from ..linalg.moments import gram, noise_edge, principal_axes
from ..linalg.products import product
from .covariance import NoiseCovariance
from .evidence import Evidence
from .kind import Kind
from .local_noise import NoiseMeter
from .piece import Piece
from .subspace import Subspace, find_subspace

_CELL = 8
_FEWEST_CELLS = 24
_LEAST_SPREAD = 0.1
"""Of the logarithm of a band's sigma, about the common level. Less would gain under 0.05 dB."""
_QUIETEST = 0.25
"""A band with less of the teacher's noise than this was estimated or filled, and tells nothing of the sensor."""
_HIDDEN = 0.7
_MOST_ZONES = 4
_AREAS_KAPPA = 0.7
_SMALLEST_ZONE = 0.05
_METERED_BANDS = 64
_SMOOTHING = 5
_ROUNDS = 8
_MEASURED_PIXELS = 4096


@dataclass(frozen=True)
class Zones(Kind):
    meter: NoiseMeter
    steps: Array
    """(zones, metered bands): the mean step in each, apart from the zone's overall level."""
    forward: Array
    backward: Array
    sigmas: Array
    """(zones, bands), as factors on the common ones."""
    are_areas: bool = True
    """Whether they are large areas, as flight lines are, and not kinds of ground that lie scattered."""

    halo = _SMOOTHING // 2 + 1

    @classmethod
    def detect(cls, evidence: Evidence) -> bool:
        return evidence.shows_noise_alone and not evidence.is_mostly_zero

    @classmethod
    def estimate(cls, evidence: Evidence) -> Zones | None:
        """The shape of the noise's spectrum must vary between cells by twice the most that chance gives."""
        if len(shapes := _cell_shapes(evidence)) < _FEWEST_CELLS:
            return None
        variances = principal_axes(np.cov(shapes.T))[0]
        by_chance = np.mean(variances[1:]) * noise_edge(shapes.shape[1], len(shapes))
        if variances[0] <= max(2 * by_chance, by_chance + _LEAST_SPREAD**2 * shapes.shape[1]):
            return None
        meter, centres = NoiseMeter.of(evidence, _METERED_BANDS), _clusters(shapes)
        if len(centres) < 2:
            return None
        labels = _label(meter, np.exp(centres).astype(np.float32), evidence.data, evidence.valid)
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
        forward = np.array([_evening(subspace, sigma) for sigma in sigmas])
        return cls(
            meter,
            np.exp(centres).astype(np.float32),
            forward.astype(np.float32),
            decompose.inv(forward).astype(np.float32),
            sigmas,
            _are_areas(labels, evidence.valid),
        )

    @classmethod
    def carried_over(cls, learned: Kind | None, teacher: Evidence, own: Evidence) -> list[Kind]:
        """A cube whose noise differs from the teacher's band by band is a zone of its own."""
        if learned or not teacher.shows_noise_alone or own.count < _FEWEST_CELLS * _CELL**2:
            return super().carried_over(learned, teacher, own)
        subspace = teacher.subspace.leading(len(own.data) // 2)
        ours, theirs = (_sigmas(subspace, subspace.mean[:, None] + _steps(evidence)) for evidence in (own, teacher))
        logs = np.log(ours / theirs)
        logs -= np.median(logs)
        logs[logs < np.log(_QUIETEST)] = 0
        if logs.std() < _LEAST_SPREAD:
            return []
        sigmas, meter = np.exp(logs)[None], NoiseMeter.of(teacher, 1)
        forward = _evening(subspace, sigmas[0])[None]
        backward = decompose.inv(forward).astype(np.float32)
        return [cls(meter, np.ones((1, 1), np.float32), forward.astype(np.float32), backward, sigmas)]

    def remove(self, piece: Piece) -> None:
        piece.maps[Zones] = labels = _label(self.meter, self.steps, piece.data, piece.valid)
        piece.note_level(np.exp(np.log(self.sigmas).mean(1), dtype=np.float32)[labels])
        self._transform(piece.edit(), labels, self.forward)

    def restore(self, signal: Array, piece: Piece) -> None:
        self._transform(signal, piece.tile.crop(piece.maps[Zones]), self.backward)

    def restore_error(self, error: Array, signal: Array, piece: Piece) -> None:
        """Most of an error lies in the subspace, which a zone's matrix scales by about its mean level."""
        error *= np.exp(np.log(self.sigmas).mean(1), dtype=np.float32)[piece.tile.crop(piece.maps[Zones])]

    def restore_sigma(self, sigma: Array, signal: Array, piece: Piece) -> None:
        sigma *= self.sigmas.T.astype(np.float32).take(piece.tile.crop(piece.maps[Zones]), axis=1)

    def _transform(self, data: Array, labels: Array, matrices: Array) -> None:
        spectra, mean = data.reshape(len(data), -1), self.meter.projector.mean
        for zone, matrix in enumerate(matrices):
            if len(pixels := np.flatnonzero(labels == zone)):
                put_columns(spectra, pixels, product(matrix, spectra.take(pixels, axis=1) - mean) + mean)

    def describe(self, scene: Scene) -> None:
        if len(self.sigmas) == 1:
            low, high = self.sigmas.min(), self.sigmas.max()
            scene.note(f"The input's noise differs from FIT_ON's band by band: by {low:.1f} to {high:.1f} times.")
            return
        spread = np.exp(np.ptp(np.log(self.sigmas), axis=0))
        parts = f"{len(self.sigmas)} zones, such as flight lines" if self.are_areas else "kinds of ground"
        scene.note(f"The noise differs between {parts}, by {spread.min():.1f} to {spread.max():.1f} times by band.")


def _are_areas(labels: Array, valid: Array) -> bool:
    """Whether pixels that lie a cell apart agree on their zone, with a Cohen's kappa that only long borders allow."""
    pairs = [shifted(valid.shape, *step) for step in ((0, _CELL), (_CELL, 0))]
    same = np.concatenate([(labels[here] == labels[there])[valid[here] & valid[there]] for here, there in pairs])
    chance = np.sum((np.bincount(labels[valid]) / valid.sum()) ** 2)
    return bool(same.sum() >= len(same) * (chance + _AREAS_KAPPA * (1 - chance)))


def _steps(evidence: Evidence) -> Array:
    """From some pixels to the next valid ones, as (bands, pixels). A material that the subspace lacks cancels."""
    places = np.flatnonzero(evidence.valid)
    pairs, spectra = (
        thinned(np.array([places[:-1], places[1:]]), _MEASURED_PIXELS),
        evidence.data.reshape(len(evidence.data), -1),
    )
    return np.asarray((spectra.take(pairs[0], axis=1) - spectra.take(pairs[1], axis=1)) / np.sqrt(2))


def _cell_shapes(evidence: Evidence) -> Array:
    """(cells, metered bands): the logarithm of each band's mean step, less the cell's level."""
    blocks = max(1, 24_000 // evidence.valid[0].size)
    steps, seen = NoiseMeter.of(evidence, _METERED_BANDS).steps(evidence.data[:, :blocks], evidence.valid[:blocks])
    np.minimum(steps, 4 * steps.mean(0), out=steps)
    rows, columns = (size // _CELL for size in seen.shape[1:])

    def by_cell(values: Array) -> Array:
        cells = (
            values[..., : rows * _CELL, : columns * _CELL]
            .reshape(*values.shape[:-2], rows, _CELL, columns * _CELL)
            .sum(-2)
        )
        return np.asarray(cells.reshape(*cells.shape[:-1], columns, _CELL).sum(-1))

    logs = np.log(by_cell(steps * seen)[:, by_cell(seen) >= _CELL**2 / 2].T + 1e-20)
    return np.asarray(logs - logs.mean(1, keepdims=True))


def _clusters(shapes: Array) -> Array:
    """K-means, which splits the widest cluster for as long as that matters."""
    centres, labels = shapes.mean(0, keepdims=True), np.zeros(len(shapes), int)
    misfit = np.mean((shapes - centres) ** 2)
    while len(centres) < _MOST_ZONES:
        apart = shapes - centres[labels]
        widest = int(np.bincount(labels, (apart**2).sum(1)).argmax())
        variances, axes = principal_axes(np.cov(apart[labels == widest].T))
        nudge = np.sqrt(variances[0]) * axes[:, 0]
        trial = np.vstack([np.delete(centres, widest, 0), centres[widest] - nudge, centres[widest] + nudge])
        for _ in range(_ROUNDS):
            sorted_into = (shapes @ trial.T - (trial**2).sum(1) / 2).argmax(1)
            if np.bincount(sorted_into, minlength=len(trial)).min() < max(3, _SMALLEST_ZONE * len(shapes)):
                return centres
            trial = np.array([shapes[sorted_into == zone].mean(0) for zone in range(len(trial))])
        left = np.mean((shapes - trial[sorted_into]) ** 2)
        if misfit - left < _LEAST_SPREAD**2 / 2:
            break
        centres, labels, misfit = trial, sorted_into, left
    return centres


def _label(meter: NoiseMeter, shapes: Array, data: Array, valid: Array) -> Array:
    """The likeliest zone around each pixel, whatever the level there."""
    steps, seen = meter.steps(data, valid)
    np.minimum(steps, 4 * steps.mean(0), out=steps)
    misfit = np.log(product(shapes**-2, steps**2) + np.float32(1e-20))
    misfit = (misfit - misfit.mean(0)) * seen
    for axis in -1, -2:
        misfit = ndimage.convolve1d(misfit, np.ones(_SMOOTHING), axis, mode="constant")
    return np.asarray(misfit.argmin(0))


def _sigmas_by_zone(subspace: Subspace, members: list[Array]) -> Array:
    """The common noise is a mix of the zones'. A band that seems far quieter in all has hidden in the components."""
    sigmas = np.array([_sigmas(subspace, thinned(part, _MEASURED_PIXELS)) for part in members])
    return np.where(sigmas.max(0) < _HIDDEN, 1, sigmas)


def _sigmas(subspace: Subspace, spectra: Array) -> Array:
    """A zone's sigmas over the common ones. A loud band leaks into the others' residuals, so they are refitted."""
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
    """Each zone counts by its quietness. Otherwise the loudest one's noise would tilt the axes."""
    mean, noise = evidence.moments[0], evidence.noise
    weights = np.array([part.shape[1] for part in members]) / np.exp(2 * np.log(sigmas).mean(1))
    factors = np.sqrt(weights @ sigmas**2 / weights.sum())
    covariance = sum(weight * gram(part, mean) for weight, part in zip(weights, members)) / weights.sum()
    quiet = NoiseCovariance(noise.whiten / factors, noise.colour * factors[:, None])
    found = find_subspace(mean, covariance, evidence.count / evidence.sharing.redundancy, quiet).leading(len(mean) // 2)
    return replace(found, noise=noise, axes=decompose.orthonormal(product(noise.whiten, found.synthesis)))


def _evening(subspace: Subspace, factors: Array) -> Array:
    """Whiten the zone's noise, turn its view of the subspace onto the common one by the least angle, and colour."""
    whiten = subspace.noise.whiten / factors
    left, _, right = decompose.svd(product(whiten, subspace.synthesis), full_matrices=False)
    seen, common, identity = product(left, right), subspace.axes, np.eye(len(factors))
    outside = product(identity - product(common, common.T), identity - product(seen, seen.T))
    left, _, right = decompose.svd(product(common, seen.T) + outside)
    return product(subspace.noise.colour, left, right, whiten)
