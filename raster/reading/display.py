"""What it takes to show a raster: bands to pick, their stretch, and the spectrum under the pointer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from osgeo import gdal

from ...algorithms.core.cube import Array
from ...algorithms.core.windows import Window
from ..access.files import work_files
from ..access.gdal_calls import checked, open_raster, reporting
from ..metadata.georeference import UNPLACED
from ..opening.container import LIBRARY_LOCK
from .source import Source

_RED_GREEN_BLUE = np.array([640, 550, 470])
_OVERVIEW_SIDE = 200


class Stretch(NamedTuple):
    """Limits for one band, in the scaled values that QGIS shows."""

    band: int
    """From 1."""
    low: float
    high: float


def stretch_of(index: int, values: Array) -> Stretch:
    """From 2% to 98% of a band's finite values."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [2, 98]) if finite.size else (0, 0)
    if low == high and finite.size:  # Most of a destriped band's noise is exactly zero.
        low, high = finite.min(), finite.max()
    return Stretch(int(index) + 1, float(low), float(high))


def natural_colour_bands(nanometres: Array | None) -> list[int]:
    """The indices of the bands for red, green and blue. Empty if the cube does not cover them."""
    if nanometres is None or not len(nanometres):
        return []
    distances = np.abs(nanometres[:, None] - _RED_GREEN_BLUE)
    return list(distances.argmin(0).tolist()) if distances.min(0).max() < 50 else []


def colour_bands(nanometres: Array | None, count: int) -> list[int]:
    """Natural colour, or else three of `count` bands that lie far apart, with the longest wavelength as red."""
    spread = [count * share // 6 for share in (5, 3, 1)] if count >= 3 else []
    is_falling = nanometres is not None and nanometres[0] > nanometres[-1]
    return natural_colour_bands(nanometres) or (spread[::-1] if is_falling else spread)


def colour_stretches(name: str) -> list[Stretch]:
    """Of the good bands, in colour if there are enough."""
    with Source(name) as source:
        spectrum = source.description.spectrum
    good = np.arange(len(spectrum.names))
    good = good[spectrum.good] if spectrum.good is not None and spectrum.good.any() else good
    colours = colour_bands(spectrum.selected(good).nanometres, len(good))
    return read_stretches(name, good[colours or [0]].tolist())


def read_stretches(name: str, indices: list[int]) -> list[Stretch]:
    with reporting(f"Cannot read {name}"):
        dataset, stretches = open_raster(name), []
        size = {
            "buf_xsize": min(dataset.RasterXSize, _OVERVIEW_SIDE),
            "buf_ysize": min(dataset.RasterYSize, _OVERVIEW_SIDE),
        }
        for index in indices:
            band = checked(dataset.GetRasterBand(index + 1))
            values = checked(band.ReadAsArray(**size))
            values = values if band.GetNoDataValue() is None else values[values != band.GetNoDataValue()]
            stretches.append(stretch_of(index, values.astype(float) * (band.GetScale() or 1) + (band.GetOffset() or 0)))
    return stretches


def pixel_at(source: Source, x: float, y: float, by_geolocation: bool = False) -> tuple[int, int] | None:
    """The row and column at a place in the layer's CRS, or None outside it."""
    place, (_, rows, columns) = source.description.georeference, source.shape
    if place.transform or not (place.gcps or "RPC" in place.domains or (by_geolocation and place.is_swath)):
        column, row = gdal.ApplyGeoTransform(gdal.InvGeoTransform(place.transform or UNPLACED), x, y)
    else:
        with reporting(f"Cannot find that place in {source.name}", False, **work_files()), LIBRARY_LOCK:
            frame = gdal.GetDriverByName("VRT").Create("", columns, rows, 1)
            place.write_to(frame)
            found, (column, row, _) = checked(gdal.Transformer(frame, None, [])).TransformPoint(1, x, y)
        if not found:
            return None
    return (int(row), int(column)) if 0 <= row < rows and 0 <= column < columns else None


def read_scaled(source: Source, window: Window) -> Array:
    """In scaled values, with NaN for gaps and bad bands."""
    description = source.description
    values = source.read(window) * description.scales[:, None, None] + description.offsets[:, None, None]
    if description.spectrum.good is not None:
        values[~description.spectrum.good] = np.nan
    return np.asarray(values)
