"""Window arithmetic, apart from any I/O."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

# Tiles start on this grid, which suits both TIFF blocks and five levels of decimated wavelets.
GRID = 32
TILE_SAMPLES = 7_500_000


class Window(NamedTuple):
    """A rectangle of pixels."""

    row: int
    column: int
    rows: int
    columns: int

    @property
    def bottom(self) -> int:
        return self.row + self.rows

    @property
    def right(self) -> int:
        return self.column + self.columns

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.row, self.bottom), slice(self.column, self.right)

    def relative_to(self, outer: Window) -> Window:
        return self._replace(row=self.row - outer.row, column=self.column - outer.column)

    def overlap(self, other: Window) -> Window:
        row, column = max(self.row, other.row), max(self.column, other.column)
        return Window(row, column, min(self.bottom, other.bottom) - row, min(self.right, other.right) - column)

    def grown(self, margin: int, rows: int, columns: int) -> Window:
        """This window and a margin, cut to a raster of the given size."""
        wide = Window(self.row - margin, self.column - margin, self.rows + 2 * margin, self.columns + 2 * margin)
        return wide.overlap(Window(0, 0, rows, columns))


def round_up(value: float, step: int) -> int:
    return step * math.ceil(value / step)


def tile_shape(shape: tuple[int, int, int], halo: int, size: float = 1) -> tuple[int, int]:
    """Rows and columns of the tiles for a cube, at `size` times the usual number of samples.

    Wide tiles read fastest and square ones waste least on their halo. The shape never depends on the
    machine, so neither does the result.
    """
    bands, rows, columns = shape
    pixels = int(size * min(TILE_SAMPLES // bands, 512 * 512))
    # With its halo, a tile stays under the 32 MB up to which the C library reuses memory without asking the system.
    with_halo = int(1.1 * pixels)
    side = min(math.isqrt(pixels * 6 // 5), max(math.isqrt(with_halo) - 2 * halo, 8 * halo))
    height = _even_share(rows, min(max(2 * GRID, 16 * halo), side))
    width = min(pixels // height, with_halo // (height + 2 * halo) - 2 * halo)
    return height, _even_share(columns, max(width, height))


def _even_share(length: int, longest: int) -> int:
    count = math.ceil(length / max(GRID, longest // GRID * GRID))
    return round_up(length / count, GRID)


def split(area: Window, shape: tuple[int, int]) -> list[Window]:
    """Cover an area with windows of one shape, row by row. The last ones are cut to fit."""
    return [
        Window(row, column, *shape).overlap(area)
        for row in range(area.row, area.bottom, shape[0])
        for column in range(area.column, area.right, shape[1])
    ]


def tiles(shape: tuple[int, int, int], halo: int = 0) -> list[Window]:
    return split(Window(0, 0, *shape[1:]), tile_shape(shape, halo))


def centred_on(inner: Window, side: int, rows: int, columns: int) -> Window:
    """A square around a window's centre, moved and cut to stay inside the raster."""
    height, width = min(side, rows), min(side, columns)
    row = min(max(inner.row + (inner.rows - height) // 2, 0), rows - height)
    column = min(max(inner.column + (inner.columns - width) // 2, 0), columns - width)
    return Window(row, column, height, width)


def shifted(shape: tuple[int, ...], down: int, across: int) -> tuple[Any, Any]:
    """Two indices of an array's last two axes: some pixels, and those that lie a given step from them."""

    def pair(length: int, step: int) -> tuple[slice, slice]:
        count = max(length - abs(step), 0)
        return slice(max(-step, 0), max(-step, 0) + count), slice(max(step, 0), max(step, 0) + count)

    here, there = zip(pair(shape[-2], down), pair(shape[-1], across))
    return (..., *here), (..., *there)
