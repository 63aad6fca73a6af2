"""Find the product inside a ZIP or TAR file. GDAL reads it where it lies, so no member is ever written to disk."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from contextlib import suppress

from osgeo import gdal

from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import file_size, text
from .given import SeveralCubes

_PREFIXES = {".zip": "/vsizip/", ".tar": "/vsitar/", ".tar.gz": "/vsitar/", ".tgz": "/vsitar/"}
_INSIDE = re.compile(r"(?:/vsi(?:zip|tar|gzip)/\{?)+(.+?\.(?:zip|tar\.gz|tar|tgz|gz))(?=[/\\}]|$)", re.IGNORECASE)
_ARCHIVE = r".*\.(zip|tar|tar\.gz|tgz)"
_ANY_CUBE = r".*\.hdr", r".*\.(tiff?|h5|he5|nc|npy)"
_DEEPEST = 2


def archive_of(name: str) -> str | None:
    """The file on disk that a name reaches into, if that is an archive."""
    return match[1] if (match := _INSIDE.match(name)) else None


def entered(name: str, entries: list[str]) -> str:
    """For an archive, its one file that is a product's entry, by these patterns, or else a cube. Other names stay."""
    prefix = next((prefix for ending, prefix in _PREFIXES.items() if name.lower().endswith(ending)), None)
    if prefix is None or file_size(name) is None:
        return name
    if len(re.findall("/vsi(?:zip|tar)/", name)) >= _DEEPEST:
        raise DenoiseError(f"{name} lies inside two other archives, which is too deep. Unpack the outer archive first.")
    root = f"{prefix}{{{name}}}" if name.startswith("/vsi") else prefix + name
    members = []
    with suppress(RuntimeError):  # With GDAL's exceptions on, an archive that was cut short raises one.
        members = [f"{root}/{text(member)}" for member in gdal.ReadDirRecursive(root) or []]
    # macOS adds a shadow of each file.
    members = [member for member in members if not os.path.basename(member).startswith("._")]
    products, archives, *cubes = (
        [member for member in members if re.fullmatch(pattern, os.path.basename(member), re.IGNORECASE)]
        for pattern in ("|".join(entries), _ARCHIVE, *_ANY_CUBE)
    )
    if not (found := products or archives + (cubes[0] or cubes[1])):
        if members:
            raise DenoiseError(
                f"The archive {name} holds no product that this plugin knows. Unpack it, and choose a cube."
            )
        raise DenoiseError(f"The archive {name} is empty or damaged. Download it again.")
    if len(found) > 1:
        raise SeveralCubes(f"The archive {name} holds several cubes.", sorted(found))
    return entered(found[0], entries)


def check_room(files: list[str]) -> None:
    """A large cube in an archive is decoded into the temporary folder."""
    needed = sum(file_size(file) or 0 for file in set(files) if archive_of(file))
    if needed and needed > (free := shutil.disk_usage(folder := tempfile.gettempdir()).free):
        raise DenoiseError(
            f"The cube in this archive unpacks to {needed / 1e6:,.0f} MB, and the disk of {folder} has "
            f"{free / 1e6:,.0f} MB of free space. Make room, or unpack it to another disk and choose it there."
        )
