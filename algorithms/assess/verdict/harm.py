"""Real detail in what was removed (the method noise, r = input - signal), and artefacts in the signal.

Noise is uncorrelated with the scene and with the pixels around it. So, in units of each band's noise variance,

    lost = lines + max(patches, explained, 0)

patches    The least autocovariance of r over eight lags. A patch is correlated in every direction, and a stripe is not.
explained  The variance of r that a regression on the signal's leading components and their Laplacians explains.
lines      The variance of r's straight lines, if they are broad and distant bands lost them too. Others are stripes.

The first two are reduced by a bound on what pure noise would give. A small area counts as erased if a cell of 8 x 8
pixels moved by over 2.5 sigmas, or a small object by over 6 sigmas in the root mean square of its bands.

An artefact is a sample that moved far beyond its neighbours or its band's range, a band with over 1.5 times the input's
noise variance, or lines that the input does not have.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...core.cube import Array
from ...core.windows import shifted
from ...linalg import decompose
from ...linalg.columns import thinned
from ...linalg.moments import gram, principal_axes
from ...linalg.products import product
from .analysis import moved_plots, moved_strips
from .blocks import Blocks
from .distant_bands import DistantBands
from .lines import Lines, directions, searched_part
from .noise import Noise

_LAGS = ((0, 2), (2, 0), (2, 2), (2, -2), (1, 2), (2, 1), (1, -2), (2, -1))
_CLIP = 5
"""r is winsorised at so many sigmas, or its own robust deviations if larger, to bound impulses and dead lines."""
_COMPONENTS, _REGRESSED_PIXELS = 6, 12_000
_LINE_SHARE = 0.2
"""Lines are judged separately in a band where they hold this share of r's variance, beyond their null expectation."""
_SEARCHED_BANDS = 32
_REAL_LINE_CORRELATION = 0.7
"""Lines are real detail if their median correlation with those that the distant bands lost is higher."""
_ADDED_NOISE_RATIO = 1.5
_CELL = 8
_PATCH_SIGMAS, _PATCH_CORRELATION = 2.5, 0.6
_OBJECT_SIGMAS = 6
"""In the root mean square over a pixel's bands. Photon noise would need 36 times the mean brightness to reach it."""
_LONGEST_OBJECT = 40  # In pixels.
_FAINT_LINES = 0.03  # Lines with this share of r's variance in all would distort the budget.
_SPIKE_SIGMAS = 10
_OVERSHOOT = 0.1
"""Of a band's range."""


class Harm(NamedTuple):
    """Each array has a value for every band."""

    lost: Array
    """The variance of the real detail in what was removed, over the noise's."""
    erased: Array
    """A mask of the bands in which some small area lost far more than noise."""
    moved: Array
    """A mask of the bands in which the mean of a plot or of a strip moved. See `analysis.py`."""
    artefacts: Array
    """A mask of the bands with spikes, lines or noise that the input does not have."""
    random: Array
    """Like the blocks: r in sigmas, without its lines and its spikes."""


def measure_harm(blocks: Blocks, noise: Noise, distant: DistantBands) -> Harm:
    valid, sigma = blocks.valid, noise.sigma.astype(np.float32).reshape(-1, 1, 1, 1)
    removed = np.divide(blocks.removed, sigma, out=np.empty(blocks.removed.shape, np.float32))
    artefacts, erased = (
        _outliers_added(blocks, removed) | (np.minimum(noise.residual_ratio, noise.left) > _ADDED_NOISE_RATIO),
        _erased_objects(removed),
    )
    some = thinned(np.flatnonzero(valid)[None], 1024)[0]
    robust_sigma = np.median(np.abs(removed.reshape(len(removed), -1).take(some, axis=1)), axis=1) / 0.6745
    limit = (_CLIP * np.maximum(robust_sigma, 1)).reshape(sigma.shape)
    in_lines, lines_added, strips, least_move = _subtract_lines(removed, blocks, noise.sigma, distant)
    np.clip(removed, -limit, limit, out=removed)

    null_bound = 3 * _autocovariance(removed, valid, 0, 0) / np.sqrt(valid.sum())
    in_patches = np.min([_autocovariance(removed, valid, *lag) for lag in _LAGS], axis=0) - null_bound
    lost = in_lines + np.maximum(in_patches, _explained_by_signal(blocks, removed, sigma)).clip(0)
    moved = strips | moved_plots(removed, limit, least_move)
    return Harm(lost, erased | _erased_patches(removed), moved, artefacts | lines_added, removed)


def _subtract_lines(removed: Array, blocks: Blocks, sigma: Array, distant: DistantBands) -> tuple[Array, ...]:
    """Subtract each band's strongest family of parallel lines from `removed`, in place.

    Returns the (bands,) variance of the real detail in them, a mask of the bands to which the method added lines,
    and what `moved_strips` gives.
    """
    valid, spectra, part = blocks.valid, removed.reshape(len(removed), -1), searched_part(blocks.valid)
    variance = _autocovariance(removed, valid, 0, 0)
    # The bands that lost most show the direction best.
    most = np.argsort(-variance)[:_SEARCHED_BANDS]
    families = [Lines(valid, degrees) for degrees in directions(removed[most][(slice(None), *part)], valid[part], 1)]
    profiles = [lines.means(spectra) for lines in families]
    strips, least_move = moved_strips(families, profiles)
    offset = profiles[0] @ families[0].length / valid.sum()
    profiles = [profile - offset[:, None] for profile in profiles]
    line_energy = np.array(
        [each**2 @ lines.length - variance * len(lines.length) for each, lines in zip(profiles, families)]
    )
    strongest = np.where(line_energy.max(0) > _LINE_SHARE * variance * valid.sum(), line_energy.argmax(0), -1)
    if (total := line_energy.sum(1)).max() > _FAINT_LINES * variance.sum() * valid.sum():
        strongest[strongest < 0] = total.argmax()
    lost, lines_added = np.zeros(len(removed)), np.zeros(len(removed), bool)
    for family in np.unique(strongest[strongest >= 0]):
        lines, profile, bands = families[family], profiles[family], strongest == family
        for band in np.flatnonzero(bands):
            spectra[band, lines.pixels] -= (profile[band] + offset[band]).take(lines.index)
        weights, predicted = lines.length / valid.sum(), distant.predicted(profile * sigma[:, None]) / sigma[:, None]
        lag_two_covariance = (profile[:, 2:] * profile[:, :-2]) @ weights[1:-1]
        is_real = distant.median_correlation(profile * sigma[:, None] * np.sqrt(weights)) > _REAL_LINE_CORRELATION
        lost[bands] = (lag_two_covariance.clip(0) * is_real)[bands]
        # Removing stripes shrinks the residual of the regression on distant bands, and adding lines enlarges it.
        before = lines.means(blocks.noisy)
        before = (before - distant.predicted(before)) / sigma[:, None]
        before -= (before @ weights)[:, None]
        before, after = before**2 @ weights, (before - profile + predicted) ** 2 @ weights
        lines_added |= bands & (after > 2 * before + 1)
        # Among strong stripes that many bands share, wide ones look like strips. But the distant bands lack them.
        is_destriped = bands & (before > 2 * after + 1) & (least_move > 1)
        strips[is_destriped], least_move[is_destriped] = False, np.inf
    return lost, lines_added, strips, least_move


def _autocovariance(removed: Array, valid: Array, down: int, across: int) -> Array:
    """(bands,): the mean of r times r shifted by a lag, over the valid pairs. The mean is not subtracted."""
    here, there = shifted(valid.shape, down, across)
    sums = np.einsum("ibrc,ibrc->ib", removed[here], removed[there]).sum(1, dtype=float)
    return np.asarray(sums / max(np.count_nonzero(valid[here] & valid[there]), 1))


def _explained_by_signal(blocks: Blocks, removed: Array, sigma: Array) -> Array:
    """(bands,): the variance of r that the regression explains, minus three times its null expectation."""
    valid, width = blocks.valid, blocks.valid.shape[-1]
    inner = np.zeros_like(valid)
    inner[:, 1:-1, 1:-1] = valid[:, :-2, 1:-1] & valid[:, 2:, 1:-1] & valid[:, 1:-1, :-2] & valid[:, 1:-1, 2:]
    pixels = thinned(np.flatnonzero(inner & valid)[None], _REGRESSED_PIXELS)[0]
    if len(pixels) < 8 * _COMPONENTS:
        return np.zeros(len(removed))
    noisy, taken = (cube.reshape(len(cube), -1) for cube in (blocks.noisy, blocks.removed))
    signal = (noisy.take(pixels[::4], axis=1) - taken.take(pixels[::4], axis=1)) / sigma[:, 0, 0]
    axes = principal_axes(gram(signal, signal.mean(1)), _COMPONENTS)[1][:, : min(_COMPONENTS, len(signal) // 2)]
    analysis = (axes / sigma[:, 0, 0]).T.astype(np.float32)
    images = (product(analysis, noisy) - product(analysis, taken)).astype(float)
    laplacians = sum(images[:, pixels] - images[:, pixels + step] for step in (-1, 1, -width, width))
    basis = decompose.orthonormal(np.vstack([np.ones(len(pixels)), images[:, pixels], laplacians]).T)
    lost = removed.reshape(len(removed), -1).take(pixels, axis=1)
    explained = (product(lost, basis.astype(np.float32)) ** 2).sum(1) / len(pixels)
    return np.asarray(explained - 3 * basis.shape[1] / len(pixels) * np.mean(lost**2, axis=1))


def _erased_patches(removed: Array) -> Array:
    """A mask of the bands with a cell in which the mean of r is far from zero, and holds most of r's energy."""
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
    """A mask of the bands of small objects that lost far more than noise in most bands. A streak has no end."""
    energy, found = np.einsum("ibrc,ibrc->brc", removed, removed) / len(removed), np.zeros(len(removed), bool)
    for block in np.flatnonzero((energy > _OBJECT_SIGMAS**2).any((1, 2))):
        areas = ndimage.label(ndimage.maximum_filter(energy[block] > _OBJECT_SIGMAS**2 / 4, 3), np.ones((3, 3)))[0]
        for label, box in enumerate(ndimage.find_objects(areas), 1):
            length = max(side.stop - side.start for side in box)
            is_inside = all(side.start > 0 and side.stop < end for side, end in zip(box, areas.shape))
            if length <= (_LONGEST_OBJECT if is_inside else _CELL - 1):
                core = (areas[box] == label) & (energy[block][box] > _OBJECT_SIGMAS**2)
                far = np.abs(removed[(slice(None), block, *box)][:, core]) > _OBJECT_SIGMAS / 2
                found |= far[:, far.mean(0) > 0.5].any(1)
    return found


def _outliers_added(blocks: Blocks, removed: Array) -> Array:
    """A mask of the bands in which a sample moved beyond the band's range, or far from its neighbours in the input."""
    found, (height, width) = np.zeros(len(removed), bool), blocks.valid.shape[1:]
    down, across = np.indices((3, 3)).reshape(2, -1, 1) - 1
    for band in np.flatnonzero(np.maximum(removed.max((1, 2, 3)), -removed.min((1, 2, 3))) > _CLIP):
        noisy, moved = blocks.noisy[band], np.abs(removed[band])
        block, rows, columns = (axis[:_REGRESSED_PIXELS] for axis in np.nonzero(moved > _CLIP))
        taken = blocks.removed[band, block, rows, columns]
        signal, sigma = noisy[block, rows, columns] - taken, np.abs(taken) / moved[block, rows, columns]
        near = block, (rows + down).clip(0, height - 1), (columns + across).clip(0, width - 1)
        low, high, measured = noisy[near].min(0), noisy[near].max(0), noisy[blocks.valid]
        # A small object that an impulse hid in this band still shows in the adjacent ones.
        contrast = np.max([np.ptp(each[near], axis=0) for each in blocks.noisy[max(band - 1, 0) : band + 2]], axis=0)
        outside = np.maximum(signal - high, low - signal)
        spike = outside > 2 * contrast + _SPIKE_SIGMAS * sigma
        beyond = np.maximum(signal - measured.max(), measured.min() - signal) > _OVERSHOOT * np.ptp(measured)
        found[band] = (spike | beyond & (outside > contrast)).any()
    return found
