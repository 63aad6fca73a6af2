"""The few tile-sized buffers that a pool's thread keeps from one tile to the next.

The C library gives large blocks straight back to the system, which clears every page that it hands out again.
"""

from __future__ import annotations

import ctypes
import math
import sys
from collections.abc import Sequence
from contextvars import ContextVar

import numpy as np

from .arrays import Array

BUFFERS: ContextVar[dict[str, Array] | None] = ContextVar("buffers", default=None)
"""Set on each thread of a pool, and freed with that thread."""


def scratch(name: str, shape: Sequence[int]) -> Array:
    """An empty float32 array, which the next call with this name on this thread overwrites."""
    if (buffers := BUFFERS.get()) is None:
        return np.empty(shape, np.float32)
    if len(buffers.get(name, ())) < (size := math.prod(shape)):
        buffers[name] = np.empty(size + size // 4, np.float32)  # The first tile has no halo on two sides.
    return buffers[name][:size].reshape(shape)


def trim_heap() -> None:
    """Return free memory to the system between two stages. The GNU C library keeps it for the thread that freed it."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(ctypes.c_size_t(0))
