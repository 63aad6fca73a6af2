"""Where the outputs' pixels come from, if they are a part of the input or lie on a map of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Callable, NamedTuple

import numpy as np
from osgeo import gdal, osr

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.feedback import Feedback
from ...algorithms.core.windows import Window
from ..access.gdal_calls import reporting
from ..metadata.georeference import UNPLACED, Georeference, reference
from ..metadata.lookup import Lookup
from ..reading.source import Source
from .swath import SWATH_NOTE, is_swath, lookup_of

_EDGE_POINTS = 21
_SLIVER = 1e-3
"""Of a pixel. An extent that was typed or rounded takes no further row for it."""


class Extent(NamedTuple):
    west: float
    south: float
    east: float
    north: float
    crs: str = ""
    """As WKT. Without one, the coordinates are the raster's own."""

    @classmethod
    def of(cls, given: Sequence[float]) -> Extent:
        if isinstance(given, Extent):
            return given
        if len(given) != 4 or not np.isfinite(given).all() or given[0] >= given[2] or given[1] >= given[3]:
            raise DenoiseError(f"The extent must be (west, south, east, north), not {given!r}.")
        return cls(given[0], given[1], given[2], given[3])


@dataclass(frozen=True)
class Placement:
    window: Window
    """The outputs' part of the input, or of its map."""
    georeference: Georeference
    lookup: Lookup | None = None

    @classmethod
    def of(cls, source: Source, extent: Extent | None, map_grid: bool, feedback: Feedback) -> Placement | None:
        """None if the outputs have the input's own grid."""
        place, lookup = source.description.georeference, None
        if map_grid and is_swath(source):
            lookup = lookup_of(source)
            how = "the product's lookup table" if source.lookup else "nearest neighbour"
            feedback.log(f"The swath is processed in its own rows and columns, and then map-projected by {how}.")
        elif map_grid and not place.transform:
            raise DenoiseError(f"{source.name} has no lookup table, latitudes, GCPs or RPCs. Run without MAP_GRID.")
        elif map_grid:
            feedback.log("The input is on a map already, so MAP_GRID changes nothing.")
        elif is_swath(source) and not place.gcps and "RPC" not in place.domains:  # QGIS warps by those two.
            feedback.log(SWATH_NOTE)
        if lookup:
            whole = Window(0, 0, *lookup.pixels.shape)
            window = _on_grid(extent, lookup.grid, whole) if extent else whole
            return cls(window, lookup.grid.of_window(window), lookup)
        if extent is None:
            return None
        if is_swath(source) and (extent.crs or place.gcps or "RPC" in place.domains):
            lookup = lookup_of(source)
            shown = lookup.pixels[_on_grid(extent, lookup.grid, Window(0, 0, *lookup.pixels.shape)).slices]
            window = _around(shown, lookup.swath_columns)
        else:
            window = _on_grid(extent, place, Window(0, 0, *source.shape[1:]))
        return cls(window, place.of_window(window))

    @property
    def needed(self) -> Window:
        """The part of the input that the outputs show."""
        lookup = self.lookup
        return _around(lookup.pixels[self.window.slices], lookup.swath_columns) if lookup else self.window

    def gather(self, tile: Window, read: Callable[[Window], Array], empty: Array) -> Array:
        """A tile of an output, from windows of the input's grid. `empty` is that tile with nothing in it."""
        tile = tile._replace(row=tile.row + self.window.row, column=tile.column + self.window.column)
        if self.lookup is None:
            return read(tile)
        pixels = self.lookup.pixels[tile.slices]
        if (places := np.flatnonzero(pixels >= 0)).size:
            rows, columns = np.divmod(pixels.ravel()[places], self.lookup.swath_columns)
            _copy(read, rows, columns, empty.reshape(len(empty), -1), places)
        return empty


def _copy(read: Callable[[Window], Array], rows: Array, columns: Array, target: Array, places: Array) -> None:
    """Pixels that lie far apart in the swath are read in parts, to bound the memory."""
    window = _bounds(rows, columns)
    if window.rows * window.columns > 3 * target.shape[1]:
        along = rows if window.rows > window.columns else columns
        for half in along <= (middle := (along.min() + along.max()) / 2), along > middle:
            _copy(read, rows[half], columns[half], target, places[half])
        return
    inside = (rows - window.row) * window.columns + columns - window.column
    for band, stored in zip(target, read(window)):
        band[places] = stored.take(inside)


def _bounds(rows: Array, columns: Array) -> Window:
    return Window(int(rows.min()), int(columns.min()), int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1)


def _around(pixels: Array, swath_columns: int) -> Window:
    if not (pixels >= 0).any():
        raise DenoiseError("No pixel of the swath lies on this part of the map. Choose another EXTENT, or none.")
    return _bounds(*np.divmod(pixels[pixels >= 0], swath_columns))


def _on_grid(extent: Extent, grid: Georeference, whole: Window) -> Window:
    """The pixels that the extent touches."""
    x, y = np.linspace(extent.west, extent.east, _EDGE_POINTS), np.linspace(extent.south, extent.north, _EDGE_POINTS)
    points = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2).tolist()
    if extent.crs and grid.crs:
        with reporting("Cannot bring EXTENT into the input's CRS"):
            points = osr.CoordinateTransformation(reference(extent.crs), reference(grid.crs)).TransformPoints(points)
    inverse = gdal.InvGeoTransform(grid.transform or UNPLACED)
    places = np.array([gdal.ApplyGeoTransform(inverse, *point[:2]) for point in points])
    if len(places := places[np.isfinite(places).all(1)]):
        left, top = (math.floor(value + _SLIVER) for value in places.min(0))
        right, bottom = (math.ceil(value - _SLIVER) for value in places.max(0))
        window = Window(top, left, bottom - top, right - left).overlap(whole)
        if window.rows > 0 and window.columns > 0:
            return window
    raise DenoiseError("EXTENT lies outside the input. Check its coordinates and its CRS, or leave it empty.")
