"""A scene's noise, from the regression of every band on all the others."""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.method import CLOSELY_SPACED_BANDS
from ..core.scene import Scene
from ..linalg.regression import residual_sigma
from ..noise.covariance import fit_noise


def second_moments(scene: Scene) -> Array:
    """The Gram matrix about zero, which the papers' regressions use: they have no intercept."""
    scene.require_pixels(2 * scene.shape[0], "to regress each band on the others")
    mean, covariance = scene.moments
    return covariance + np.outer(mean, mean)


def regression_sigma(scene: Scene) -> Array:
    """Each band's noise. A few bands predict each other badly, so their flattest spatial detail then caps it."""
    sigma = residual_sigma(second_moments(scene), scene.sample_size)
    if len(sigma) >= CLOSELY_SPACED_BANDS:
        return sigma
    return np.asarray(np.minimum(sigma, fit_noise(scene.sample.data, scene.sample.valid, conservative=False).sigma))
