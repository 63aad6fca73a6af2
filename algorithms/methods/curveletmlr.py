"""In each curvelet subband, predict every band from its adjacent bands.

Regression along the spectrum commutes with the spatial transform, and the frame is tight, so the coefficients
are never formed. A subband's Gram matrix is the cross-spectrum weighted by its squared window, and the result
is the window-weighted sum of the predictions. Directions go round the full circle. In a real image, opposite
wedges hold conjugate coefficients and share one regression, so the paper's 25 subbands take 13.

Departures from the paper:

- The frame is undecimated and real, with Meyer windows; the paper uses the unequally spaced FFT version.
- A band near either end of the spectrum has as many neighbours as any other; equation 4 gives it one fewer.
- Tiles are mirrored at their edges, against wrap-around. A large cube is fitted on sampled blocks.

References
----------
Xu, Sun, Luo and Liu, "Analysis and denoising of hyperspectral remote sensing image in the curvelet domain",
Mathematical Problems in Engineering, 2013.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ..core.cube import MAXIMUM_BANDS, Array
from ..core.errors import DenoiseError
from ..core.method import CLOSELY_SPACED_BANDS, Method, Model, integer
from ..core.scene import Scene
from ..core.survey import Needs
from ..core.tile import Tile
from ..filters.curvelets import squared_windows
from ..linalg import decompose
from ..linalg.moments import gram, spreads
from ..linalg.parallel import checkpoint
from ..linalg.products import product
from .sparing import sparing

_CHUNK = 4096


@dataclass(frozen=True)
class CurveletMLR(Method):
    """Multiple linear regression in the curvelet domain (Xu et al., 2013).

    Parameters
    ----------
    neighbours
        How many adjacent bands predict each band. None takes the even number nearest to a fifth of the bands.
    scales, directions
        The frame. The coarsest scale is left as it is, and the finest has one direction.
    as_published
        Whether every band is filtered. Otherwise those that automatic neighbours would harm are left unchanged.
    """

    id = "curveletmlr"
    needs = Needs(minimum_bands=CLOSELY_SPACED_BANDS)
    assumes_independent_noise = True

    neighbours: int | None = integer(None, 2, MAXIMUM_BANDS)
    scales: int = integer(5, 3, 5)
    directions: int = integer(8, 4, 32)
    as_published: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.directions % 2:
            raise DenoiseError(f"DIRECTIONS must be even, not {self.directions}.")

    def fit(self, scene: Scene) -> Model:
        bands = scene.shape[0]
        neighbours = self.neighbours or 2 * round(bands / 10)
        scene.check_rank(neighbours, "NEIGHBOURS")
        neighbours = min(neighbours, bands - 1)
        scene.require_pixels(4 * neighbours, "to regress each band on its neighbours")
        scene.decide(NEIGHBOURS=neighbours)
        scene.note(f"Each band is predicted from {neighbours} adjacent bands.")
        model = _CurveletMLRModel(self, scene.moments[0].astype(np.float32)[:, None, None])
        grams = np.zeros(1)
        for _, part in scene.stream(model.measure, model.halo, scene.large_blocks(192, 6)):
            grams = grams + part
        residuals = []
        for subband in grams:
            scene.feedback.check()
            residuals.append(_residual_matrix(subband, neighbours).astype(np.float32))
        return sparing(replace(model, to_residual=tuple(residuals)), scene, not (self.neighbours or self.as_published))


def _residual_matrix(subband_gram: Array, neighbours: int) -> Array:
    """Equations 3 to 5 for every band, as the matrix that gives what the neighbours cannot predict."""
    bands, spread = len(subband_gram), spreads(subband_gram)
    correlation = subband_gram / np.outer(spread, spread) + 1e-9 * np.eye(bands)
    matrix = np.zeros((bands, bands))
    for band in range(bands):
        start = min(max(band - neighbours // 2, 0), bands - neighbours - 1)
        window = slice(start, start + neighbours + 1)
        row = decompose.solve(correlation[window, window], np.arange(start, window.stop) == band)
        matrix[band, window] = row / row[band - start]
    return np.asarray(matrix * spread[:, None] / spread)


@dataclass(frozen=True)
class _CurveletMLRModel(Model):
    halo = 32

    options: CurveletMLR
    mean: Array
    to_residual: tuple[Array, ...] = ()

    def apply(self, tile: Tile) -> Array:
        spectrum, shape = self._spectrum(tile)
        residual = np.zeros_like(spectrum)
        for matrix, (frequencies, weights) in zip(self.to_residual, self._subbands(shape)):
            checkpoint()
            for start in range(0, len(frequencies), _CHUNK):
                chunk = np.s_[start : start + _CHUNK]
                # A real matrix treats real and imaginary parts alike, at a quarter of the complex cost.
                parts = (spectrum.take(frequencies[chunk], axis=1) * weights[chunk]).view(np.float32)
                residual[:, frequencies[chunk]] += product(matrix, parts).view(np.complex64)
        del spectrum
        removed = fft.irfft2(residual.reshape(len(residual), shape[0], -1), shape, norm="ortho", overwrite_x=True)
        return np.asarray(tile.crop(tile.data) - tile.unpadded(removed, self.halo))

    def measure(self, tile: Tile) -> Array:
        """The Gram matrix of each detail subband."""
        spectrum, shape = self._spectrum(tile)
        width = shape[1] // 2 + 1
        grams = []
        for frequencies, weights in self._subbands(shape):
            checkpoint()
            # The half-plane of a real transform stands for both halves, except in its first and last columns.
            twice = np.where(np.isin(frequencies % width, (0, width - 1)), 1, 2).astype(np.float32)
            parts = (spectrum.take(frequencies, axis=1) * np.sqrt(weights * twice)).view(np.float32)
            grams.append(gram(parts) * parts.shape[1])
        return np.array(grams)

    def _spectrum(self, tile: Tile) -> tuple[Array, tuple[int, int]]:
        padded = tile.padded(tile.data - self.mean, self.halo, multiple=16)
        return fft.rfft2(padded, norm="ortho").reshape(len(padded), -1), (padded.shape[1], padded.shape[2])

    def _subbands(self, shape: tuple[int, int]) -> Iterator[tuple[Array, Array]]:
        """The flat frequencies of each detail subband, and its squared window on them."""
        for window in squared_windows(*shape, self.options.scales, self.options.directions // 2)[1:]:
            frequencies = np.flatnonzero(window)
            yield frequencies, window.ravel()[frequencies]
