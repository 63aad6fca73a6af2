"""One array of a container as a cube, whichever way round it lies."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Callable

import numpy as np

from ...algorithms.core.cube import Array, check_shape
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.windows import Window
from ..access.decoded import ReadWindow, decoded_once
from ..access.gdal_calls import checked
from ..metadata.description import Description
from .array_facts import coordinate, direction, fill_value, scaling, stored_type, unit, valid_range
from .container import LIBRARY_LOCK, Container
from .given import Given
from .stored import Stored

Axes = tuple[int, int, int]
"""Which of an array's axes hold the bands, the rows and the columns. Any further ones have the length 1."""
BANDS_FIRST, BY_LINE, BANDS_LAST = (0, 1, 2), (1, 0, 2), (2, 0, 1)

_BAND_AXIS = re.compile(r".*(band|wave|spectr|channel|lambda).*|wl|wvl", re.IGNORECASE)
_TIME_AXIS = re.compile(r"t|.*time.*|dates?", re.IGNORECASE)


class UnknownAxes(DenoiseError):
    """Its message has the command that converts the array."""


def is_cube(container: Container, path: str) -> bool:
    """Three axes or more. With only two that are longer than 1, it is a strip, unless their names make it an image."""
    if len(axes := container.long_axes(path)) != 2 or len(names := container.axis_names(path)) < 3:
        return len(axes) > 2
    if any(_BAND_AXIS.fullmatch(names[axis]) for axis in axes):
        return True
    return not (any(map(_TIME_AXIS.fullmatch, names)) or all(direction(container, path, axis) for axis in axes))


def find_axes(container: Container, path: str, bands: int | None, usual: Axes | None = None) -> Axes:
    """By the axes' names, the product's `usual` layout, or the one axis that is as long as the list of wavelengths."""
    if len(sizes := container.shape(path)) < 3:
        raise DenoiseError(f"{path} in {container.file} is not a cube that GDAL can read.")
    names = container.axis_names(path)
    is_spatial = [bool(direction(container, path, axis)) for axis in range(len(sizes))]
    # Of four or more, the short ones go first, and then time.
    ranked = sorted(
        range(len(sizes)), key=lambda axis: (sizes[axis] > 1, is_spatial[axis], not _TIME_AXIS.fullmatch(names[axis]))
    )
    axes = sorted(ranked[-3:])
    clues = [
        [axis for axis in axes if _BAND_AXIS.fullmatch(names[axis])],
        [axis for axis in axes if not is_spatial[axis]],
        [usual[0]] if usual and sizes[usual[0]] == bands else [],
        [] if usual else [axis for axis in axes if sizes[axis] == bands],
        [usual[0]] if usual else [],
    ]
    band = next((clue[0] for clue in clues if len(clue) == 1), None)
    found = (axes[2] if band is None else band, *rows_and_columns(container, path, [a for a in axes if a != band][:2]))
    described = f"{path}, of size {' x '.join(map(str, sizes))}"
    if further := [names[axis] for axis in ranked[:-3] if sizes[axis] > 1]:
        raise UnknownAxes(
            f"{described}, holds a cube for each step of {' and '.join(further)}, but only one cube can be denoised at "
            "a time. This command extracts the first; for another, change the 0 after view=: "
            f"{_conversion(container, path, found)}"
        )
    if band is None:
        raise UnknownAxes(
            f"Cannot tell the axis order of {described}: no axis is named, and no list of wavelengths fits just one. "
            "If the bands are the last axis, this command converts the cube. If they are the first, leave out its "
            f"transpose: {_conversion(container, path, found)}"
        )
    return found


def rows_and_columns(container: Container, path: str, axes: list[int]) -> tuple[int, int]:
    """In their stored order, unless the file shows that the first runs across the image."""
    first, second = axes
    ways = direction(container, path, first), direction(container, path, second)
    # A name such as pixels_per_line is too little to turn an image by, so the second axis counts only on a map.
    is_turned = ways in (("X", "Y"), ("X", "")) or (ways == ("", "Y") and coordinate(container, path, second))
    return (second, first) if is_turned else (first, second)


def _conversion(container: Container, path: str, axes: Axes) -> str:
    """GDAL transposes first, and takes the view of that."""
    further = [axis for axis in range(len(container.shape(path))) if axis not in axes]
    steps = f"name={path},transpose=[{','.join(map(str, [*further, *axes]))}]"
    steps += f",view=[{'0,' * len(further)}:,:,:]" * bool(further)
    return f'gdalmdimtranslate -of GTiff -array "{steps}" "{container.file}" cube.tif'


def describe_axes(container: Container, path: str, axes: Axes) -> str:
    """A line for the log."""
    names, sizes = container.axis_names(path), container.shape(path)
    bands, rows, columns = (f"{names[axis]} ({sizes[axis]})" for axis in axes)
    line = f"Reading {path} with its axis {bands} as the bands, {rows} as the rows and {columns} as the columns."
    return f"Warning: {line} Those bands are times, not wavelengths." if _TIME_AXIS.fullmatch(names[axes[0]]) else line


def read_array(container: Container, path: str, ranges: dict[int, slice]) -> Array:
    """These axes in this order, and the first step of any other."""
    spans = [ranges.get(axis, slice(0, 1)) for axis in range(len(container.shape(path)))]
    start, count = [int(span.start) for span in spans], [int(span.stop - span.start) for span in spans]
    with LIBRARY_LOCK:
        stored = np.asarray(checked(checked(container.array(path)).ReadAsArray(array_start_idx=start, count=count)))
    return np.moveaxis(stored, list(ranges), range(len(ranges)))[(..., *[0] * (len(spans) - len(ranges)))]


def sample_reader(container: Container, path: str, fill: float | None) -> Callable[[dict[int, slice]], Array]:
    """As `read_array`, in the array's true type, and with `fill` for what lies outside its valid range."""
    dtype, limits = stored_type(container, path), None if fill is None else valid_range(container, path)

    def read(ranges: dict[int, slice]) -> Array:
        stored = read_array(container, path, ranges).view(dtype)
        if limits is not None:
            np.copyto(stored, np.array(fill), "unsafe", (stored < limits[0]) | (stored > limits[1]))
        return stored

    return read


def open_array(given: Given, path: str, axes: Axes, product: str = "") -> Stored:
    """With the fill value, the scale and the unit that the array declares, and no wavelengths or place yet."""
    container = given.opened()
    sizes = container.shape(path)
    if len(sizes) <= max(axes) or container.dtype(path) is None or set(container.long_axes(path)) - set(axes):
        raise DenoiseError(f"{path} in {given.file} is not a cube of real numbers, which is needed.")
    shape, dtype = (sizes[axes[0]], sizes[axes[1]], sizes[axes[2]]), stored_type(container, path)
    check_shape(*shape)
    # A product has a fill value of its own, and its reader knows which values are measurements.
    fill = fill_value(container, path, by_default=not product)
    read_samples = sample_reader(container, path, None if product else fill)

    def read_bands(window: Window, bands: slice = slice(None)) -> Array:
        return read_samples(dict(zip(axes, (slice(*bands.indices(shape[0])[:2]), *window.slices))))

    read: ReadWindow = read_bands
    chunk_rows, block = 1, container.array(path).GetBlockSize()
    if not all(block) and given.file.startswith("/vsi"):  # An archive unpacks front to back only.
        block = [1 if axis == min(axes) else size for axis, size in enumerate(sizes)]
    if all(block):
        chunk = block[axes[0]], block[axes[1]], block[axes[2]]
        read, chunk_rows = decoded_once(read_bands, shape, chunk, dtype, given.resources)
    description = Description.plain(shape[1:], dtype, [""] * shape[0], fill, *scaling(container, path))
    description = replace(description, units=[unit(container, path)] * shape[0])
    return Stored(given.name, description, read, [given.file], product, chunk_rows=chunk_rows)
