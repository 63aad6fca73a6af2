"""From a raster parameter to the name that GDAL opens.

QGIS warps rotated rasters and cannot load every cube, so pixels never come through a layer.
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from qgis.core import (
    QgsProcessingContext,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingParameterDefinition,
    QgsProcessingUtils,
    QgsProperty,
    QgsRasterLayer,
)

from ...algorithms.core.errors import DenoiseError
from ...raster.formats.containers import split_subdataset
from ...raster.source import web_layer_error
from .branding import tr
from .parameters import Values


class RasterInput(NamedTuple):
    name: str
    title: str
    layer_id: str | None = None
    nodata: float | None = None
    """The one further nodata value that the user gave the layer in QGIS."""


def raster_input(
    parameter: QgsProcessingParameterDefinition, values: Values, context: QgsProcessingContext
) -> RasterInput:
    value = values.get(parameter.name())
    if isinstance(value, QgsProcessingOutputLayerDefinition):
        value = value.sink
    if isinstance(value, QgsProperty):
        value = value.valueAsString(context.expressionContext())[0]
    layer = QgsProcessingUtils.mapLayerFromString(value, context, False) if isinstance(value, str) else value
    if layer is None and value:
        return RasterInput(value, Path(split_subdataset(value)[0]).stem)
    if not isinstance(layer, QgsRasterLayer):
        raise DenoiseError(tr("{} needs a raster layer or a raster file.").format(parameter.name()))
    if layer.providerType() != "gdal":
        raise web_layer_error()
    ranges = layer.dataProvider().userNoDataValues(1) if layer.isValid() else []
    nodata = ranges[0].min() if len(ranges) == 1 and ranges[0].min() == ranges[0].max() else None
    return RasterInput(source_name(layer), layer.name(), layer.id(), nodata)


def source_name(layer: QgsRasterLayer) -> str:
    """Without the open options that QGIS appends."""
    return str(layer.source()).partition("|option:")[0]
