"""A table of each band's noise, from the estimator that `denoise` uses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .core.band_list import format_band_list
from .core.cube import Array
from .core.method import Method, Model, real
from .core.scene import Scene
from .denoise import Denoise
from .noise.model import estimate_noise
from .noise.summary import describe_noise


@dataclass(frozen=True)
class EstimateNoise(Method):
    """Fits as `Denoise` does, and leaves its table in the findings.

    Parameters
    ----------
    minimum_snr
        A band whose signal is less than this many sigmas is not usable.
    """

    id = "estimatenoise"
    needs = Denoise.needs

    minimum_snr: float = real(2.0, 0.0, 1e6)

    def fit(self, scene: Scene) -> Model:
        noise, sample = estimate_noise(scene)
        describe_noise(scene, noise)
        stripes = sum((np.mean(offsets**2, axis=1) for offsets in noise.lines.offsets.values()), np.zeros(len(sample)))
        columns = {"mean": noise.mean, "sigma": noise.sigma, "stripe_strength": np.sqrt(stripes) / noise.sigma}
        # A band that swings about zero has a signal too, so its contrast counts where its mean is small.
        columns["contrast"] = np.sqrt(np.maximum(np.diag(scene.moments[1]) - noise.sigma**2 - stripes, 0))
        table = {name: _for_every_band(scene, values) for name, values in columns.items()}
        table["snr"] = np.abs(table["mean"]) / table["sigma"]
        table["usable"] = np.maximum(table["snr"], table.pop("contrast") / table["sigma"]) >= self.minimum_snr
        scene.findings.table = table
        unusable = format_band_list(np.flatnonzero(~table["usable"]))
        scene.decide(UNUSABLE_BANDS=unusable)
        scene.note(f"Bands that are not usable: {unusable or 'none'}.")
        return Denoise().fit_filter(noise, sample, scene.sample.valid)


def _for_every_band(scene: Scene, values: Array) -> Array:
    """NaN for the bands that pass through; a copy of other bands takes after them."""
    column = np.full(scene.view.cube.shape[0], np.nan)
    column[scene.view.bands] = values
    for copy in scene.copies:
        column[copy.band] = np.dot(np.abs(copy.weights), values[copy.sources])
    return column
