"""Decode each chunk of a compressed raster once, though tiles, their halos and several passes share it."""

from __future__ import annotations

import math
import shutil
import tempfile
import threading
from collections import OrderedDict
from contextlib import ExitStack
from typing import Callable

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
    cache: ChunkCache | UnpackedCopy
    if size > CACHE_BYTES and shutil.disk_usage(tempfile.gettempdir()).free > _ROOM * size:
        cache = UnpackedCopy(read, shape, (chunk[0], *block), dtype)
    else:
        cache = ChunkCache(lambda window: read(window, slice(None)), shape, block, dtype)
    resources.callback(cache.close)
    return cache.read, block[0]


def _blocks(window: Window, block: tuple[int, int], area: Window) -> list[Window]:
    """Those of a grid over the area that the window touches."""
    top, left = (
        window.row - (window.row - area.row) % block[0],
        window.column - (window.column - area.column) % block[1],
    )
    corners = split(Window(top, left, window.bottom - top, window.right - left), block)
    return [Window(corner.row, corner.column, *block).overlap(area) for corner in corners]


def _by_line(stored: Array) -> Array:
    """As (rows, bands, columns), which any interleave turns into within the processor's cache."""
    return np.ascontiguousarray(stored.transpose(1, 0, 2))


class ChunkCache:
    """Keeps the latest blocks in memory."""

    def __init__(self, read: ReadWindow, shape: Shape, block: tuple[int, int], dtype: np.dtype) -> None:
        self._read, self._shape, self._block, self._dtype = read, shape, block, dtype
        fits = math.prod(shape) * dtype.itemsize <= CACHE_BYTES
        self._capacity = math.inf if fits else CACHE_BYTES // (shape[0] * math.prod(block) * dtype.itemsize)
        self._blocks: OrderedDict[Window, tuple[threading.Lock, list[Array]]] = OrderedDict()
        self._lock = threading.Lock()

    def read(self, window: Window) -> Array:
        if self._capacity < 2:
            return self._read(window)
        stored = np.empty((self._shape[0], window.rows, window.columns), self._dtype)
        for block in _blocks(window, self._block, Window(0, 0, *self._shape[1:])):
            part = block.overlap(window)
            stored[(..., *part.relative_to(window).slices)] = self._get(block)[(..., *part.relative_to(block).slices)]
        return stored

    def _get(self, block: Window) -> Array:
        with self._lock:
            loading, slot = self._blocks.setdefault(block, (threading.Lock(), []))
            self._blocks.move_to_end(block)
            while len(self._blocks) > self._capacity:
                self._blocks.popitem(last=False)
        with loading:
            if not slot:
                stored = self._read(block)
                slot.append(_by_line(stored).transpose(1, 0, 2) if stored.strides[0] < stored.strides[2] else stored)
        return slot[0]

    def close(self) -> None:
        with self._lock:
            self._blocks.clear()


class UnpackedCopy:
    """Keeps every block that was asked for in a temporary file, as strips of (rows, bands, columns)."""

    def __init__(self, read: ReadBands, shape: Shape, chunk: Shape, dtype: np.dtype) -> None:
        self._read, self._shape, self._block, self._dtype = read, shape, chunk[1:], dtype
        self._bands_at_once = chunk[0] * max(1, _PIECE_BYTES // (math.prod(chunk) * dtype.itemsize))
        self._file = tempfile.TemporaryFile(prefix="hsi_denoise_")  # noqa: SIM115
        self._starts: dict[Window, tuple[threading.Lock, list[int]]] = {}
        self._end, self._lock = 0, threading.Lock()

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
            lines = _by_line(stored[..., strip.slices[1]])
            with self._lock:
                for row, run in enumerate([lines] if len(stored) == self._shape[0] else lines):
                    self._file.seek(start + self._offset(strip, row, first_band))
                    self._file.write(run.data)

    def close(self) -> None:
        with self._lock:
            self._file.close()
