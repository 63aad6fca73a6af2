"""Small files and folders through GDAL, so that those inside archives work too."""

from __future__ import annotations

import html
import io
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, cast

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
        # Asked for a byte beyond the end, GDAL compares the checksum of a ZIP's member.
        raw = bytes(gdal.VSIFReadL(1, most if most < size - skipped else size - skipped + 1, handle) or b"")
    if skipped + len(raw) > size:
        raise RuntimeError(f"{path} is longer than it declares, so it is damaged. Download it again")
    return raw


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
    size = file_size(target) or 0
    return spliced(name, size, [(0, target, 0, size)])


def spliced(name: str, size: int, regions: list[tuple[int, str, int, int]]) -> str:
    """A file made of parts of others, with zeros between. Each is (its place, its file, its start there, its size)."""
    listed = "".join(
        f'<SubfileRegion><Filename relative="0">{html.escape(file, False)}</Filename><DestinationOffset>{place}'
        f"</DestinationOffset><SourceOffset>{start}</SourceOffset><RegionLength>{length}</RegionLength></SubfileRegion>"
        for place, file, start, length in regions
    )
    gdal.FileFromMemBuffer(name, f"<VSISparseFile><Length>{size}</Length>{listed}</VSISparseFile>".encode())
    return f"/vsisparse/{name}"


@contextmanager
def stream(path: str) -> Iterator[BinaryIO]:
    """For Python's own readers."""
    with opened(path) as handle:
        yield cast(BinaryIO, _Stream(handle))


class _Stream(io.RawIOBase):
    def __init__(self, handle: Any) -> None:
        self._handle = handle

    def read(self, size: int = -1) -> bytes:
        if size <= 0:
            return self.readall() if size else b""
        return bytes(gdal.VSIFReadL(1, size, self._handle) or b"")

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            gdal.VSIFSeekL(self._handle, 0, whence)
        if (place := offset + (0 if whence == os.SEEK_SET else self.tell())) < 0:
            raise OSError("there is nothing before the start of a file")
        gdal.VSIFSeekL(self._handle, place, os.SEEK_SET)
        return place

    def tell(self) -> int:
        return int(gdal.VSIFTellL(self._handle))
