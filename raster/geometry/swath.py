"""Put a swath on a map: which of its pixels lies nearest to each pixel of a grid."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from osgeo import gdal, gdal_array, osr
from scipy import spatial

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..access.files import scratch_folder, work_files
from ..access.gdal_calls import checked, open_raster, reporting
from ..metadata.georeference import UNPLACED, Georeference, epsg, reference
from ..metadata.lookup import Lookup
from ..opening.container import LIBRARY_LOCK
from ..reading.source import Source

SWATH_NOTE = (
    "The result is not map-projected, so most versions of QGIS do not draw it in the right place. "
    'To put it on a map, run again with MAP_GRID ("Put a swath on a map").'
)
_WIDEST_FOR_UTM, _UTM_LATITUDES = 3.0, 80
"""Degrees of arc from the centre. A wider swath gets an equal-area projection of its own."""
_MOST_PIXELS = 200_000_000
_MOST_GROWTH = 100
_WARPER_IS_ROUGH = int(gdal.VersionInfo()) < 3_050_000
"""By geolocation arrays it is off by most of a pixel, and smears the swath's edge outwards."""


def is_swath(source: Source) -> bool:
    return source.lookup is not None or source.description.georeference.is_swath


def lookup_of(source: Source) -> Lookup:
    """The product's own table, or else one from GDAL's warper."""
    with reporting(f"Cannot put {source.name} on a map", False, **work_files()), LIBRARY_LOCK:
        return source.lookup() if source.lookup else _warped(source.description.georeference, *source.shape[1:])


def _warped(place: Georeference, rows: int, columns: int) -> Lookup:
    """Warp an image of the pixels' numbers."""
    if rows * columns > _MOST_PIXELS:
        raise DenoiseError(f"A swath of over {_MOST_PIXELS:,} pixels cannot be put on a map here. Use gdalwarp.")
    numbers = gdal_array.OpenArray(np.arange(rows * columns, dtype=np.int32).reshape(rows, columns))
    with scratch_folder() as folder:
        if arrays := place.domains.get("GEOLOCATION"):
            items, crs, step = _projected_arrays(arrays, folder)
            Georeference(domains={"GEOLOCATION": items}).write_to(numbers)
            options = ["-geoloc", "-t_srs", crs, "-tr", str(step), str(step), "-tap"]
        elif place.gcps:
            replace(place, domains={}).write_to(numbers)
            options = []
        else:
            place.write_to(numbers)
            rpc = {name: float(place.domains["RPC"][name].split()[0]) for name in ("LONG_OFF", "LAT_OFF", "HEIGHT_OFF")}
            crs = _map_crs(np.array([rpc["LONG_OFF"]]), np.array([rpc["LAT_OFF"]]))
            options = ["-rpc", "-to", f"RPC_HEIGHT={rpc['HEIGHT_OFF']}", "-t_srs", crs]
        # As a virtual raster first, which tells its size before it takes any memory.
        source = checked(gdal.GetDriverByName("GTiff").CreateCopy(f"{folder}/numbers.tif", numbers))
        source.SetMetadata(numbers.GetMetadata("GEOLOCATION"), "GEOLOCATION")
        warped = checked(gdal.Warp("", source, options=["-of", "VRT", "-r", "near", "-dstnodata", "-1", *options]))
        if warped.RasterXSize * warped.RasterYSize > min(_MOST_PIXELS, _MOST_GROWTH * max(rows, columns) ** 2):
            raise DenoiseError("The swath's coordinates lie too far apart for one map. Run without MAP_GRID.")
        grid = Georeference.of(warped)
        lookup = Lookup(checked(warped.ReadAsArray()), columns, Georeference(grid.transform, grid.crs))
        source = warped = None
        if arrays and _WARPER_IS_ROUGH and read_geolocation(items, "X").shape == (rows, columns):
            order = -1 if float(items["LINE_STEP"]) < 0 else 1
            _move_to_nearest(lookup, read_geolocation(items, "X")[::order], read_geolocation(items, "Y")[::order])
    return lookup


def _move_to_nearest(lookup: Lookup, x: Array, y: Array) -> None:
    """Mend the warper's choice of pixels, in place, from where they lie."""
    known, (rows, columns) = np.flatnonzero(np.isfinite(x)), np.nonzero(lookup.pixels >= 0)
    west, width, _, north, _, height = lookup.grid.transform or UNPLACED
    centres = np.column_stack([west + (columns + 0.5) * width, north + (rows + 0.5) * height])
    apart, nearest = spatial.cKDTree(np.column_stack([x.take(known), y.take(known)])).query(centres)
    diagonals = np.sqrt(sum(step**2 for values in (x, y) for step in np.gradient(values))).take(known[nearest])
    is_inside = apart <= np.fmax(diagonals, np.nanmedian(diagonals)) / 2
    lookup.pixels[rows, columns] = np.where(is_inside, known[nearest], -1)


def _projected_arrays(items: dict[str, str], folder: str) -> tuple[dict[str, str], str, float]:
    """Geolocation arrays in a map's CRS, where no pole or date line is in the way; that CRS; and a pixel's size."""
    x, y = (read_geolocation(items, axis) for axis in "XY")
    if x.shape != y.shape or min(x.shape) < 2:
        raise DenoiseError("The swath's longitudes and latitudes do not cover its pixels. Run without MAP_GRID.")
    crs, known = items.get("SRS") or epsg(4326), np.isfinite(x) & np.isfinite(y)
    if in_degrees := reference(crs).IsGeographic():
        known &= (np.abs(y) <= 90) & (np.abs(x) <= 360)
    if known.sum() < 4:
        raise DenoiseError("The swath has no valid longitudes and latitudes. Run without MAP_GRID.")
    if in_degrees:
        given, crs = crs, _map_crs(x[known], y[known])
        project = osr.CoordinateTransformation(reference(given), reference(crs))
        for row_x, row_y, row_known in zip(x, y, known):
            if points := np.column_stack([row_x, row_y])[row_known].tolist():
                row_x[row_known], row_y[row_known] = np.array(project.TransformPoints(points))[:, :2].T
    x[~known] = y[~known] = np.nan
    steps = [np.nanmedian(np.hypot(np.diff(x, axis=axis), np.diff(y, axis=axis))) for axis in (0, 1)]
    step = min(steps[0] / abs(float(items.get("LINE_STEP", 1))), steps[1] / float(items.get("PIXEL_STEP", 1)))
    if not step > 0:
        raise DenoiseError("The swath's longitudes and latitudes do not change across it. Run without MAP_GRID.")
    placed = {key: items[key] for key in ("PIXEL_OFFSET", "LINE_OFFSET", "PIXEL_STEP", "LINE_STEP")} | {"SRS": crs}
    if items.get("GEOREFERENCING_CONVENTION") == "PIXEL_CENTER":  # GDAL knows this key only from 3.5.
        for axis in "PIXEL", "LINE":
            placed[f"{axis}_OFFSET"] = str(float(items[f"{axis}_OFFSET"]) + float(items[f"{axis}_STEP"]) / 2)
    for axis, values in ("X", x), ("Y", y):
        array = gdal_array.OpenArray(np.nan_to_num(values, nan=-1e10))
        copy = checked(gdal.GetDriverByName("GTiff").CreateCopy(f"{folder}/{axis}.tif", array))
        copy.GetRasterBand(1).SetNoDataValue(-1e10)
        copy = None
        placed |= {f"{axis}_DATASET": f"{folder}/{axis}.tif", f"{axis}_BAND": "1"}
    return placed, crs, float(f"{step:.2g}")


def read_geolocation(items: dict[str, str], axis: str) -> Array:
    dataset = open_raster(items[f"{axis}_DATASET"])
    band = checked(dataset.GetRasterBand(int(items.get(f"{axis}_BAND", 1))))
    values = np.array(checked(band.ReadAsArray()), float)
    values[values == band.GetNoDataValue()] = np.nan
    return np.asarray(values * (band.GetScale() or 1) + (band.GetOffset() or 0))


def _map_crs(longitudes: Array, latitudes: Array) -> str:
    east, north = np.radians(longitudes), np.radians(latitudes)
    directions = np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    middle = directions.mean(1) / np.linalg.norm(directions.mean(1))
    longitude, latitude = np.degrees([np.arctan2(middle[1], middle[0]), np.arcsin(middle[2])]).tolist()
    if abs(latitude) < _UTM_LATITUDES and (middle[:, None] * directions).sum(0).min() > np.cos(
        np.radians(_WIDEST_FOR_UTM)
    ):
        return epsg((32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60)
    crs = osr.SpatialReference()
    crs.ImportFromProj4(f"+proj=laea +lat_0={latitude:.0f} +lon_0={longitude:.0f} +datum=WGS84 +units=m")
    return str(crs.ExportToWkt())
