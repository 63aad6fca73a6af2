"""The dock that plots a pixel's input, signal and noise, and moves their layers from band to band."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

from qgis.core import (
    Qgis,
    QgsCoordinateTransform,
    QgsCsException,
    QgsMapLayer,
    QgsMapLayerProxyModel,
    QgsPointXY,
    QgsProject,
    QgsRasterLayer,
)
from qgis.gui import QgsDockWidget, QgsMapLayerComboBox, QgsMapToolEmitPoint, QgsVertexMarker
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtGui import QColor
from qgis.PyQt.QtWidgets import QHBoxLayout, QLabel, QPushButton, QSlider, QVBoxLayout, QWidget

from ..processing_provider.framework.branding import tr
from ..processing_provider.framework.inputs import source_name
from ..processing_provider.showing.renderers import show_bands, show_noise
from ..processing_provider.showing.spectral_plot import NOISE_COLOUR
from ..raster.display import Stretch
from ..raster.metadata.provenance import INPUT, NOISE, SIGNAL
from .background import Background
from .result_files import Pixel, ResultFiles
from .spectrum_view import SpectrumView


class Inspector(QgsDockWidget):
    """It keeps file names and never layers, so a layer can be removed at any time."""

    def __init__(self, iface: Any) -> None:
        super().__init__(tr("Signal and Noise"), iface.mainWindow())
        self.setObjectName("hsiDenoiseInspector")
        self._iface, self._canvas = iface, iface.mapCanvas()
        self.files: ResultFiles | None = None
        self.pixel: Pixel | None = None
        self._shown_band: int | None = None
        self.background = Background(self)
        self.tool = QgsMapToolEmitPoint(self._canvas)
        self._marker = QgsVertexMarker(self._canvas)
        self._marker.setColor(QColor(NOISE_COLOUR))
        self._marker.setPenWidth(3)
        self._marker.hide()
        self._lay_out()
        self._connections = (
            (self.layers.layerChanged, self._find_partners),
            (QgsProject.instance().layersAdded, self._find_partners),
            (iface.currentLayerChanged, self._follow),
            (self.tool.canvasClicked, self._inspect),
            (self.background.failed, self.status.setText),
            (self.slider.valueChanged, self._show_band),
            (self.colour_button.clicked, self._show_natural_colour),
            (self.pick_button.clicked, self._take_map_tool),
            (self.closed, self._release_map_tool),
        )
        for signal, slot in self._connections:
            signal.connect(slot)

    def _lay_out(self) -> None:
        self.layers = QgsMapLayerComboBox()
        self.layers.setFilters(_raster_filter())
        self.pick_button, self.colour_button = QPushButton(tr("Pick a pixel")), QPushButton(tr("Natural colour"))
        self.pick_button.setCheckable(True)
        self.tool.setButton(self.pick_button)
        self.colour_button.setToolTip(tr("Show the input and the signal in red, green and blue, chosen by wavelength."))
        self.view, self.slider = SpectrumView(self.background), QSlider(Qt.Orientation.Horizontal)
        self.slider.setToolTip(tr("Show one band in the input, the signal and the noise together."))
        self.status, self.band_label = QLabel(), QLabel()
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self.status.setWordWrap(True)
        self.band_label.setMinimumWidth(
            self.fontMetrics().horizontalAdvance(tr("Band {}, {:.0f} nm").format(888, 8888))
        )
        self.setWidget(QWidget())
        column = QVBoxLayout(self.widget())
        for row in (
            [self.layers],
            [self.pick_button, self.colour_button],
            [self.view],
            [self.slider, self.band_label],
            [self.status],
        ):
            line = QHBoxLayout()
            column.addLayout(line)
            for widget in row:
                line.addWidget(widget)

    def present(self) -> None:
        self.setUserVisible(True)
        self._follow(self._iface.activeLayer())
        self._find_partners()
        self._take_map_tool()

    def shut_down(self) -> None:
        for signal, slot in self._connections:
            signal.disconnect(slot)
        self.background.shut_down()
        self.view.clear()
        self._release_map_tool()
        self._canvas.scene().removeItem(self._marker)
        self.tool.deleteLater()

    def _take_map_tool(self) -> None:
        self._canvas.setMapTool(self.tool)
        self.pick_button.setChecked(True)

    def _release_map_tool(self) -> None:
        self._canvas.unsetMapTool(self.tool)
        self._marker.hide()

    def _follow(self, layer: QgsMapLayer | None) -> None:
        if isinstance(layer, QgsRasterLayer) and layer.providerType() == "gdal":
            self.layers.setLayer(layer)

    def _find_partners(self, *_: object) -> None:
        self.background.forget()
        self.slider.setEnabled(False)
        self.colour_button.setEnabled(False)
        layer = self.layers.currentLayer()
        if layer is None or layer.providerType() != "gdal" or not self.isVisible():
            self._adopt(None)
        else:
            others = [source_name(other) for other in _file_layers()]
            self.background.submit("partners", partial(ResultFiles.around, source_name(layer), others), self._adopt)

    def _adopt(self, files: ResultFiles | None) -> None:
        if files is None or self.files is None or files.names != self.files.names:
            self.pixel = self._shown_band = None
            self.view.clear()
            self._marker.hide()
            self.band_label.setText(tr("Band"))
        self.files = files
        if files is None:
            self.status.setText(tr("Choose a raster layer that comes from a file."))
            return
        self.slider.blockSignals(True)
        self.slider.setRange(1, len(files.spectrum.names))
        self.slider.blockSignals(False)
        self.slider.setEnabled(True)
        self.colour_button.setEnabled(bool(files.natural_colour))
        roles = {INPUT: tr("input"), SIGNAL: tr("signal"), NOISE: tr("noise")}
        found = tr("Found the files: {}.").format(", ".join(roles[role] for role in files.names))
        self.status.setText(
            tr("No result of this layer is in the project.") if files.names.keys() == {INPUT} else found
        )

    def _inspect(self, point: QgsPointXY, _button: object = None) -> None:
        layer = self.layers.currentLayer()
        if self.files is None or layer is None:
            return
        self._marker.setCenter(point)
        self._marker.show()
        to_layer = QgsCoordinateTransform(
            self._canvas.mapSettings().destinationCrs(), layer.crs(), QgsProject.instance()
        )
        try:
            place = to_layer.transform(point)
        except QgsCsException:
            self._show_pixel(None)
            return
        self.background.submit("pixel", partial(self.files.pixel, place.x(), place.y()), self._show_pixel)

    def _show_pixel(self, pixel: Pixel | None) -> None:
        self.pixel = pixel
        if pixel is None:
            self.status.setText(tr("That place is outside the layer."))
        else:
            place = tr("Row {}, column {}.") if pixel.has_data else tr("Row {}, column {} has no data.")
            self.status.setText(place.format(pixel.row + 1, pixel.column + 1))
        self._plot()

    def _plot(self) -> None:
        if self.files is not None and self.pixel is not None and self.pixel.has_data:
            self.view.plot(self.files.spectrum, self.pixel.spectra, self._shown_band)
        else:
            self.view.clear()

    def _show_band(self, number: int) -> None:
        if self.files is not None:
            wavelengths = self.files.spectrum.nanometres
            named = tr("Band {}") if wavelengths is None else tr("Band {}, {:.0f} nm")
            self.band_label.setText(named.format(number, 0 if wavelengths is None else wavelengths[number - 1]))
            self._show_bands(self.files, [number - 1])

    def _show_natural_colour(self) -> None:
        if self.files is not None:
            self._show_bands(self.files, self.files.natural_colour)

    def _show_bands(self, files: ResultFiles, bands: list[int]) -> None:
        self._shown_band = bands[0] if len(bands) == 1 else None
        self.background.submit("bands", partial(files.stretches, bands), partial(_restyle, files))
        self._plot()


def _restyle(files: ResultFiles, stretches: dict[str, list[Stretch]]) -> None:
    roles = {os.path.realpath(name): role for role, name in files.names.items()}
    for layer in _file_layers():
        role = roles.get(os.path.realpath(source_name(layer)))
        if role in stretches and layer.bandCount() == len(files.spectrum.names):
            if role == NOISE:
                show_noise(layer, stretches[NOISE][0])
            else:
                show_bands(layer, stretches[role])


def _file_layers() -> list[QgsRasterLayer]:
    """From the top of the layer tree down."""
    layers = (node.layer() for node in QgsProject.instance().layerTreeRoot().findLayers())
    return [layer for layer in layers if isinstance(layer, QgsRasterLayer) and layer.providerType() == "gdal"]


def _raster_filter() -> Any:
    # QGIS 3.34 moved the enum.
    return Qgis.LayerFilter.RasterLayer if hasattr(Qgis, "LayerFilter") else QgsMapLayerProxyModel.Filter.RasterLayer
