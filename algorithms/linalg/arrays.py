"""The type of an array in annotations, and its division into parts that fit the processor's cache."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    Array = np.ndarray[Any, np.dtype[Any]]
else:
    Array = np.ndarray  # NumPy 1.20 cannot subscript it.

_CACHED_SAMPLES = 200_000  # About this many samples fit in the processor's cache.


def cached_parts(array: Array) -> list[slice]:
    """Slices of the first axis, each small enough to stay in the processor's cache through several steps."""
    step = max(1, _CACHED_SAMPLES * len(array) // max(array.size, 1))
    return [slice(start, start + step) for start in range(0, len(array), step)]
