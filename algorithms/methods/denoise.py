"""The default method: estimate the noise, then filter the eigen-images jointly.

1. `stripes.stage` removes stripes. `noise.model` removes impulses, stabilises the variance of the remaining noise, and
   whitens it across the bands.
2. The spectra are projected on the signal subspace, which gives one "eigen-image" for each component.
3. `filters.patch_filter` denoises those eigen-images together.
4. `noise.safeguard` tests the input less the result, and restores whatever in it is not noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.cube import Array
from ..core.method import Method, Model, real
from ..core.repeats import fingerprints
from ..core.scene import Scene
from ..core.screening import Copy
from ..core.survey import Needs
from ..core.tile import Tile, select, take_columns
from ..core.view import fill_from_nearest
from ..filters.patch_filter import PatchFilter
from ..filters.wiener import HALO
from ..linalg import decompose, memory
from ..linalg.moments import gram
from ..linalg.parallel import in_parallel
from ..linalg.products import product
from ..noise.evidence import Evidence
from ..noise.kind import Kind
from ..noise.model import OUTLIERS, RANDOM, NoiseModel, destriped
from ..noise.piece import Piece
from ..noise.resampling import Resampling, pooled_over_copies
from ..noise.residual_test import MARGIN
from ..noise.safeguard import Safeguard
from ..noise.uncertainty import ErrorModel
from ..stripes.stage import Stripes

UNCERTAINTY = "uncertainty"
# With more pixels for each band, the axes are as good as refitting could make them.
_REFIT_BELOW_PIXELS_PER_BAND = 150
_REFIT_CHUNK = 1024
_SAME_SIGMA = 0.1
"""A cube whose log sigma is within this of the reference cube's is filtered as that cube is."""
# A gap within the filter's halo has its nearest valid pixel no further away than this.
_FILL_REACH = HALO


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

    def fit_from(self, reference: Scene, scene: Scene) -> Model:
        learned, evidence = self.find_noise(reference)
        stripes, own = self._destriped(scene)
        noise = learned.carried_over(evidence, stripes, own, self._kinds)
        noise.describe(evidence)
        scene.findings.noise_level = None  # The map shows the reference cube.
        return self.fit_filter(noise, evidence, _sigma_ratio(own, evidence))

    def find_noise(self, scene: Scene) -> tuple[NoiseModel, Evidence]:
        """The noise model, and the sample with only stationary Gaussian noise left."""
        scene.require_pixels(4, "to tell noise from the scene")
        stripes, evidence = self._destriped(scene)
        return NoiseModel.find(stripes, evidence, self._kinds), evidence

    @property
    def _kinds(self) -> tuple[type[Kind], ...]:
        return RANDOM + OUTLIERS * self.remove_impulses

    def _destriped(self, scene: Scene) -> tuple[Stripes, Evidence]:
        return destriped(scene) if self.remove_stripes else (Stripes(), Evidence(scene))

    def fit_filter(self, noise: NoiseModel, evidence: Evidence, sigma_ratio: float = 1) -> Model:
        """Learn the spatial filter. The cube to clean has `sigma_ratio` times the noise of the evidence."""
        subspace, sample, valid = evidence.final_subspace, evidence.data, evidence.valid
        sigma_factor = max(self.strength, 1)
        synthesis = subspace.synthesis * sigma_factor
        eigen_images = evidence.images(subspace.analysis / sigma_factor)
        patch_filter = PatchFilter.learn(
            eigen_images, valid, evidence.spatial_correlation, evidence.sigma_map, evidence.joint
        )
        pixels = valid.sum() / evidence.spatial_correlation.redundancy
        if subspace.rank < len(sample) and 100 < pixels < _REFIT_BELOW_PIXELS_PER_BAND * len(sample):
            # Noise perturbs the axes. A ridge regression of the residual on the denoised images corrects them.
            denoised = select(patch_filter.apply_to_blocks(eigen_images), valid)
            right = _products_with_residual(denoised, evidence, synthesis, select(eigen_images, valid))
            normal = valid.sum() * (gram(denoised) + 0.02 * np.eye(subspace.rank))
            synthesis = synthesis + decompose.solve(normal, right).T
        if sigma_ratio != 1:
            # Once divided by its sigma map, that cube has the same noise and a signal so many times weaker.
            eigen_images += np.float32(1 / sigma_ratio - 1) * patch_filter.apply_to_blocks(eigen_images)
            patch_filter = PatchFilter.learn(
                eigen_images, valid, evidence.spatial_correlation, evidence.sigma_map, evidence.joint
            )
        memory.trim_heap()
        return _DenoiseModel(self, noise, evidence, synthesis, patch_filter)


def _products_with_residual(denoised: Array, evidence: Evidence, synthesis: Array, eigen_images: Array) -> Array:
    """(rank, bands): the regression's right-hand side, denoised x (spectra - mean - synthesis x eigen_images)'."""
    pixels, mean = np.flatnonzero(evidence.valid), evidence.final_subspace.mean[:, None]

    def of_part(part: slice) -> Array:
        missed = take_columns(evidence.data, pixels[part]) - mean - product(synthesis, eigen_images[:, part])
        return product(denoised[:, part], missed.T)

    parts = [np.s_[start : start + _REFIT_CHUNK] for start in range(0, len(pixels), _REFIT_CHUNK)]
    return np.asarray(sum(in_parallel(of_part, parts)))


def _sigma_ratio(own: Evidence, reference: Evidence) -> float:
    """A cube's median sigma over the nearest sigma that is common in the reference cube, or 1 if that is close."""
    if own.sigma_map is None:
        return 1
    usual = np.median(own.sigma_map[own.valid])
    common = (1, 1) if reference.sigma_map is None else np.quantile(reference.sigma_map[reference.valid], [0.05, 0.95])
    sigma_ratio = float(usual / np.clip(usual, *common))
    return sigma_ratio if abs(np.log(sigma_ratio)) > _SAME_SIGMA else 1


class _DenoiseModel(Model):
    extra_elsewhere = np.nan
    stays_in_range = True

    def __init__(
        self, options: Denoise, noise: NoiseModel, evidence: Evidence, synthesis: Array, patch_filter: PatchFilter
    ) -> None:
        self.fills_gaps = options.fill_gaps
        self.sigma_factor = np.float32(max(options.strength, 1))
        self.noise, self.patch_filter = noise, patch_filter
        self.prior, self.projector = evidence.final_subspace.gaussian(), evidence.final_projector
        # The mean rides along as the loading of a constant image, which saves a pass over the result.
        self.synthesis = np.column_stack([synthesis, evidence.final_subspace.mean]).astype(np.float32)
        resampling = noise.kind(Resampling)
        self.safeguard = Safeguard.of(noise, evidence, min(options.strength, 1))
        self.sigma = evidence.noise.sigma.astype(np.float32)[:, None, None] * self.sigma_factor
        self.averages_copies = bool(resampling and resampling.repeats)
        # Nearest-neighbour fill copies its source's stripes and sigma, so gaps are better filled in the eigen-images.
        by_place = noise.stripes or any(kind.by_place for kind in noise.kinds)
        self.nearest_fill = not by_place and bool(evidence.valid.all())
        self.halo = HALO + self.averages_copies + MARGIN + noise.halo + _FILL_REACH * (not self.nearest_fill)
        self.errors = None
        if evidence.scene.extra_layers:
            self.errors = ErrorModel(noise, evidence, synthesis, patch_filter, float(self.sigma_factor))

    def apply(self, tile: Tile) -> Array:
        return self.apply_with(tile, frozenset())[0]

    def extra_in_copy(self, name: str, copy: Copy, layer: Array) -> Array:
        """The errors of nearby bands are almost fully correlated, so they add linearly."""
        return np.abs(super().extra_in_copy(name, copy, layer))

    def apply_with(self, tile: Tile, extra_layers: frozenset[str]) -> tuple[Array, dict[str, Array]]:
        part = tile.around_the_valid(self.halo, MARGIN)
        signal, error = self._cleaned(part, bool(extra_layers))

        def over_the_core(values: Array) -> Array:
            whole = memory.empty(values.shape) if part is tile else memory.copied(tile.crop(tile.data))
            whole[(..., *part.core.relative_to(tile.core).slices)] = values
            return whole

        return over_the_core(signal), {} if error is None else {UNCERTAINTY: over_the_core(error)}

    def _cleaned(self, tile: Tile, with_error: bool) -> tuple[Array, Array | None]:
        """The signal of the tile's core, and its standard error."""
        core, given, tile = tile.core, tile.data, self.noise.stripes.apply(tile)
        tile = replace(tile, core=core.grown(MARGIN, tile.window.bottom, tile.window.right).overlap(tile.window))
        piece = self._normalised(tile)
        signal, error = self._filtered(piece, given, with_error)
        sigma = memory.copied(np.broadcast_to(self.sigma, signal.shape))
        for kind in reversed(self.noise.kinds):
            if error is not None:
                kind.restore_error(error, signal, piece)
            kind.restore_sigma(sigma, signal, piece)
            kind.restore(signal, piece)
        self.safeguard.correct(signal, sigma, tile, core, piece.impulses, error)
        inside = (..., *core.relative_to(tile.core).slices)
        return signal[inside], None if error is None else error[inside]

    def _filtered(self, piece: Piece, given: Array, with_error: bool) -> tuple[Array, Array | None]:
        """The same for a normalised piece. Pixels that are copies of each other in `given` stay copies."""
        tile = piece.tile
        eigen_images = piece.projection(self.projector).values.reshape(-1, *tile.valid.shape)
        piece.release()
        eigen_images /= self.sigma_factor
        if not self.nearest_fill:
            fill_from_nearest(eigen_images, tile.valid)
        denoised = self.patch_filter.apply(tile.padded(eigen_images, HALO + self.averages_copies))
        if self.averages_copies:
            denoised = pooled_over_copies(denoised, tile.padded(fingerprints(given), 1))
        signal = product(self.synthesis, np.concatenate([denoised, np.ones_like(denoised[:1])]))
        if self.errors and with_error:
            return signal, self.errors.standard_error(tile.padded(eigen_images, HALO), denoised)
        return signal, None

    def _normalised(self, tile: Tile) -> Piece:
        """Apply every kind's forward step, which leaves stationary Gaussian noise."""
        piece = Piece(tile)
        for kind in self.noise.kinds:
            if not isinstance(kind, OUTLIERS):
                kind.remove(piece)
        if (piece.changed or self.noise.stripes) and piece.imputed is not None:
            # These were estimated before the stripes were removed and the variance was stabilised.
            self.prior.impute(piece.edit().reshape(piece.spectra.shape), piece.imputed.reshape(piece.spectra.shape))
        for kind in self.noise.kinds:
            if isinstance(kind, OUTLIERS):
                kind.remove(piece)
        return piece
