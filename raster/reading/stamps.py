"""Tell whether the files of a cube are still those of an earlier run."""

from __future__ import annotations

import os
import uuid
import zlib
from collections.abc import Iterator

from ..access.files import SCRATCH
from ..opening.archives import archive_of
from ..opening.dataset import sources_of
from ..opening.given import split_subdataset

_SIDECARS = (".aux.xml", ".msk")
_PROBED_BYTES, _PIECE = 8_000_000, 16_384
"""So much of the files is compared too, in pieces of this size, as a writer can leave a file's times unchanged."""
_MOST_FILES = 20_000


def stamp_of(names: list[str]) -> object:
    """Equal only if none of these files has changed. If that cannot be known, it is equal to no other."""
    try:
        files = sorted({file for name in names for file in _on_disk(name)})
        if 0 < len(files) <= _MOST_FILES:
            return [_stamp(file, _PROBED_BYTES // len(files)) for file in files]
    except (OSError, RuntimeError, ValueError):
        pass
    return uuid.uuid4().hex


def _on_disk(name: str) -> Iterator[str]:
    """The files that hold a name. One that is not on disk comes as it is."""
    if SCRATCH in name:  # Our own, made from the others.
        return
    name = split_subdataset(name)[0]  # Newer GDAL lists a part of a file by its subdataset's name.
    while archive := archive_of(name):
        name = archive
    yield from (name + ending for ending in _SIDECARS if os.path.exists(name + ending))
    if os.path.isdir(name):
        yield from (os.path.join(folder, file) for folder, _, files in os.walk(name) for file in files)
    elif not name.endswith(_SIDECARS):
        yield name
        # GDAL does not list a source that is a database, nor always one that is a part of a file.
        yield from (split_subdataset(source)[0] for source in sources_of(name) if not archive_of(source))


def _stamp(file: str, probed: int) -> tuple[object, ...]:
    status, checksum = os.stat(file), 0
    with open(file, "rb", buffering=0) as opened:
        for start in range(0, status.st_size, max(_PIECE, status.st_size * _PIECE // max(probed, 1))):
            opened.seek(start)
            checksum = zlib.crc32(opened.read(_PIECE), checksum)
    return file, status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns, checksum
