"""Copy the members of a ZIP or TAR file into a temporary folder, and find the product among them.

A member keeps the name that GDAL has for it, such as /vsizip/order.zip/cube.tif, because users and outputs store that.
"""

from __future__ import annotations

import gzip
import os
import re
import shutil
import tarfile
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO
from weakref import WeakValueDictionary

from ...algorithms.core.errors import DenoiseError
from ...algorithms.linalg.parallel import checkpoint
from .given import SeveralCubes, split_subdataset
from .integrity import damaged

_ARCHIVE = r".+?\.(?:zip|tar\.gz|tar|tgz)"
# Version 1.3 showed GDAL some TAR files through a file in memory, and stored such names.
_INSIDE = re.compile(
    rf"(?:/vsi(?:zip|tar|gzip)/\{{?|/vsisparse//vsimem/\w+/)+({_ARCHIVE}|.+?\.gz)(?=[/\\}}]|$)(.*)", re.I
)
_ANY_CUBE = r".*\.hdr", r".*\.(tiff?|h5|he5|nc|npy|mat)"
_DEEPEST, MOST_MEMBERS, _PIECE = 2, 5000, 1 << 20
_copies: WeakValueDictionary[object, _Copy] = WeakValueDictionary()
"""A run opens its input several times, and unpacks it once."""
_LOCK = threading.RLock()


def archive_of(name: str) -> str | None:
    """The file on disk that a name reaches into, if that is an archive."""
    return match[1] if (match := _INSIDE.match(name)) else None


class _Copy:
    """Its folder goes when the last cube that reads it is closed."""

    def __init__(self, archive: str) -> None:
        self.users, self.temporary = 0, tempfile.TemporaryDirectory(prefix="hsi_denoise_")
        self.folder = os.path.realpath(self.temporary.name).replace(os.sep, "/")
        try:
            with unpacking(archive):
                self.files = [self._copied(archive, count, *member) for count, member in enumerate(_members(archive))]
        except BaseException:
            self.temporary.cleanup()
            raise

    def _copied(self, archive: str, count: int, name: str, size: int, content: IO[bytes]) -> str:
        if count >= MOST_MEMBERS:
            raise DenoiseError(f"{archive} holds over {MOST_MEMBERS:,} files, the limit. Unpack it, and choose a cube.")
        if size > (free := shutil.disk_usage(self.folder).free):
            raise DenoiseError(
                f"{name} in {archive} unpacks to {size / 1e6:,.0f} MB, and the disk of {tempfile.gettempdir()} has "
                f"{free / 1e6:,.0f} MB of free space. Make room, or unpack it to another disk and choose it there."
            )
        # No name can lead out of the folder.
        path = Path(self.folder, *(part for part in re.split(r"[/\\:]", name) if part.strip(". ")))
        path.parent.mkdir(parents=True, exist_ok=True)
        if copy_to(path, content) != size:
            raise EOFError
        return path.as_posix()

    def release(self, key: object) -> None:
        with _LOCK:
            self.users -= 1
            if not self.users:
                del _copies[key]
                self.temporary.cleanup()


def copy_to(path: Path, content: IO[bytes] | gzip.GzipFile) -> int:
    with open(path, "wb") as file:
        while piece := content.read(_PIECE):
            checkpoint()
            file.write(piece)
        return file.tell()


@contextmanager
def unpacking(file: str) -> Iterator[None]:
    """Python compares each checksum as it reads to the end."""
    try:
        yield
    except (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError):
        raise damaged(file, "it breaks off before its end, or fails its checksum") from None
    except (NotImplementedError, RuntimeError) as error:
        raise DenoiseError(f"Cannot unpack {file} ({error}). Unpack it yourself, and choose the cube.") from None


def _members(archive: str) -> Iterator[tuple[str, int, IO[bytes]]]:
    """Each plain file's name, size and content. Links are left out."""
    if archive.lower().endswith(".zip"):
        with zipfile.ZipFile(archive) as zipped:
            for entry in (entry for entry in zipped.infolist() if not entry.is_dir()):
                with zipped.open(entry) as content:
                    yield entry.filename, entry.file_size, content
        return
    with (open if archive.lower().endswith(".tar") else gzip.open)(archive, "rb") as file:
        with tarfile.open(fileobj=file, mode="r:") as packed:
            for member in packed:
                if member.isfile() and (data := packed.extractfile(member)):
                    yield member.name, member.size, data
        # The archive ends with two blocks of zeros, of which tarfile has read the first. The checksum comes last.
        if file.tell() != packed.offset + tarfile.BLOCKSIZE or not all(
            not each.strip(b"\0") for each in iter(lambda: file.read(_PIECE), b"")
        ):
            raise EOFError


class Unpacked:
    """The archives that one cube lies in."""

    def __init__(self, resources: ExitStack) -> None:
        self._resources, self._roots = resources, dict[str, str]()
        self.archives: list[str] = []

    def on_disk(self, name: str, entries: list[str] | None = None) -> str:
        """A name with its file unpacked. With the patterns of products' `entries`, an archive means its cube."""
        given = file = split_subdataset(name)[0]
        if (match := _INSIDE.match(file)) and re.fullmatch(_ARCHIVE, match[1], re.I) and os.path.isfile(match[1]):
            file = match[1]
            for member in filter(None, match[2].removeprefix("/all.tar}").split("}")):
                file = self._copy(file).folder + member
        while entries and re.fullmatch(_ARCHIVE, file, re.I) and os.path.isfile(file):
            file = _entry(file, self._copy(file).files, entries)
        return name.replace(given, file, 1)

    def named(self, text: str) -> str:
        """With GDAL's names in place of the temporary ones."""
        for folder, root in self._roots.items():
            text = text.replace(folder, root)
        return text

    def _copy(self, archive: str) -> _Copy:
        if (name := self.named(archive)).count("/vsi") >= _DEEPEST:
            raise DenoiseError(f"{name} lies inside two other archives, which is too deep. Unpack the outer one first.")
        with _LOCK:
            status = os.stat(archive)
            copy = _copies.get(key := (archive, status.st_size, status.st_mtime_ns)) or _Copy(archive)
            _copies[key], copy.users = copy, copy.users + 1
        self._resources.callback(copy.release, key)
        self.archives += [archive] * (name == archive)
        prefix = "/vsizip/" if archive.lower().endswith(".zip") else "/vsitar/"
        self._roots[copy.folder] = prefix + (name if name == archive else f"{{{name}}}")
        return copy


def _entry(archive: str, files: list[str], entries: list[str]) -> str:
    """macOS adds a shadow of each file, and providers put masks beside a cube."""
    files = [file for file in files if not os.path.basename(file).startswith("._")]
    products, archives, *cubes = (
        [file for file in files if re.fullmatch(pattern, os.path.basename(file), re.IGNORECASE)]
        for pattern in ("|".join(entries), _ARCHIVE, *_ANY_CUBE)
    )
    if not (found := products or archives + (cubes[0] or cubes[1])):
        raise DenoiseError(
            f"The archive {archive} holds no product that this plugin knows. Unpack it, and choose a cube."
        )
    if len(found := [file for file in found if not re.search(r"(?i)[._]mask\.\w+$", file)] or found) > 1:
        raise SeveralCubes(f"The archive {archive} holds several cubes.", sorted(found))
    return found[0]


def check_whole(file: str) -> None:
    """For a file that GDAL itself will read inside an archive, as it would hand out zeros or garbage."""
    with ExitStack() as resources:
        Unpacked(resources).on_disk(file)
