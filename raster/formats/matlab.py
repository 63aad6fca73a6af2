"""MATLAB's .mat. Up to version 7, SciPy reads an array whole. Version 7.3 is HDF5, with the axes in reverse."""

from __future__ import annotations

import io
import math
import re
import struct
import threading
import zlib
from collections.abc import Iterator
from functools import cache
from typing import Any, Callable, NamedTuple

import numpy as np

from ...algorithms.core.cube import Array, check_shape
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.windows import Window
from ..access.files import read_start
from ..access.gdal_calls import file_size
from ..metadata.description import Description
from ..opening.array_cube import open_array
from ..opening.array_facts import WAVELENGTHS, spectrum_near, spectrum_of
from ..opening.band_series import FEWEST_BANDS
from ..opening.bare_array import bands_last
from ..opening.container import Container
from ..opening.given import Given, SeveralCubes
from ..opening.integrity import check_size, damaged
from ..opening.stored import Stored

_NUMBERS = r"double|single|u?int\d+"
_HOW_TO_TURN = "permute(cube, [2 3 1])"
_ROWS, _COLUMNS = r"n?_?(lines|rows?)", r"n?_?(cols?|columns|samples)"
_HEADER, _COMPRESSED, _OBJECT = 128, 15, 17
_VARIABLE_START = 4096
"""Bytes of a variable that hold its name and its sizes, also when they are compressed."""
_ANCILLARY = 4
"""Abundances have under a quarter as many layers as their cube has bands."""


class _Variable(NamedTuple):
    sizes: tuple[int, ...]
    """In MATLAB's order."""
    dtype: np.dtype


Values = Callable[[str], Array]


def claims(given: Given) -> bool:
    return re.match(rb"MATLAB \d\.\d MAT-file", read_start(given.file, 20)) is not None


def open_cube(given: Given) -> Stored:
    container, lock = given.container, threading.Lock()
    variables = _in_container(container) if container else dict(_listed(given.file))

    @cache
    def values(name: str) -> Array:
        if container:
            return np.asarray(container.values(f"/{name}")).T
        array = _by_scipy("loadmat", given.file, given.file, variable_names=[name]).get(name)
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "iuf":
            raise DenoiseError(f"{name} in {given.file} does not hold real numbers, which are needed.")
        return array

    given.resources.callback(values.cache_clear)
    name, (rows, columns, bands) = _chosen(given, variables, values)
    sizes, dtype = variables[name]
    if len(sizes) == 2:
        check_shape(bands, rows, columns)
        given.notes.append(
            f"The matrix {name} is read as {bands} bands of {rows} rows and {columns} columns, with its pixels in "
            "MATLAB's order, column by column."
        )
    else:
        bands_last(given, name, (rows, columns, bands), _HOW_TO_TURN)

    @cache
    def as_cube() -> Array:
        stored = values(name).T if sizes == (bands, rows * columns) else values(name)
        return stored.reshape((rows, columns, bands), order="F")

    def read(window: Window) -> Array:
        with lock:
            whole = as_cube()
        return np.ascontiguousarray(whole[window.slices].transpose(2, 0, 1), dtype)

    given.resources.callback(as_cube.cache_clear)
    if container and len(sizes) > 2:
        down, across, through = (len(sizes) - 1 - axis for axis in _cube_axes(sizes))
        cube = open_array(given, f"/{name}", (through, down, across))
    else:
        cube = Stored(given.name, Description.plain((rows, columns), dtype, [""] * bands, None), read, [given.file])
    if container:
        return cube.described(spectrum=spectrum_near(given, f"/{name}", bands))
    centres = next((values(key) for key in variables if re.fullmatch(WAVELENGTHS, key, re.IGNORECASE)), None)
    return cube.described(spectrum=spectrum_of(given, bands, centres, unit=""))


def _cube_axes(sizes: tuple[int, ...]) -> list[int]:
    """Of more than three, those of the length 1 are left out."""
    return [axis for axis, size in enumerate(sizes) if size > (len(sizes) > 3)]


def _chosen(given: Given, variables: dict[str, _Variable], values: Values) -> tuple[str, tuple[int, ...]]:
    """The cube's variable, and its rows, columns and bands. Unmixing's scenes are matrices of bands by pixels."""
    cubes = {
        name: tuple(sizes[axis] for axis in _cube_axes(sizes))
        for name, (sizes, _) in variables.items()
        if len(_cube_axes(sizes)) == 3
    }
    matrices = {name: sizes for name, (sizes, _) in variables.items() if len(sizes) == 2 and min(sizes) >= FEWEST_BANDS}
    scalars = [name for name, (sizes, _) in variables.items() if sizes == (1, 1)]
    rows, columns = (
        next((int(np.nan_to_num(values(name).item())) for name in scalars if re.fullmatch(pattern, name, re.I)), 0)
        for pattern in (_ROWS, _COLUMNS)
    )
    pixels = rows * columns if min(rows, columns) > 0 else 0
    flat = {name: (rows, columns, sum(sizes) - pixels) for name, sizes in matrices.items() if pixels in sizes}
    found = {name: sizes for name, sizes in (cubes | flat).items() if given.picked in (None, f"/{name}")}
    if flat and len(layers := {name: math.prod(sizes) // pixels for name, sizes in found.items()}) > 1:
        small = [name for name in found if _ANCILLARY * layers[name] < max(layers.values())]
        found = {name: sizes for name, sizes in found.items() if name not in small}
        given.notes += [f"These variables are too small to be the cube: {', '.join(small)}."] * bool(small)
    if len(found) > 1:
        raise SeveralCubes(f"{given.file} holds several cubes.", [f'MAT:"{given.file}":{name}' for name in found])
    if not found:
        raise DenoiseError(
            f"{given.name} holds no array of three axes, and no matrix of bands by pixels with nRow and nCol. Reshape "
            "the cube to (rows, columns, bands), and save it as a variable of its own, outside any structure."
        )
    name, (down, across, bands) = found.popitem()
    for other, sizes in {} if given.picked else matrices.items():
        if down * across in sizes and sum(sizes) - down * across > bands:
            raise DenoiseError(
                f"{given.file} holds the array {name}, with {bands} bands, and a matrix {other} of as many pixels with "
                f"more bands. For {other}, save its image's size as nRow and nCol. For {name}, give "
                f'MAT:"{given.file}":{name} as the input.'
            )
    return name, (down, across, bands)


def _in_container(container: Container) -> dict[str, _Variable]:
    types = {path: container.dtype(path) for path in container.paths if container.shape(path)}
    return {
        path[1:]: _Variable(container.shape(path)[::-1], dtype) for path, dtype in types.items() if dtype is not None
    }


def _listed(file: str) -> Iterator[tuple[str, _Variable]]:
    """The numeric variables. SciPy's list fails on an object, such as a string or a datetime, so it gets one by one."""
    check_size(file, place := _HEADER)
    order = "<" if (header := read_start(file, _HEADER)).endswith(b"IM") else ">"
    while place < (file_size(file) or 0):
        check_size(file, place + 8)
        kind, size = struct.unpack_from(order + "II", start := read_start(file, _VARIABLE_START, place))
        check_size(file, place := place + 8 + size)
        try:
            plain = zlib.decompressobj().decompress(start[8 : 8 + size], 20) if kind == _COMPRESSED else start
            is_object = struct.unpack_from(order + "I", plain, 16)[0] & 0xFF == _OBJECT
        except (zlib.error, struct.error):
            raise damaged(file, "a variable cannot be read") from None
        for name, sizes, label in (
            [] if is_object else _by_scipy("whosmat", file, io.BytesIO(header + start[: 8 + size]))
        ):
            if re.fullmatch(_NUMBERS, label):
                yield name, _Variable(sizes, np.dtype(label))


def _by_scipy(function: str, file: str, content: object, **options: Any) -> Any:
    import scipy.io  # It takes a while, and few runs need it.

    try:
        return getattr(scipy.io, function)(content, appendmat=False, **options)
    except MemoryError:
        raise
    except Exception as error:  # A damaged file may raise any kind.
        raise damaged(file, str(error)) from error
