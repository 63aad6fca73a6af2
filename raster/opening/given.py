"""The name that a user gave, as every format gets to see it."""

from __future__ import annotations

import os
import re
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property

from ...algorithms.core.errors import DenoiseError
from .container import ZARR, ZARR_FILES, Container, container_kind
from .envi_file import find_data_file

_SUBDATASET = re.compile(r'(HDF5|HDF4|NETCDF|ZARR|MAT|DIM):(?:"(.+)"|(.+)):(.+)', re.IGNORECASE)
_HDF4_SUBDATASET = re.compile(r'HDF4_\w+:\w+:"(.+)":.+', re.IGNORECASE)
_WEB = re.compile(r"(/vsi\w+/)*(https?|ftp)://|/vsi(curl|s3|gs|az|adls|oss|swift)|(WMS|WMTS|WCS):|<GDAL_WM", re.I)
MOST_LISTED = 12


def split_subdataset(name: str) -> tuple[str, str | None]:
    """The file, and the array's path in it if the name picks one, as GDAL's subdataset names do."""
    if match := _HDF4_SUBDATASET.fullmatch(name):
        return match[1], None
    match = _SUBDATASET.fullmatch(name)
    return (match[2] or match[3], "/" + match[4].lstrip("/")) if match else (name, None)


def is_web(name: str) -> bool:
    return bool(_WEB.match(name))


def web_layer_error() -> DenoiseError:
    return DenoiseError("The input is a web layer. A raster file is needed: download the cube, and choose that.")


class SeveralCubes(DenoiseError):
    """A file that holds more than one cube, and the names that open each."""

    def __init__(self, why: str, names: list[str], remark: str = "") -> None:
        listed = " or ".join(f"({number}) {name}" for number, name in enumerate(names[:MOST_LISTED], 1))
        super().__init__(
            f"{why} Choose one of {listed}{' and so on' * (len(names) > MOST_LISTED)}. Give that name as the input, or "
            f'run Open product with its number as "Cube to open". {remark}'.strip()
        )
        self.why, self.names, self.remark = why, names, remark

    def __reduce__(self) -> tuple[type, tuple[str, list[str]]]:
        return SeveralCubes, (self.why, self.names)


def resolve(name: str) -> str:
    """An absolute name for GDAL, with a header replaced by its data file."""
    if is_web(name):
        raise web_layer_error()
    if os.path.basename(name) in (*ZARR_FILES, ".zattrs"):  # A file dialog cannot choose the store's folder.
        name = os.path.dirname(name) or "."
    file, _ = split_subdataset(name)
    if os.path.exists(file):
        name = name.replace(file, os.path.abspath(file), 1)
    return find_data_file(name) if name.lower().endswith(".hdr") else name


@dataclass
class Given:
    name: str
    resources: ExitStack
    """What is opened goes here, to be closed with the cube."""
    notes: list[str] = field(default_factory=list)
    """Lines for the log."""

    @property
    def file(self) -> str:
        return split_subdataset(self.name)[0]

    @property
    def picked(self) -> str | None:
        """The path of the array that the name picks in its file, if it does."""
        return split_subdataset(self.name)[1]

    @property
    def is_container(self) -> bool:
        return container_kind(self.file) is not None

    @cached_property
    def container(self) -> Container | None:
        """The whole of an HDF5, HDF4, NetCDF or Zarr file, whichever of its arrays is named."""
        found = None if _HDF4_SUBDATASET.fullmatch(self.name) else Container.open(self.file, self.resources)
        if found and found.kind == ZARR and (unread := [path for path in found.paths if found.array(path) is None]):
            problem = (
                f"This QGIS cannot read {', '.join(unread[:MOST_LISTED])} in {self.file}, because of their version, "
                "compression or type. Write the store again with to_zarr(..., zarr_format=2), or as NetCDF."
            )
            if self.picked in unread or not any(len(found.long_axes(path)) > 2 for path in found.paths):
                raise DenoiseError(problem)
            self.warn(problem)
        return found

    @property
    def paths(self) -> list[str]:
        """Those of the container's arrays that the name allows: all, or the one that it picks."""
        paths, picked = self.container.paths if self.container else [], self.picked
        # GDAL's subdataset names have underscores for spaces.
        return [path for path in paths if picked is None or path.replace(" ", "_") == picked.replace(" ", "_")]

    def find(self, pattern: str) -> list[str]:
        return [path for path in self.paths if re.fullmatch(pattern, path)]

    def opened(self) -> Container:
        """For a format that has claimed an array."""
        if self.container is None:
            raise DenoiseError(f"{self.file} is not an HDF or NetCDF file that GDAL can read.")
        return self.container

    def leads_to(self, name: str) -> Given:
        """Another file of the same product."""
        return Given(resolve(name), self.resources, self.notes)

    def warn(self, text: str) -> None:
        self.notes.append(f"Warning: {text}")
