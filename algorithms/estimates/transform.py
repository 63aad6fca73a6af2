"""ENVI's two MNF steps: a cube to its components, and some of the components back to a cube.

With the matrices of `mnf`, the components of a spectrum x are z = A (x - mean), and x = mean + S z. Components cannot
hold the samples that `mnf` leaves alone or repairs, so the forward step sets those aside for the inverse to put back.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..core.errors import DenoiseError
from ..core.plan import Plan
from ..core.scene import Scene
from ..core.windows import Window
from ..linalg.products import product
from ..screen.clipping import Clipping
from ..screen.status import KEPT, RARE, REPLACED
from .noise_adjusted import Components
from .projection import COMPONENT_IMAGES, Projection

UNCHANGED, OUTLIERS, REMAINDERS = ASIDE = "unchanged", "outliers", "remainders"
"""What is set aside: samples that are always put back; those that are put back only if every component is kept; and,
to be added, what a band that is a weighted sum of others differs by from that sum."""
_GAP = 2.0**120
"""Marks a missing sample among those that are set aside, where NaN means that there is nothing to put back."""
_ROUNDING = 1e-5
"""Relative to a sample: a smaller remainder is only the rounding of floating point."""
_RESCALED = 10
"""No filter or crop makes most components so many times larger, or all of them smaller by the square of this."""


@dataclass(frozen=True)
class Transform:
    """The inverse transform. Each array but `eigenvalues` has a row for every band of the cube."""

    mean: Array
    """NaN in a band that was not transformed, unless that is constant."""
    synthesis: Array
    """(bands, components)"""
    eigenvalues: Array
    floor: Array
    ceiling: Array
    """Where the input is clipped. Infinite if it is not."""
    sums: dict[int, dict[int, float]]
    """For a band that is a weighted sum of clipped bands, the weight of each. It follows them when they are clipped."""

    def invert(self, components: Array, numbers: Array, aside: dict[str, Array]) -> Array:
        """From the kept components (kept, rows, columns), whose indices are `numbers`. A gap in one is a gap in all."""
        cube = product(self.synthesis[:, numbers].astype(np.float32), components)
        cube += self.mean[:, None, None].astype(np.float32)
        for band in np.flatnonzero(np.isfinite(self.floor) | np.isfinite(self.ceiling)):
            beyond = aside[OUTLIERS][band] if OUTLIERS in aside else np.nan
            clipped = cube[band].clip(np.fmin(beyond, self.floor[band]), np.fmax(beyond, self.ceiling[band]))
            for other, weights in self.sums.items():
                if band in weights:
                    cube[other] += weights[band] * (clipped - cube[band])
            cube[band] = clipped
        if REMAINDERS in aside:
            cube += np.nan_to_num(aside[REMAINDERS])
        for kind in [OUTLIERS] * (len(numbers) == len(self.eigenvalues)) + [UNCHANGED]:
            if kind in aside:
                np.copyto(cube, aside[kind], where=~np.isnan(aside[kind]))
        cube[cube == _GAP] = np.nan
        return cube

    def check_scale(self, numbers: Array, sample: Array) -> None:
        """Refuse a sample (kept, ...) whose RMS is far from the square roots of the eigenvalues."""
        spectra = sample.reshape(len(sample), -1)
        if not (spectra := spectra[:, ~np.isnan(spectra).any(0)].astype(float)).size:
            raise DenoiseError("No pixel of the input has a value in every kept component. Check its nodata value.")
        ratios = np.sqrt(np.mean(spectra**2, 1) / self.eigenvalues[numbers].clip(1))
        ratios = ratios[ratios > 0]
        if len(ratios) and (np.median(ratios) > _RESCALED or ratios.max() < _RESCALED**-2):
            raise DenoiseError(
                f"The input's values are about {np.median(ratios):.2g} times those of this transform's components. "
                "It may be another raster, have an undeclared nodata value, or have been stretched when it was saved. "
                "Choose the components as Forward MNF wrote them, or edited but on the same scale."
            )


class ForwardModel(Projection):
    """Keeps every component, and knows its inverse."""

    def __init__(self, scene: Scene, chosen: Components) -> None:
        super().__init__(scene, chosen, "MNF")
        count, used = scene.view.cube.shape[0], scene.screen.bands
        mean, synthesis, limits = np.full(count, np.nan), np.zeros((count, chosen.rank)), Clipping.none(count)
        mean[used], synthesis[used] = scene.moments[0], chosen.synthesis
        limits.floor[used], limits.ceiling[used] = scene.screen.clipping.floor, scene.screen.clipping.ceiling
        is_clipped, sums = np.isfinite(limits.floor) | np.isfinite(limits.ceiling), {}
        for copy in scene.screen.copies:
            sources = zip(used[copy.sources].tolist(), copy.weights)
            sums[int(copy.band)] = {band: weight for band, weight in sources if is_clipped[band]}
            mean[copy.band] = copy.offset + np.dot(copy.weights, mean[used[copy.sources]])
            synthesis[copy.band] = np.dot(copy.weights, chosen.synthesis[copy.sources])
        if constant := scene.screen.passed_through.get("constant"):
            block = scene.view.cube.read(scene.sample.windows[0])[constant][:, scene.sample.valid[0]]
            mean[constant] = np.fmax.reduce(block, 1, initial=np.nan)
        self.transform = Transform(mean, synthesis, chosen.eigenvalues, limits.floor, limits.ceiling, sums)


def forward(plan: Plan, transform: Transform, window: Window) -> dict[str, Array]:
    """A window's components, and what is set aside. A kind that has nothing here is left out."""
    used, copies = plan.view.screen.bands, plan.view.screen.copies
    original, statuses, tile = plan.view.read(window, shows_rare=True)
    if tile is None:
        nothing = np.full((len(used), window.rows, window.columns), np.nan, np.float32)
        return {COMPONENT_IMAGES: nothing, **_aside(UNCHANGED, original, ~np.isnan(original))}
    mean, floor, ceiling = (each[:, None, None] for each in (transform.mean, transform.floor, transform.ceiling))
    is_gap = np.isnan(original)
    is_unchanged = (original != mean) & ~(is_gap & np.isnan(mean))
    rebuilt = [*used, *(copy.band for copy in copies)]
    is_unchanged[rebuilt] = is_gap[rebuilt]
    is_unchanged[used] |= (is_kept := statuses.are(KEPT, tile.data.shape))
    is_unchanged[:, statuses.pixels == RARE] = True
    is_unchanged[:, ~tile.valid] = ~is_gap[:, ~tile.valid]

    is_outlier, remainders = (original < floor) | (original > ceiling), {}
    is_outlier[used] |= statuses.are(REPLACED, tile.data.shape)
    if copies:
        remainder = np.zeros_like(original)
        for copy in copies:
            is_unchanged[copy.band] |= is_kept[copy.sources].any(0) & tile.valid
            own = copy.denoised(original[copy.band], tile.data, tile.data, tile.status)
            is_outlier[copy.band] = own != original[copy.band]
            remainder[copy.band] = own - copy.offset - product(np.array([copy.weights]), tile.data[copy.sources])[0]
        remainders = _aside(REMAINDERS, remainder, (np.abs(remainder) > _ROUNDING * np.abs(original)) & tile.valid)
    return {
        COMPONENT_IMAGES: np.where(tile.valid, plan.model.extra_layer(COMPONENT_IMAGES, tile), np.nan),
        **_aside(UNCHANGED, original, is_unchanged),
        **_aside(OUTLIERS, original, is_outlier & ~is_unchanged & ~is_gap & tile.valid),
        **remainders,
    }


def _aside(kind: str, values: Array, marked: Array) -> dict[str, Array]:
    if not marked.any():
        return {}
    samples = np.full_like(values, np.nan)
    samples[marked] = np.nan_to_num(values[marked], nan=_GAP)
    return {kind: samples}
