"""An array that says nothing of its axes. Research scenes come as (rows, columns, bands)."""

from __future__ import annotations

from ...algorithms.core.cube import check_shape
from ..access.decoded import Shape
from .given import Given


def bands_last(given: Given, what: str, sizes: tuple[int, ...], how_to_turn: str) -> Shape:
    """The cube's shape. The log says how it was taken, and warns if the sizes suggest that the bands are first."""
    rows, columns, bands = sizes
    check_shape(bands, rows, columns)
    line = (
        f"The axis order of {what} is taken as (rows, columns, bands): {rows} rows, {columns} columns and {bands} "
        f"bands. If your array has the bands first, save {how_to_turn} and open that instead."
    )
    (given.warn if rows != columns == bands else given.notes.append)(line)
    return bands, rows, columns
