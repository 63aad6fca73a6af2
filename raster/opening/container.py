"""The arrays and attributes of an HDF5, HDF4, NetCDF or Zarr file, through GDAL's multidimensional API."""

from __future__ import annotations

import re
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from typing import Any

import numpy as np
from osgeo import gdal, gdal_array

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..access.files import read_start
from ..access.gdal_calls import checked, file_size, text
from .hdf5_hazards import Hazards
from .integrity import check_netcdf

LIBRARY_LOCK = threading.RLock()
"""The HDF libraries are not always built for threads."""

HDF5, HDF4, NETCDF, ZARR = "HDF5", "HDF4", "netCDF", "Zarr"
ZARR_FILES = ".zmetadata", ".zgroup", ".zarray", "zarr.json"
_SIGNATURES = {b"\x89HDF\r\n\x1a\n": HDF5, b"\x0e\x03\x13\x01": HDF4, b"CDF\x01": NETCDF, b"CDF\x02": NETCDF}
_CODE_PAGE = "mbcs" if sys.platform == "win32" else "utf-8"
_USER_BLOCKS = (0, 512, 1024, 2048, 4096)
_DEEPEST, _MOST_GROUPS, _MOST_VALUES = 16, 5000, 200_000_000


def container_kind(file: str) -> str | None:
    """By the file's first bytes. A Zarr store is a folder."""
    if not (start := read_start(file, max(_USER_BLOCKS) + 8)):
        return ZARR if any(file_size(f"{file}/{name}") for name in ZARR_FILES) else None
    for signature, kind in _SIGNATURES.items():
        if any(start.startswith(signature, offset) for offset in (_USER_BLOCKS if kind == HDF5 else [0])):
            return kind
    return None


class Container:
    """Arrays are named by their paths, and opened only when asked for."""

    def __init__(self, file: str, kind: str) -> None:
        self.file, self.kind = file, kind
        check_netcdf(file)
        self._hazards = Hazards.of(file) if kind == HDF5 else Hazards()
        if kind == NETCDF or file.lower().endswith(".nc") or self._hazards.for_hdf5:
            _check_letters(file)
        if self._hazards.for_netcdf and not re.search(r"\.(h5|he5|hdf5)$", file, re.IGNORECASE):
            raise DenoiseError(f"{file} is damaged: an attribute DIMENSION_LIST holds no dimensions. Get it again.")
        self._datasets = [_open_whole(file, [kind] if kind in (HDF4, ZARR) else [NETCDF, HDF5])]
        self.driver: str = self._datasets[0].GetDriver().ShortName
        if self.driver == HDF5 and not self._hazards.is_complete:
            self._hazards = Hazards.of(file, is_for_hdf5=True)
        self._would_abort = self.driver == HDF5 and self._hazards.for_hdf5
        self._groups = dict(islice(_walk(self._datasets[0].GetRootGroup(), ""), _MOST_GROUPS))
        listed = ((path, group.GetMDArrayNames(["SHOW_ALL=YES"]) or []) for path, group in self._groups.items())
        self.paths = [f"{path}/{text(name)}" for path, names in listed for name in names]
        self._arrays: dict[str, Any] = {}

    @classmethod
    def open(cls, file: str, resources: ExitStack) -> Container | None:
        if (kind := container_kind(file)) is None:
            return None
        if gdal.GetDriverByName(kind) is None:
            raise DenoiseError(
                f"{file} is in the {kind} format, for which this QGIS has no driver. Install a newer QGIS, or save "
                "the cube as GeoTIFF or ENVI in other software."
            )
        container = cls(file, kind)
        resources.callback(container.close)
        return container

    @property
    def is_gdals_own(self) -> bool:
        """GDAL knows more of an HDF4 image that it wrote itself than its arrays tell."""
        return self.kind == HDF4 and "signature" in self.attributes()

    def close(self) -> None:
        with LIBRARY_LOCK:
            self._arrays, self._groups, self._datasets = {}, {}, []

    def array(self, path: str | None) -> Any:
        """None if there is none, or GDAL lacks its type."""
        if path is None or path not in self.paths:
            return None
        if path not in self._arrays:
            with suppress(RuntimeError):
                self._arrays[path] = None
                self._arrays[path] = self._through_netcdf(path) if self._would_abort else self._directly(path)
        return self._arrays[path]

    def _directly(self, path: str) -> Any:
        group, _, name = path.rpartition("/")
        return self._groups[group].OpenMDArray(name)

    def _through_netcdf(self, path: str) -> Any:
        if self._hazards.for_netcdf:
            raise DenoiseError(f"GDAL cannot read {path} in {self.file}, because of how its dimensions are labelled.")
        if len(self._datasets) == 1:
            self._datasets.append(_open_whole(f'NETCDF:"{self.file}"', [NETCDF]))
        array = checked(self._datasets[1].GetRootGroup().OpenMDArrayFromFullname(path))
        if array.GetDataType().GetClass() != gdal.GEDTC_STRING:
            return array
        # The NetCDF library makes garbage of a text of fixed length.
        names = (attribute.GetName().upper() for attribute in array.GetAttributes() or [])
        return None if any(name.startswith("DIMENSION_L") for name in names) else self._directly(path)

    def subdataset(self, path: str) -> str:
        """An array's name for GDAL. The HDF5 driver never turns one upside down, which the NetCDF driver may."""
        if self.kind == HDF5:
            return f'HDF5:"{self.file}":/{path.replace(" ", "_")}'
        return f'{self.kind.upper()}:"{self.file}":{path[1:] if self.kind == NETCDF else path}'

    def shape(self, path: str | None) -> tuple[int, ...]:
        array = self.array(path)
        return () if array is None else tuple(dimension.GetSize() for dimension in array.GetDimensions())

    def axis_names(self, path: str) -> list[str]:
        return [text(dimension.GetName()) for dimension in self.array(path).GetDimensions()]

    def long_axes(self, path: str) -> list[int]:
        """Those that are longer than 1. Empty for an array that does not hold real numbers."""
        sizes = self.shape(path)
        return [axis for axis, size in enumerate(sizes) if size > 1] if sizes and self.dtype(path) is not None else []

    def dtype(self, path: str) -> np.dtype | None:
        """None unless it holds real numbers."""
        kind = self.array(path).GetDataType()
        if kind.GetClass() != gdal.GEDTC_NUMERIC or gdal.DataTypeIsComplex(kind.GetNumericDataType()):
            return None
        return np.dtype(gdal_array.GDALTypeCodeToNumericTypeCode(kind.GetNumericDataType()))

    def values(self, path: str | None) -> Array | None:
        """The whole of a numeric array."""
        if path is None or (array := self.array(path)) is None or self.dtype(path) is None:
            return None
        if array.GetTotalElementsCount() > _MOST_VALUES:
            raise DenoiseError(
                f"{path} in {self.file} has over {_MOST_VALUES:,} values, too many for metadata. It may be damaged."
            )
        with LIBRARY_LOCK:
            return np.asarray(checked(array.ReadAsArray()))

    def text(self, path: str | None) -> str | None:
        if (array := self.array(path)) is None or not array.GetTotalElementsCount():
            return None
        if array.GetDataType().GetClass() == gdal.GEDTC_STRING:
            return text(checked(array.Read())[0])
        return None if (values := self.values(path)) is None else text(values.ravel()[0])

    def texts(self, path: str) -> list[str]:
        """Empty unless the array holds texts."""
        if (array := self.array(path)) is None or array.GetDataType().GetClass() != gdal.GEDTC_STRING:
            return []
        return [text(item) for item in checked(array.Read())]

    def attributes(self, path: str = "", exact_case: bool = False) -> dict[str, Any]:
        """Of a group or an array, by lower-case name. The empty path is the file's."""
        item, found = self._groups[path] if path in self._groups else self.array(path), {}
        # Unasked, the NetCDF driver hides whatever looks like scale_factor, and the HDF5 one what it cannot read.
        by_netcdf = self.driver == NETCDF or (self._would_abort and path not in self._groups)
        for attribute in (item.GetAttributes(["SHOW_ALL=YES"] * by_netcdf) or []) if item else []:
            with suppress(RuntimeError):
                name = text(attribute.GetName())
                found[name if exact_case else name.lower()] = attribute.Read()
        return found

    def nearest(self, to: str, pattern: str, size: int | None = None) -> str | None:
        """The array with such a name, and so many values if that is given, that lies closest to another."""
        matches = [
            path
            for path in self.paths
            if re.fullmatch(pattern, path.rpartition("/")[2], re.IGNORECASE)
            and (array := self.array(path))
            and size in (None, array.GetTotalElementsCount())
        ]
        return max(matches, key=lambda path: sum(a == b for a, b in zip(path.split("/"), to.split("/"))), default=None)


def _check_letters(file: str) -> None:
    """On Windows, the NetCDF library takes names in the system's code page. GDAL would go on without that library."""
    try:
        file.encode(_CODE_PAGE, "surrogateescape")
    except UnicodeEncodeError:
        raise DenoiseError(
            f"The NetCDF library cannot open {file}, because its folder or its name has letters outside Windows's "
            "code page. Move it to a folder whose path has plain letters."
        ) from None


def _open_whole(name: str, drivers: list[str]) -> gdal.Dataset:
    return checked(gdal.OpenEx(name, gdal.OF_MULTIDIM_RASTER | gdal.OF_VERBOSE_ERROR, drivers))


def _walk(group: Any, path: str) -> Iterator[tuple[str, Any]]:
    yield path, group
    for name in (group.GetGroupNames() or []) if path.count("/") < _DEEPEST else []:
        with suppress(RuntimeError):  # A link that leads nowhere.
            yield from _walk(checked(group.OpenGroup(name)), f"{path}/{text(name)}")
