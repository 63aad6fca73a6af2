"""From a raster parameter to the name that GDAL opens.

QGIS warps rotated rasters and cannot load every cube, so pixels never come through a layer.
"""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from qgis.core import (
    QgsProcessing,
    QgsProcessingContext,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFile,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterLayer,
    QgsProcessingUtils,
    QgsProperty,
    QgsRasterLayer,
)
from qgis.PyQt.QtCore import QVariant

from ...algorithms.core.errors import DenoiseError
from ...raster.opening.container import ZARR_FILES
from ...raster.opening.given import split_subdataset, web_layer_error
from .branding import tr
from .parameters import Values

_ENDINGS = "tif tiff hdr img bsq bil bip dat raw vrt he5 h5 nc hdf l1r xml zip tar tar.gz tgz dim mat npy zmetadata"


class RasterInput(NamedTuple):
    name: str
    title: str
    layer_id: str | None = None
    nodata: float | None = None
    """The one further nodata value that the user gave the layer in QGIS."""


class CubeParameter(QgsProcessingParameterRasterLayer):
    """A raster layer, or a product's file that QGIS itself cannot draw."""

    def clone(self) -> CubeParameter:
        twin = CubeParameter(self.name())
        twin.fromVariantMap(self.toVariantMap())
        return twin

    def createFileFilter(self) -> str:
        return f"{_file_filter()};;{super().createFileFilter()}"

    def checkValueIsAcceptable(self, value: Any, context: QgsProcessingContext | None = None) -> bool:
        """A name is left to the run, which opens more than QGIS does, and says why if it cannot."""
        return bool((isinstance(value, str) and value) or super().checkValueIsAcceptable(value, context))

    # For its history, QGIS from 3.24 on loads a file as any kind of layer. As a table, a NetCDF file is opened for
    # writing, which changes its date and so costs the kept fit.
    def valueAsJsonObject(self, value: Any, context: QgsProcessingContext) -> Any:
        return value if _is_on_disk(value) else super().valueAsJsonObject(value, context)

    def valueAsString(self, value: Any, context: QgsProcessingContext) -> Any:
        return (value, True) if _is_on_disk(value) else super().valueAsString(value, context)


class CubesParameter(QgsProcessingParameterMultipleLayers):
    """Likewise, for several."""

    def __init__(self, name: str, label: str = "") -> None:
        super().__init__(name, label, QgsProcessing.SourceType.TypeRaster)

    def clone(self) -> CubesParameter:
        twin = CubesParameter(self.name())
        twin.fromVariantMap(self.toVariantMap())
        return twin

    def createFileFilter(self) -> str:
        return f"{_file_filter()};;{super().createFileFilter()}"

    def checkValueIsAcceptable(self, value: Any, context: QgsProcessingContext | None = None) -> bool:
        return bool(value)


class FileOrFolderParameter(QgsProcessingParameterFile):
    def clone(self) -> FileOrFolderParameter:
        twin = FileOrFolderParameter(self.name())
        twin.fromVariantMap(self.toVariantMap())
        return twin

    def checkValueIsAcceptable(self, value: Any, context: QgsProcessingContext | None = None) -> bool:
        return bool((isinstance(value, str) and os.path.isdir(value)) or super().checkValueIsAcceptable(value, context))


def _file_filter() -> str:
    patterns = [f"*.{ending}" for ending in _ENDINGS.split()] + ["*_MTL*", ".zgroup", ".zarray", "zarr.json"]
    return f"{tr('Cubes and products')} ({' '.join(dict.fromkeys([*patterns, *map(str.upper, patterns)]))})"


def _is_on_disk(value: Any) -> bool:
    return isinstance(value, str) and os.path.isabs(value) and os.path.exists(value)


def is_blank(value: Any) -> bool:
    return (
        value is None
        or (isinstance(value, str) and not value.strip())
        or (isinstance(value, QVariant) and value.isNull())
    )


def given_layer(value: Any, context: QgsProcessingContext) -> tuple[Any, Any]:
    """The plain value, and the layer that it means if that is loaded."""
    if isinstance(value, QgsProcessingOutputLayerDefinition):
        value = value.sink
    if isinstance(value, QgsProperty):
        value = value.valueAsString(context.expressionContext())[0]
    return value, QgsProcessingUtils.mapLayerFromString(value, context, False) if isinstance(value, str) else value


def raster_input(
    parameter: QgsProcessingParameterDefinition, values: Values, context: QgsProcessingContext
) -> RasterInput:
    value, layer = given_layer(values.get(parameter.name()), context)
    # A model may have loaded a product's file as a mesh or a table.
    if value and (
        layer is None or (isinstance(value, str) and not isinstance(layer, QgsRasterLayer) and os.path.exists(value))
    ):
        return RasterInput(value, _title(Path(split_subdataset(value)[0])))
    if not isinstance(layer, QgsRasterLayer):
        raise DenoiseError(tr("{} needs a raster layer or a raster file.").format(parameter.name()))
    if layer.providerType() != "gdal":
        raise web_layer_error()
    ranges = layer.dataProvider().userNoDataValues(1) if layer.isValid() else []
    nodata = ranges[0].min() if len(ranges) == 1 and ranges[0].min() == ranges[0].max() else None
    return RasterInput(source_name(layer), layer.name(), layer.id(), nodata)


def raster_inputs(
    parameter: QgsProcessingParameterDefinition, values: Values, context: QgsProcessingContext
) -> list[RasterInput]:
    """A model gives a list within a list."""
    given = value if isinstance(value := values.get(parameter.name()), (list, tuple)) else [value]
    return [
        raster
        for each in given
        for raster in (
            raster_inputs(parameter, {parameter.name(): each}, context)
            if isinstance(each, (list, tuple))
            else [raster_input(parameter, {parameter.name(): each}, context)]
        )
    ]


def _title(file: Path) -> str:
    """A file with a fixed name goes by its folder's."""
    is_fixed = file.name in ZARR_FILES or file.stem.upper() in ("METADATA", "SPECTRAL_IMAGE")
    return re.sub(r"(?i)-METADATA$|_MTL\w*$|\.tar$", "", (file.parent if is_fixed else file).stem)


def source_name(layer: QgsRasterLayer) -> str:
    """Without the open options that QGIS appends."""
    return str(layer.source()).partition("|option:")[0]
