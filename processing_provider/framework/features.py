"""Vector inputs and outputs."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from qgis.core import (
    Qgis,
    QgsFeature,
    QgsFeatureRequest,
    QgsField,
    QgsFields,
    QgsProcessing,
    QgsProcessingFeatureSource,
    QgsProcessingParameterFeatureSource,
    QgsProviderRegistry,
    QgsVectorFileWriter,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QDate, QDateTime, QMetaType, Qt, QTime, QVariant

from ...algorithms.core.errors import DenoiseError
from ...raster.geometry.areas import Polygons
from ...raster.writing.cells import csv_text
from ...raster.writing.destinations import check_destinations
from ...raster.writing.staging import Staging, write_text
from .base import Algorithm, Run
from .branding import tr
from .inputs import is_blank

_MOST_IN_A_SHAPEFILE = 255  # Columns.


class Features(NamedTuple):
    source: Any
    fields: QgsFields
    features: list[QgsFeature]
    shapes: Polygons


def features_parameter(name: str, label: str) -> QgsProcessingParameterFeatureSource:
    kinds = QgsProcessing.SourceType
    return QgsProcessingParameterFeatureSource(name, label, [kinds.TypeVectorPolygon, kinds.TypeVectorPoint])


def read_features(algorithm: Algorithm, run: Run, name: str) -> Features:
    """An outline that crosses itself is drawn as it is."""
    if (source := algorithm.parameterAsSource(run.values, name, run.context)) is None:
        raise DenoiseError(algorithm.invalidSourceError(run.values, name))
    unchecked = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks
    features = list(source.getFeatures(QgsFeatureRequest(), unchecked))
    layer = algorithm.parameterAsVectorLayer(run.values, name, run.context)
    shapes = [bytes(feature.geometry().asWkb()) for feature in features]
    crs = source.sourceCrs().toWkt() if source.sourceCrs().isValid() else ""
    return Features(source, source.fields(), features, Polygons(shapes, crs, name, file_of(layer) if layer else ""))


def file_of(layer: QgsVectorLayer) -> str:
    return QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source()).get("path") or ""


def text_of(value: Any) -> str:
    """An attribute as a table shows it."""
    if isinstance(value, (QDate, QDateTime, QTime)):
        return str(value.toString(Qt.DateFormat.ISODate))
    return "" if is_blank(value) else f"{value:.15g}" if isinstance(value, float) else str(value)


def number_field(name: str, is_whole: bool) -> QgsField:
    kinds = QMetaType.Type if Qgis.QGIS_VERSION_INT >= 33800 else QVariant
    return QgsField(name, kinds.Int if is_whole else kinds.Double)


def check_sink(run: Run, destination: str, given: Features) -> None:
    if os.path.isabs(destination):
        inputs = [*run.source.files, *filter(None, [given.shapes.file])]
        check_destinations(inputs, {}, {"OUTPUT": Path(destination)}, run.release)
    if destination.lower().endswith(".shp") and len(given.fields) + run.source.shape[0] >= _MOST_IN_A_SHAPEFILE:
        raise DenoiseError(tr("A shapefile cannot hold so many columns. Use a GeoPackage (.gpkg) or a CSV table."))


def write_features(algorithm: Algorithm, run: Run, destination: str, like: Features, rows: Iterable[QgsFeature]) -> str:
    """To OUTPUT. A file takes its name only once it is whole. Returns the name under which QGIS finds the layer."""
    kind = like.fields, like.source.wkbType(), like.source.sourceCrs()
    if not os.path.isabs(destination):  # A temporary layer, or a database.
        loaded = run.context.layersToLoadOnCompletion()  # Asking for the destination has put it there by that name.
        run.context.setLayersToLoadOnCompletion({name: loaded[name] for name in loaded.keys() - {destination}})
        sink, destination = algorithm.parameterAsSink(run.values, "OUTPUT", run.context, *kind)
        _add(sink, rows, destination)
    elif (path := Path(destination)).suffix.lower() == ".csv":
        cells = (
            [each if isinstance(each, (int, float)) else text_of(each) for each in row.attributes()] for row in rows
        )
        write_text(path, csv_text([like.fields.names(), *cells]), run.release)
    else:
        options = QgsVectorFileWriter.SaveVectorOptions()
        options.driverName = QgsVectorFileWriter.driverForExtension(path.suffix) or "GPKG"
        options.layerName, options.fileEncoding = path.stem, "UTF-8"
        with Staging(run.release) as staging:
            staged = str(staging.stage(path, [path]))
            writer = QgsVectorFileWriter.create(staged, *kind, run.context.transformContext(), options)
            try:
                _add(writer, rows, destination)
            finally:
                del writer
            if QgsVectorLayer(staged, "", "ogr").featureCount() != len(like.features):
                raise DenoiseError(tr("Cannot write {}. Check the disk and its free space.").format(destination))
            staging.commit()
    return destination


def _add(sink: Any, rows: Iterable[QgsFeature], destination: str) -> None:
    if not all(map(sink.addFeature, rows)):
        raise DenoiseError(tr("Cannot write {}: {}").format(destination, sink.lastError()))
