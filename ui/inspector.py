"""The dock that plots the input, signal and noise of a pixel or an area, and shows one band in all their layers."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qgis.core import (
    QgsCoordinateTransform,
    QgsCsException,
    QgsGeometry,
    QgsMapLayer,
    QgsPointXY,
    QgsProject,
    QgsRasterLayer,
    QgsRectangle,
)
from qgis.gui import QgsMapTool, QgsMapToolEmitPoint, QgsVertexMarker
from qgis.PyQt.QtGui import QColor
from qgis.PyQt.QtWidgets import QApplication, QFileDialog

from ..algorithms.core.errors import DenoiseError
from ..processing_provider.catalogue import DENOISERS
from ..processing_provider.framework.branding import tr
from ..processing_provider.framework.inputs import source_name
from ..processing_provider.framework.whereabouts import recall
from ..processing_provider.showing.spectral_plot import NOISE_COLOUR, positions
from ..raster.geometry.areas import Polygons
from ..raster.metadata.provenance import INPUT, NOISE, SIGNAL, Record
from .borrowed_styles import BorrowedStyles, file_layers
from .map_shapes import PolygonTool, outline, selection_reader
from .overlays import Overlays
from .panel import Panel
from .pixel_plot import PixelPlot
from .plot_figure import FORMATS, save
from .result_files import ResultFiles
from .spectra import Pixel


class Inspector(Panel):
    """It keeps file names and never layers, so a layer can be removed at any time."""

    def __init__(self, iface: Any) -> None:
        super().__init__(iface)
        self._iface, self._canvas = iface, iface.mapCanvas()
        self.files: ResultFiles | None = None
        self.pixel: Pixel | None = None
        self._place: QgsPointXY | QgsGeometry | None = None
        """What is plotted, in the map's CRS."""
        self._shown_band: int | None = None
        self._wanted_run: str | None = None
        self._styles, self.overlays = BorrowedStyles(), Overlays(self, self._canvas, self.background)
        self.tool, self.polygon_tool = QgsMapToolEmitPoint(self._canvas), PolygonTool(self._canvas)
        self.tool.setAction(self.pick_action)
        self.polygon_tool.setAction(self.polygon_action)
        self._marker, self._outline = QgsVertexMarker(self._canvas), outline(self._canvas)
        self._marker.setColor(QColor(NOISE_COLOUR))
        self._marker.setPenWidth(3)
        self._marker.hide()
        self._connections = (
            (self.layers.layerChanged, self._find_run),
            (QgsProject.instance().layersAdded, self._take_in_layers),
            (QgsProject.instance().writeMapLayer, self._styles.save_own_style),
            (iface.currentLayerChanged, self._follow),
            (self.tool.canvasClicked, self._inspect),
            (self.polygon_tool.drawn, self._inspect),
            (self.background.failed, self.status.setText),
            (self.slider.valueChanged, self._show_band),
            (self.runs.activated, self._choose_run),
            (self.pick_action.triggered, partial(self._take_map_tool, self.tool)),
            (self.polygon_action.triggered, partial(self._take_map_tool, self.polygon_tool)),
            (self.selection_action.triggered, self._inspect_selection),
            (self.pin_action.triggered, self._pin),
            (self.library_action.triggered, self.overlays.open_library),
            (self.clear_action.triggered, self.overlays.clear),
            (self.continuum_action.triggered, self._plot),
            (self.colour_action.triggered, self._show_natural_colour),
            (self.copy_action.triggered, self._copy),
            (self.save_action.triggered, self._save),
            (self.overlays.changed, self._plot),
            (self.view.pointed_at, self.readout.setText),
            (self.closed, self._leave),
        )
        for signal, slot in self._connections:
            signal.connect(slot)
        self._watch(list(QgsProject.instance().mapLayers().values()))

    def present(self) -> None:
        self.setUserVisible(True)
        self._follow(self._iface.activeLayer())
        self._find_run()
        self._take_map_tool(self.tool)
        self._plot()

    def shut_down(self) -> None:
        for signal, slot in self._connections:
            signal.disconnect(slot)
        for layer in QgsProject.instance().mapLayers().values():
            with suppress(TypeError):  # It was added without a signal, and so never connected.
                layer.dataSourceChanged.disconnect(self._follow_rerun)
        self.background.shut_down()
        self.view.clear()
        self._leave()
        for item in self._marker, self._outline, self.polygon_tool.sketch:
            self._canvas.scene().removeItem(item)
        self.tool.deleteLater()
        self.polygon_tool.deleteLater()

    def _take_map_tool(self, tool: QgsMapTool, *_: object) -> None:
        self._canvas.setMapTool(tool)
        tool.action().setChecked(True)

    def _leave(self) -> None:
        self.background.forget()
        self._styles.give_back()
        for tool in self.tool, self.polygon_tool:
            self._canvas.unsetMapTool(tool)
        self.overlays.drop_pins()
        self._mark(None)
        self.pixel = None

    def _mark(self, place: QgsPointXY | QgsGeometry | None) -> None:
        self._place = place
        self._marker.setVisible(isinstance(place, QgsPointXY))
        self._outline.reset()
        if isinstance(place, QgsPointXY):
            self._marker.setCenter(place)
        elif place is not None:
            self._outline.setToGeometry(place, None)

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
        self.colour_action.setEnabled(False)
        layer = self.layers.currentLayer()
        if layer is None or layer.providerType() != "gdal" or not self.isVisible():
            self._adopt(None)
        else:
            recall()
            others = [source_name(other) for other in file_layers()]
            search = partial(ResultFiles.around, source_name(layer), others, self._wanted_run)
            self.background.submit("run", search, self._adopt)

    def _choose_run(self, index: int) -> None:
        self._wanted_run = self.runs.itemData(index)
        self._find_run()

    def _copy(self) -> None:
        if drawn := self.view.drawn:
            QApplication.clipboard().setText(drawn.content.csv(drawn.curves))

    def _save(self) -> None:
        content, span = self.view.content, self.view.span
        kinds = {f"{kind.upper()} (*.{kind})": kind for kind in FORMATS}
        dialog = QFileDialog(self, tr("Save the Figure"), QgsProject.instance().homePath(), ";;".join(kinds))
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix(FORMATS[0])
        dialog.filterSelected.connect(lambda chosen: dialog.setDefaultSuffix(kinds[chosen]))
        if content and dialog.exec():
            work = partial(save, content, span, path := Path(dialog.selectedFiles()[0]))
            self.background.submit(str(path), work, self._confirm_saved, lasting=True)
        dialog.deleteLater()

    def _confirm_saved(self, path: Path) -> None:
        self.status.setText(tr("The figure was saved as {}.").format(path.name))

    def _pin(self) -> None:
        if (content := self.view.content) and self._place is not None:
            label = content.pixel.title + f", {self.runs.currentText()}" * (self.runs.count() > 1)
            place = QgsGeometry.fromPointXY(self._place) if isinstance(self._place, QgsPointXY) else self._place
            self.overlays.pin(content.main, label, place)

    def _adopt(self, files: ResultFiles | None) -> None:
        is_new = files is None or self.files is None or (files.names, files.run) != (self.files.names, self.files.run)
        is_same_input = (
            files is not None and self.files is not None and files.names.get(INPUT) == self.files.names.get(INPUT)
        )
        if not (files and self.files and is_same_input and _have_same_bands(files, self.files)):
            self.overlays.drop_pins()
        if is_new:
            self.pixel = None
            self._stop_showing_bands()
            self._plot()
        if not is_same_input:
            self.view.span = None
            self._mark(None)
        self.files = files
        self.runs.clear()
        for run in files.runs if files else []:
            self.runs.addItem(_run_title(run), run.run)
        self.runs.setVisible(self.runs.count() > 1)
        if files is None:
            self.status.setText(tr("Choose a raster layer that comes from a file."))
            return
        self.runs.setCurrentIndex(self.runs.findData(files.run.run))
        self.slider.blockSignals(True)
        self.slider.setRange(1, len(files.spectrum.names))
        self.slider.blockSignals(False)
        self.slider.setEnabled(True)
        self.colour_action.setEnabled(bool(files.natural_colour))
        self.status.setText(_sources(files))
        if self.pixel is None and self._place is not None:  # The same place, to compare runs.
            self._inspect(self._place)

    def _inspect_selection(self) -> None:
        try:
            read = selection_reader(self._iface.activeLayer(), self._canvas.mapSettings().destinationCrs())
            # It lasts, or any change to the project's layers would drop it.
            self.background.submit("selection", read, self._inspect, lasting=True)
        except DenoiseError as error:
            self.status.setText(str(error))

    def _inspect(self, place: QgsPointXY | QgsGeometry, _button: object = None) -> None:
        layer = self.layers.currentLayer()
        if self.files is None or layer is None or not self.isVisible():
            return
        self._mark(type(place)(place))  # A signal's argument does not outlive it.
        to_layer = QgsCoordinateTransform(
            self._canvas.mapSettings().destinationCrs(), layer.crs(), QgsProject.instance()
        )
        crs = layer.crs().toWkt() if _is_warped(layer) else None
        if isinstance(place, QgsGeometry):
            self.pixel = None
            self._plot()
            self.status.setText(tr("Reading the pixels…"))
        self.background.submit("pixel", partial(_read, self.files, type(place)(place), to_layer, crs), self._show_pixel)

    def _show_pixel(self, pixel: Pixel | None) -> None:
        self.pixel, is_point = pixel, isinstance(self._place, QgsPointXY)
        if pixel is None or self.files is None:
            outside = tr("The point that you clicked is outside the layer.")
            self.status.setText(
                outside if is_point else tr("That area holds the centre of none of the layer's pixels.")
            )
        elif pixel.pixels:
            self.status.setText(f"{pixel.title}. {_sources(self.files)}")
        else:
            empty = tr("The pixel in row {}, column {} has no data.") if is_point else tr("That area has no data.")
            self.status.setText(f"{empty.format(pixel.row + 1, pixel.column + 1)} {_sources(self.files)}")
        self._plot()

    def _plot(self, *_: object) -> None:
        self.warning.setVisible(self.pixel is not None and not self.pixel.adds_up)
        pins, references = self.overlays.pins, self.overlays.references
        if self.files is not None and self.pixel is not None and self.pixel.pixels:
            removes_continuum = self.continuum_action.isChecked()
            self.view.plot(PixelPlot(self.files, self.pixel, self._shown_band, pins, references, removes_continuum))
            if references and self.files.spectrum.nanometres is None:
                self.status.setText(tr("This cube has no wavelengths, so references cannot be matched to its bands."))
        else:
            self.view.clear()
        for action in self.pin_action, self.copy_action, self.save_action:
            action.setEnabled(self.view.content is not None)
        self.clear_action.setEnabled(bool(pins or references))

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


def _read(
    files: ResultFiles, place: QgsPointXY | QgsGeometry, to_layer: QgsCoordinateTransform, crs: str | None
) -> Pixel | None:
    """In the background. `crs` is the layer's, or None if QGIS draws it without georeferencing."""
    try:
        if isinstance(place, QgsPointXY):
            point = to_layer.transform(place)
            return files.pixel(point.x(), point.y(), crs is not None)
        place.transform(to_layer)
    except QgsCsException:
        return None
    # Parts that overlap would cancel each other if they were drawn as one shape.
    shapes = [bytes(part.asWkb()) for part in place.asGeometryCollection() if not part.isEmpty()]
    return files.mean(Polygons(shapes, crs or ""))


def _have_same_bands(first: ResultFiles, second: ResultFiles) -> bool:
    return np.array_equal(positions(first.spectrum)[0], positions(second.spectrum)[0], equal_nan=True)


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
