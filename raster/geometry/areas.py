"""The pixels of a cube that a mask raster or polygons mark, from any grid or CRS."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Union

import numpy as np
from osgeo import gdal, ogr, osr
from scipy import ndimage

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.masking import PixelMask
from ...algorithms.core.windows import Window, split
from ...algorithms.linalg.parallel import checkpoint
from ..access.gdal_calls import checked, open_raster, reporting
from ..access.thread_options import thread_options
from ..metadata.georeference import UNPLACED, Georeference, reference
from ..opening.archives import archive_of, check_whole
from ..opening.container import container_kind
from ..opening.dataset import files_behind
from ..opening.envi_file import EnviFile, drivers_for, find_header, is_raw
from ..opening.given import resolve, split_subdataset
from ..opening.integrity import check_netcdf
from ..reading.source import Source
from .swath import is_swath, lookup_of

_PIXELS_AT_ONCE = 8_000_000
_VERTICES_ACROSS = 50
"""A straight edge bends in another CRS, so a polygon gets about this many across its size first."""


@dataclass(frozen=True)
class Polygons:
    shapes: list[bytes]
    """As WKB."""
    crs: str
    name: str = "polygons"
    file: str = ""


Area = Union[str, Polygons]
"""Polygons, or the name of a raster or of a file of polygons."""


def polygons_in(area: Area) -> Polygons | None:
    """None for a raster."""
    if isinstance(area, Polygons):
        return area
    with reporting(f"Cannot open {area}"):
        if not os.path.exists(area) or gdal.IdentifyDriverEx(area, gdal.OF_VECTOR) is None:
            return None
        try:
            dataset = checked(gdal.OpenEx(area, gdal.OF_VECTOR))
        except RuntimeError:  # Such as a GeoPackage that holds a raster.
            return None
        if not dataset.GetLayerCount():
            return None
        layer = dataset.GetLayer(0)
        # OGR shows the lists in a NetCDF cube, such as its wavelengths, as a table or as points.
        if container_kind(area) and "Polygon" not in ogr.GeometryTypeToName(layer.GetGeomType()):
            return None
        shapes = [shape.Clone() for feature in layer if (shape := feature.GetGeometryRef()) is not None]
        if not all(shape.GetDimension() == 2 for shape in shapes):
            raise DenoiseError(f"{area} holds points or lines. Polygons or a raster are needed: buffer them first.")
        crs = layer.GetSpatialRef()
        return Polygons([bytes(shape.ExportToWkb()) for shape in shapes], crs.ExportToWkt() if crs else "", area, area)


def marked_pixels(area: Area, source: Source) -> PixelMask | None:
    """A pixel is marked if its centre is. None if the area has no place, and is of another size than the source."""
    polygons, (_, rows, columns) = polygons_in(area), source.shape
    with reporting(f"Cannot bring {polygons.name if polygons else area} onto the grid of {source.name}", strict=True):
        place = source.description.georeference
        marker: Any = _layer_of(_projected(polygons, place.crs)) if polygons else _open_mask(str(area), source)
        if not polygons and not (Georeference.of(marker).transform and (place.transform or is_swath(source))):
            if (marker.RasterYSize, marker.RasterXSize) != (rows, columns):
                return None
            return _by_strips(rows, columns, lambda strip: _non_zero(marker.GetRasterBand(1), strip))
        if not is_swath(source) or (polygons and not polygons.crs):
            return _by_strips(rows, columns, lambda strip: _drawn(marker, place, strip))
        lookup = lookup_of(source)
        marker = _layer_of(_projected(polygons, lookup.grid.crs)) if polygons else marker
        on_map, shown = _drawn(marker, lookup.grid, Window(0, 0, *lookup.pixels.shape)), lookup.pixels >= 0
    marks = np.full(rows * columns, -1, np.int8)
    marks[lookup.pixels[shown]] = on_map[shown]
    # A map passes some of a swath's pixels over. They go with their neighbours.
    nearest = ndimage.distance_transform_edt(
        marks.reshape(rows, columns) < 0, return_distances=False, return_indices=True
    )
    return PixelMask.of(marks.reshape(rows, columns)[tuple(nearest)] > 0)


@dataclass(frozen=True)
class Patch:
    """The pixels of one feature."""

    window: Window
    mask: PixelMask

    @classmethod
    def at(cls, rows: Array, columns: Array) -> Patch | None:
        if not len(rows):
            return None
        marks = np.zeros((np.ptp(rows) + 1, np.ptp(columns) + 1), bool)
        marks[rows - rows.min(), columns - columns.min()] = True
        return cls(Window(int(rows.min()), int(columns.min()), *marks.shape), PixelMask.of(marks))

    @property
    def marks(self) -> Array:
        return self.mask.within(Window(0, 0, *self.window[2:]))

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.marks))

    @property
    def middle(self) -> tuple[int, int]:
        """The middle pixel in reading order."""
        row, column = divmod(int((pixels := np.flatnonzero(self.marks))[len(pixels) // 2]), self.window.columns)
        return self.window.row + row, self.window.column + column

    def places(self, within: Window) -> Array:
        """(2, pixels): their rows and columns."""
        own = self.window.overlap(within)
        return np.array(np.nonzero(self.mask.within(own.relative_to(self.window)))) + np.c_[list(own[:2])]


def patches_of(polygons: Polygons, source: Source) -> list[Patch | None]:
    """For each shape, the pixels whose centres it holds, or that a point or a line lies on. None if there are none."""
    lookup = lookup_of(source) if is_swath(source) and polygons.crs else None
    grid = lookup.grid if lookup else source.description.georeference
    whole = Window(0, 0, *(lookup.pixels.shape if lookup else source.shape[1:]))
    inverse, patches = gdal.InvGeoTransform(grid.transform or UNPLACED), list[Union[Patch, None]]()
    with reporting(f"Cannot bring {polygons.name} onto the grid of {source.name}"):
        for shape in _projected(polygons, grid.crs):
            checkpoint()
            west, east, south, north = shape.GetEnvelope()
            corners = np.array(
                [gdal.ApplyGeoTransform(inverse, x, y)[::-1] for x in (west, east) for y in (south, north)]
            )
            first, last = (
                np.floor(np.nan_to_num(each).clip(-1, 2**31)).astype(int) for each in (corners.min(0), corners.max(0))
            )
            window = Window(*first.tolist(), *(last - first + 1).tolist()).overlap(whole)
            if shape.IsEmpty() or window.rows <= 0 or window.columns <= 0:
                patches.append(None)
                continue
            marks = _drawn(_layer_of([shape]), grid, window)
            if lookup:
                pixels = lookup.pixels[window.slices][marks]
                patches.append(Patch.at(*np.divmod(pixels[pixels >= 0], lookup.swath_columns)))
            else:
                patches.append(Patch(window, PixelMask.of(marks)) if marks.any() else None)
    return patches


def files_of_area(area: Area) -> list[str]:
    """All that it is read from, each of which must be whole."""
    if polygons := polygons_in(area):
        return [polygons.file] if polygons.file else []
    with reporting(f"Cannot open {area}"):
        file = split_subdataset(name := resolve(str(area)))[0]
        check_whole(file)
        check_netcdf(file)
        if (header := find_header(file)) and is_raw(file):
            EnviFile.read(file, header).check([])
        files = [file, *filter(None, [header]), *files_behind(open_raster(name, drivers_for(name)), [], set())]
    return [*files, *filter(None, map(archive_of, files))]


def _open_mask(area: str, source: Source) -> gdal.Dataset:
    """A NetCDF mask without coordinates lies as an array does, if the input is one, and else as QGIS draws it."""
    mask = open_raster(name := resolve(area), drivers_for(name))
    if not Georeference.of(mask).transform and container_kind(split_subdataset(source.name)[0]):
        with thread_options({"GDAL_NETCDF_BOTTOMUP": "NO"}):
            return open_raster(name, drivers_for(name))
    return mask


def _by_strips(rows: int, columns: int, marks_in: Any) -> PixelMask:
    strips = split(Window(0, 0, rows, columns), (max(1, _PIXELS_AT_ONCE // columns), columns))
    return PixelMask(np.concatenate([PixelMask.of(marks_in(strip)).bits for strip in strips]))


def _non_zero(band: gdal.Band, window: Window) -> Array:
    place = window.column, window.row, window.columns, window.rows
    values, valid = checked(band.ReadAsArray(*place)), checked(band.GetMaskBand().ReadAsArray(*place))
    return np.asarray((np.nan_to_num(values) != 0) & (valid > 0))


def _projected(polygons: Polygons, crs: str) -> Iterator[ogr.Geometry]:
    """A shape without any bytes is an empty one."""
    project = osr.CoordinateTransformation(reference(polygons.crs), reference(crs)) if crs and polygons.crs else None
    for wkb in polygons.shapes:
        shape = checked(ogr.CreateGeometryFromWkb(wkb)).GetLinearGeometry() if wkb else ogr.Geometry(ogr.wkbPolygon)
        west, east, south, north = shape.GetEnvelope()
        if project and not shape.IsEmpty():
            shape.Segmentize(max(east - west, north - south) / _VERTICES_ACROSS or 1)
            shape.Transform(project)
        yield shape


def _layer_of(shapes: Iterable[ogr.Geometry]) -> ogr.DataSource:
    store = (ogr.GetDriverByName("MEM") or ogr.GetDriverByName("Memory")).CreateDataSource("")
    layer = store.CreateLayer("area")
    for shape in shapes:
        feature = ogr.Feature(layer.GetLayerDefn())
        feature.SetGeometry(shape)
        layer.CreateFeature(feature)
    return store


def _drawn(marker: Any, grid: Georeference, window: Window) -> Array:
    """Polygons, which are in the grid's CRS, or a raster's first band, on a window of a grid."""
    canvas = checked(gdal.GetDriverByName("MEM").Create("", window.columns, window.rows, 1, gdal.GDT_Float32))
    canvas.SetGeoTransform(Georeference(grid.transform or UNPLACED).of_window(window).transform)
    if marker.GetLayerCount():
        gdal.RasterizeLayer(canvas, [1], marker.GetLayer(0), burn_values=[1])
    else:
        if grid.crs and marker.GetProjection():
            canvas.SetProjection(grid.crs)
        first = checked(gdal.Translate("", marker, format="VRT", bandList=[1]))
        checked(gdal.Warp(canvas, first, resampleAlg="near", errorThreshold=0) or None)
    return _non_zero(canvas.GetRasterBand(1), Window(0, 0, window.rows, window.columns))
