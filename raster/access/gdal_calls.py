"""Call GDAL the same way whether its exceptions are on or off, and leave its global settings alone."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from osgeo import gdal

from ...algorithms.core.errors import DenoiseError
from .text import decode
from .thread_options import thread_options

Value = TypeVar("Value")
# GDAL would leave a file of its own beside a large .tar.gz.
_NO_TRACES = {"CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}
# GDAL carries on after these: with wrong samples from a ZIP, or without a TIFF's nodata value, scale or place.
_DAMAGE = re.compile("CRC error|IO error during reading of")
# Only a warning tells of an .aux.xml that was cut short by a full disk.
_UNSAVED = "Unable to save auxiliary information"


@contextmanager
def reporting(failure: str, strict: bool = False, **options: str) -> Iterator[None]:
    """Turn what goes wrong inside into "`failure`: GDAL's reason".

    Wrap results in `checked`. With `strict`, any error that GDAL reports counts, which is the only sign of a
    failed flush. `options` are configuration options; like the error handler, they hold for this thread only.
    """
    errors: list[str] = []
    damage: list[str] = []

    def collect(level: int, _number: int, message: Any) -> None:
        if _DAMAGE.search(text(message)):
            damage.append(f"the file is incomplete or damaged ({text(message)}). Download it again, or copy it again")
        elif level >= gdal.CE_Failure or _UNSAVED in text(message):
            errors.append(text(message))

    gdal.PushErrorHandler(collect)
    try:
        with thread_options(_NO_TRACES | options):
            yield
        if damage or (strict and errors):
            raise RuntimeError
    except (RuntimeError, OSError) as error:
        reason = getattr(error, "strerror", None) or str(error) or (errors[0] if errors else "GDAL gave no reason")
        reason = damage[0] if damage else reason
        raise DenoiseError(f"{failure}: {reason.strip().rstrip('.')}.") from error
    finally:
        gdal.PopErrorHandler()


def checked(value: Value | None) -> Value:
    """Raise as GDAL would with its exceptions on."""
    if value is None:
        raise RuntimeError
    return value


def open_raster(name: str, drivers: list[str] | None = None) -> gdal.Dataset:
    return checked(gdal.OpenEx(name, gdal.OF_RASTER | gdal.OF_VERBOSE_ERROR, drivers or []))


def close(dataset: gdal.Dataset) -> None:
    """Dropping our reference need not close it: a profiler, such as a Dask worker's, may hold another."""
    (getattr(gdal.Dataset, "Close", None) or gdal.Dataset.__swig_destroy__)(dataset)  # Close came in GDAL 3.8.


@contextmanager
def closed_after(dataset: gdal.Dataset) -> Iterator[gdal.Dataset]:
    try:
        yield dataset
    finally:
        close(dataset)


def text(value: Any) -> str:
    """GDAL hands back bytes, or stand-ins for them, where a file's text is not UTF-8."""
    return decode(
        codecs.BOM_UTF8 + (value if isinstance(value, bytes) else str(value).encode("utf-8", "surrogateescape"))
    )


def metadata(item: Any, domain: str = "") -> dict[str, str]:
    return {text(key): text(value) for key, value in (item.GetMetadata(domain) or {}).items()}


def file_size(path: str) -> int | None:
    """None if it is not a file. Works inside archives too."""
    status = gdal.VSIStatL(path)
    return None if status is None or status.IsDirectory() else int(status.size)


@contextmanager
def opened(path: str) -> Iterator[Any]:
    handle = checked(gdal.VSIFOpenL(path, "rb"))
    try:
        yield handle
    finally:
        gdal.VSIFCloseL(handle)
