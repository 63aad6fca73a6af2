"""The components in which lines are measured. They come from within the lines, so no stripe can pass for one."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from ..core.tile import select, thinned
from ..core.windows import shifted
from ..linalg import decompose
from ..linalg.moments import gram, noise_edge, principal_axes
from ..linalg.products import product
from ..noise.covariance import NoiseCovariance
from ..noise.evidence import Evidence
from ..noise.subspace import Subspace, bulk_level
from .course import adder
from .totals import Basis

_FURTHER_COMPONENTS = 12
_EDGE_MARGIN = 1.05
_LONG_LANES, _CLEAR_GAINS = 16, 4
"""Lanes this long get a gain of their own, if that takes this many times what it would of noise."""
_LEAST_VARIANCE = 0.5
_STEPS = 8192


class Frame(NamedTuple):
    basis: Basis
    within: Array
    """The covariance of the basis's components within the lines."""
    subspace: Subspace
    """Of the scene's components alone."""


def frame_for(evidence: Evidence, families: list[Array]) -> Frame:
    """Each of `families` holds the lane of every pixel of the sample."""
    (mean, total), (within, freedom) = evidence.moments, _within_lines(evidence, families)
    bands, noise = len(mean), _noise_within(evidence, within, freedom)
    axes = _scene_axes(within, freedom / evidence.sharing.redundancy, noise)
    # Whitening between bands would smear a lone band's stripe over its neighbours.
    noise, rank = NoiseCovariance.from_whitener(np.diag(1 / noise.sigma)), axes.shape[1]
    within, total = noise.whitened(within), noise.whitened(total)
    axes, rest = np.split(decompose.orthonormal(product(noise.whiten, axes), complete=True), [rank], axis=1)
    variances, turn = principal_axes(product(axes.T, within, axes))
    axes, variances = product(axes, turn), np.maximum(variances, _LEAST_VARIANCE)
    origin = noise.whiten @ mean
    # Shared stripes have spectra of their own, and a gain has the mean spectrum.
    further = principal_axes(product(rest.T, total + np.outer(origin, origin), rest))[1]
    further = product(rest, further[:, : min(_FURTHER_COMPONENTS, bands // 4)])
    axes = np.column_stack([axes[:, :rank], further])
    analysis, synthesis = product(axes.T, noise.whiten), product(noise.colour, axes)
    precision = _step_precision(evidence, analysis)
    centre, sigma, analysis, synthesis, precision = (
        part.astype(np.float32) for part in (mean, noise.sigma, analysis, synthesis, precision)
    )
    basis = Basis(centre, sigma, analysis, synthesis, rank, variances, 1, precision)
    energy = (basis.outside(thinned(evidence.some_spectra(), 1024) - centre[:, None]) ** 2).sum(0)
    basis = replace(basis, usual_energy=max(float(np.median(energy)), 1e-6))
    # What two families share was subtracted twice.
    sizes, turn = decompose.eigh(product(axes.T, within, axes))
    within = product(turn * np.maximum(sizes, _LEAST_VARIANCE), turn.T)
    return Frame(basis, within, Subspace(mean, noise, axes[:, :rank], variances, variances))


def _noise_within(evidence: Evidence, within: Array, freedom: float) -> NoiseCovariance:
    """Dense stripes raise every component, and so pass for random noise in the evidence."""
    variances = decompose.eigvalsh(evidence.noise.whitened(within))[::-1]
    level = bulk_level(variances[len(variances) // 8 :], freedom)
    finest = float(evidence.fine_noise.sigma[0] / evidence.noise.sigma[0])
    return evidence.noise.scaled(float(np.clip(np.sqrt(max(level, 0)), finest, 1)))


def _scene_axes(covariance: Array, count: float, noise: NoiseCovariance) -> Array:
    """In stored units. Half of the dimensions at least stay outside, or there is no residual to find stripes in."""
    variances, axes = principal_axes(noise.whitened(covariance))
    rank = np.clip((variances > _EDGE_MARGIN * noise_edge(len(axes), max(count, 1))).sum(), 1, len(axes) // 2)
    return product(noise.colour, axes[:, :rank])


def _within_lines(evidence: Evidence, families: list[Array]) -> tuple[Array, float]:
    """The covariance of the sample about the means of its lanes, and its degrees of freedom."""
    covariance, count, centred = evidence.moments[1], evidence.count, evidence.once(_centred)
    freedom = float(count)
    removed: list[tuple[Array, Array]] = []
    for lanes in (family[evidence.valid] for family in families):
        sizes = np.bincount(lanes)
        add = adder(lanes, len(sizes), np.ones(count))
        sums = add @ centred - sum(add @ before.T @ means for before, means in removed)
        means = sums / np.maximum(sizes, 1).astype(np.float32)[:, None]
        covariance = covariance - gram((means * np.sqrt(sizes, dtype=np.float32)[:, None]).T) * (len(sizes) / count)
        freedom *= 1 - np.count_nonzero(sizes) / count
        if count > _LONG_LANES * np.count_nonzero(sizes):
            by_gains, share = _by_gains(evidence, lanes, sizes), np.count_nonzero(sizes) / count
            # Any further fit takes its share of the noise, and some of the scene.
            if np.quantile(decompose.eigvalsh(evidence.noise.whitened(by_gains)), 0.75) > _CLEAR_GAINS * share:
                covariance, freedom = covariance - by_gains, freedom * (1 - share)
        removed.append((add, means))
    return covariance * (count / max(freedom, 1)), freedom


def _by_gains(evidence: Evidence, lanes: Array, sizes: Array) -> Array:
    """The covariance that comes of each lane rising with the scene's brightness in a way of its own."""
    centred = evidence.once(_centred)
    brightness = product(centred, evidence.components.analysis[:1].T.astype(np.float32))[:, 0]
    brightness = brightness - (np.bincount(lanes, brightness) / np.maximum(sizes, 1))[lanes]
    squares, sums = np.bincount(lanes, brightness**2), adder(lanes, len(sizes), brightness) @ centred
    own = sums - np.outer(squares, sums.sum(0) / max(squares.sum(), 1e-30))
    own /= np.sqrt(np.maximum(squares, 1e-6))[:, None]
    return gram(own.T) * (len(sizes) / len(lanes))


def _centred(evidence: Evidence) -> Array:
    """(pixels, bands)."""
    spectra, mean = evidence.spectra, evidence.moments[0].astype(np.float32)
    centred = np.empty(spectra.T.shape, np.float32)
    for start in range(0, len(centred), 512):  # A chunk transposes within the cache.
        np.subtract(spectra[:, start : start + 512].T, mean, out=centred[start : start + 512])
    return centred


def _step_precision(evidence: Evidence, analysis: Array) -> Array:
    """Edges are rare and large, so each step counts by the inverse of its energy."""
    images, valid = evidence.images(analysis), evidence.valid
    pairs = (shifted(valid.shape, *lag) for lag in ((0, 1), (1, 0)))
    steps = [select(images[there] - images[here], valid[here] & valid[there]) for here, there in pairs]
    step = thinned(np.concatenate(steps, axis=1), _STEPS)
    step = step / np.sqrt(0.5 + (step**2).sum(0) / (2 * len(step)))
    covariance = gram(step)
    return decompose.inv(covariance + (1e-3 + 1e-6 * np.trace(covariance)) * np.eye(len(step)))
