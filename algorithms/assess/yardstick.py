"""The noise that part of a cube has, measured apart from any method, to hold that method's result against."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array, ArrayCube
from ..core.errors import Cancelled, DenoiseError
from ..core.feedback import Feedback
from ..core.runner import Threads, cancellable
from ..core.survey import Bands, Needs, survey
from ..linalg.blas_threads import single_threaded_blas
from ..noise.evidence import Evidence
from ..noise.model import destriped

FEWEST_PIXELS = 50
"""With fewer, a band's sigma is uncertain by over a tenth, and no ratio to it can be trusted."""

TOO_LITTLE = 0.25
"""Of the noise's variance. If less is removed, over half of its sigma is surely left."""

TOO_MUCH = 2.0
"""Of the noise's variance. By Stein's estimate, a filter that removes more leaves more error than it found."""

_ROUNDING_SIGMA = 12**-0.5


@dataclass(frozen=True)
class Yardstick:
    """Bands that are blank here have a sigma of NaN."""

    colour: Array
    """(bands, any): times its transpose, the covariance of the random noise."""
    patterns: Array | None
    """(bands, rows, columns): stripes at any angle, ripple and dead lines. None if none were found or sought."""

    @property
    def sigma(self) -> Array:
        sigma = np.linalg.norm(self.colour, axis=1)
        return np.where(sigma > 0, sigma, np.nan)

    @property
    def neighbour_correlation(self) -> Array:
        unit = self.colour / self.sigma[:, None]
        return np.asarray(np.nan_to_num((unit[1:] * unit[:-1]).sum(1)))


def measure_noise(cube: Array, feedback: Feedback, with_patterns: bool = False) -> Yardstick | None:
    """From a small (bands, rows, columns) with NaN gaps. None if it has too little to measure."""
    try:
        return _measure(cube, Feedback(cancelled=feedback.cancelled), with_patterns)
    except Cancelled:
        raise
    except (DenoiseError, np.linalg.LinAlgError):  # A second opinion that fails must not fail a finished run.
        return None


def _measure(cube: Array, feedback: Feedback, with_patterns: bool) -> Yardstick | None:
    with single_threaded_blas(), cancellable(feedback):
        scene = survey(ArrayCube(cube), Bands(), Needs(screening=False), Threads(), feedback)
        if scene.sample_size < FEWEST_PIXELS:
            return None
        stripes, evidence = destriped(scene, every_axis=True) if with_patterns else (None, Evidence(scene))
        bands, patterns = scene.view.bands, None
        if stripes:
            patterns = np.zeros(cube.shape, np.float32)
            for block, window in enumerate(scene.sample.windows):
                patterns[(bands, *window.slices)] = scene.sample.data[:, block] - evidence.data[:, block]
        colour = np.zeros((len(cube), len(bands)))
        colour[bands] = evidence.noise.colour
    if all(np.array_equal(np.rint(band), band, equal_nan=True) for band in cube):
        # The fit can give a band's whole noise to the scene. Whole numbers have that of their rounding at least.
        sigma = np.linalg.norm(colour[bands], axis=1, keepdims=True)
        colour[bands] *= np.maximum(1, _ROUNDING_SIGMA / sigma)
    return Yardstick(colour, patterns)
