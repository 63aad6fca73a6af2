"""NumPy's .npy: a short header, and then raw bytes. Nothing is unpickled."""

from __future__ import annotations

import io
import math
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy
from osgeo import gdal

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.windows import Window
from ..access.files import read_start
from ..access.gdal_calls import file_size, opened
from ..metadata.description import Description
from ..opening.bare_array import bands_last
from ..opening.given import Given
from ..opening.stored import Stored

_LARGEST_HEADER = 10_000


def claims(given: Given) -> bool:
    return read_start(given.name, len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX


def open_cube(given: Given) -> Stored:
    start = io.BytesIO(read_start(given.name, _LARGEST_HEADER))
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(start)[0] == 1 else npy.read_array_header_2_0
        sizes, is_fortran, stored = read_header(start)
    except (ValueError, SyntaxError, TypeError, TokenError):
        raise DenoiseError(f"The header of {given.name} is damaged. Save the array again with numpy.save.") from None
    if len(sizes) != 3 or min(sizes) < 1 or stored.kind not in "iuf" or stored.itemsize > 8:
        raise DenoiseError(
            f"{given.name} holds an array of the shape {sizes} and the type {stored.name}. Save one of real numbers "
            "with the shape (rows, columns, bands)."
        )
    offset, shape = start.tell(), bands_last(given, "the array", sizes, "numpy.moveaxis(cube, 0, -1)")
    if (size := file_size(given.name) or 0) < (needed := offset + math.prod(sizes) * stored.itemsize):
        raise DenoiseError(f"{given.name} has {size} bytes, and its array needs {needed}. Copy or save it again.")
    # GDAL has no half precision.
    dtype = np.dtype(np.float32) if stored.kind == "f" and stored.itemsize == 2 else stored.newbyteorder("=")
    run = sizes[0] if is_fortran else sizes[2]

    def read(window: Window) -> Array:
        """In either order the columns are the middle axis, so each row or band of a window is one read."""
        outer = range(shape[0]) if is_fortran else range(window.row, window.bottom)
        inner, length = window.slices[0] if is_fortran else slice(None), window.columns * run * stored.itemsize
        values = np.empty((len(outer), window.columns, window.rows if is_fortran else run), dtype)
        with opened(given.name) as handle:
            for index, plane in zip(outer, values):
                gdal.VSIFSeekL(handle, offset + (index * shape[2] + window.column) * run * stored.itemsize, 0)
                if len(raw := gdal.VSIFReadL(1, length, handle) or b"") < length:
                    raise RuntimeError("the file ends too early")
                plane[...] = np.frombuffer(raw, stored).reshape(-1, run)[:, inner]
        return values.transpose((0, 2, 1) if is_fortran else (2, 0, 1))

    return Stored(given.name, Description.plain(shape[1:], dtype, [""] * shape[0], None), read, [given.name])
