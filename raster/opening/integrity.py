"""Hold a file to the size and the checksum that it declares, where its library would hand out zeros or garbage."""

from __future__ import annotations

import gzip
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Callable, NamedTuple

from osgeo import gdal

from ...algorithms.core.errors import DenoiseError
from ...algorithms.linalg.parallel import checkpoint
from ..access.files import read_start, scratch_folder, stream
from ..access.gdal_calls import file_size, reporting
from .netcdf_header import declared_size

_PIECE = 1 << 18


def damaged(file: str, sign: str) -> DenoiseError:
    return DenoiseError(f"{file} is incomplete or damaged: {sign}. Download it again, or copy it again.")


def check_size(file: str, declared: int) -> None:
    if (size := file_size(file) or 0) < declared:
        raise damaged(file, f"it was cut short at {size:,} bytes, and declares {declared:,}")


def check_netcdf(file: str) -> None:
    """Of version 3. Version 4 is HDF5, whose library checks the size."""
    if read_start(file, 4) in (b"CDF\x01", b"CDF\x02"):
        try:
            with stream(file) as opened:
                check_size(file, declared_size(opened))
        except (EOFError, LookupError):
            raise damaged(file, "its header cannot be read") from None


def tar_members(file: str, unpacked: str) -> Iterator[tarfile.TarInfo]:
    """Each must be whole, and the last be followed by the block of zeros that ends an archive."""
    try:
        with stream(unpacked) as opened, tarfile.open(fileobj=opened, mode="r:") as archive:
            yield from archive
            opened.seek(archive.offset)
            if opened.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError
    except tarfile.TarError:
        raise damaged(file, "it breaks off before the end of the archive") from None


@contextmanager
def unpacking(file: str) -> Iterator[None]:
    """Whatever GDAL reports while it unpacks this gzip file means that the file is damaged."""
    # GDAL resumes the last gzip file by its name alone, even if that was downloaded again since.
    with scratch_folder() as folder:
        gdal.FileFromMemBuffer(f"{folder}/other.gz", gzip.compress(b"other"))
        with stream(f"/vsigzip/{folder}/other.gz") as other:
            other.read()
    try:
        with reporting("", strict=True):
            yield
    except DenoiseError as error:
        if error.__cause__ is None:
            raise
        raise damaged(file, "it cannot be unpacked to its end, or fails its checksum") from error


def gzip_end(file: str, start: int = 0) -> tuple[int, bytes]:
    """The unpacked size, and the last bytes. GDAL compares the checksum when it gets there."""
    with stream(f"/vsigzip/{file}") as opened:
        opened.seek(start)
        last = b""
        while piece := opened.read(_PIECE):
            start, last = start + len(piece), (last + piece[-tarfile.BLOCKSIZE :])[-tarfile.BLOCKSIZE :]
    return start, last


@contextmanager
def opened_zip(archive: str) -> Iterator[zipfile.ZipFile]:
    with stream(archive) as file, zipfile.ZipFile(file) as opened:
        yield opened


class Member(NamedTuple):
    """A file in a ZIP."""

    archive: str
    entry: zipfile.ZipInfo

    @property
    def is_stored(self) -> bool:
        return self.entry.compress_type == zipfile.ZIP_STORED

    def unpack(self, write: Callable[[bytes], object]) -> None:
        """GDAL compares the checksum only if it happens to read past the last byte. Python always does."""
        try:
            with opened_zip(self.archive) as archive, archive.open(self.entry) as opened:
                while piece := opened.read(_PIECE):
                    checkpoint()
                    write(piece)
        except (zipfile.BadZipFile, EOFError, zlib.error):
            raise damaged(self.archive, f"{self.entry.filename} fails its checksum") from None
