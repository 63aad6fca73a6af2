"""What the log, the numeric outputs and the report say of a cube's random noise."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..linalg.products import product
from .covariance import SPARSE_BANDS, detail_covariance
from .model import Measured, NoiseModel
from .signal_dependence import SparseCounts

_RESAMPLED = 0.1
"""The log names resampling as the cause if neighbours correlate by this much along both axes."""
_NOTICEABLE = 0.02  # The log does not mention a smaller correlation.
_SHARED = 0.2
"""The least correlation at which two bands are said to share their noise."""
_MOSTLY_TEXTURE = 0.05
"""If noise is less than this share of the Haar details' variance, texture that was taken for noise can outweigh it."""
_HANDFUL, _MOSTLY_TEXTURE_IN_A_HANDFUL = 5, 0.5
"""Up to this many bands, the noise estimate may itself be mostly texture, so the limit is this larger share."""
_MANY_CLIPPED = 0.05
"""The share of pixels with a clipped band above which a cube with few bands gets a warning."""
_OVERVIEW_BANDS = 16


def describe_noise(measured: Measured, scene: Scene) -> None:
    sigma = measured.noise.sigma
    scene.findings.noisiest_band = noisiest = int(scene.screen.bands[sigma.argmax()])
    scene.findings.noise_level = _sigma_overview(measured, scene.shape[1:])
    scene.decide(SIGMA=float(np.median(sigma)))
    scaled = sigma * np.abs(np.broadcast_to(scene.described.scales, scene.view.cube.shape[0]))[scene.screen.bands]
    typical, largest = (format(float(f"{value:.3g}"), "g") for value in (np.median(scaled), scaled[sigma.argmax()]))
    scene.note(
        f"The random noise has a standard deviation (sigma) of {typical} in a typical band, and of {largest} in the "
        f"noisiest, {scene.name_bands(scene.screen.bands == noisiest)}."
    )
    for line in _kinds(measured.noise, scene):
        scene.detail(line)
    if (impulses := measured.noise.impulses) and impulses.rates.any():
        scene.note(
            f"Impulses (isolated spikes) were replaced in {scene.name_bands(impulses.rates > 0)}, in up to "
            f"{impulses.rates.max():.1%} of the pixels."
        )
    if doubt := _why_texture_may_go(measured, scene):
        scene.warn(
            f"The input has only {len(sigma)} usable bands and {doubt}, so fine detail that shows in just one "
            "band can be mistaken for noise and removed. Check the noise layer for real features."
        )


def _kinds(noise: NoiseModel, scene: Scene) -> Iterator[str]:
    if growing := len(noise.stabiliser.bands):
        yield (
            f"The noise grows with the signal in {growing} of the {scene.shape[0]} good bands: "
            "bright pixels are noisier than dark ones. The denoising allows for that."
        )
    if zones := noise.zones:
        spread = np.exp(np.ptp(np.log(zones.sigmas), axis=0))
        parts = f"{len(zones.sigmas)} zones, such as flight lines" if zones.are_areas else "types of surface"
        yield (
            f"The noise differs between {parts}, and the denoising allows for that. Depending on the band, the "
            f"noisiest has {spread.min():.1f} to {spread.max():.1f} times as much noise as the least noisy."
        )
    if level := noise.sigma_map:
        yield (
            f"The noise level varies across the image, from {level.lowest:.2f} to {level.highest:.2f} times its "
            "average. Noisier areas are filtered more strongly."
        )
    across, down = noise.spatial_correlation.neighbours
    if (is_correlated := max(abs(across), abs(down)) >= _NOTICEABLE) or noise.repeats:
        cause = ", as after resampling onto a map" * bool(min(across, down) >= _RESAMPLED or noise.repeats)
        axes = [
            f"{value:.2f} {words}"
            for value, words in ((across, "along a row"), (down, "down a column"))
            if abs(value) >= _NOTICEABLE
        ]
        yield (
            f"The noise of neighbouring pixels is correlated{cause}, and the denoising allows for that."
            + f" The correlation is {' and '.join(axes)}." * is_correlated
            + f" Resampling has duplicated {noise.repeats:.0%} of the pixels." * bool(noise.repeats)
        )
    if len(joined := (pairs := noise.covariance.neighbour_correlation)[np.abs(pairs) >= _RESAMPLED]):
        unit = noise.covariance.colour / noise.covariance.sigma[:, None]
        width = int(np.median((product(unit, unit.T) > _SHARED).sum(1)))
        yield (
            f"The noise is correlated between neighbouring bands, in {len(joined)} of the {len(pairs)} pairs, and the "
            f"denoising allows for that. The correlation is {np.median(np.abs(joined)):.2f} for a typical one of those."
        ) + f" About {width} adjacent bands share part of their noise." * (width > 1)


def _why_texture_may_go(measured: Measured, scene: Scene) -> str:
    """With few bands, the part of a band that the others cannot predict may be signal, and no later check can tell."""
    seen, bands = measured.whitened, scene.shape[0]
    if bands >= SPARSE_BANDS or SparseCounts.find(scene.sample).dominate:
        return ""
    detail = np.diag(detail_covariance(seen.sample.data, seen.sample.valid)[0])
    least = _MOSTLY_TEXTURE if bands > _HANDFUL else _MOSTLY_TEXTURE_IN_A_HANDFUL
    if not seen.shows_noise_alone and np.median(seen.noise.sigma**2 / np.maximum(detail, 1e-60)) < least:
        return "far more fine detail than noise"
    is_clipped = (scene.sample.spectra <= scene.screen.clipping.floor[:, None]).any(0)
    return "many clipped pixels" * bool(is_clipped.mean() > _MANY_CLIPPED)


def _sigma_overview(measured: Measured, size: tuple[int, ...]) -> Array:
    """A small map of sigma over the whole raster, relative to its root mean square. NaN where it is unknown."""
    sample, stabilised = measured.whitened.sample, measured.noise.stabiliser.bands
    sigma = np.broadcast_to(measured.noise.scale(measured.levels), sample.valid.shape)
    if len(stabilised):
        # The stabilised value is in proportion to the sigma before stabilising.
        some = stabilised[:: max(1, len(stabilised) // _OVERVIEW_BANDS)]
        relative = (sample.data[some] / sample.moments[0][some, None, None, None]).clip(0)
        sigma = sigma * (1 + (relative.mean(0) - 1) * len(stabilised) / len(sample.data))
    return sample.overview(sigma / np.sqrt(np.mean(sigma[sample.valid] ** 2)), size)
