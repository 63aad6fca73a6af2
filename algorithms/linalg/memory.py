"""Large arrays whose memory is used again within a run.

The system clears every page that it hands out, and the C library gives large blocks straight back to it. For the
working copies of a tile, that costs as much as several passes over them.
"""

from __future__ import annotations

import ctypes
import itertools
import math
import sys
import weakref
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike

from .arrays import Array
from .overlapping import OverlappingRuns

_SMALLEST_BYTES, _SLAB_BYTES, _ALIGNMENT = 1_000_000, 128_000_000, 64
"""Arrays from the first size to the second come from slabs. Each starts on a multiple of the third."""
_CACHED_SAMPLES = 200_000  # About this many samples fit in the processor's cache.


class _Slab:
    """An arena with a first-fit allocator. Only the pages that were ever used take up memory."""

    def __init__(self, size: int) -> None:
        self._bytes = np.empty(size + _ALIGNMENT, np.uint8)
        self._taken: dict[int, int] = {}
        """Where each array ends, by where it starts."""

    def take(self, size: int) -> Array | None:
        """Bytes in the first gap that holds them, which keeps the pages in use few. None if there is none."""
        start = 0
        for first, end in [*sorted(self._taken.copy().items()), (len(self._bytes), 0)]:
            start += -(self._bytes.ctypes.data + start) % _ALIGNMENT
            if first - start >= size:
                self._taken[start] = start + size
                # Through a memoryview, so that NumPy makes this array the base of all its views, and not the slab.
                taken = np.frombuffer(self._bytes.data, np.uint8, size, start)
                weakref.finalize(taken, self._taken.pop, start)
                return taken
            start = end
        return None


_slabs: list[_Slab] = []


@OverlappingRuns
def reused_memory() -> Iterator[None]:
    """A context in which `empty` reuses memory. After the last run, each slab is freed with the last of its arrays."""
    yield
    _slabs.clear()


def empty(shape: Sequence[int], dtype: DTypeLike = np.float32) -> Array:
    """As `numpy.empty`. The memory is free for the next call once no view of the array is left."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    with reused_memory.lock:
        if not (reused_memory.count and _SMALLEST_BYTES <= size <= _SLAB_BYTES):
            return np.empty(shape, dtype)
        for index in itertools.count():
            if index == len(_slabs):
                _slabs.append(_Slab(_SLAB_BYTES))
            if (taken := _slabs[index].take(size)) is not None:
                break
    return np.asarray(taken).view(dtype).reshape(shape)


def lasting(array: Array) -> Array:
    """The array, or a copy if it would keep a whole slab alive after the run."""
    return array.copy("K") if isinstance(getattr(array.base, "base", None), memoryview) else array


def trim_heap() -> None:
    """Return free heap memory to the system. The GNU C library otherwise keeps it in each thread's arena."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(ctypes.c_size_t(0))


def copied(array: Array) -> Array:
    """A copy in C order."""
    copy = empty(array.shape, array.dtype)
    copy[...] = array
    return copy


def contiguous(array: Array) -> Array:
    return array if array.flags.c_contiguous else copied(array)


def cached_parts(array: Array) -> list[slice]:
    """Slices of the first axis, each small enough to stay in the processor's cache through several steps."""
    step = max(1, _CACHED_SAMPLES * len(array) // max(array.size, 1))
    return [slice(start, start + step) for start in range(0, len(array), step)]
