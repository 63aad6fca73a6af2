"""What real things look like in a cube's own bands: methane, and the materials of the spectral libraries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from .prior import Prior, is_covered, methane_absorption
from .radiance import is_radiance
from .reflectance import FEWEST_BANDS, band_facts

_FAINTEST_METHANE = 0.001
"""Bands that lose less of their light to 1,000 ppm m cannot show a plume. At 2,300 nm they lose 1.5%."""


class Signatures(NamedTuple):
    """In stored units, up to a factor. Each is None if the bands cannot show it."""

    materials: Array | None = None
    """(bands, bands): the second moment of the libraries' spectra."""
    methane: Array | None = None
    """(bands,): what a little methane does to the mean spectrum."""

    @classmethod
    def of(cls, scene: Scene) -> Signatures:
        if (wavelengths := scene.wavelengths) is None or len(np.unique(wavelengths)) < 2:
            return cls()
        scales, offsets, widths = band_facts(scene, wavelengths)
        mean, absorption = scene.moments[0] * scales + offsets, methane_absorption(wavelengths, widths)
        methane = mean * absorption / scales
        own, materials = np.flatnonzero(is_covered(wavelengths)), None
        if len(own) >= FEWEST_BANDS:
            prior, materials = Prior(wavelengths[own], widths[own]), np.zeros((len(mean),) * 2)
            light = prior.sunlight if is_radiance(prior, mean[own]) else np.ones(len(own))
            library = prior.materials * np.outer(light, light)
            # A material takes the place of the scene's own ground, whose spectrum may have errors that it lacks.
            scene_mean = np.outer(mean[own], mean[own]) * np.trace(library) / max(mean[own] @ mean[own], 1e-60)
            materials[np.ix_(own, own)] = (library + scene_mean) / np.outer(scales[own], scales[own])
        return cls(materials, methane if methane[absorption > _FAINTEST_METHANE].any() else None)
