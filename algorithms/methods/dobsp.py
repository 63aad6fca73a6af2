"""DOBSP: project each spectrum on the signal subspace, along a noise subspace that may be oblique to it.

Departures from the paper:

- Spectra are projected about their mean. The paper does not say so, but its figures need it.
- The paper picks both bases by eye. Left empty, they are chosen from how spatially coherent the components are
  and from the expected error of the projection. Where those bases would touch, leave the noise in or take the scene
  out, the leading and the trailing noise-adjusted components replace them.
- On a large cube the estimates come from sampled blocks, each segmented by itself.

References
----------
Wang, Zhang, Tong and Zhang, "Hyperspectral imagery denoising based on oblique subspace projection",
IEEE JSTARS 7(6), 2014.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.cube import MAXIMUM_BANDS, Array
from ..core.errors import DenoiseError
from ..core.method import CLOSELY_SPACED_BANDS, KEEPS_COMPONENTS, LinearModel, Method, Model, integer, real
from ..core.scene import Scene
from ..core.survey import Needs
from ..core.tile import Tile
from ..core.windows import centred_on
from ..estimates.noise_adjusted import NOISE_ADJUSTING, is_enough, noise_adjusted, removed_sigmas, warn_if_idle
from ..estimates.rank import note_settings, principal_rank, record_rank, sample_noise
from ..estimates.spatial import neighbour_pairs
from ..filters import segments
from ..linalg import decompose
from ..linalg.columns import select
from ..linalg.moments import gram, moments, principal_axes
from ..linalg.products import product
from ..linalg.whitening import NoiseCovariance
from .sparing import sparing

SEGMENTS, PROJECTED_NOISE = "segments", "projected_noise"
_TOUCHING, _NEARLY_TOUCHING = 0.005, 0.1  # Radians.
_COHERENT, _PIXELS_TO_JUDGE = 0.25, 1024
_SHOWN_COMPONENTS = 12
_MOST_REMOVED, _SPARED_BANDS = 2, 0.95
"""A projection takes out scene unless it removes under so many sigmas from this share of the bands."""


@dataclass(frozen=True)
class DOBSP(Method):
    """Oblique subspace projection (Wang et al., 2014).

    Parameters
    ----------
    angle
        Neighbours whose spectra differ by less, in radians, share a segment.
    components
        How many leading components of the signal estimate span the signal. None chooses.
    noise_first, noise_last
        The components of the noise estimate that span the noise, from 1. None chooses.
    noise_adjusted
        Whether noise-adjusted components span both subspaces in place of the paper's.
    as_published
        Whether every band is filtered. Otherwise those that automatic bases would harm are left unchanged.
    """

    id = "dobsp"
    claims = KEEPS_COMPONENTS
    extra_layers = (SEGMENTS, PROJECTED_NOISE)
    needs = Needs(minimum_bands=CLOSELY_SPACED_BANDS)

    angle: float = real(0.05, 0.0, 3.14)
    components: int | None = integer(None, 1, MAXIMUM_BANDS)
    noise_first: int | None = integer(None, 1, MAXIMUM_BANDS)
    noise_last: int | None = integer(None, 1, MAXIMUM_BANDS)
    noise_adjusted: bool = False
    as_published: bool = False

    def fit(self, scene: Scene) -> Model:
        return self.fit_from(scene, scene)

    def fit_from(self, reference: Scene, scene: Scene) -> Model:
        signal_basis, noise_basis = self._subspaces(reference)
        labels = self._segment_everything(scene) if SEGMENTS in scene.extra_layers else None
        is_given = self.components or self.noise_first or self.noise_last or self.as_published
        # Noise in a few leading components would count as scene in the trial, as it does in `_fault`.
        is_leading = reference.findings.decisions["NOISE_FIRST"] == 1
        model = _DOBSPModel(signal_basis, noise_basis, reference.moments[0], labels)
        return sparing(model, reference, not (is_given or is_leading))

    def _subspaces(self, scene: Scene) -> tuple[Array, Array]:
        scene.require_pixels(4, "to find the two subspaces")
        if self.noise_adjusted:
            if self.noise_first or self.noise_last:
                raise DenoiseError(
                    "With noise-adjusted components, all that are not kept count as noise. "
                    "Leave NOISE_FIRST and NOISE_LAST empty, or turn NOISE_ADJUSTED off."
                )
            return _adjusted_bases(scene, sample_noise(scene), self.components)
        sample = scene.sample
        blocks = zip(np.moveaxis(sample.data, 1, 0), sample.valid)
        noise = select(np.stack([self._noise_estimate(*block) for block in blocks], axis=1), sample.valid)
        signal_covariance, noise_covariance = moments(sample.spectra - noise)[1], moments(noise)[1]
        if (joined := int(noise.any(0).sum())) < len(noise):
            scene.warn(
                f"Only {joined} sampled pixels are within the spectral angle {self.angle:g} of a neighbour. That is "
                "too few to find the noise components, so the method only keeps the signal components, as PCA does. "
                "Raise ANGLE."
            )
            noise_covariance = signal_covariance
        eigenvalues, signal_axes = principal_axes(signal_covariance)
        noise_axes = principal_axes(noise_covariance)[1]
        scene.feedback.advance(0.4)

        # What changes from a pixel to the next takes the place of the paper's visual choice.
        rough = gram(np.subtract(*neighbour_pairs(sample, 0, 1))) / 2
        signal_basis, noise_basis = self._bases(scene, eigenvalues, signal_axes, noise_axes, rough)
        self._record_components(scene, signal_axes, noise_axes)
        return signal_basis, noise_basis

    def _bases(
        self, scene: Scene, eigenvalues: Array, signal_axes: Array, noise_axes: Array, rough: Array
    ) -> tuple[Array, Array]:
        """Of the signal and of the noise, both orthonormal."""
        noise = None if self.components else sample_noise(scene)
        rank = _coherent_rank(scene, noise, signal_axes, rough) if noise else scene.check_rank(self.components or 1)
        signal_basis = signal_axes[:, :rank]
        first, last = self._noise_range(scene, signal_basis, noise_axes, rough)
        noise_basis = noise_axes[:, first - 1 : last]
        ends = [
            (
                f"enter {first} and {last} as the first and last noise component",
                f"NOISE_FIRST={first} NOISE_LAST={last}",
            )
        ]
        if not (self.noise_first or self.noise_last):
            if noise and (fault := _fault(scene, noise, signal_basis, noise_basis, first)):
                scene.note(
                    f"On this cube, the paper's subspaces would {fault}, so noise-adjusted components were used."
                )
                return _adjusted_bases(scene, noise, None)
            if subspace_angle(signal_basis, noise_basis) < _TOUCHING:
                scene.note(
                    "No noise components differ enough from the signal's, so the method only keeps the signal "
                    "components, as PCA does."
                )
                noise_basis, first, last, ends = signal_axes[:, rank:], rank + 1, len(signal_axes), []
        record_rank(scene, rank, eigenvalues)
        _record_angle(scene, subspace_angle(signal_basis, noise_basis), first, last)
        if not (self.components and self.noise_first and self.noise_last):
            note_settings(scene, rank, *ends)
        return signal_basis, noise_basis

    def _noise_estimate(self, data: Array, valid: Array) -> Array:
        return segments.high_pass(data, segments.roots(segments.links(data, valid, self.angle)))

    def _noise_range(self, scene: Scene, signal_basis: Array, noise_axes: Array, rough: Array) -> tuple[int, int]:
        """Noise is a few leading components, as in the paper's simulation, or all trailing ones, as on Hyperion."""
        bands, rank = signal_basis.shape
        for name, given in ("NOISE_FIRST", self.noise_first), ("NOISE_LAST", self.noise_last):
            scene.check_rank(given or 1, name)
        ends = [(1, last) for last in range(1, 9)] + [(first, bands) for first in range(rank + 1, rank + 13)]
        ranges = {(self.noise_first or first, self.noise_last or last) for first, last in ends}
        possible = sorted(
            (first, last) for first, last in ranges if 0 < last - first + 1 <= bands - rank and last <= bands
        )
        if not possible:
            raise DenoiseError(
                f"With {rank} signal components among {bands} bands, NOISE_FIRST to NOISE_LAST must be a rising "
                f"range of at most {bands - rank} components. Narrow it, or lower COMPONENTS."
            )
        # The projection passes some noise, and it bends whatever scene lies outside the signal subspace.
        outside = np.eye(bands) - product(signal_basis, signal_basis.T)
        unwanted = rough + product(outside, scene.moments[1] - rough, outside)

        def expected_error(ends: tuple[int, int]) -> float:
            noise_basis = noise_axes[:, ends[0] - 1 : ends[1]]
            if subspace_angle(signal_basis, noise_basis) < _NEARLY_TOUCHING:
                return np.inf
            analysis = oblique_analysis(signal_basis, noise_basis)
            return float((product(analysis, unwanted) * analysis).sum())

        return min(possible, key=expected_error)

    def _record_components(self, scene: Scene, signal_axes: Array, noise_axes: Array) -> None:
        """The images from which the paper picks its bases."""
        tile = scene.view.read(centred_on(scene.sample.windows[0], 128, *scene.shape[1:])).tile
        if tile is not None:
            noise = self._noise_estimate(tile.data, tile.valid)
            for name, axes, estimate in ("signal", signal_axes, tile.data - noise), ("noise", noise_axes, noise):
                images = product(axes[:, :_SHOWN_COMPONENTS].T.astype(np.float32), estimate)
                scene.findings.components[f"Components of the {name} estimate"] = np.where(tile.valid, images, np.nan)

    def _segment_everything(self, scene: Scene) -> Array:
        """Segment numbers from 1. Segments cross tiles, so this one array covers the whole raster."""
        linked, valid = segments.no_links(*scene.shape[1:]), np.zeros(scene.shape[1:], bool)
        for window, (part, observed) in scene.stream(partial(_links_in_core, self.angle), halo=1):
            linked[window.slices], valid[window.slices] = part, observed
        roots = segments.roots(linked)
        is_root = valid.ravel() & (roots.ravel() == np.arange(roots.size))
        return np.asarray(np.cumsum(is_root, dtype=np.int32)[roots])


def _links_in_core(angle: float, tile: Tile) -> tuple[Array, Array]:
    return tile.crop(segments.links(tile.data, tile.valid, angle)), tile.crop(tile.valid)


def _fault(scene: Scene, noise: NoiseCovariance, signal_basis: Array, noise_basis: Array, first: int) -> str | None:
    """Why automatic bases will not do, if so."""
    if subspace_angle(signal_basis, noise_basis) < _NEARLY_TOUCHING:
        return "be too close to tell apart"
    removed = removed_sigmas(scene, noise, signal_basis, oblique_analysis(signal_basis, noise_basis))
    if not is_enough(removed):
        return "leave most of the noise in"
    # Noise in a few leading components is not in `noise`, which takes whatever has low rank for scene.
    # A band that loses twice its noise's variance is no better than it was.
    if first > 1 and (np.quantile(removed, _SPARED_BANDS) > _MOST_REMOVED or np.mean(removed**2 > 2) > 1 / 3):
        return "remove real detail"
    return None


def _adjusted_bases(scene: Scene, noise: NoiseCovariance, rank: int | None) -> tuple[Array, Array]:
    """These are orthogonal once the noise is white, so a small angle between them amplifies nothing."""
    adjusted, bands = noise_adjusted(scene, noise), scene.shape[0]
    adjusted = adjusted._replace(rank=min(scene.check_rank(rank or adjusted.rank), bands - 1))
    signal_basis, noise_basis = (decompose.orthonormal(part) for part in np.hsplit(adjusted.synthesis, [adjusted.rank]))
    record_rank(scene, adjusted.rank, adjusted.eigenvalues)
    if rank is None:
        note_settings(scene, adjusted.rank, NOISE_ADJUSTING)
    angle = subspace_angle(signal_basis, noise_basis)
    scene.decide(SUBSPACE_ANGLE=angle, NOISE_FIRST=adjusted.rank + 1, NOISE_LAST=bands)
    warn_if_idle(scene, removed_sigmas(scene, noise, *adjusted.kept))
    return signal_basis, noise_basis


def _coherent_rank(scene: Scene, noise: NoiseCovariance, axes: Array, rough: Array) -> int:
    """Up to the last component that is worth keeping and whose image looks like a scene."""
    kept = axes[:, : min(principal_rank(scene, noise, axes), len(axes) - 1)]
    roughness, variance = ((product(covariance, kept) * kept).sum(0) for covariance in (rough, scene.moments[1]))
    coherent = np.flatnonzero(roughness < (1 - _COHERENT) * variance)
    return int(coherent[-1]) + 1 if len(coherent) and scene.sample_size >= _PIXELS_TO_JUDGE else kept.shape[1]


def subspace_angle(first: Array, second: Array) -> float:
    """The least angle between two subspaces, from their orthonormal bases."""
    return float(np.arccos(np.minimum(np.linalg.norm(product(first.T, second), 2), 1)))


def oblique_analysis(onto: Array, along: Array) -> Array:
    """Equation 18 without its leading basis: the coordinates in `onto` of the projection along `along`."""
    apart: Array = onto - product(along, along.T, onto)
    return decompose.solve(product(onto.T, apart), apart.T)


def _record_angle(scene: Scene, angle: float, first: int, last: int) -> None:
    advice = "Lower COMPONENTS, or choose NOISE_FIRST and NOISE_LAST to skip the components that show real detail."
    if angle < _TOUCHING:
        raise DenoiseError(
            f"The signal and noise components have the same spectral shapes, so they cannot be separated. {advice}"
        )
    scene.decide(SUBSPACE_ANGLE=angle, NOISE_FIRST=first, NOISE_LAST=last)
    scene.note(f"Noise components {first} to {last} form the noise subspace, {angle:.3f} radians from the signal's.")
    if angle < _NEARLY_TOUCHING:
        scene.warn(
            "The signal and noise components have nearly the same spectral shapes, which amplifies errors "
            f"{1 / angle:.0f} times. {advice}"
        )


class _DOBSPModel(LinearModel):
    def __init__(self, signal_basis: Array, noise_basis: Array, mean: Array, labels: Array | None) -> None:
        super().__init__(signal_basis, oblique_analysis(signal_basis, noise_basis), mean)
        self.noise = LinearModel(noise_basis, oblique_analysis(noise_basis, signal_basis), mean)
        self.mean, self.labels = mean.astype(np.float32)[:, None, None], labels
        self.grows_with_the_raster = labels is not None

    def extra_bands(self, name: str) -> list[str] | None:
        return [SEGMENTS] if name == SEGMENTS else None

    def extra_layer(self, name: str, tile: Tile) -> Array:
        if name == SEGMENTS and self.labels is not None:
            return self.labels[tile.core.slices][None]
        return self.noise.apply(tile) - self.mean if name == PROJECTED_NOISE else super().extra_layer(name, tile)
