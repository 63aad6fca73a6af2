"""Measure every line of the families that the sample points to, in one pass over the cube."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Callable

import numpy as np

from ..core.cube import Array
from ..core.products import product
from ..core.runner import in_parallel
from ..core.tile import Tile, select, thinned
from ..core.windows import Window, split
from ..lines.course import COLUMNS, ROWS, Course, Lanes, adder
from ..lines.directions import are_apart
from ..lines.totals import Basis, Pixels, Totals
from ..shared.moments import gram, noise_edge, principal_axes
from .covariance import NoiseCovariance
from .evidence import Evidence
from .line_search import LineSearch
from .piece import Piece
from .subspace import Subspace

FEWEST_BANDS = 10
SHORTEST_LINE = 8
_MOST_FAMILIES = 3
_FURTHER_COMPONENTS = 12
_EDGE_MARGIN = 1.05
_WINDOW_SAMPLES, _WINDOW_ROWS = 4_000_000, 128


@dataclass
class Family:
    """Parallel lines and their sums. Each kind that is found takes itself out of the sums."""

    lanes: Lanes
    totals: Totals
    basis: Basis
    within: Array
    """The covariance of the basis's components within the lines."""
    subspace: Subspace
    """The scene's, in which the stripes have no part."""


def survey_lines(evidence: Evidence, shows_noise: Callable[[Family], bool]) -> list[Family]:
    """`shows_noise` judges the sample's short lines, so that a cube without any is not read again."""
    scene, (bands, rows, columns) = evidence.scene, evidence.scene.shape
    if bands < FEWEST_BANDS or max(rows, columns) < SHORTEST_LINE:
        return []
    search = LineSearch(evidence)
    courses: list[Course] = []
    tried: list[float] = []
    while len(courses) < _MOST_FAMILIES:
        for lead in search.leads():
            scene.feedback.check()
            if all(are_apart(lead.degrees, other) for other in tried):
                tried.append(lead.degrees)
                course = search.roughly(lead.degrees)
                if lead.quiet or shows_noise(_in_sample(evidence, course)):
                    courses.append(search.closely(course))
                    search.forget(courses[-1])
                    break
        else:
            break
    for axis, length in (COLUMNS, rows), (ROWS, columns):
        apart = length >= SHORTEST_LINE and all(are_apart(axis.degrees, course.degrees) for course in courses)
        if apart and (evidence.thorough or shows_noise(_in_sample(evidence, axis))):
            courses.append(axis)
    return _measured(evidence, courses) if courses else []


def _valid_places(evidence: Evidence) -> list[tuple[Array, Array]]:
    found = zip(map(np.nonzero, evidence.valid), evidence.scene.sample.windows)
    return [(rows + window.row, columns + window.column) for (rows, columns), window in found]


def _lanes_of_blocks(evidence: Evidence, course: Course) -> list[Lanes]:
    return [Lanes.over(course, *block) for block in zip(evidence.scene.sample.windows, _valid_places(evidence))]


def _in_sample(evidence: Evidence, course: Course) -> Family:
    """The lines of each block, side by side."""
    windows = evidence.scene.sample.windows
    frame = _basis(evidence, [course])
    basis, lanes = frame[0], _lanes_of_blocks(evidence, course)

    def measure(block: int) -> tuple[Totals, int] | None:
        valid, window = evidence.valid[block], windows[block]
        return (
            Pixels(evidence.data[:, block], valid, window, basis).totals(lanes[block], window) if valid.any() else None
        )

    pitch = max(each.count for each in lanes) + lanes[0].split
    totals = Totals.empty(basis, pitch * len(windows), lanes[0].split)
    for block, part in enumerate(in_parallel(measure, range(len(windows)))):
        if part is not None:
            totals.add(part[0], block * pitch + part[1])
    return Family(lanes[0], totals, *frame)


def _measured(evidence: Evidence, courses: list[Course]) -> list[Family]:
    scene, frame = evidence.scene, _basis(evidence, courses)
    basis = frame[0]
    area = Window(0, 0, *scene.shape[1:])
    sampled = [np.concatenate(axis) for axis in zip(*_valid_places(evidence))]
    lanes = [Lanes.over(course, area, (sampled[0], sampled[1])) for course in courses]
    families = [Family(each, Totals.empty(basis, each.count, each.split), *frame) for each in lanes]
    measured: Iterable[list[tuple[Totals, int]]]
    if len(scene.sample.windows) == 1:
        measured = [_measure_tile(basis, lanes, [], Tile(evidence.data[:, 0], evidence.valid[0], None, area, area))]
    else:
        # The sums are robust within each window, so the windows must not depend on the tiles.
        height = min(area.rows, _WINDOW_ROWS)
        windows = split(
            area, (height, max(_WINDOW_ROWS // 2, min(_WINDOW_SAMPLES // scene.shape[0], 256**2) // height))
        )
        measure = partial(_measure_tile, basis, lanes, [kind.remove for kind in evidence.kinds])
        measured = (parts for _, parts in scene.stream(measure, 1, windows, share=0.6))
    for parts in measured:
        for family, part in zip(families, parts):
            family.totals.add(*part)
    return families


def _measure_tile(
    basis: Basis, lanes: list[Lanes], removals: Sequence[Callable[[Piece], None]], tile: Tile
) -> list[tuple[Totals, int]]:
    piece = Piece(tile)
    for remove in removals:
        remove(piece)
    pixels = Pixels(piece.data, tile.valid, tile.window, basis)
    return [pixels.totals(each, tile.core) for each in lanes]


def _basis(evidence: Evidence, courses: list[Course]) -> tuple[Basis, Array, Subspace]:
    """The scene's components come from the sample less the means of its lines, so that no stripe can pass for one."""
    (mean, total), (within, freedom) = evidence.moments, _within_lines(evidence, courses)
    bands, axes = len(mean), _scene_axes(within, freedom / evidence.sharing.redundancy, evidence.noise)
    # Whitening between bands would smear a lone band's stripe over its neighbours.
    noise, rank = NoiseCovariance.from_whitener(np.diag(1 / evidence.noise.sigma)), axes.shape[1]
    within, total = noise.whitened(within), noise.whitened(total)
    axes, rest = np.split(np.linalg.qr(product(noise.whiten, axes), "complete")[0], [rank], axis=1)
    variances, turn = principal_axes(product(axes.T, within, axes))
    axes = product(axes, turn)
    origin = noise.whiten @ mean
    further = product(
        rest,
        principal_axes(product(rest.T, total + np.outer(origin, origin), rest))[1][
            :, : min(_FURTHER_COMPONENTS, bands // 4)
        ],
    )
    axes = np.column_stack([axes[:, :rank], further])
    analysis, synthesis = product(axes.T, noise.whiten), product(noise.colour, axes)
    precision = _step_precision(evidence.images(analysis), evidence.valid)
    centre, sigma, analysis, synthesis, precision = (
        part.astype(np.float32) for part in (mean, noise.sigma, analysis, synthesis, precision)
    )
    basis = Basis(centre, sigma, analysis, synthesis, rank, variances, 1, precision)
    energy = (basis.outside(thinned(evidence.some_spectra(), 1024) - centre[:, None]) ** 2).sum(0)
    basis = replace(basis, usual_energy=max(float(np.median(energy)), 1e-6))
    return basis, product(axes.T, within, axes), Subspace(mean, noise, axes[:, :rank], variances[:rank], variances)


def _scene_axes(covariance: Array, count: float, noise: NoiseCovariance) -> Array:
    """In stored units. Half of the dimensions at least stay outside, or there is no residual to find stripes in."""
    variances, axes = principal_axes(noise.whitened(covariance))
    rank = np.clip((variances > _EDGE_MARGIN * noise_edge(len(axes), max(count, 1))).sum(), 1, len(axes) // 2)
    return product(noise.colour, axes[:, :rank])


def _within_lines(evidence: Evidence, courses: list[Course]) -> tuple[Array, float]:
    """The covariance of the sample about the means of its lanes, and its degrees of freedom."""
    (mean, covariance), windows, count = evidence.moments, evidence.scene.sample.windows, evidence.count
    centred = np.ascontiguousarray(select(evidence.data, evidence.valid).T) - mean.astype(np.float32)
    freedom = float(count)
    for course in courses:
        lanes = _lanes_of_blocks(evidence, course)
        pitch = max(each.count for each in lanes)
        groups = np.concatenate(
            [
                block * pitch + np.broadcast_to(lanes[block].of(window), valid.shape)[valid]
                for block, (window, valid) in enumerate(zip(windows, evidence.valid))
            ]
        )
        sizes = np.bincount(groups)
        means = adder(groups, len(sizes), np.ones(count)) @ centred / np.maximum(sizes, 1).astype(np.float32)[:, None]
        covariance = covariance - gram((means * np.sqrt(sizes)[:, None]).T) * (len(sizes) / count)
        freedom *= 1 - np.count_nonzero(sizes) / count
        if course is not courses[-1]:
            centred -= means[groups]
    return covariance * (count / max(freedom, 1)), freedom


def _step_precision(images: Array, valid: Array) -> Array:
    """Edges are rare and large, so each step counts by the inverse of its energy."""
    steps = [
        select(images[there] - images[here], valid[here] & valid[there])
        for here, there in ((np.s_[..., :-1], np.s_[..., 1:]), (np.s_[..., :-1, :], np.s_[..., 1:, :]))
    ]
    step = thinned(np.concatenate(steps, axis=1), 16_384)
    step = step / np.sqrt(0.5 + (step**2).sum(0) / (2 * len(step)))
    covariance = gram(step)
    return np.linalg.inv(covariance + (1e-3 + 1e-6 * np.trace(covariance)) * np.eye(len(step)))
