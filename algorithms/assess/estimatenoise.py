"""A table of each band's noise, from the estimator that `denoise` uses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.band_list import format_band_list
from ..core.cube import Array
from ..core.method import Method, Model, real
from ..core.scene import Scene
from ..methods.denoise import Denoise


@dataclass(frozen=True)
class EstimateNoise(Method):
    """Fits as `Denoise` does, and leaves its table in the findings.

    Parameters
    ----------
    minimum_snr
        A band is not usable if its mean and its spatial standard deviation are both below this many times its noise.
    """

    id = "estimatenoise"
    claims = Denoise.claims
    needs = Denoise().needs

    minimum_snr: float = real(2.0, 0.0, 1e6)

    def fit(self, scene: Scene) -> Model:
        patterns, measured = Denoise().measure(scene)
        model = Denoise().fit_signal(scene, patterns, measured)
        (mean, covariance), sigma = scene.moments, measured.noise.sigma
        stripes = sum((pattern.variance for pattern in patterns.removed), np.zeros(len(sigma)))
        columns = {"mean": mean, "sigma": sigma, "stripe_strength": np.sqrt(stripes) / sigma}
        # A band that swings about zero has a signal too, so its contrast counts where its mean is small.
        columns["contrast"] = np.sqrt(np.maximum(np.diag(covariance) - sigma**2 - stripes, 0))
        table = {name: _for_every_band(scene, values, name == "mean") for name, values in columns.items()}
        table["snr"] = np.abs(table["mean"]) / table["sigma"]
        table["usable"] = np.maximum(table["snr"], table.pop("contrast") / table["sigma"]) >= self.minimum_snr
        scene.findings.table = table
        unusable = format_band_list(np.flatnonzero(~table["usable"]))
        scene.decide(UNUSABLE_BANDS=unusable)
        scene.note(
            f"These bands are not usable, because their SNR is below {self.minimum_snr:g} or they were left out of the "
            f"estimate: {unusable}."
            if unusable
            else f"All bands are usable: the signal of each is at least {self.minimum_snr:g} times its noise."
        )
        return model


def _for_every_band(scene: Scene, values: Array, is_mean: bool) -> Array:
    """NaN for the bands that pass through. A linear combination of bands gets its sources' propagated value."""
    column = np.full(scene.view.cube.shape[0], np.nan)
    column[scene.screen.bands] = values
    for copy in scene.screen.copies:
        terms = np.multiply(copy.weights, values[copy.sources])
        column[copy.band] = terms.sum() + copy.offset if is_mean else np.linalg.norm(terms)
    return column
