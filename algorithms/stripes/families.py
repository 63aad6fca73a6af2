"""Choose the families of lines that are worth measuring, and sum them in one pass over the cube."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Callable

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from ..core.tile import Tile
from ..core.windows import Window, split
from ..linalg.parallel import in_parallel
from ..linalg.whitening import NoiseCovariance
from .course import COLUMNS, ROWS, SHORTEST_LINE, Course, Lanes
from .directions import are_apart
from .ground import Ground
from .profiles import SEGMENTS
from .search import LineSearch
from .summing import Part, Pixels, Places, gathered
from .sums import LineSums

_MOST_TILTED = 3  # The most directions that the search adds to the rows and columns.
_AMPLE_LENGTH, _MOST_SKIPPED = 200, 3
"""Long lines are subsampled down to this many pixels, by skipping up to this many strips after each one read."""
_WINDOW_SAMPLES, _WINDOW_PIXELS, _STRIP = 5_000_000, 65_536, 48
"""A window's most samples and pixels, and a strip's least thickness in pixels."""


@dataclass(frozen=True)
class Families:
    scene: Scene
    noise: NoiseCovariance
    repair: Callable[[Tile], Tile] | None  # Fills the dead lines of a tile. The scene's sample has had this already.

    def summed(self, shows: Callable[[LineSums], bool], every_axis: bool, degrees: float | None) -> list[LineSums]:
        """The sums along `degrees` if it is given, the directions that the search finds, and the columns and rows.

        A large cube is read again only for the directions in which `shows` detects a pattern in the sample.
        """
        is_whole = len(self.scene.sample.windows) == 1
        search = LineSearch(self.scene, self.noise)
        tried: list[float] = []
        courses = [] if degrees is None else [search.near(degrees)]
        while len(courses) < _MOST_TILTED:
            for candidate in search.candidates():
                if all(are_apart(candidate.degrees, other) for other in tried + [course.degrees for course in courses]):
                    tried.append(candidate.degrees)
                    course = search.roughly(candidate.degrees)
                    if candidate.quiet or shows(self._in_sample([course], [course, *courses])[0]):
                        courses.append(search.closely(course))
                        search.forget(courses[-1])
                        break
            else:
                break
        lengths = zip((COLUMNS, ROWS), self.scene.shape[1:])
        axes = [axis for axis, length in lengths if length >= SHORTEST_LINE and axis not in courses]
        if is_whole:
            return self._in_sample(courses + axes, courses + axes)
        if axes and not every_axis:
            axes = list(compress(axes, in_parallel(shows, self._in_sample(axes, courses + axes))))
        return self._in_cube(courses + axes) if courses + axes else []

    @cached_property
    def _valid_places(self) -> list[tuple[Array, Array]]:
        found = zip(map(np.nonzero, self.scene.sample.valid), self.scene.sample.windows)
        return [(rows + window.row, columns + window.column) for (rows, columns), window in found]

    def _side_by_side(self, course: Course) -> tuple[Lanes, Places]:
        """Number the lanes of the sample's blocks one after another, so that no two blocks share a lane."""
        windows = self.scene.sample.windows
        lanes = [Lanes.over(course, *block) for block in zip(windows, self._valid_places)]
        lane, segment = np.stack([Places.of(*block) for block in zip(lanes, windows)], axis=1)
        pitch = max(each.count for each in lanes) + lanes[0].split * (len(windows) > 1)
        lane += pitch * np.arange(len(lane))[:, None, None]
        return replace(lanes[0], count=pitch * len(windows)), Places(lane, segment)

    def _ground(self, striped: list[Course]) -> Ground:
        families = [self._side_by_side(course)[1].lane for course in striped]
        return Ground.learn(self.scene.sample, self.scene.moments, self.noise, families)

    def _in_sample(self, courses: list[Course], striped: list[Course]) -> list[LineSums]:
        sample, ground = self.scene.sample, self._ground(striped)
        laid_out = [self._side_by_side(course) for course in courses]

        def measure(blocks: slice) -> list[Part]:
            pixels = Pixels(sample.data[:, blocks], sample.valid[blocks], sample.valid[blocks], ground)
            return [pixels.summed(lanes, Places(*(part[blocks] for part in places))) for lanes, places in laid_out]

        return gathered([lanes for lanes, _ in laid_out], ground, in_parallel(measure, sample.batches))

    def _in_cube(self, courses: list[Course]) -> list[LineSums]:
        area, ground = Window(0, 0, *self.scene.shape[1:]), self._ground(courses)
        rows, columns = (np.concatenate(axis) for axis in zip(*self._valid_places))
        families = [Lanes.over(course, area, (rows, columns)) for course in courses]
        # Steep and shallow families need strips at right angles, so a pass for each kind may read less.
        passes = [[lanes for lanes in families if lanes.course.steep == steep] for steep in (True, False)]
        passes = passes if all(group and _strip_stride(group) > 1 for group in passes) else [families]
        found: dict[int, LineSums] = {}
        for group in passes:
            measure, windows = partial(_sum_tile, ground, group, self.repair), _windows(area, len(ground.mean), group)
            measured = self.scene.stream(measure, 1, windows, 0.6 / len(passes), nearest_fill=False)
            found.update(zip(map(id, group), gathered(group, ground, (parts for _, parts in measured))))
        # The strips can miss a valid area that is only a few scattered patches.
        return [found[id(lanes)] for lanes in families] if len(found) == len(families) else []


def _crossed(families: list[Lanes]) -> float:
    """How many rows the shortest lines cross, or columns if they are not steep. Zero for a mix of both."""
    if len({lanes.course.steep for lanes in families}) > 1:
        return 0
    return min(lanes.length * max(lanes.course.normal) for lanes in families)


def _strip_stride(families: list[Lanes]) -> int:
    return int(np.clip(_crossed(families) // _AMPLE_LENGTH, 1, _MOST_SKIPPED + 1))


def _windows(area: Window, bands: int, families: list[Lanes]) -> list[Window]:
    """Strips across the lines. Where the lines are long, only some strips are read.

    The robust weights depend on the window, so the windows are fixed here, whatever the size of the tiles.
    """
    stride, pixels = _strip_stride(families), min(_WINDOW_SAMPLES // bands, _WINDOW_PIXELS)
    if families[0].course.steep or stride == 1:
        height = min(area.rows, _STRIP)
        windows = split(area, (height, max(_STRIP, pixels // height)))
        return [each for each in windows if each.row // height % stride == 0]
    # Files are stored row by row, so upright strips are few and wide: one for each segment.
    width = max(_STRIP, int(_crossed(families)) // (SEGMENTS * stride))
    return [each for each in split(area, (max(_STRIP, pixels // width), width)) if each.column // width % stride == 0]


def _sum_tile(ground: Ground, families: list[Lanes], repair: Callable[[Tile], Tile] | None, tile: Tile) -> list[Part]:
    counted = np.zeros_like(tile.valid)
    tile.crop(counted)[...] = True
    pixels = Pixels((repair(tile) if repair else tile).data, tile.valid, counted, ground)
    return [pixels.summed(lanes, Places.of(lanes, tile.window)) for lanes in families]
