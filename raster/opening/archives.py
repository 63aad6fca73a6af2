"""Find the product inside a ZIP or TAR file. GDAL reads it where it lies, so no member is ever written to disk."""

from __future__ import annotations

import os
import re
import shutil
import tarfile
import tempfile
import zipfile
from contextlib import suppress
from functools import lru_cache
from itertools import islice

from osgeo import gdal

from ...algorithms.core.errors import DenoiseError
from ..access.files import spliced
from ..access.gdal_calls import file_size, text
from .given import SeveralCubes
from .integrity import Member, damaged, gzip_end, opened_zip, tar_members, unpacking

_PREFIXES = {".zip": "/vsizip/", ".tar": "/vsitar/", ".tar.gz": "/vsitar/", ".tgz": "/vsitar/"}
_RENAMED = "/vsimem/hsi_denoise_names/"
_INSIDE = re.compile(
    rf"(?:/vsi(?:zip|tar|gzip)/\{{?|/vsisparse/{_RENAMED})+(.+?\.(?:zip|tar\.gz|tar|tgz|gz))(?=[/\\}}]|$)",
    re.IGNORECASE,
)
_ARCHIVE = r".*\.(zip|tar|tar\.gz|tgz)"
_ANY_CUBE = r".*\.hdr", r".*\.(tiff?|h5|he5|nc|npy)"
_SHADOW = re.compile(r"(^|/)\._[^/]*$|PaxHeader")
"""macOS adds a shadow of each file, and GDAL may list the PAX format's headers as files."""
_DEEPEST, _ENCRYPTED = 2, 1
MOST_MEMBERS = 5000
"""Enough for a file for each band. GDAL's time to list them grows with the square of their number."""
_CUT_NAME = range(97, 101)
"""A plain TAR header holds 100 bytes of a name, of which GDAL may drop a "./" and a "/"."""


def archive_of(name: str) -> str | None:
    """The file on disk that a name reaches into, if that is an archive."""
    return match[1] if (match := _INSIDE.match(name)) else None


def entered(name: str, entries: list[str]) -> str:
    """For an archive, its one file that is a product's entry, by these patterns, or else a cube. Other names stay."""
    if _prefix(name) is None or file_size(name) is None:
        return name
    if len(re.findall("/vsi(?:zip|tar)/", name)) >= _DEEPEST:
        raise DenoiseError(f"{name} lies inside two other archives, which is too deep. Unpack the outer archive first.")
    members = _members(name, _stamp(name))
    products, archives, *cubes = (
        [member for member in members if re.fullmatch(pattern, os.path.basename(member), re.IGNORECASE)]
        for pattern in ("|".join(entries), _ARCHIVE, *_ANY_CUBE)
    )
    if not (found := products or archives + (cubes[0] or cubes[1])):
        if members:
            raise DenoiseError(
                f"The archive {name} holds no product that this plugin knows. Unpack it, and choose a cube."
            )
        raise DenoiseError(f"The archive {name} is empty, incomplete or damaged. Download it again.")
    if len(found) > 1:
        raise SeveralCubes(f"The archive {name} holds several cubes.", sorted(found))
    return entered(found[0], entries)


def check_whole(file: str, unpack: bool = False) -> None:
    """Before a file is trusted. That includes any archive around it, however the name came to lead into that.

    A ZIP's compressed member is checked by whatever reads it to its end. If nothing will, ask to `unpack` it here.
    """
    if (archive := archive_of(file)) and _prefix(archive) == "/vsitar/" and os.path.isfile(archive):
        _members(archive, _stamp(archive))
    if (member := member_in_zip(file)) and (unpack or member.is_stored):
        _check_member(member)


def member_in_zip(file: str) -> Member | None:
    """If Python can unpack it. Inside a gzip file, which has passed its own checksum, there is no need."""
    if not file.startswith("/vsizip/") or not (outer := archive_of(file)) or outer.lower().endswith("gz"):
        return None
    nested = re.fullmatch(r"/vsizip/\{(.+)\}/(.+)", file)
    archive, name = nested.groups() if nested else (outer, file.partition(outer)[2][1:])
    entry = _directory(archive, _stamp(archive)).get(name)
    is_known = entry and entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    return Member(archive, entry) if entry and is_known and not entry.flag_bits & _ENCRYPTED else None


def _prefix(name: str) -> str | None:
    return next((prefix for ending, prefix in _PREFIXES.items() if name.lower().endswith(ending)), None)


def _stamp(name: str) -> tuple[int, int]:
    """It changes when the archive is downloaded again, and until then no check is repeated."""
    if os.path.exists(file := archive_of(name) or name):
        return os.path.getsize(file), os.stat(file).st_mtime_ns
    return (status.size, status.mtime) if (status := gdal.VSIStatL(file)) else (0, 0)


@lru_cache(maxsize=4)
def _directory(archive: str, _stamp: object) -> dict[str, zipfile.ZipInfo]:
    with suppress(zipfile.BadZipFile, RuntimeError, OSError, ValueError), opened_zip(archive) as opened:
        return {entry.filename: entry for entry in opened.infolist()}
    return {}  # It is left to GDAL.


@lru_cache(maxsize=1024)
def _check_member(member: Member) -> None:
    member.unpack(len)


@lru_cache(maxsize=16)
def _members(name: str, _stamp: object) -> list[str]:
    """By the names that GDAL opens, once the archive has proved to be whole."""
    root = f"{_prefix(name)}{{{name}}}" if name.startswith("/vsi") else f"{_prefix(name)}{name}"
    if name.lower().endswith(".zip"):
        _check_count(name, len(_directory(name, _stamp)))
        try:
            listed = _listed(root)
        except RuntimeError:  # With GDAL's exceptions on, a ZIP that was cut short raises one.
            listed = []
    elif name.lower().endswith(".tar"):
        root, listed = _with_full_names(name, name, root)
    else:
        with unpacking(name):
            # Listing it unpacks nearly all, so the checksum costs only the rest.
            listed = _listed(root)
            _check_count(name, len(listed))
            if any(gzip_end(name, sum(file_size(f"{root}/{member}") or 0 for member in set(listed)))[1] or b"none"):
                raise damaged(name, "it breaks off before the end of the archive")
            if any(len(member.encode()) in _CUT_NAME or "?" in member for member in listed):
                root, listed = _with_full_names(name, f"/vsigzip/{name}", root)
    return [f"{root}/{member}" for member in listed if not _SHADOW.search(member)]


def _listed(root: str) -> list[str]:
    return [text(member) for member in gdal.ReadDirRecursive(root) or []]


def _check_count(name: str, count: int) -> None:
    if count > MOST_MEMBERS:
        raise DenoiseError(
            f"The archive {name} holds over {MOST_MEMBERS:,} files, which is the limit. Unpack it, and choose a cube."
        )


def _with_full_names(name: str, unpacked: str, root: str) -> tuple[str, list[str]]:
    """The root and its members. If GDAL lacks names that are in PAX headers, it gets the same data with GNU's."""
    members = list(islice(tar_members(name, unpacked), MOST_MEMBERS + 1))
    _check_count(name, len(members))
    files, listed = [member for member in members if member.isfile()], _listed(root)
    if {file.name.removeprefix("./") for file in files if "path" in file.pax_headers} <= set(listed):
        return root, listed
    headers, regions, end = b"", [], 0
    for file in files:
        header = file.tobuf(tarfile.GNU_FORMAT, "utf-8")
        regions.append((end, f"{_RENAMED}{name}/headers", len(headers), len(header)))
        regions.append((end + len(header), unpacked, file.offset_data, file.size))
        headers, end = headers + header, end + len(header) + file.size + -file.size % tarfile.BLOCKSIZE
    gdal.FileFromMemBuffer(f"{_RENAMED}{name}/headers", headers)
    root = f"/vsitar/{{{spliced(f'{_RENAMED}{name}/all.tar', end + 2 * tarfile.BLOCKSIZE, regions)}}}"
    return root, _listed(root)


def check_room(files: list[str]) -> None:
    """A large cube in an archive is decoded into the temporary folder."""
    needed = sum(file_size(file) or 0 for file in set(files) if archive_of(file))
    if needed and needed > (free := shutil.disk_usage(folder := tempfile.gettempdir()).free):
        raise DenoiseError(
            f"The cube in this archive unpacks to {needed / 1e6:,.0f} MB, and the disk of {folder} has "
            f"{free / 1e6:,.0f} MB of free space. Make room, or unpack it to another disk and choose it there."
        )
