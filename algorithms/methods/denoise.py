"""The default method: work out the noise, then filter the eigen-images jointly.

1. `stripes.stage` takes out a sensor's lines. `noise.model` takes out impulses, and makes the rest even and white
   across the bands.
2. The spectra are projected on the components above that noise.
3. `filters.patch_filter` denoises those eigen-images together.
4. `noise.rare` gives a pixel back what it lost beyond noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..core.method import Method, Model, real
from ..core.scene import Scene
from ..core.screening import Copy
from ..core.survey import Needs
from ..core.tile import Tile, put_columns, select
from ..core.view import stand_in_for_gaps
from ..filters.patch_filter import PatchFilter
from ..filters.wiener import HALO
from ..linalg import decompose
from ..linalg.products import product
from ..noise.covariance import SPARSE_BANDS
from ..noise.evidence import Evidence
from ..noise.kind import Kind
from ..noise.model import OUTLIERS, RANDOM, NoiseModel, destriped
from ..noise.piece import Piece
from ..noise.rare import MEAN_REACH, lost_means, too_long
from ..noise.resampling import Resampling, fingerprints, pooled_over_copies
from ..noise.uncertainty import ErrorModel
from ..stripes.stage import Stripes

UNCERTAINTY = "uncertainty"
# With more pixels for each band, the axes are as good as refitting could make them.
_REFIT_BELOW_PIXELS_PER_BAND = 150
_SAME_LEVEL = 0.1
# A gap within the filter's halo has its nearest valid pixel no further away than this.
_STAND_IN_REACH = HALO


@dataclass(frozen=True)
class Denoise(Method):
    """Finds and removes the noise that the cube has.

    Parameters
    ----------
    strength
        Below 1, only this share of the random noise is removed. Above 1, its sigma is taken to be this many
        times the estimate.
    remove_stripes
        Whether to look for stripes, streaks, ripple and dead lines.
    remove_impulses
        Whether to look for impulses.
    fill_gaps
        Whether to fill in the missing bands of partly observed pixels.
    """

    id = "denoise"
    extra_layers = (UNCERTAINTY,)
    needs = Needs(thrifty_sample=True)

    strength: float = real(1.0, 0.0, 4.0)
    remove_stripes: bool = True
    remove_impulses: bool = True
    fill_gaps: bool = False

    def fit(self, scene: Scene) -> Model:
        noise, evidence = self.find_noise(scene)
        noise.describe(evidence)
        return self.fit_filter(noise, evidence)

    def fit_from(self, teacher: Scene, scene: Scene) -> Model:
        learned, evidence = self.find_noise(teacher)
        stripes, own = self._destriped(scene)
        noise = learned.carried_over(evidence, stripes, own, self._kinds)
        noise.describe(evidence)
        scene.findings.noise_level = None  # The map is the teacher's.
        return self.fit_filter(noise, evidence, _beyond(own, evidence))

    def find_noise(self, scene: Scene) -> tuple[NoiseModel, Evidence]:
        """The model, and the sample with nothing but even Gaussian noise left."""
        scene.require_pixels(4, "to tell noise from the scene")
        stripes, evidence = self._destriped(scene)
        return NoiseModel.find(stripes, evidence, self._kinds), evidence

    @property
    def _kinds(self) -> tuple[type[Kind], ...]:
        return RANDOM + OUTLIERS * self.remove_impulses

    def _destriped(self, scene: Scene) -> tuple[Stripes, Evidence]:
        return destriped(scene) if self.remove_stripes else (Stripes(), Evidence(scene))

    def fit_filter(self, noise: NoiseModel, evidence: Evidence, louder: float = 1) -> Model:
        """The rest of the fit, once the noise is known. The cube to clean has `louder` times the evidence's noise."""
        subspace, sample, valid = evidence.final_subspace, evidence.data, evidence.valid
        overstatement = max(self.strength, 1)
        synthesis = subspace.synthesis * overstatement
        eigen_images = evidence.images(subspace.analysis / overstatement)
        patch_filter = PatchFilter.learn(eigen_images, valid, evidence.sharing, evidence.level, evidence.joint)
        pixels = valid.sum() / evidence.sharing.redundancy
        if subspace.rank < len(sample) and 100 < pixels < _REFIT_BELOW_PIXELS_PER_BAND * len(sample):
            # Noise tilts the axes. Regressing what they miss on the denoised images tilts them back.
            missed = select(sample, valid) - subspace.mean[:, None] - product(synthesis, select(eigen_images, valid))
            denoised = select(patch_filter.apply_to_blocks(eigen_images), valid).astype(float)
            normal = product(denoised, denoised.T) + 0.02 * valid.sum() * np.eye(subspace.rank)
            synthesis = synthesis + decompose.solve(normal, product(denoised, missed.T)).T
        if louder != 1:
            # Once its noise is evened out, that cube shows the same scene so many times fainter.
            eigen_images += np.float32(1 / louder - 1) * patch_filter.apply_to_blocks(eigen_images)
            patch_filter = PatchFilter.learn(eigen_images, valid, evidence.sharing, evidence.level, evidence.joint)
        return _DenoiseModel(self, noise, evidence, synthesis, patch_filter)


def _beyond(own: Evidence, teacher: Evidence) -> float:
    """A cube's noise level over the nearest that is common in the teacher. Near enough, it is exactly 1."""
    if own.level is None:
        return 1
    usual = np.median(own.level[own.valid])
    common = (1, 1) if teacher.level is None else np.quantile(teacher.level[teacher.valid], [0.05, 0.95])
    louder = float(usual / np.clip(usual, *common))
    return louder if abs(np.log(louder)) > _SAME_LEVEL else 1


class _DenoiseModel(Model):
    extra_elsewhere = np.nan

    def __init__(
        self, options: Denoise, noise: NoiseModel, evidence: Evidence, synthesis: Array, patch_filter: PatchFilter
    ) -> None:
        self.fills_gaps = options.fill_gaps
        self.share_removed, self.overstatement = min(options.strength, 1), np.float32(max(options.strength, 1))
        self.noise, self.patch_filter = noise, patch_filter
        self.prior, self.projector = evidence.final_subspace.gaussian(), evidence.final_projector
        # The mean rides along as the loading of a constant image, which saves a pass over the result.
        self.synthesis = np.column_stack([synthesis, evidence.final_subspace.mean]).astype(np.float32)
        resampling = noise.kind(Resampling)
        self.loudest = resampling.loudest if resampling else 1
        self.pools = bool(resampling and resampling.repeats)
        # A stand-in has the stripes and the noise level of its source, so it is better made from the eigen-images.
        by_place = noise.stripes or any(kind.by_place for kind in noise.kinds)
        self.stand_ins = not by_place and bool(evidence.valid.all())
        self.margin = MEAN_REACH * (len(evidence.data) < SPARSE_BANDS)
        self.sum_variance = float(max(evidence.sharing.correlation.sum(), 1))
        self.halo = HALO + self.pools + self.margin + noise.halo + _STAND_IN_REACH * (not self.stand_ins)
        self.errors = ErrorModel(evidence, synthesis, patch_filter) if evidence.scene.extra_layers else None

    def apply(self, tile: Tile) -> Array:
        return self.apply_with(tile, frozenset())[0]

    def extra_in_copy(self, name: str, copy: Copy, layer: Array) -> Array:
        """The errors of nearby bands all but move together."""
        return np.abs(super().extra_in_copy(name, copy, layer))

    def apply_with(self, tile: Tile, extra_layers: frozenset[str]) -> tuple[Array, dict[str, Array]]:
        piece = self._evened(tile)
        values, outside = piece.projection(self.projector)
        eigen_images = values.reshape(-1, *tile.valid.shape) / self.overstatement
        if not self.stand_ins:
            stand_in_for_gaps(eigen_images, tile.valid)
        denoised = self._filtered(eigen_images, tile)
        signal = product(self.synthesis, np.concatenate([denoised, np.ones_like(denoised[:1])]))
        outside = tile.crop(outside.reshape(tile.valid.shape)) / self.overstatement**2
        loudness = np.clip(outside / max(self.projector.spare, 1), 1, self.loudest)
        lost = outside + ((tile.crop(eigen_images) - denoised) ** 2).sum(0)
        doubtful = (lost > loudness * too_long(len(signal), 2)) & tile.crop(tile.valid)
        filtered = signal.copy() if extra_layers else signal
        self._give_back(signal, piece, doubtful, np.sqrt(loudness[doubtful]) * self.overstatement)
        if self.share_removed < 1:
            signal += np.float32(1 - self.share_removed) * (tile.crop(piece.data) - signal)
        extras = {}
        if self.errors and extra_layers:
            padded = tile.padded(eigen_images, HALO)
            extras[UNCERTAINTY] = self.errors.standard_error(padded, denoised, signal - filtered)
        for kind in reversed(self.noise.kinds):
            for error in extras.values():
                kind.restore_error(error, signal, piece)
            kind.restore(signal, piece)
        return signal, extras

    def _filtered(self, eigen_images: Array, tile: Tile) -> Array:
        denoised = self.patch_filter.apply(tile.padded(eigen_images, HALO + self.pools + self.margin))
        if self.pools:
            denoised = pooled_over_copies(denoised, tile.padded(fingerprints(tile.data), 1 + self.margin))
        if not self.margin:
            return denoised
        removed, valid = (
            tile.padded(eigen_images, self.margin) - denoised,
            tile.padded(tile.valid, self.margin, mirrored=False),
        )
        return tile.unpadded(denoised, self.margin) + lost_means(removed, valid, self.sum_variance)

    def _evened(self, tile: Tile) -> Piece:
        destriped = self.noise.stripes.apply(tile)
        piece = Piece(destriped, in_place=destriped is not tile)
        piece.share_removed = self.share_removed
        for kind in self.noise.kinds:
            if not isinstance(kind, OUTLIERS):
                kind.remove(piece)
        if piece.changed and piece.unknown is not None:
            # These were estimated from bands that still had their patterns.
            self.prior.impute(piece.spectra, piece.unknown.reshape(piece.spectra.shape))
        for kind in self.noise.kinds:
            if isinstance(kind, OUTLIERS):
                kind.remove(piece)
        return piece

    def _give_back(self, signal: Array, piece: Piece, doubtful: Array, sigmas: Array) -> None:
        """In place, for the doubtful pixels of the core. Their noise is `sigmas` times the usual."""
        if doubtful.any():
            places, flat = np.flatnonzero(doubtful), signal.reshape(len(signal), -1)
            in_tile = piece.tile.crop(np.arange(piece.valid.size).reshape(piece.valid.shape))[doubtful]
            estimates = flat.take(places, axis=1)
            removed = (piece.spectra.take(in_tile, axis=1) - estimates) / sigmas
            put_columns(flat, places, estimates + sigmas * self.projector.gauge.not_noise(removed))
