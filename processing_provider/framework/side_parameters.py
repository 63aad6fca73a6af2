"""The parameters that say what to write and how, what to leave out, and what to learn from."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsProcessing,
    QgsProcessingParameterEnum,
    QgsProcessingParameterExtent,
    QgsProcessingParameterMapLayer,
    QgsProcessingParameterString,
    QgsVectorLayer,
    QgsWkbTypes,
)

from ...algorithms.core.errors import DenoiseError
from ...raster.geometry.areas import Area, Polygons
from ...raster.geometry.placement import Extent
from ...raster.running.side_inputs import SideInputs
from .base import Algorithm, Run
from .branding import tr
from .features import file_of
from .inputs import CubeParameter, given_layer, is_blank, raster_input


def _area_parameter(name: str, label: str) -> QgsProcessingParameterMapLayer:
    kinds = [QgsProcessing.SourceType.TypeRaster, QgsProcessing.SourceType.TypeVectorPolygon]
    return QgsProcessingParameterMapLayer(name, label, None, True, kinds)


def bad_bands_parameter(label: str) -> QgsProcessingParameterEnum:
    """The choices are in the order of `raster.outputs.BAD_BANDS`."""
    fates = [tr("Keep them as they are"), tr("Keep them, and flag them as bad"), tr("Drop them")]
    return QgsProcessingParameterEnum("BAD_BANDS", label, fates, False, 0, True)


def add_creation_options(algorithm: Algorithm) -> None:
    algorithm.add(
        QgsProcessingParameterString("CREATION_OPTIONS", tr("Creation options"), optional=True),
        tr("GDAL creation options for every output, such as COMPRESS=DEFLATE|PREDICTOR=3."),
        advanced=True,
    )


def add_extent(algorithm: Algorithm) -> None:
    algorithm.add(
        QgsProcessingParameterExtent("EXTENT", tr("Write only this part (a preview)"), None, True),
        tr(
            "Use this for a quicker look. The noise is still measured on the whole input, so this part comes out "
            "exactly as it would in a full run. Further runs on the same input reuse that measurement."
        ),
    )


def add_exclude_pixels(algorithm: Algorithm) -> None:
    algorithm.add(
        _area_parameter("EXCLUDE_PIXELS", tr("Pixels to leave out")),
        tr(
            "A mask over clouds or water, in any CRS. Give polygons, or a raster whose first band is not zero there. "
            "These pixels keep their values, and are not used to measure the noise. Do not mask calibration panels: "
            "if they are not polished with the rest, an empirical line corrects the same errors a second time."
        ),
        advanced=True,
    )


def add_fit_on(algorithm: Algorithm) -> None:
    algorithm.add(
        CubeParameter("FIT_ON", tr("Learn from this raster"), optional=True),
        tr(
            "To denoise several flight lines, dates or tiles alike, give each run the same raster here. The spectral "
            "components and the filter are then taken from it. It must have the same bands. Stripes and the amount of "
            "noise are still measured on each input. This does not remove seams, which come from the light: for that, "
            "use Mosaic flight lines."
        ),
        advanced=True,
    )


def add_noise_sample(algorithm: Algorithm) -> None:
    algorithm.add(
        _area_parameter("NOISE_SAMPLE", tr("Noise sample")),
        tr(
            "Pixels that vary only by noise: a dark frame with the same bands, or polygons around a uniform area of "
            "the input. They replace the noise estimate above. There must be more pixels than bands."
        ),
    )


def side_inputs(algorithm: Algorithm, run: Run) -> SideInputs:
    def is_given(name: str) -> bool:
        return algorithm.parameterDefinition(name) is not None and not is_blank(run.values.get(name))

    def area(name: str) -> Area | None:
        if not is_given(name):
            return None
        layer = given_layer(run.values[name], run.context)[1]
        if isinstance(run.values[name], str) and "|" in run.values[name]:  # One layer of a file.
            layer = layer or algorithm.parameterAsVectorLayer(run.values, name, run.context)
        if isinstance(layer, QgsVectorLayer):
            return _polygons(name, layer)
        return raster_input(algorithm.parameterDefinition(name), run.values, run.context).name

    fit_on = algorithm.raster("FIT_ON", run.values, run.context).name if is_given("FIT_ON") else None
    return SideInputs(run.excluded, area("EXCLUDE_PIXELS"), fit_on, area("NOISE_SAMPLE"))


def _polygons(name: str, layer: QgsVectorLayer) -> Polygons:
    if layer.geometryType() != QgsWkbTypes.GeometryType.PolygonGeometry:
        raise DenoiseError(tr("{} needs polygons or a raster. Buffer points or lines first.").format(name))
    shapes = [bytes(feature.geometry().asWkb()) for feature in layer.getFeatures() if feature.hasGeometry()]
    return Polygons(shapes, _wkt(layer.crs()), layer.name(), file_of(layer))


def extent(algorithm: Algorithm, run: Run) -> Extent | None:
    if algorithm.parameterDefinition("EXTENT") is None or is_blank(run.values.get("EXTENT")):
        return None
    box: Any = algorithm.parameterAsExtent(run.values, "EXTENT", run.context)
    if box.isEmpty():
        raise DenoiseError(tr("EXTENT has no area. Give west, east, south and north, or leave it empty."))
    # For bare numbers QGIS would answer with the project's CRS, where its own algorithms take the input's.
    given = run.values["EXTENT"]
    is_bare = isinstance(given, str) and given.count(",") == 3 and "[" not in given
    crs = "" if is_bare else _wkt(algorithm.parameterAsExtentCrs(run.values, "EXTENT", run.context))
    return Extent(box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum(), crs)


def _wkt(crs: QgsCoordinateReferenceSystem) -> str:
    return str(crs.toWkt()) if crs.isValid() else ""
