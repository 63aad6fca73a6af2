"""Leave a band unchanged if a method's own settings would take it further from the truth.

No clean cube is needed to tell. Let r be what the model removes from the input, n the random noise and s the stripes.
The squared error of a band changes by

    E[r^2] - 2 E[r s] - 2 E[r n]

The last term is Stein's: it is measured by adding a little simulated noise p, as E[p (r(y + e p) - r(y))] / e. So the
estimate holds for any model, linear or not.

References
----------
Ramani, Blu and Unser, "Monte-Carlo SURE: a black-box optimization of regularization parameters for general denoising
algorithms", IEEE Trans. Image Process. 17(9), 2008.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.method import Model
from ..core.scene import Scene
from ..core.tile import Sample, Tile
from ..core.windows import Window, split
from ..estimates.rank import sample_noise
from ..filters.spatial_correlation import INDEPENDENT, SpatialCorrelation
from ..linalg.parallel import in_parallel
from ..linalg.products import product
from ..linalg.whitening import NoiseCovariance
from ..noise.texture import noise_shares
from .destripe import destriped

AnyModel = TypeVar("AnyModel", bound=Model)

_HARM = 0.05
"""Of the noise's variance. The estimate is about this uncertain, so a smaller rise is no sign of harm."""
_PROBE = 0.3  # e, in sigmas.
_FEWEST_PIXELS, _MOST_PIXELS = 64, 24_000
_PIECE, _PIECES_ACROSS = 16, 5
"""A spatial filter is slow, so it is tried on one mosaic of so many pieces a side, each of so many pixels a side."""


def sparing(model: AnyModel, scene: Scene, is_wanted: bool, overfit: float = 0) -> AnyModel:
    """The model, with the bands that it would harm set to pass through. For `overfit`, see `Trial`."""
    return Trial(scene, overfit).spare(model) if is_wanted else model


class Trial:
    """Tries models on a part of a scene's sample."""

    def __init__(self, scene: Scene, overfit: float = 0) -> None:
        """`overfit` is the share of the noise that a model removes through its fit, where no probe can show it."""
        self.overfit = overfit
        sample, count = scene.sample, max(1, _MOST_PIXELS // scene.sample.valid[0].size)
        sample = sample.part(blocks=np.s_[:count]) if count < len(sample.windows) else sample
        self.scene = replace(scene, sample=sample) if sample.count >= _FEWEST_PIXELS else scene

    @cached_property
    def noise(self) -> NoiseCovariance:
        return sample_noise(self.scene)

    def gain(self, model: Model, spares: bool = True) -> float:
        """The mean share of a band's squared error that the model removes. A band that is spared counts as zero."""
        is_measurable = self.scene.sample_size >= _FEWEST_PIXELS
        return -float(np.minimum(self._change(model), 0 if spares else np.inf).mean()) if is_measurable else 0

    def spare(self, model: AnyModel) -> AnyModel:
        """Set the bands that the model would harm to pass through, and name them in the log."""
        if self.scene.sample_size < _FEWEST_PIXELS or not (harmed := self._change(model) > _HARM).any():
            return model
        # Stripes and resampled noise are slow to measure, so only a doubt has that done.
        if (harmed := harmed & (self._change_with(model, *self._thorough) > _HARM)).any():
            object.__setattr__(model, "spared", np.flatnonzero(harmed))  # Some models are frozen.
            self.scene.note(
                f"The method would remove more real detail than noise from {self.scene.name_bands(harmed)}, so "
                f"{'that band was' if harmed.sum() == 1 else 'those bands were'} left unchanged. "
                'To filter every band, tick "Run the method as published", or enter its number of components or window.'
            )
        return model

    def _change(self, model: Model) -> Array:
        """(bands,): the rise of the squared error, over the noise's variance, if there is only random noise."""
        return self._change_with(model, self.noise, INDEPENDENT, self.scene.sample.data)

    @cached_property
    def _thorough(self) -> tuple[NoiseCovariance, SpatialCorrelation, Array]:
        seen = destriped(self.scene)[1]
        return seen.noise.scaled(noise_shares(seen)), seen.spatial_correlation, seen.sample.data

    def _change_with(
        self, model: Model, noise: NoiseCovariance, spatial: SpatialCorrelation, unstriped: Array
    ) -> Array:
        sample, colour = self.scene.sample, noise.colour.astype(np.float32)

        def sums(part: tuple[Window, tuple[Array, ...]]) -> Array:
            window, places = part
            data, clean = (np.ascontiguousarray(each[(slice(None), *places)]) for each in (sample.data, unstriped))
            valid = sample.valid[places]
            probe = product(colour, np.random.default_rng(window).standard_normal(data.shape, np.float32))
            if spatial:
                probe = ndimage.convolve(probe, INDEPENDENT.kernel_to(spatial)[None], mode="wrap")
            removed, probed = (
                given - model.apply(Tile(given, valid, None, window, window))
                for given in (data, data + np.float32(_PROBE) * probe)
            )
            terms = removed * (removed - 2 * (data - clean)) - 2 / _PROBE * probe * (probed - removed)
            return np.append(terms[:, valid].sum(1, dtype=float), valid.sum())

        total = np.sum(in_parallel(sums, _mosaic(sample) if model.halo else _blocks(sample)), axis=0)
        return np.asarray(total[:-1] / total[-1] / noise.sigma**2 - 2 * self.overfit)


def _blocks(sample: Sample) -> list[tuple[Window, tuple[Array, ...]]]:
    """Each block's window in the raster, and the indices of its pixels in the sample."""
    rows, columns = np.indices(sample.valid.shape[1:])
    return [(window, (np.full_like(rows, block), rows, columns)) for block, window in enumerate(sample.windows)]


def _mosaic(sample: Sample) -> list[tuple[Window, tuple[Array, ...]]]:
    """Likewise, for one image that is pieced together from all over the sample."""
    if sample.valid.size <= (_PIECE * _PIECES_ACROSS) ** 2:
        return _blocks(sample)
    size = min(_PIECE, sample.valid.shape[1]), min(_PIECE, sample.valid.shape[2])
    whole = [each for each in split(Window(0, 0, *sample.valid.shape[1:]), size) if each[2:] == size]
    corners = np.array([(block, *each[:2]) for block in range(len(sample.valid)) for each in whole])
    counts = np.array([sample.valid[:, each.slices[0], each.slices[1]].sum((1, 2)) for each in whole]).T.ravel()
    corners = corners[2 * counts >= counts.max()]
    chosen = corners[np.linspace(0, len(corners) - 1, _PIECES_ACROSS**2).round().astype(int)]
    places = np.indices([side * _PIECES_ACROSS for side in size])
    (down, across), within = np.divmod(places, np.reshape(size, (2, 1, 1)))
    block, top, left = np.moveaxis(chosen[down * _PIECES_ACROSS + across], -1, 0)
    return [(Window(0, 0, *block.shape), (block, top + within[0], left + within[1]))]
