"""A virtual raster over GeoTIFF parts, each of which one task writes by itself."""

from __future__ import annotations

import html
import math
from dataclasses import replace
from pathlib import Path

from ...algorithms.core.windows import Window, split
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
    """The sources go in as text: they name the parts' final place, where GDAL would not find them yet."""
    with writing(layer):
        layer.describe(layer.create(VRT, str(staged), layer.description.shape[1:], {}))
        *bands, end = staged.read_text("utf-8").split("</VRTRasterBand>")
        sources = (
            band + "".join(_source(layer, number, part) for part in parts) for number, band in enumerate(bands, 1)
        )
        staged.write_text("</VRTRasterBand>".join([*sources, end]), "utf-8")


def _source(layer: Layer, band: int, part: Window) -> str:
    name = html.escape(part_path(Path(layer.path.name), part).as_posix(), quote=False)
    size = f'xSize="{part.columns}" ySize="{part.rows}"'
    return (
        f'  <SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename><SourceBand>{band}</SourceBand>'
        f'<SrcRect xOff="0" yOff="0" {size}/><DstRect xOff="0" yOff="{part.row}" {size}/></SimpleSource>\n  '
    )
