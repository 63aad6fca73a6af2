"""Find the product inside a ZIP or TAR file."""

from __future__ import annotations

import os
import re

from osgeo import gdal

from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import text

_PREFIXES = {".zip": "/vsizip/", ".tar": "/vsitar/", ".tar.gz": "/vsitar/", ".tgz": "/vsitar/"}
_INSIDE = re.compile(r"/vsi(?:zip|tar|gzip)/\{?(.+?\.(?:zip|tar\.gz|tar|tgz|gz))", re.IGNORECASE)
_ANY_CUBE = (r".*\.hdr", r".*\.(tiff?|h5|he5|nc)")


def archive_of(name: str) -> str | None:
    """The archive that a name reaches into."""
    return match[1] if (match := _INSIDE.match(name)) else None


def entered(name: str, entries: list[str]) -> str:
    """For an archive, its one file that is a product's entry, by these patterns, or else a cube. Other names stay."""
    prefix = next((prefix for ending, prefix in _PREFIXES.items() if name.lower().endswith(ending)), None)
    if prefix is None or not os.path.isfile(name):
        return name
    members = [text(member) for member in gdal.ReadDirRecursive(prefix + name) or []]
    # macOS adds a shadow of each file.
    members = [member for member in members if not os.path.basename(member).startswith("._")]
    for pattern in "|".join(entries), *_ANY_CUBE:
        found = [f"{prefix}{name}/{one}" for one in members if re.fullmatch(pattern, os.path.basename(one), re.I)]
        if len(found) == 1:
            return found[0]
        if found:
            raise DenoiseError(f"{name} holds several cubes. Unpack it, or choose one of {', '.join(found[:12])}")
    reason = "holds no product that is known here" if members else "is empty or damaged"
    raise DenoiseError(f"The archive {name} {reason}. Unpack it, and choose the cube.")
