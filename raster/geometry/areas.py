"""The pixels of a cube that a mask raster or polygons mark, from any grid or CRS."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any, Union

import numpy as np
from osgeo import gdal, ogr, osr
from scipy import ndimage

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.masking import PixelMask
from ...algorithms.core.windows import Window, split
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
        marker: Any = _layer_of(polygons, source) if polygons else _open_mask(str(area), source)
        place = source.description.georeference
        if not polygons and not (Georeference.of(marker).transform and (place.transform or is_swath(source))):
            if (marker.RasterYSize, marker.RasterXSize) != (rows, columns):
                return None
            return _by_strips(rows, columns, lambda strip: _non_zero(marker.GetRasterBand(1), strip))
        if not is_swath(source) or (polygons and not polygons.crs):
            return _by_strips(rows, columns, lambda strip: _drawn(marker, place, strip))
        lookup = lookup_of(source)
        marker = _layer_of(polygons, source, lookup.grid.crs) if polygons else marker
        on_map, shown = _drawn(marker, lookup.grid, Window(0, 0, *lookup.pixels.shape)), lookup.pixels >= 0
    marks = np.full(rows * columns, -1, np.int8)
    marks[lookup.pixels[shown]] = on_map[shown]
    # A map passes some of a swath's pixels over. They go with their neighbours.
    nearest = ndimage.distance_transform_edt(
        marks.reshape(rows, columns) < 0, return_distances=False, return_indices=True
    )
    return PixelMask.of(marks.reshape(rows, columns)[tuple(nearest)] > 0)


def files_of_area(area: Area) -> list[str]:
    """All that it is read from, each of which must be whole."""
    if polygons := polygons_in(area):
        return [polygons.file] if polygons.file else []
    with reporting(f"Cannot open {area}"):
        file = split_subdataset(name := resolve(str(area)))[0]
        check_whole(file, unpack=True)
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


def _layer_of(polygons: Polygons, source: Source, crs: str | None = None) -> ogr.DataSource:
    """In the CRS of the source, or in the one given."""
    crs = source.description.georeference.crs if crs is None else crs
    store = (ogr.GetDriverByName("MEM") or ogr.GetDriverByName("Memory")).CreateDataSource("")
    layer = store.CreateLayer("area")
    project = osr.CoordinateTransformation(reference(polygons.crs), reference(crs)) if crs and polygons.crs else None
    for wkb in polygons.shapes:
        shape = checked(ogr.CreateGeometryFromWkb(wkb)).GetLinearGeometry()
        west, east, south, north = shape.GetEnvelope()
        if project and (size := max(east - west, north - south)):
            shape.Segmentize(size / _VERTICES_ACROSS)
            shape.Transform(project)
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
