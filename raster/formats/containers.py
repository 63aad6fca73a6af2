"""Cubes inside HDF5 and NetCDF files, read the right way round through GDAL's multidimensional API."""

from __future__ import annotations

import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from osgeo import gdal, gdal_array

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.windows import Window
from ..access.gdal_calls import checked, text

DRIVERS = ("HDF5", "HDF5Image", "netCDF")
_SUBDATASET = re.compile(r'(HDF5|NETCDF):(?:"(.+)"|(.+)):(.+)', re.IGNORECASE)
_BAND_AXIS = re.compile(r".*(band|wave|spectr|channel|lambda).*|wl|wvl", re.IGNORECASE)
_ROW_AXIS = re.compile(r"y|lat.*|north.*|.*rows?|.*lines?|down_?track|along_?track", re.IGNORECASE)
_COLUMN_AXIS = re.compile(r"x|lon.*|east.*|.*col(umn)?s?|.*samples?|a?cross_?track", re.IGNORECASE)
_WAVELENGTHS = re.compile(r"(cent(er|re|ral)_)?wavelengths?|wl|wvl|lambda")

# The HDF5 library is not always built for threads.
LIBRARY_LOCK = threading.RLock()


def split_subdataset(name: str) -> tuple[str, str | None]:
    """The file, and the array's path in it if the name is a subdataset's."""
    match = _SUBDATASET.fullmatch(name)
    return (match[2] or match[3], "/" + match[4].lstrip("/")) if match else (name, None)


def attributes(item: Any) -> dict[str, Any]:
    return {attribute.GetName().lower(): attribute.Read() for attribute in item.GetAttributes() or []}


@dataclass
class Container:
    """One three-dimensional array, and the rest of its file."""

    dataset: gdal.Dataset
    path: str
    arrays: dict[str, Any]
    file_attributes: dict[str, Any]

    @classmethod
    def open(cls, name: str) -> Container | None:
        """None unless the name picks out one three-dimensional array."""
        file, path = split_subdataset(name)
        dataset = checked(gdal.OpenEx(file, gdal.OF_MULTIDIM_RASTER | gdal.OF_VERBOSE_ERROR))
        arrays = dict(_walk(dataset.GetRootGroup(), ""))
        cubes = [key for key, array in arrays.items() if array.GetDimensionCount() == 3]
        # GDAL's subdataset names have underscores for spaces.
        cubes = [key for key in cubes if path is None or key.replace(" ", "_") == path.replace(" ", "_")]
        return cls(dataset, cubes[0], arrays, attributes(dataset.GetRootGroup())) if len(cubes) == 1 else None

    @property
    def cube(self) -> Any:
        return self.arrays[self.path]

    @property
    def sizes(self) -> list[int]:
        return [dimension.GetSize() for dimension in self.cube.GetDimensions()]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(gdal_array.GDALTypeCodeToNumericTypeCode(self.cube.GetDataType().GetNumericDataType()))

    @property
    def prisma_detector(self) -> str:
        """PRISMA keeps each detector's facts in attributes of the file, such as List_Cw_Vnir."""
        detector = self.path.rpartition("/")[2][:4].lower()
        return detector if f"list_cw_{detector}" in self.file_attributes else ""

    def nearest(self, pattern: str | re.Pattern[str], size: int | None = None) -> Any:
        """The array with such a name, and length if one is given, that lies closest to the cube in the file."""
        matches = [
            path
            for path, array in self.arrays.items()
            if re.fullmatch(pattern, path.rpartition("/")[2].lower()) and size in (None, array.GetTotalElementsCount())
        ]
        shared = {path: sum(a == b for a, b in zip(path.split("/"), self.path.split("/"))) for path in matches}
        return self.arrays[max(matches, key=shared.__getitem__)] if matches else None

    def wavelengths(self, size: int | None = None) -> tuple[Array | None, str]:
        """The values and their declared unit."""
        if self.prisma_detector:
            return np.array(self.file_attributes[f"list_cw_{self.prisma_detector}"], float), "nm"
        array = self.nearest(_WAVELENGTHS, size)
        if array is not None and array.GetDataType().GetClass() == gdal.GEDTC_NUMERIC:
            return array.ReadAsArray().ravel().astype(float), text(
                array.GetUnit() or attributes(array).get("units", "")
            )
        own = attributes(self.cube)
        listed = next((own[key] for key in own if _WAVELENGTHS.fullmatch(key) and isinstance(own[key], tuple)), None)
        known = listed is not None and size in (None, len(listed))
        return (np.array(listed, float) if known else None), text(own.get("wavelength_units", ""))

    def axes(self) -> tuple[int, int, int]:
        """Which axes hold the bands, the rows and the columns."""
        names, sizes = [dimension.GetName() for dimension in self.cube.GetDimensions()], self.sizes
        spatial = [bool(_ROW_AXIS.fullmatch(name) or _COLUMN_AXIS.fullmatch(name)) for name in names]
        wavelengths = self.wavelengths()[0]
        clues = [
            [axis for axis, name in enumerate(names) if _BAND_AXIS.fullmatch(name)],
            [axis for axis in range(3) if not spatial[axis]],
            [1] if self.prisma_detector else [],
            [2] if self.path.endswith("/Reflectance_Data") else [],  # NEON's fixed layout.
            [axis for axis, size in enumerate(sizes) if wavelengths is not None and size == len(wavelengths)],
        ]
        band = next((clue[0] for clue in clues if len(clue) == 1), None)
        if band is None:
            raise DenoiseError(
                f"Cannot tell the axis order of {self.path}, of size {' x '.join(map(str, sizes))}: no axis is named, "
                "and no list of wavelengths fits just one. Convert it with the bands first; for bands last, run: "
                f'gdalmdimtranslate -of GTiff -array "name={self.path},transpose=[2,0,1]" FILE cube.tif'
            )
        row, column = (axis for axis in range(3) if axis != band)
        return (band, column, row) if _COLUMN_AXIS.fullmatch(names[row]) else (band, row, column)

    def read(self, axes: tuple[int, int, int], window: Window) -> Array:
        order = np.argsort(axes)
        start = np.array([0, window.row, window.column])[order].tolist()
        count = np.array([self.sizes[axes[0]], window.rows, window.columns])[order].tolist()
        with LIBRARY_LOCK:
            return np.asarray(checked(self.cube.ReadAsArray(array_start_idx=start, count=count))).transpose(axes)

    def close(self) -> None:
        with LIBRARY_LOCK:
            self.arrays, self.dataset = {}, None


def _walk(group: Any, path: str, depth: int = 0) -> Iterator[tuple[str, Any]]:
    for name in group.GetMDArrayNames() or []:
        try:
            yield f"{path}/{name}", checked(group.OpenMDArray(name))
        except RuntimeError:  # An array of a type that GDAL lacks cannot be the cube.
            continue
    for name in (group.GetGroupNames() or []) if depth < 16 else []:
        yield from _walk(group.OpenGroup(name), f"{path}/{name}", depth + 1)
