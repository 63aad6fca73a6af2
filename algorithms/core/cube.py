"""The interface through which methods read an array or a file."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from ..linalg.arrays import Array, cached_parts
from .errors import DenoiseError
from .windows import Window

MAXIMUM_BANDS = 4096
MAXIMUM_PIXELS = 4_000_000_000
# Values past this are fill such as -3.4e38, however it was rounded. They would overflow any sum.
_LARGEST_SAMPLE = 1e37


class Cube(Protocol):
    """Pixels of shape (bands, rows, columns) that any thread may read."""

    @property
    def shape(self) -> tuple[int, int, int]: ...

    def read(self, window: Window) -> Array:
        """A new floating-point array, with NaN in every gap."""


def detectors_are_rows(cube: Cube) -> bool:
    """Whether the cube's file says that each row, and not each column, was recorded by one detector element."""
    return getattr(cube, "detectors_are_rows", False)


def exact_float_type(stored: DTypeLike) -> np.dtype[Any]:
    """The smaller of float32 and float64 that holds the stored values."""
    return np.dtype(np.float32 if np.can_cast(stored, np.float32) else np.float64)


def check_shape(bands: int, rows: int, columns: int) -> None:
    if bands > MAXIMUM_BANDS:
        raise DenoiseError(
            f"The input has {bands:,} bands and the limit is {MAXIMUM_BANDS:,}. "
            "Check that its axes are in the right order, or split it into files with fewer bands."
        )
    if rows * columns > MAXIMUM_PIXELS:
        raise DenoiseError(
            f"The input has {rows:,} rows and {columns:,} columns, and the size limit is {MAXIMUM_PIXELS:,} pixels. "
            "Check its header, or split it into smaller files."
        )


def with_gaps(stored: Array, nodata: list[Array]) -> Array:
    """Copy stored samples to floating point, with NaN for each nodata value and for infinities.

    Each entry of `nodata` is one value, or one for each band.
    """
    data = np.empty(stored.shape, exact_float_type(stored.dtype))
    if by_pixel := stored.strides[0] < stored.strides[2]:
        for row in range(stored.shape[1]):  # One row of interleaved pixels transposes within the cache.
            data[:, row] = stored[:, row]
    with np.errstate(over="ignore"):
        marks = [np.broadcast_to(values.astype(data.dtype).reshape(-1, 1, 1), (len(data), 1, 1)) for values in nodata]
    for bands in cached_parts(data):
        part = data[bands]
        if not by_pixel:
            part[...] = stored[bands]
        if stored.dtype.kind == "f" and not -_LARGEST_SAMPLE < part.min() <= part.max() < _LARGEST_SAMPLE:
            np.copyto(part, np.nan, where=np.abs(part) >= _LARGEST_SAMPLE)
        for values in marks:
            if (gaps := part == values[bands]).any():
                np.copyto(part, np.nan, where=gaps)
    return data


class ArrayCube:
    """A cube in memory. NaN, masked samples and `nodata` are its gaps."""

    def __init__(self, array: Array, nodata: float | None = None) -> None:
        if array.ndim != 3 or 0 in array.shape:
            raise DenoiseError(f"The cube must have the shape (bands, rows, columns), not {array.shape}.")
        if array.dtype.kind not in "iuf":
            raise DenoiseError(f"The cube must hold integers or real numbers, not {array.dtype}.")
        check_shape(*array.shape)
        self.shape = (array.shape[0], array.shape[1], array.shape[2])
        self._array = array
        self._nodata = [] if nodata is None else [np.array(nodata, float)]

    def read(self, window: Window) -> Array:
        stored = self._array[(slice(None), *window.slices)]
        data = with_gaps(np.asarray(stored), self._nodata)
        if np.ma.is_masked(stored):
            data[np.ma.getmaskarray(stored)] = np.nan
        return data
