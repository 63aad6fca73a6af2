"""A virtual raster over GeoTIFF parts, each of which one task writes by itself."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from ...algorithms.core.windows import Window, split
from ..access.gdal_calls import closed_after
from ..access.virtual import simple_source, with_sources
from ..metadata.georeference import Georeference
from .destinations import VRT, parts_folder
from .layer import Layer
from .sinks import writing

# Each part is listed once for every band, so thousands would make the virtual raster slow to open.
_MOST_PARTS = 64


def part_windows(rows: int, columns: int, tile_rows: int) -> list[Window]:
    return split(Window(0, 0, rows, columns), (tile_rows * math.ceil(rows / tile_rows / _MOST_PARTS), columns))


def part_path(vrt: Path, part: Window) -> Path:
    return parts_folder(vrt) / f"row_{part.row:07}.tif"


def part_layer(layer: Layer, part: Window) -> Layer:
    """A part is a georeferenced raster in its own right."""
    whole, place = layer.description, layer.description.georeference
    place = Georeference(place.of_window(part).transform, place.crs) if place.transform else Georeference()
    shape = (whole.shape[0], part.rows, part.columns)
    return replace(layer, description=replace(whole, shape=shape, georeference=place, metadata={}))


def write_vrt(layer: Layer, staged: Path, parts: list[Window]) -> None:
    """It names the parts' final place."""
    names = [part_path(Path(layer.path.name), part).as_posix() for part in parts]
    by_band = (
        "".join(simple_source(name, band, part._replace(row=0), part.row, True) for name, part in zip(names, parts))
        for band in range(1, layer.description.shape[0] + 1)
    )
    write_virtual(layer, staged, by_band)


def write_virtual(layer: Layer, staged: Path, sources_by_band: Iterable[str]) -> None:
    with writing(layer):
        with closed_after(layer.create(VRT, str(staged), layer.description.shape[1:], {})) as dataset:
            layer.describe(dataset)
        staged.write_text(with_sources(staged.read_text("utf-8"), sources_by_band), "utf-8")
