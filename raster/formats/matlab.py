"""MATLAB's .mat. Up to version 7, SciPy reads an array whole. Version 7.3 is HDF5, with the axes in reverse."""

from __future__ import annotations

import re
import threading
from functools import cache
from typing import Any, Callable

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.windows import Window
from ..access.files import read_start
from ..metadata.description import Description
from ..opening.array_cube import open_array
from ..opening.array_facts import WAVELENGTHS, spectrum_near, spectrum_of
from ..opening.bare_array import bands_last
from ..opening.given import Given, SeveralCubes
from ..opening.stored import Stored

_NUMBERS = r"double|single|u?int\d+"
_HOW_TO_TURN = "permute(cube, [2 3 1])"


def claims(given: Given) -> bool:
    return re.match(rb"MATLAB \d\.\d MAT-file", read_start(given.file, 20)) is not None


def open_cube(given: Given) -> Stored:
    if container := given.container:
        path = _only(given, [path for path in container.paths if len(container.long_axes(path)) == 3])
        bands = bands_last(given, path[1:], container.shape(path)[::-1], _HOW_TO_TURN)[0]
        return open_array(given, path, (0, 2, 1)).described(spectrum=spectrum_near(given, path, bands))
    from scipy import io  # It takes a while, and few runs need it.

    listed = _by_scipy(io.whosmat, given.file)
    arrays = {name: (sizes, kind) for name, sizes, kind in listed if re.fullmatch(_NUMBERS, kind)}
    name = _only(given, [f"/{name}" for name, (sizes, _) in arrays.items() if len(sizes) == 3 and min(sizes) > 0])[1:]
    shape, dtype = bands_last(given, name, arrays[name][0], _HOW_TO_TURN), np.dtype(arrays[name][1])
    lock = threading.Lock()

    @cache
    def values(variable: str) -> Array:
        array = _by_scipy(io.loadmat, given.file, variable_names=[variable])[variable]
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "iuf":
            raise DenoiseError(f"{variable} in {given.file} does not hold real numbers, which are needed.")
        return array

    def read(window: Window) -> Array:
        with lock:
            whole = values(name)
        return np.ascontiguousarray(whole[window.slices].transpose(2, 0, 1), dtype)

    given.resources.callback(values.cache_clear)
    cube = Stored(given.name, Description.plain(shape[1:], dtype, [""] * shape[0], None), read, [given.file])
    centres = next((values(key) for key in arrays if re.fullmatch(WAVELENGTHS, key, re.IGNORECASE)), None)
    return cube.described(spectrum=spectrum_of(given, shape[0], centres, unit=""))


def _only(given: Given, paths: list[str]) -> str:
    if len(paths := [path for path in paths if given.picked in (None, path)]) > 1:
        raise SeveralCubes(f"{given.file} holds several cubes.", [f'MAT:"{given.file}":{path[1:]}' for path in paths])
    if not paths:
        raise DenoiseError(
            f"{given.name} holds no array of three axes. Reshape the cube to (rows, columns, bands), and save it as a "
            "variable of its own, outside any structure."
        )
    return paths[0]


def _by_scipy(read: Callable[..., Any], file: str, **options: Any) -> Any:
    if file.startswith("/vsi"):
        raise DenoiseError(f"{file} cannot be read inside an archive. Unpack it, and choose the .mat file.")
    try:
        return read(file, appendmat=False, **options)
    except MemoryError:
        raise
    except Exception as error:  # A damaged file may raise any kind.
        raise DenoiseError(f"{file} is damaged or cut short ({error}). Copy or save it again.") from error
