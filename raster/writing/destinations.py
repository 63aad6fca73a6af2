"""Where outputs go: their formats and companion files, and the checks that come before any work."""

from __future__ import annotations

import glob
import os
import re
import shutil
import stat
from collections import Counter
from contextlib import suppress
from pathlib import Path

from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import open_raster, reporting, text
from ..metadata.georeference import GEOLOCATION_ENDING
from ..opening.envi_file import files_of_header, find_header, own_driver
from .locks import Release, check_unlocked

GEOTIFF, ENVI, VRT = "GTiff", "ENVI", "VRT"
FORMATS = {"tif": GEOTIFF, "tiff": GEOTIFF, "vrt": VRT} | dict.fromkeys(
    ("img", "dat", "bsq", "bil", "bip", "raw"), ENVI
)
_COMPANIONS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux", ".hdr", ".enp", GEOLOCATION_ENDING)
_SIDECAR = re.compile(r".*(\.(rpb|rpc|tab|wld|tfw|tiffw|tifw|prj)|_rpc\.txt)", re.IGNORECASE)
"""Those that place a raster. GDAL also lists a provider's metadata, which is the user's to keep."""
_IN_PARTS = re.compile(r"row_\d+\.tif.*|\.DS_Store|Thumbs\.db|desktop\.ini")


def format_of(path: Path) -> str:
    if (extension := path.suffix[1:].lower()) not in FORMATS:
        raise DenoiseError(
            f"The format of {path} cannot hold the result. "
            "Use GeoTIFF (.tif), ENVI (.img, .dat, .bsq, .bil, .bip, .raw) or a virtual raster in parts (.vrt)."
        )
    return FORMATS[extension]


def driver_of(path: Path, cloud_optimized: bool) -> str:
    """The driver that writes the pixels."""
    return "COG" if cloud_optimized else ENVI if format_of(path) == ENVI else GEOTIFF


def footprint(path: Path) -> list[Path]:
    """Every name that a raster output writes, or that would describe it wrongly if an old one stayed."""
    names = [path, *(path.with_name(path.name + suffix) for suffix in _COMPANIONS)]
    kind, header = format_of(path), path.with_suffix(".hdr")
    if kind == ENVI:
        names += [header, path.with_suffix(".HDR"), *[path.with_suffix(".sta")] * os.path.exists(path)]
    elif kind == VRT:
        names.append(parts_folder(path))
    elif os.path.exists(path):
        names += [path.with_suffix(".tfw"), *([] if _others_of(header, path) else [header])]
    return list(dict.fromkeys(names + _sidecars(path) if kind != VRT and os.path.isfile(path) else names))


def _sidecars(old: Path) -> list[Path]:
    """Those that GDAL lists for an old raster, such as an .RPB, and that no other raster of its stem needs."""

    def listed(raster: Path) -> set[Path]:
        with suppress(DenoiseError), reporting(""):
            if own_driver(str(raster)) or find_header(str(raster)):
                return {Path(text(file)) for file in open_raster(str(raster)).GetFileList() or []}
        return set()

    own = {
        file for file in listed(old) if file.name.lower().startswith(old.stem.lower()) and _SIDECAR.fullmatch(file.name)
    }
    others = (
        (each for each in old.parent.glob(glob.escape(old.stem) + ".*") if each != old and each not in own)
        if own
        else ()
    )
    return sorted(own.difference(*map(listed, others)))


def _others_of(header: Path, path: Path) -> list[str]:
    """The files besides `path` that a header belongs to."""
    owners = files_of_header(str(header)) if os.path.exists(header) else []
    return [other for other in owners if _identity(Path(other)) != _identity(path)]


def parts_folder(path: Path) -> Path:
    return path.with_name(path.name + ".parts")


def check_destinations(
    inputs: list[str], rasters: dict[str, Path], texts: dict[str, Path], release: Release | None
) -> None:
    """Refuse outputs, given by their parameters' names, that would harm an input, each other or a bystander.

    So is one that would fail only at the end, because its old file is locked.
    """
    taken = {_identity(Path(file)): file for file in inputs}
    folders = {_identity(Path(file).parent) for file in inputs}
    claimed: dict[object, str] = {}
    for name, path in {**rasters, **texts}.items():
        files = footprint(path) if name in rasters else [path]
        try:
            path.lstat()
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            raise DenoiseError(f"Cannot write {name} to {path}: {error.strerror}. Choose another name.") from None
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise DenoiseError(f"Cannot write {name} to {path}: its folder does not exist or is not writable.")
        if path.is_dir():
            raise DenoiseError(f"Cannot write {name} to {path}, which is a folder. Give a file name.")
        for file in files:
            identity = _identity(file)
            if (identity in taken or identity in folders) and os.path.exists(file):
                raise DenoiseError(f"{name} would replace {file}, which belongs to the input. Choose another name.")
            if claimed.setdefault(identity, name) != name:
                raise DenoiseError(f"{claimed[identity]} and {name} need the same file, {file}.")
            if file.suffix.lower() == ".hdr" and (others := _others_of(file, path)):
                raise DenoiseError(f"{name} would replace {file}, the header of {others[0]}. Choose another name.")
        if name in rasters and os.path.isdir(parts := parts_folder(path)) and format_of(path) == VRT:
            for file in parts.iterdir():
                if not _IN_PARTS.fullmatch(file.name):
                    raise DenoiseError(f"{name} would delete {file}, which is not one of its parts. Move that file.")
        for file in files:
            if os.path.isfile(file) and not file.stat().st_mode & stat.S_IWUSR:
                raise DenoiseError(f"{name} would replace {file}, which is read-only. Choose another name.")
        check_unlocked(files, release)


def _identity(path: Path) -> object:
    """The same for two names of one file, through links and on file systems that ignore case."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.normcase(os.path.realpath(path))
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(os.path.realpath(path))


def check_space(sizes: dict[Path, int]) -> None:
    needed: Counter[int] = Counter()
    for path, size in sizes.items():
        device = path.parent.stat().st_dev
        needed[device] += size
        if needed[device] > (free := shutil.disk_usage(path.parent).free):
            raise DenoiseError(
                f"The outputs need {needed[device] / 1e6:,.0f} MB, and the disk of {path.parent} has "
                f"{free / 1e6:,.0f} MB of free space. Make room, choose another disk, or check the input's size."
            )
