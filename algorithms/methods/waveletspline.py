"""Cubic smoothing splines along the spectrum of each wavelet coefficient.

The paper searches a smoothing parameter for each coefficient vector, solving a banded system each time. Here
the weighted penalty is diagonalised once. Every smoothing parameter is then a diagonal filter, and GCV for all
vectors is one matrix product. That change of basis commutes with the spatial transform.

Departures from the paper:

- GCV takes the scene's own fine spectral structure for noise. Where it gains little, and unless the method is run
  as published, the measured noise sets the weights, and each smoothing parameter minimises Mallows's Cp.
- GCV is minimised on a logarithmic grid over all useful values, and not by golden section in a fixed range.
- Equation 9 is read as a standard deviation, and takes the diagonal Haar coefficients.
- No spline crosses a break in the spectrum.

References
----------
Chen, Hu, Peng and Zhou, "Denoising of hyperspectral imagery by cubic smoothing spline in the wavelet domain",
High Technology Letters 20(1), 2014.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.cube import Array
from ..core.method import CLOSELY_SPACED_BANDS, Method, Model, choice, integer
from ..core.packages import require
from ..core.scene import Scene
from ..core.survey import Needs
from ..core.tile import Tile
from ..estimates.spatial import haar_sigma
from ..estimates.spectral_axis import unbroken_runs
from ..filters.wavelets import wavelet_halo
from ..linalg import decompose
from ..linalg.arrays import cached_parts
from ..linalg.parallel import checkpoint
from ..linalg.products import product
from ..linalg.whitening import NoiseCovariance
from .sparing import Trial

_STEPS_PER_DECADE, _CHUNK = 4, 1008
_FEWEST_TO_MEASURE = 4  # Pixels.
_ENOUGH = 0.5
"""GCV stays if it removes this share of the squared error. Unlike Cp, it adapts to noise that varies by place."""


@dataclass(frozen=True)
class WaveletSpline(Method):
    """Smoothing splines in the wavelet domain (Chen et al., 2014).

    Parameters
    ----------
    domain
        "none" smooths each pixel's spectrum; "dwt" and "redundant" smooth wavelet coefficients.
    noise_weights
        Whether noisier bands are smoothed more.
    wavelet, levels
        The spatial transform.
    as_published
        Whether the paper's noise estimate and GCV are used, on every band. Otherwise the measured noise sets the
        smoothing if that is better, and the bands that would be harmed are left unchanged.
    """

    id = "waveletspline"
    needs = Needs(minimum_bands=CLOSELY_SPACED_BANDS)

    domain: str = choice("redundant", "none", "dwt", "redundant")
    noise_weights: bool = True
    wavelet: str = choice("haar", "haar", "db2")
    levels: int = integer(3, 1, 4)
    as_published: bool = False

    @property
    def assumes_independent_noise(self) -> bool:
        return self.as_published

    def check_packages(self) -> None:
        if self.domain != "none":
            require("pywt")

    def fit(self, scene: Scene) -> Model:
        scene.require_pixels(2, "to estimate the noise")
        runs = unbroken_runs(scene)
        published = self._model(runs, haar_sigma(scene.sample), None)
        if self.as_published or scene.sample_size < _FEWEST_TO_MEASURE:
            return published
        trial = Trial(scene)
        if (gain := trial.gain(published)) < _ENOUGH:
            measured = self._model(runs, trial.noise.sigma, trial.noise)
            if trial.gain(measured) > gain:
                scene.note("Cross-validation does not suit this cube, so the measured noise set the smoothing.")
                return trial.spare(measured)
        return trial.spare(published)

    def _model(self, runs: list[tuple[slice, Array]], sigma: Array, noise: NoiseCovariance | None) -> Model:
        """With the smoothing chosen by Cp if the `noise` is given, and otherwise by GCV."""
        sigma = sigma if self.noise_weights else np.full_like(sigma, np.median(sigma))
        roughness, axes = np.zeros(len(sigma)), np.eye(len(sigma))
        for run, knots in runs:
            if len(knots) > 2:
                # The singular values of the penalty's root keep their digits where its eigenvalues would not.
                _, singular, vectors = decompose.svd(_penalty_root(knots) * sigma[run], full_matrices=True)
                roughness[run], axes[run, run] = np.append(singular**2, [0, 0]), vectors.T
        variances = None if noise is None else (product(axes.T / sigma, noise.colour) ** 2).sum(1)
        return _WaveletSplineModel(self, sigma, axes, smoothing_grid(roughness)[:, None] * roughness, variances)


def _penalty_root(knots: Array) -> Array:
    """M such that M'M = Q R^-1 Q' of equation 3, for a natural cubic spline."""
    steps = np.diff(knots)
    q_transposed = np.diff(np.diff(np.eye(len(knots)), axis=0) / steps[:, None], axis=0)
    r = np.diag((steps[:-1] + steps[1:]) / 3) + np.diag(steps[1:-1] / 6, 1) + np.diag(steps[1:-1] / 6, -1)
    return decompose.solve(decompose.cholesky(r), q_transposed)


def smoothing_grid(roughness: Array) -> Array:
    """From nearly interpolating the spectrum to nearly a straight line."""
    positive = roughness[roughness > 0]
    if not len(positive):
        return np.ones(1)
    low, high = np.log10(0.1 / np.median(positive)), np.log10(10 / positive.min())
    return np.logspace(low, high, int(min(high - low, 20) * _STEPS_PER_DECADE) + 1)


class _WaveletSplineModel(Model):
    def __init__(
        self, options: WaveletSpline, sigma: Array, axes: Array, penalties: Array, noise: Array | None
    ) -> None:
        """`noise` is its variance along each of the `axes`, for Cp. Without it, GCV chooses."""
        self.options = options
        self.analysis = (axes.T / sigma).astype(np.float32)
        self.synthesis = (axes * sigma[:, None]).astype(np.float32)
        removed = penalties / (1 + penalties)
        # Each smoothing parameter has a row of weights on the squared coefficients, and a constant.
        if noise is None:  # Equation 8, up to a factor.
            weights, constants = (removed / np.maximum(removed.sum(1, keepdims=True), 1e-30)) ** 2, 0 * removed[:, 0]
        else:
            removed = np.vstack([0 * noise, removed])  # A spectrum may be best left as it is.
            weights, constants = removed**2, -2 * removed @ noise
        self.weights, self.constants = weights.astype(np.float32), constants.astype(np.float32)
        self.gains = np.ascontiguousarray(1 - removed.T, np.float32)
        if options.domain != "none":
            self.halo = wavelet_halo(options.wavelet, options.levels)
            self.tile_size = 0.5 if options.domain == "redundant" else 1

    def apply(self, tile: Tile) -> Array:
        rotated = product(self.analysis, tile.data)
        if self.options.domain == "none":
            return product(self.synthesis, self._smooth(rotated))
        padded = np.ascontiguousarray(tile.padded(rotated, self.halo, 2**self.options.levels))
        wavelet = require("pywt").Wavelet(self.options.wavelet)
        smooth = self._redundant if self.options.domain == "redundant" else self._decimated
        return product(self.synthesis, tile.unpadded(smooth(padded, wavelet, 0), self.halo))

    def _decimated(self, images: Array, wavelet: Any, level: int) -> Array:
        """Smooth this level's details and, by recursion, all coarser subbands."""
        if level == self.options.levels:
            return self._smooth(images)
        coarse, details = (pywt := require("pywt")).dwt2(images, wavelet, "periodization")
        smoothed = self._decimated(coarse, wavelet, level + 1), tuple(map(self._smooth, details))
        return np.asarray(pywt.idwt2(smoothed, wavelet, "periodization"))

    def _redundant(self, images: Array, wavelet: Any, level: int) -> Array:
        """Likewise, by filters with holes (the "à trous" algorithm). A quarter of their adjoints inverts them."""
        if level == self.options.levels:
            return self._smooth(images)
        low, high = (np.array(taps, np.float32) for taps in (wavelet.dec_lo, wavelet.dec_hi))
        across, down, total = 2**level, 2**level * images.shape[2], np.zeros_like(images)
        for first in low, high:
            half, back = _filtered(images, first, down), np.zeros_like(images)
            for second in low, high:
                checkpoint()
                subband = _filtered(half, second, across)
                is_coarse = first is low and second is low
                subband = self._redundant(subband, wavelet, level + 1) if is_coarse else self._smooth(subband)
                _filtered(subband, second, -across, back)
            _filtered(back, first / 4, -down, total)
        return total

    def _smooth(self, subband: Array) -> Array:
        """In place, on so many vectors at a time as stay in the cache."""
        vectors = subband.reshape(len(subband), -1)
        for start in range(0, vectors.shape[1], _CHUNK):
            part = vectors[:, start : start + _CHUNK]
            part *= self.gains.take((product(np.square(part).T, self.weights.T) + self.constants).argmin(1), axis=1)
        return vectors.reshape(subband.shape)


def _filtered(images: Array, taps: Array, step: int, total: Array | None = None) -> Array:
    """Add to `total` the convolution with taps that lie `step` apart in the flattened images. It spoils only a halo."""
    total = np.zeros_like(images) if total is None else total
    for bands in cached_parts(images):
        given, own = images[bands].ravel(), total[bands].ravel()
        for index, tap in enumerate(taps):
            ahead, behind = max(index * step, 0), max(-index * step, 0)
            own[ahead : len(own) - behind] += tap * given[behind : len(own) - ahead]
    return total
