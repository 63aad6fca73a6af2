"""The name that a user gave, as every format gets to see it."""

from __future__ import annotations

import os
import re
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property

from ...algorithms.core.errors import DenoiseError
from .container import Container, container_kind
from .envi_file import find_data_file

_SUBDATASET = re.compile(r'(HDF5|NETCDF):(?:"(.+)"|(.+)):(.+)', re.IGNORECASE)
_HDF4_SUBDATASET = re.compile(r'HDF4_\w+:\w+:"(.+)":.+', re.IGNORECASE)
_WEB = re.compile(r"(/vsi\w+/)*(https?|ftp)://|/vsi(curl|s3|gs|az|adls|oss|swift)|(WMS|WMTS|WCS):|<GDAL_WM", re.I)


def split_subdataset(name: str) -> tuple[str, str | None]:
    """The file, and the array's path in it if the name is that of an HDF5 or NetCDF subdataset."""
    if match := _HDF4_SUBDATASET.fullmatch(name):
        return match[1], None
    match = _SUBDATASET.fullmatch(name)
    return (match[2] or match[3], "/" + match[4].lstrip("/")) if match else (name, None)


def web_layer_error() -> DenoiseError:
    return DenoiseError("The input is a web layer. A raster file is needed: download the cube, and choose that.")


def resolve(name: str) -> str:
    """An absolute name for GDAL, with a header replaced by its data file."""
    if _WEB.match(name):
        raise web_layer_error()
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
    def is_container(self) -> bool:
        return container_kind(self.file) is not None

    @cached_property
    def container(self) -> Container | None:
        """The whole of an HDF5, HDF4 or NetCDF file, whichever of its arrays is named."""
        return None if _HDF4_SUBDATASET.fullmatch(self.name) else Container.open(self.file, self.resources)

    @property
    def paths(self) -> list[str]:
        """Those of the container's arrays that the name allows: all, or the one that it picks."""
        paths, picked = self.container.paths if self.container else [], split_subdataset(self.name)[1]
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
