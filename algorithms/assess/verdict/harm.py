"""Scene in what was removed, and values in the signal that no sensor saw.

Noise is unrelated to the scene and to the pixels around it. So what was removed is scene if it follows the signal's
edges, or if it forms patches, which are correlated in every direction. Straight lines are judged apart, as they may be
stripes: they are scene if they are broad and distant bands lost them too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.cube import Array
from ...core.tile import thinned
from ...core.windows import shifted
from ...linalg import decompose, memory
from ...linalg.moments import gram, principal_axes
from ...linalg.products import product
from .blocks import Blocks
from .lines import Lines, directions, searched_part
from .noise import Noise
from .witnesses import Witnesses

_LAGS = ((0, 2), (2, 0), (2, 2), (2, -2), (1, 2), (2, 1), (1, -2), (2, -1))
_CLIP = 5
"""In sigmas, or in the usual size of what was removed. Impulses and dead lines count for no more."""
_COMPONENTS, _REGRESSED_PIXELS = 6, 12_000
_IN_LINES = 0.2
"""Lines are judged apart in a band where they hold this share of what was removed, beyond chance."""
_SEARCHED_BANDS = 32
_ECHOED = 0.7
"""Lines that correlate so well with those that most witnesses lost were on the ground."""
_NOISIER = 1.5
_CELL = 8
_PATCH_SIGMAS, _PATCH_CORRELATION = 2.5, 0.6
_OBJECT_SIGMAS = 6
"""In the root mean square over a pixel's bands. Photon noise would need 36 times the mean brightness to reach it."""
_SPIKE_SIGMAS = 10
_OVERSHOOT = 0.1
"""Of a band's range."""


class Harm(NamedTuple):
    """Each array has a value for every band."""

    lost: Array
    """The variance of the scene in what was removed, over the noise's."""
    erased: Array
    """A mask of the bands in which some small area lost far more than noise."""
    invented: Array
    """A mask of the bands with values far from anything in the input."""


def measure_harm(blocks: Blocks, noise: Noise, witnesses: Witnesses) -> Harm:
    valid, sigma = blocks.valid, noise.sigma.astype(np.float32).reshape(-1, 1, 1, 1)
    removed = np.divide(blocks.removed, sigma, out=memory.empty(blocks.removed.shape))
    invented, erased = (
        _invented(blocks, removed) | (np.minimum(noise.noisier, noise.left) > _NOISIER),
        _erased_objects(removed),
    )
    some = thinned(np.flatnonzero(valid)[None], 1024)[0]
    usual = np.median(np.abs(removed.reshape(len(removed), -1).take(some, axis=1)), axis=1) / 0.6745
    limit = (_CLIP * np.maximum(usual, 1)).reshape(sigma.shape)
    in_lines, drawn = _take_out_lines(removed, blocks, noise.sigma, witnesses)
    np.clip(removed, -limit, limit, out=removed)

    chance = 3 * _mean_product(removed, valid, 0, 0) / np.sqrt(valid.sum())
    in_patches = np.min([_mean_product(removed, valid, *lag) for lag in _LAGS], axis=0) - chance
    lost = in_lines + np.maximum(in_patches, _following_the_signal(blocks, removed, sigma)).clip(0)
    return Harm(lost, erased | _erased_patches(removed), invented | drawn)


def _take_out_lines(removed: Array, blocks: Blocks, sigma: Array, witnesses: Witnesses) -> tuple[Array, Array]:
    """Take each band's strongest family of lines out of what was `removed`, in place.

    Returns the variance of the scene in them, and a mask of the bands in which they were drawn and not erased.
    """
    valid, spectra, part = blocks.valid, removed.reshape(len(removed), -1), searched_part(blocks.valid)
    variance = _mean_product(removed, valid, 0, 0)
    # The bands that lost most show the direction best.
    most = np.argsort(-variance)[:_SEARCHED_BANDS]
    families = [Lines(valid, degrees) for degrees in directions(removed[most][(slice(None), *part)], valid[part], 1)]
    profiles = [lines.means(spectra) for lines in families]
    offset = profiles[0] @ families[0].length / valid.sum()
    profiles = [profile - offset[:, None] for profile in profiles]
    shares = np.array(
        [each**2 @ lines.length - variance * len(lines.length) for each, lines in zip(profiles, families)]
    )
    strongest = np.where(shares.max(0) > _IN_LINES * variance * valid.sum(), shares.argmax(0), -1)
    lost, drawn = np.zeros(len(removed)), np.zeros(len(removed), bool)
    for family in np.unique(strongest[strongest >= 0]):
        lines, profile, bands = families[family], profiles[family], strongest == family
        for band in np.flatnonzero(bands):
            spectra[band, lines.pixels] -= (profile[band] + offset[band]).take(lines.index)
        weights, echo = lines.length / valid.sum(), witnesses.predicted(profile * sigma[:, None]) / sigma[:, None]
        broad = (profile[:, 2:] * profile[:, :-2]) @ weights[1:-1]
        is_echoed = witnesses.agreement(profile * sigma[:, None] * np.sqrt(weights)) > _ECHOED
        lost[bands] = (broad.clip(0) * is_echoed)[bands]
        # Removing a sensor's lines leaves less that the witnesses cannot explain, and drawing lines leaves more.
        before = lines.means(blocks.given)
        before = (before - witnesses.predicted(before)) / sigma[:, None]
        before -= (before @ weights)[:, None]
        drawn |= bands & ((before - profile + echo) ** 2 @ weights > 2 * before**2 @ weights + 1)
    return lost, drawn


def _mean_product(removed: Array, valid: Array, down: int, across: int) -> Array:
    here, there = shifted(valid.shape, down, across)
    sums = np.einsum("ibrc,ibrc->ib", removed[here], removed[there]).sum(1, dtype=float)
    return np.asarray(sums / max(np.count_nonzero(valid[here] & valid[there]), 1))


def _following_the_signal(blocks: Blocks, removed: Array, sigma: Array) -> Array:
    """The variance that the signal's leading components and their Laplacians explain, beyond chance."""
    valid, width = blocks.valid, blocks.valid.shape[-1]
    inner = np.zeros_like(valid)
    inner[:, 1:-1, 1:-1] = valid[:, :-2, 1:-1] & valid[:, 2:, 1:-1] & valid[:, 1:-1, :-2] & valid[:, 1:-1, 2:]
    pixels = thinned(np.flatnonzero(inner & valid)[None], _REGRESSED_PIXELS)[0]
    if len(pixels) < 8 * _COMPONENTS:
        return np.zeros(len(removed))
    given, taken = (cube.reshape(len(cube), -1) for cube in (blocks.given, blocks.removed))
    signal = (given.take(pixels[::4], axis=1) - taken.take(pixels[::4], axis=1)) / sigma[:, 0, 0]
    axes = principal_axes(gram(signal, signal.mean(1)))[1][:, : min(_COMPONENTS, len(signal) // 2)]
    analysis = (axes / sigma[:, 0, 0]).T.astype(np.float32)
    images = (product(analysis, given) - product(analysis, taken)).astype(float)
    edges = sum(images[:, pixels] - images[:, pixels + step] for step in (-1, 1, -width, width))
    basis = decompose.orthonormal(np.vstack([np.ones(len(pixels)), images[:, pixels], edges]).T)
    lost = removed.reshape(len(removed), -1).take(pixels, axis=1)
    explained = (product(lost, basis.astype(np.float32)) ** 2).sum(1) / len(pixels)
    return np.asarray(explained - 3 * basis.shape[1] / len(pixels) * np.mean(lost**2, axis=1))


def _erased_patches(removed: Array) -> Array:
    """Cells whose mean is far from zero, and is most of what they lost."""
    rows, columns = (length // (_CELL // 2) for length in removed.shape[-2:])
    if min(rows, columns) < 2:
        return np.zeros(len(removed), bool)

    def cell_means(values: Array) -> Array:
        half = _CELL // 2
        sums = values[..., : rows * half, : columns * half]
        for axis in -2, -1:
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], half), axis)
        sums = sums[..., 1:, :] + sums[..., :-1, :]
        return np.asarray((sums[..., 1:] + sums[..., :-1]) / _CELL**2)

    squares = cell_means(removed) ** 2
    found = (squares > _PATCH_SIGMAS**2).any((1, 2, 3))
    limit = np.maximum(_PATCH_CORRELATION * cell_means(removed[found] ** 2), _PATCH_SIGMAS**2)
    found[found] = (squares[found] > limit).any((1, 2, 3))
    return np.asarray(found)


def _erased_objects(removed: Array) -> Array:
    """Pixels that lost far more than noise in most of their bands, unlike any pixel three steps away."""
    energy = np.einsum("ibrc,ibrc->brc", removed, removed) / len(removed)
    padded = np.pad(energy, ((0, 0), (3, 3), (3, 3)))
    blocks, rows, columns = np.nonzero(energy > _OBJECT_SIGMAS**2)
    down, across = np.nonzero(np.pad(np.zeros((5, 5)), 1, constant_values=1))
    ring = padded[blocks, rows + down[:, None], columns + across[:, None]].max(0, initial=0)
    alone = ring < energy[blocks, rows, columns] / 4
    far = np.abs(removed[:, blocks[alone], rows[alone], columns[alone]]) > _OBJECT_SIGMAS / 2
    return np.asarray(far[:, far.mean(0) > 0.5].any(1))


def _invented(blocks: Blocks, removed: Array) -> Array:
    """Samples that moved far, to beyond their band's range or well away from all their neighbours in the input."""
    found, (height, width) = np.zeros(len(removed), bool), blocks.valid.shape[1:]
    down, across = np.indices((3, 3)).reshape(2, -1, 1) - 1
    for band in np.flatnonzero(np.maximum(removed.max((1, 2, 3)), -removed.min((1, 2, 3))) > _CLIP):
        given, moved = blocks.given[band], np.abs(removed[band])
        block, rows, columns = (axis[:_REGRESSED_PIXELS] for axis in np.nonzero(moved > _CLIP))
        taken = blocks.removed[band, block, rows, columns]
        signal, sigma = given[block, rows, columns] - taken, np.abs(taken) / moved[block, rows, columns]
        near = block, (rows + down).clip(0, height - 1), (columns + across).clip(0, width - 1)
        low, high, measured = given[near].min(0), given[near].max(0), given[blocks.valid]
        # A small object that an impulse hid in this band still shows in the adjacent ones.
        contrast = np.max([np.ptp(each[near], axis=0) for each in blocks.given[max(band - 1, 0) : band + 2]], axis=0)
        outside = np.maximum(signal - high, low - signal)
        spike = outside > 2 * contrast + _SPIKE_SIGMAS * sigma
        beyond = np.maximum(signal - measured.max(), measured.min() - signal) > _OVERSHOOT * np.ptp(measured)
        found[band] = (spike | beyond & (outside > contrast)).any()
    return found
