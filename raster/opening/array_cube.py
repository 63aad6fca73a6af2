"""One three-dimensional array of a container as a cube, whichever way round it lies."""

from __future__ import annotations

import re

import numpy as np

from ...algorithms.core.cube import Array, check_shape
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.windows import Window
from ..access.decoded import ReadWindow, decoded_once
from ..access.gdal_calls import checked
from ..metadata.description import Description
from .array_facts import number, scaling
from .container import LIBRARY_LOCK, Container
from .given import Given
from .stored import Stored

Axes = tuple[int, int, int]
"""Which of an array's axes hold the bands, the rows and the columns."""
BANDS_FIRST, BY_LINE, BANDS_LAST = (0, 1, 2), (1, 0, 2), (2, 0, 1)

_BAND_AXIS = re.compile(r".*(band|wave|spectr|channel|lambda).*|wl|wvl", re.IGNORECASE)
_ROW_AXIS = re.compile(r"y|lat.*|north.*|.*rows?|.*lines?|down_?track|along_?track", re.IGNORECASE)
_COLUMN_AXIS = re.compile(r"x|lon.*|east.*|.*col(umn)?s?|.*samples?|a?cross_?track", re.IGNORECASE)


def find_axes(container: Container, path: str, bands: int | None, usual: Axes | None = None) -> Axes:
    """By the axes' names, the product's `usual` layout, or the one axis that is as long as the list of wavelengths."""
    if len(sizes := container.shape(path)) != 3:
        raise DenoiseError(f"{path} in {container.file} is not a cube that GDAL can read.")
    names = [dimension.GetName() for dimension in container.array(path).GetDimensions()]
    clues = [
        [axis for axis, name in enumerate(names) if _BAND_AXIS.fullmatch(name)],
        [axis for axis, name in enumerate(names) if not (_ROW_AXIS.fullmatch(name) or _COLUMN_AXIS.fullmatch(name))],
        [usual[0]] if usual and sizes[usual[0]] == bands else [],
        [] if usual else [axis for axis, size in enumerate(sizes) if size == bands],
        [usual[0]] if usual else [],
    ]
    if (band := next((clue[0] for clue in clues if len(clue) == 1), None)) is None:
        raise DenoiseError(
            f"Cannot tell the axis order of {path}, of size {' x '.join(map(str, sizes))}: no axis is named, "
            "and no list of wavelengths fits just one. Convert it with the bands first; for bands last, run: "
            f'gdalmdimtranslate -of GTiff -array "name={path},transpose=[2,0,1]" FILE cube.tif'
        )
    row, column = (axis for axis in range(3) if axis != band)
    return (band, column, row) if _COLUMN_AXIS.fullmatch(names[row]) else (band, row, column)


def open_array(given: Given, path: str, axes: Axes, product: str = "") -> Stored:
    """With the fill value and the scale that the array declares, and no wavelengths or place yet."""
    container = given.opened()
    if len(sizes := container.shape(path)) != 3 or (dtype := container.dtype(path)) is None:
        raise DenoiseError(f"{path} in {given.file} is not a cube of real numbers, which is needed.")
    shape, order = (sizes[axes[0]], sizes[axes[1]], sizes[axes[2]]), np.argsort(axes)
    check_shape(*shape)

    def read_bands(window: Window, bands: slice = slice(None)) -> Array:
        first, last, _ = bands.indices(shape[0])
        start = np.array([first, window.row, window.column])[order].tolist()
        count = np.array([last - first, window.rows, window.columns])[order].tolist()
        with LIBRARY_LOCK:
            stored = checked(checked(container.array(path)).ReadAsArray(array_start_idx=start, count=count))
        return np.asarray(stored).transpose(axes)

    read: ReadWindow = read_bands
    chunk_rows, block = 1, container.array(path).GetBlockSize()
    if not all(block) and given.file.startswith("/vsi"):  # An archive unpacks front to back only.
        block = [1, *sizes[1:]]
    if all(block):
        chunk = block[axes[0]], block[axes[1]], block[axes[2]]
        read, chunk_rows = decoded_once(read_bands, shape, chunk, dtype, given.resources)
    own, (scale, offset) = container.attributes(path), scaling(container, path)
    declared = [number(own.get(key)) for key in ("data_ignore_value", "_fillvalue", "missing_value")]
    fill = next(
        (value for value in (container.array(path).GetNoDataValueAsDouble(), *declared) if value is not None), None
    )
    description = Description.plain(shape[1:], dtype, [""] * shape[0], fill, scale, offset)
    return Stored(given.name, description, read, [given.file], product, chunk_rows=chunk_rows)
