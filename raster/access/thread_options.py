"""GDAL's configuration options for one thread, on every version of its bindings."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from osgeo import gdal


@contextmanager
def thread_options(options: dict[str, str]) -> Iterator[None]:
    """Use it for options that only buy speed: where no way is found, they are not set."""
    before = {name: _swap(name, value) for name, value in options.items()}
    try:
        yield
    finally:
        for name, value in before.items():
            _swap(name, value)


def _swap(name: str, value: str | None) -> str | None:
    if hasattr(gdal, "GetThreadLocalConfigOption") and hasattr(gdal, "SetThreadLocalConfigOption"):
        before = gdal.GetThreadLocalConfigOption(name, None)
        gdal.SetThreadLocalConfigOption(name, value)
        return before
    if (library := _library()) is None:
        return None
    before = library.CPLGetThreadLocalConfigOption(name.encode(), None)
    library.CPLSetThreadLocalConfigOption(name.encode(), None if value is None else value.encode())
    return None if before is None else before.decode()


@cache
def _library() -> Any:
    """GDAL 3.3, which QGIS on macOS had up to 3.42, has the two functions in C only."""
    try:
        library = ctypes.CDLL(gdal._gdal.__file__)
        library.CPLGetThreadLocalConfigOption.restype = ctypes.c_char_p
        library.CPLSetThreadLocalConfigOption.restype = None
    except (AttributeError, OSError):  # Windows finds no symbol through the bindings.
        return None
    return library
