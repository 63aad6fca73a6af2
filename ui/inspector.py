"""The dock that plots a pixel's input, signal and noise, and shows one band in all their layers."""

from __future__ import annotations

import os
from contextlib import suppress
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
    QgsRectangle,
)
from qgis.gui import QgsDockWidget, QgsMapLayerComboBox, QgsMapToolEmitPoint, QgsVertexMarker
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtGui import QColor
from qgis.PyQt.QtWidgets import (
    QApplication,
    QComboBox,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QSlider,
    QVBoxLayout,
    QWidget,
)

from ..processing_provider.catalogue import DENOISERS
from ..processing_provider.framework.branding import tr
from ..processing_provider.framework.inputs import source_name
from ..processing_provider.showing.spectral_plot import NOISE_COLOUR
from ..raster.metadata.provenance import INPUT, NOISE, SIGNAL, Record
from .background import Background
from .borrowed_styles import BorrowedStyles, file_layers
from .pixel_plot import PixelPlot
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
        self._wanted_run: str | None = None
        self.background, self._styles = Background(self), BorrowedStyles()
        self.tool = QgsMapToolEmitPoint(self._canvas)
        self._marker = QgsVertexMarker(self._canvas)
        self._marker.setColor(QColor(NOISE_COLOUR))
        self._marker.setPenWidth(3)
        self._marker.hide()
        self._lay_out()
        self._connections = (
            (self.layers.layerChanged, self._find_run),
            (QgsProject.instance().layersAdded, self._take_in_layers),
            (QgsProject.instance().writeMapLayer, self._styles.save_own_style),
            (iface.currentLayerChanged, self._follow),
            (self.tool.canvasClicked, self._inspect),
            (self.background.failed, self.status.setText),
            (self.slider.valueChanged, self._show_band),
            (self.colour_button.clicked, self._show_natural_colour),
            (self.pick_button.clicked, self._take_map_tool),
            (self.runs.activated, self._choose_run),
            (self.copy_button.clicked, self._copy),
            (self.view.pointed_at, self.readout.setText),
            (self.closed, self._leave),
        )
        for signal, slot in self._connections:
            signal.connect(slot)
        self._watch(list(QgsProject.instance().mapLayers().values()))

    def _lay_out(self) -> None:
        self.layers = QgsMapLayerComboBox()
        self.layers.setFilters(_raster_filter())
        self.pick_button, self.colour_button = QPushButton(tr("Pick a pixel")), QPushButton(tr("Natural colour"))
        self.layers.setToolTip(tr("Choose an input layer, or a signal or noise layer that was made from one."))
        self.pick_button.setToolTip(tr("Click the map to plot the spectra of a pixel."))
        self.pick_button.setCheckable(True)
        self.tool.setButton(self.pick_button)
        self.colour_button.setToolTip(tr("Show the input and the signal in natural colour while this panel is open."))
        self.view, self.slider = SpectrumView(self.background), QSlider(Qt.Orientation.Horizontal)
        self.slider.setToolTip(tr("Show the same band in the input, signal and noise layers while this panel is open."))
        self.runs, self.copy_button = QComboBox(), QPushButton(tr("Copy CSV"))
        self.runs.setToolTip(tr("If this input was denoised more than once, choose which result to plot."))
        self.copy_button.setToolTip(tr("Copy the plotted values, to paste into a spreadsheet."))
        self.status, self.readout, self.band_label = QLabel(), QLabel(), QLabel()
        for widget in self.layers, self.runs, self.status, self.readout:  # Long names must not widen the dock.
            widget.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self.status.setWordWrap(True)
        self.warning = QLabel(
            tr(
                "<b>These spectra do not add up:</b> signal plus noise differs from the input. Either a file was "
                "changed after the run, or the signal was clipped to an integer data type. Run again, with floating "
                "point output."
            )
        )
        self.warning.setWordWrap(True)
        self.warning.hide()
        self.readout.setWordWrap(True)
        self.readout.setFixedHeight(2 * self.fontMetrics().lineSpacing())  # Or the plot would jump under the pointer.
        self.band_label.setMinimumWidth(
            self.fontMetrics().horizontalAdvance(tr("Band {}, {:.0f} nm").format(888, 8888))
        )
        self.setWidget(QWidget())
        column = QVBoxLayout(self.widget())
        for row in (
            [self.layers],
            [self.runs],
            [self.pick_button, self.colour_button, self.copy_button],
            [self.warning],
            [self.view],
            [self.readout],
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
        self._find_run()
        self._take_map_tool()

    def shut_down(self) -> None:
        for signal, slot in self._connections:
            signal.disconnect(slot)
        for layer in QgsProject.instance().mapLayers().values():
            with suppress(TypeError):  # It was added without a signal, and so never connected.
                layer.dataSourceChanged.disconnect(self._follow_rerun)
        self.background.shut_down()
        self.view.clear()
        self._leave()
        self._canvas.scene().removeItem(self._marker)
        self.tool.deleteLater()

    def _take_map_tool(self) -> None:
        self._canvas.setMapTool(self.tool)
        self.pick_button.setChecked(True)

    def _leave(self) -> None:
        self.background.forget()
        self._styles.give_back()
        self._canvas.unsetMapTool(self.tool)
        self._marker.hide()

    def _follow(self, layer: QgsMapLayer | None) -> None:
        if isinstance(layer, QgsRasterLayer) and layer.providerType() == "gdal":
            self.layers.setLayer(layer)

    def _watch(self, layers: list[QgsMapLayer]) -> None:
        for layer in layers:
            layer.dataSourceChanged.connect(self._follow_rerun)

    def _take_in_layers(self, layers: list[QgsMapLayer]) -> None:
        self._watch(layers)
        self._stop_showing_bands()  # A new signal layer is about to copy the style of its input.
        self._find_run()

    def _follow_rerun(self) -> None:
        """A layer is invalid while its file is being replaced, and on Windows nobody may read the file then."""
        if self.sender().isValid():
            self.pixel = None
            self._find_run()

    def _stop_showing_bands(self) -> None:
        self._styles.give_back()
        self._shown_band = None
        self.band_label.setText(tr("Band"))

    def _find_run(self, *_: object) -> None:
        self.background.forget()
        self.slider.setEnabled(False)
        self.colour_button.setEnabled(False)
        layer = self.layers.currentLayer()
        if layer is None or layer.providerType() != "gdal" or not self.isVisible():
            self._adopt(None)
        else:
            others = [source_name(other) for other in file_layers()]
            search = partial(ResultFiles.around, source_name(layer), others, self._wanted_run)
            self.background.submit("run", search, self._adopt)

    def _choose_run(self, index: int) -> None:
        self._wanted_run = self.runs.itemData(index)
        self._find_run()

    def _copy(self) -> None:
        if self.view.content:
            QApplication.clipboard().setText(self.view.content.csv())

    def _adopt(self, files: ResultFiles | None) -> None:
        is_new = files is None or self.files is None or (files.names, files.run) != (self.files.names, self.files.run)
        is_same_input = (
            files is not None and self.files is not None and files.names.get(INPUT) == self.files.names.get(INPUT)
        )
        if is_new:
            self.pixel = None
            self._stop_showing_bands()
            self._plot()
        if not is_same_input:
            self.view.span = None
            self._marker.hide()
        self.files = files
        self.runs.clear()
        for run in files.runs if files else []:
            self.runs.addItem(_run_title(run), run.run)
        self.runs.setEnabled(self.runs.count() > 1)
        if files is None:
            self.status.setText(tr("Choose a raster layer that comes from a file."))
            return
        self.runs.setCurrentIndex(self.runs.findData(files.run.run))
        self.slider.blockSignals(True)
        self.slider.setRange(1, len(files.spectrum.names))
        self.slider.blockSignals(False)
        self.slider.setEnabled(True)
        self.colour_button.setEnabled(bool(files.natural_colour))
        self.status.setText(_sources(files))
        if self.pixel is None and self._marker.isVisible():  # The same pixel, to compare runs.
            self._inspect(self._marker.center())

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
        self.background.submit(
            "pixel", partial(self.files.pixel, place.x(), place.y(), _is_warped(layer)), self._show_pixel
        )

    def _show_pixel(self, pixel: Pixel | None) -> None:
        self.pixel = pixel
        if pixel is None or self.files is None:
            self.status.setText(tr("The point that you clicked is outside the layer."))
        else:
            place = tr("Row {}, column {}.") if pixel.has_data else tr("The pixel in row {}, column {} has no data.")
            self.status.setText(f"{place.format(pixel.row + 1, pixel.column + 1)} {_sources(self.files)}")
        self._plot()

    def _plot(self) -> None:
        self.warning.setVisible(self.pixel is not None and not self.pixel.adds_up)
        if self.files is not None and self.pixel is not None and self.pixel.has_data:
            self.view.plot(PixelPlot(self.files.spectrum, self.pixel.spectra, self._shown_band))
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
        self.background.submit("bands", partial(files.stretches, bands), partial(self._styles.show, files))
        self._plot()


def _sources(files: ResultFiles) -> str:
    """Where the plotted spectra come from, unless each is read from its own file."""
    found = files.names.keys() & {INPUT, SIGNAL, NOISE}
    if found == {INPUT}:
        return tr("The project has no denoised result of this layer, so only the layer's own spectrum is plotted.")
    if len(found) == 1:
        return tr("The other files of this run are missing or were overwritten, so only this layer is plotted.")
    if INPUT not in found:
        return tr("The input file cannot be read, so the input is plotted as signal plus noise.")
    if SIGNAL not in found:
        return tr("The signal file is missing or was overwritten, so the signal is plotted as input minus noise.")
    return (
        ""
        if NOISE in found
        else tr("No noise file matches this signal, so the noise is plotted as input minus signal.")
    )


def _run_title(run: Record) -> str:
    """The name of its signal layer, or else of its noise layer."""
    names = {source_name(layer): layer.name() for layer in file_layers()}
    files = [run.files[role] for role in (SIGNAL, NOISE) if role in run.files]
    method = next(declared.short_title for declared in DENOISERS if declared.id == run.algorithm)
    return next((names[file] for file in files if file in names), f"{os.path.basename(files[0])} ({method})")


def _is_warped(layer: QgsRasterLayer) -> bool:
    """QGIS draws a raster that has no georeferencing below the origin, at one map unit to a pixel."""
    return bool(layer.extent() != QgsRectangle(0, -layer.height(), layer.width(), 0))


def _raster_filter() -> Any:
    # QGIS 3.34 moved the enum.
    return Qgis.LayerFilter.RasterLayer if hasattr(Qgis, "LayerFilter") else QgsMapLayerProxyModel.Filter.RasterLayer
