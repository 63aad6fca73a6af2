"""Measure every line of the families that the sample points to, in one pass over the cube."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Callable

import numpy as np

from ..core.cube import Array
from ..core.tile import Tile, select
from ..core.windows import Window, split
from ..linalg.moments import gram
from ..linalg.parallel import in_parallel
from ..linalg.products import product
from ..noise.evidence import Evidence
from ..noise.piece import Piece
from ..noise.subspace import Subspace
from .course import COLUMNS, ROWS, Course, Lanes
from .directions import are_apart
from .line_basis import Frame, frame_for
from .line_search import LineSearch
from .meter import Pixels, Places
from .totals import Basis, Totals

FEWEST_BANDS = 10
SHORTEST_LINE = 8
_FEWEST_PIXELS, _FEWEST_PIXELS_PER_BAND = 200, 1.5
"""With fewer, the scene's components fit the noise, and what they leave looks like lines."""
_MOST_FAMILIES = 3
_AMPLE_LENGTH, _MOST_SKIPPED = 400, 3
"""This many pixels measure a line well enough. Between two strips that are read, no more than these are not."""
_BLOCKS_AT_ONCE = 10
_WINDOW_SAMPLES, _WINDOW_PIXELS, _WINDOW_ROWS = 5_000_000, 65_536, 48


@dataclass
class Family:
    """Parallel lines and their sums. Each kind that is found takes itself out of the sums."""

    lanes: Lanes
    totals: Totals
    basis: Basis
    within: Array
    subspace: Subspace
    """The last three are a `Frame`."""


def survey_lines(evidence: Evidence, shows_noise: Callable[[Family], bool]) -> list[Family]:
    """`shows_noise` judges the sample's short lines, so that a cube without any is not read again."""
    scene, (bands, rows, columns) = evidence.scene, evidence.scene.shape
    if bands < FEWEST_BANDS or evidence.count < max(_FEWEST_PIXELS, _FEWEST_PIXELS_PER_BAND * bands):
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
                if lead.quiet or shows_noise(_in_sample(evidence, [course], [course, *courses])[0]):
                    courses.append(search.closely(course))
                    search.forget(courses[-1])
                    break
        else:
            break
    axes = [
        axis
        for axis, length in ((COLUMNS, rows), (ROWS, columns))
        if length >= SHORTEST_LINE and all(are_apart(axis.degrees, course.degrees) for course in courses)
    ]
    along_axes = _in_sample(evidence, axes, axes + courses) if axes else []
    striped = list(compress(axes, in_parallel(shows_noise, along_axes)))
    measured = courses + (axes if evidence.thorough else striped)
    return _in_cube(evidence, measured, courses + striped or measured) if measured else []


def _valid_places(evidence: Evidence) -> list[tuple[Array, Array]]:
    found = zip(map(np.nonzero, evidence.valid), evidence.scene.sample.windows)
    return [(rows + window.row, columns + window.column) for (rows, columns), window in found]


def _side_by_side(evidence: Evidence, course: Course) -> tuple[Lanes, Places]:
    """Lanes in which each block of the sample has its own."""
    windows = evidence.scene.sample.windows
    lanes = [Lanes.over(course, *block) for block in zip(windows, evidence.once(_valid_places))]
    lane, stretch = np.stack([Places.of(*block) for block in zip(lanes, windows)], axis=1)
    pitch = max(each.count for each in lanes) + lanes[0].split * (len(windows) > 1)
    return replace(lanes[0], count=pitch * len(windows)), Places(
        lane + pitch * np.arange(len(lane))[:, None, None], stretch
    )


def _frame(evidence: Evidence, striped: list[Course]) -> Frame:
    return frame_for(evidence, [_side_by_side(evidence, course)[1].lane for course in striped])


def _in_sample(evidence: Evidence, courses: list[Course], striped: list[Course]) -> list[Family]:
    """The sample's short lines, in components that are blind to the `striped` courses."""
    frame, laid_out = _frame(evidence, striped), [_side_by_side(evidence, course) for course in courses]

    def measure(blocks: slice) -> list[tuple[Totals, int]]:
        if not (valid := evidence.valid[blocks]).any():
            return []
        pixels = Pixels(evidence.data[:, blocks], valid, valid, frame.basis)
        return [pixels.totals(lanes, Places(places.lane[blocks], places.stretch[blocks])) for lanes, places in laid_out]

    batches = [slice(start, start + _BLOCKS_AT_ONCE) for start in range(0, len(evidence.valid), _BLOCKS_AT_ONCE)]
    return _summed([lanes for lanes, _ in laid_out], frame, in_parallel(measure, batches))


def _in_cube(evidence: Evidence, courses: list[Course], striped: list[Course]) -> list[Family]:
    scene, area = evidence.scene, Window(0, 0, *evidence.scene.shape[1:])
    if len(scene.sample.windows) == 1:
        return _in_sample(evidence, courses, striped)
    frame = _frame(evidence, striped)
    rows, columns = (np.concatenate(axis) for axis in zip(*evidence.once(_valid_places)))
    lanes = [Lanes.over(course, area, (rows, columns)) for course in courses]
    windows = _windows(area, scene.shape[0], [] if evidence.thorough else lanes)
    measure = partial(_measure_tile, frame.basis, lanes, [kind.remove for kind in evidence.kinds])
    measured = (parts for _, parts in scene.stream(measure, 1, windows, share=0.6, stand_ins=False))
    families, images = _summed(lanes, frame, measured), evidence.images(frame.basis.analysis)
    for family in families:
        # A block's short lines miss how the scene changes along a whole one.
        lane = np.stack([Places.of(family.lanes, window).lane for window in scene.sample.windows])
        means = product(frame.basis.analysis, family.totals.means)
        family.within = gram(select(images, evidence.valid) - means.take(lane[evidence.valid], axis=1))
    return families


def _windows(area: Window, bands: int, lanes: list[Lanes]) -> list[Window]:
    """The sums are robust within each window, so these do not depend on the tiles.

    Where all `lanes` run far down the raster, some of its strips are enough.
    """
    height = min(area.rows, _WINDOW_ROWS)
    windows = split(area, (height, max(_WINDOW_ROWS, min(_WINDOW_SAMPLES // bands, _WINDOW_PIXELS) // height)))
    rows_crossed = min((each.length * abs(each.course.normal[1]) * each.course.steep for each in lanes), default=0)
    step = int(np.clip(rows_crossed // _AMPLE_LENGTH, 1, _MOST_SKIPPED + 1))
    return [window for window in windows if window.row // height % step == 0]


def _summed(lanes: list[Lanes], frame: Frame, measured: Iterable[list[tuple[Totals, int]]]) -> list[Family]:
    families = [Family(each, Totals.empty(frame.basis, each.count, each.split), *frame) for each in lanes]
    for parts in measured:
        for family, part in zip(families, parts):
            family.totals.add(*part)
    for family in families:
        family.totals.close()
    return families


def _measure_tile(
    basis: Basis, lanes: list[Lanes], removals: Sequence[Callable[[Piece], None]], tile: Tile
) -> list[tuple[Totals, int]]:
    piece, counted = Piece(tile), np.zeros_like(tile.valid)
    tile.crop(counted)[...] = True
    for remove in removals:
        remove(piece)
    pixels = Pixels(piece.data, tile.valid, counted, basis)
    return [pixels.totals(each, Places.of(each, tile.window)) for each in lanes]
