"""Small files and folders through GDAL, so that those in its memory work too."""

from __future__ import annotations

import html
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from osgeo import gdal

from .gdal_calls import file_size, opened, text

SCRATCH = "/vsimem/hsi_denoise_"


def siblings(path: str) -> list[str]:
    folder = os.path.dirname(path)
    return [f"{folder}/{text(name)}" for name in sorted(gdal.ReadDir(folder) or [], key=text)]


def beside(path: str, *names: str) -> str | None:
    """The first of these names that is in the same folder, in any letter case."""
    found = {os.path.basename(sibling).lower(): sibling for sibling in siblings(path)}
    return next((found[name.lower()] for name in names if name.lower() in found), None)


def read_start(path: str, most: int, skipped: int = 0) -> bytes:
    """Nothing if it is not a file."""
    if not (size := file_size(path)):
        return b""
    with opened(path) as handle:
        gdal.VSIFSeekL(handle, skipped, 0)
        return bytes(gdal.VSIFReadL(1, min(most, size - skipped), handle) or b"")


@contextmanager
def scratch_folder() -> Iterator[str]:
    """A folder in memory, for GDAL alone."""
    folder = SCRATCH + uuid.uuid4().hex
    try:
        yield folder
    finally:
        for name in gdal.ReadDir(folder) or []:
            gdal.Unlink(f"{folder}/{name}")


def work_files() -> dict[str, str]:
    """The option that keeps GDAL's own temporary files out of the working folder, which may be read-only."""
    return {"CPL_TMPDIR": gdal.GetConfigOption("CPL_TMPDIR") or tempfile.gettempdir()}


def link(name: str, target: str) -> str:
    """Give a file another name in a scratch folder, and so other companions. Returns the name that GDAL opens."""
    size, file = file_size(target) or 0, f'<Filename relative="0">{html.escape(target, False)}</Filename>'
    region = (
        f"<DestinationOffset>0</DestinationOffset><SourceOffset>0</SourceOffset><RegionLength>{size}</RegionLength>"
    )
    sparse = f"<VSISparseFile><Length>{size}</Length><SubfileRegion>{file}{region}</SubfileRegion></VSISparseFile>"
    gdal.FileFromMemBuffer(name, sparse.encode())
    return f"/vsisparse/{name}"
