"""The areas that the inspector averages: drawn on the map, or selected in a vector layer."""

from __future__ import annotations

from typing import Any, Callable

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeatureRequest,
    QgsGeometry,
    QgsPointXY,
    QgsProject,
    QgsVectorLayer,
    QgsVectorLayerFeatureSource,
)
from qgis.gui import QgsMapCanvas, QgsMapTool, QgsRubberBand
from qgis.PyQt.QtCore import Qt, pyqtSignal
from qgis.PyQt.QtGui import QColor

from ..algorithms.core.errors import DenoiseError
from ..processing_provider.framework.branding import tr
from ..processing_provider.showing.spectral_plot import NOISE_COLOUR

_MOST_FEATURES = 5000
"""Their outlines are drawn on the interface's thread."""


def outline(canvas: QgsMapCanvas, colour: str = NOISE_COLOUR) -> QgsRubberBand:
    """The caller must take it off the canvas's scene."""
    band = QgsRubberBand(canvas)
    band.setStrokeColor(QColor(colour))
    band.setFillColor(QColor(0, 0, 0, 0))
    band.setWidth(2)
    band.setIconSize(10)
    return band


class PolygonTool(QgsMapTool):
    """A click adds a corner, a right click ends the polygon, and Escape drops it."""

    drawn = pyqtSignal(QgsGeometry)

    def __init__(self, canvas: QgsMapCanvas) -> None:
        super().__init__(canvas)
        self.sketch = outline(canvas)
        self._corners: list[QgsPointXY] = []

    def canvasReleaseEvent(self, event: Any) -> None:
        if event.button() == Qt.MouseButton.LeftButton:
            self._corners.append(event.mapPoint())
        elif event.button() == Qt.MouseButton.RightButton:
            if len(self._corners) > 2:
                self.drawn.emit(QgsGeometry.fromPolygonXY([self._corners]))
            self._drop()

    def canvasMoveEvent(self, event: Any) -> None:
        if self._corners:
            corners = [*self._corners, event.mapPoint(), self._corners[0]]
            self.sketch.setToGeometry(QgsGeometry.fromPolylineXY(corners), None)

    def keyPressEvent(self, event: Any) -> None:
        if event.key() == Qt.Key.Key_Escape:
            self._drop()

    def deactivate(self) -> None:
        self._drop()
        super().deactivate()

    def _drop(self) -> None:
        self._corners = []
        self.sketch.reset()


def selection_reader(active: Any, crs: QgsCoordinateReferenceSystem) -> Callable[[], QgsGeometry]:
    """A job for any thread, which collects the selected features of the active layer, or else the top one with any."""
    project = QgsProject.instance()
    layers = [active, *(node.layer() for node in project.layerTreeRoot().findLayers())]
    layer = next((one for one in layers if isinstance(one, QgsVectorLayer) and one.selectedFeatureCount()), None)
    if layer is None:
        raise DenoiseError(tr("Select some features in a vector layer first."))
    if layer.selectedFeatureCount() > _MOST_FEATURES:
        raise DenoiseError(tr("Select at most {:,} features.").format(_MOST_FEATURES))
    source, request = QgsVectorLayerFeatureSource(layer), QgsFeatureRequest().setFilterFids(layer.selectedFeatureIds())
    request.setNoAttributes().setDestinationCrs(crs, project.transformContext())
    return lambda: QgsGeometry.collectGeometry(
        [one.geometry() for one in source.getFeatures(request) if one.hasGeometry()]
    )
