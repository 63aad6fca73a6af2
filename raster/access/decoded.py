"""Decode each chunk of a compressed raster once, though tiles, their halos and several passes share it."""

from __future__ import annotations

import io
import math
import shutil
import tempfile
import threading
from contextlib import ExitStack
from typing import Any, Callable

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.windows import Window, round_up, split
from ...algorithms.linalg.parallel import checkpoint

Shape = tuple[int, int, int]
ReadWindow = Callable[[Window], Array]
ReadBands = Callable[[Window, slice], Array]

CACHE_BYTES = 400_000_000
_PIECE_BYTES = 50_000_000
_LEAST_ROWS, _STRIP = 32, 128
# The outputs may need four times the input's size on the same disk.
_ROOM = 6


def decoded_once(
    read: ReadBands, shape: Shape, chunk: Shape, dtype: np.dtype, resources: ExitStack
) -> tuple[ReadWindow, int]:
    """A reader, and the rows that it decodes at a time. `chunk` is the shape that is compressed as one."""
    block = min(round_up(_LEAST_ROWS, chunk[1]), shape[1]), min(round_up(_STRIP, chunk[2]), shape[2])
    size = math.prod(shape) * dtype.itemsize
    if size > CACHE_BYTES and shutil.disk_usage(tempfile.gettempdir()).free < _ROOM * size:
        return (lambda window: read(window, slice(None))), block[0]
    file = resources.enter_context((tempfile.TemporaryFile if size > CACHE_BYTES else io.BytesIO)())
    return UnpackedCopy(read, shape, (chunk[0] if size > CACHE_BYTES else shape[0], *block), dtype, file).read, block[0]


def _blocks(window: Window, block: tuple[int, int], area: Window) -> list[Window]:
    """Those of a grid over the area that the window touches."""
    top, left = (
        window.row - (window.row - area.row) % block[0],
        window.column - (window.column - area.column) % block[1],
    )
    corners = split(Window(top, left, window.bottom - top, window.right - left), block)
    return [Window(corner.row, corner.column, *block).overlap(area) for corner in corners]


class UnpackedCopy:
    """Keeps every block that was asked for in a file or in memory, as strips of (rows, bands, columns)."""

    def __init__(self, read: ReadBands, shape: Shape, chunk: Shape, dtype: np.dtype, file: Any) -> None:
        self._read, self._shape, self._block, self._dtype = read, shape, chunk[1:], dtype
        self._bands_at_once = chunk[0] * max(1, _PIECE_BYTES // (math.prod(chunk) * dtype.itemsize))
        self._starts: dict[Window, tuple[threading.Lock, list[int]]] = {}
        self._file, self._end, self._lock = file, 0, threading.Lock()

    def read(self, window: Window) -> Array:
        stored = np.empty((self._shape[0], window.rows, window.columns), self._dtype)
        for block in _blocks(window, self._block, Window(0, 0, *self._shape[1:])):
            start = self._unpacked(block)
            for strip in _blocks(block.overlap(window), (block.rows, _STRIP), block):
                part = strip.overlap(window)
                lines = np.empty((part.rows, self._shape[0], strip.columns), self._dtype)
                with self._lock:
                    self._file.seek(start + self._offset(strip.relative_to(block), part.row - block.row, 0))
                    self._file.readinto(lines.data)
                wanted = lines[..., part.relative_to(strip).slices[1]]
                stored[(..., *part.relative_to(window).slices)] = wanted.transpose(1, 0, 2)
        return stored

    def _offset(self, strip: Window, row: int, band: int) -> int:
        bands = self._shape[0]
        return (strip.column * strip.rows * bands + (row * bands + band) * strip.columns) * self._dtype.itemsize

    def _unpacked(self, block: Window) -> int:
        """Where the block starts in the file."""
        with self._lock:
            loading, slot = self._starts.setdefault(block, (threading.Lock(), []))
        with loading:
            if not slot:
                with self._lock:
                    start = self._end
                    self._end += self._shape[0] * block.rows * block.columns * self._dtype.itemsize
                for first in range(0, self._shape[0], self._bands_at_once):
                    checkpoint()
                    self._write(start, first, self._read(block, slice(first, first + self._bands_at_once)))
                slot.append(start)
        return slot[0]

    def _write(self, start: int, first_band: int, stored: Array) -> None:
        for strip in split(Window(0, 0, *stored.shape[1:]), (stored.shape[1], _STRIP)):
            lines = np.ascontiguousarray(stored[..., strip.slices[1]].transpose(1, 0, 2))
            with self._lock:
                for row, run in enumerate([lines] if len(stored) == self._shape[0] else lines):
                    self._file.seek(start + self._offset(strip, row, first_band))
                    self._file.write(run.data)
