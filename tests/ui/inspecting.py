"""Scenarios in which results are drawn and inspected."""

import csv
import re
import threading
from functools import partial
from pathlib import Path

import numpy as np
from osgeo import gdal
from qgis import utils
from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsGeometry,
    QgsProject,
    QgsRectangle,
    QgsVectorLayer,
)
from qgis.gui import QgsRubberBand, QgsVertexMarker
from qgis.PyQt.QtCore import QEvent, QPointF, Qt
from qgis.PyQt.QtGui import QMouseEvent
from qgis.PyQt.QtWidgets import QAction, QApplication, QDockWidget
from qgis.utils import iface

from desktop_steps import (
    answering,
    click_pixel,
    draw_box,
    inspect_pixel,
    layer_named,
    layers,
    open_dialog,
    open_inspector,
    pause,
    plotted,
    run_dialog,
    scroll_plot,
    stretch,
    typing,
)


def markers():
    return sum(isinstance(item, (QgsVertexMarker, QgsRubberBand)) for item in iface.mapCanvas().scene().items())


def traces(own_markers):
    window, canvas = iface.mainWindow(), iface.mapCanvas()
    return {
        "provider": QgsApplication.processingRegistry().providerById("hsidenoise") is not None,
        "models": QgsApplication.processingRegistry().providerById("hsidenoisemodels") is not None,
        "menu": any("Hyperspectral" in action.text() for action in iface.rasterMenu().actions()),
        "action": window.findChild(QAction, "hsiDenoiseInspectorAction") is not None,
        "dock": window.findChild(QDockWidget, "hsiDenoiseInspector") is not None,
        "marker": markers() > own_markers,
        "tool": type(canvas.mapTool()).__name__ == "QgsMapToolEmitPoint",
        "thread": any(thread.name.startswith("hsi_denoise") for thread in threading.enumerate()),
    }


def denoise_and_inspect(scene):
    original = iface.addRasterLayer(scene, "scene")
    original.renderer().setRedBand(60)
    original.renderer().redContrastEnhancement().setMaximumValue(0.42)
    style, tasks = stretch(original.renderer()), []
    QgsApplication.taskManager().taskAdded.connect(tasks.append)
    dialog = open_dialog("denoise", INPUT=original.id())
    dialog.runButton().click()
    assert tasks
    yield lambda: layer_named("scene: signal (Denoise)") and layer_named("scene: noise (Denoise)")
    dialog.close()
    signal, noise = layer_named("scene: signal (Denoise)"), layer_named("scene: noise (Denoise)")
    assert stretch(signal.renderer()) == stretch(original.renderer()) == style
    assert noise.renderer().type() == "singlebandpseudocolor"
    assert noise.renderer().classificationMin() == -noise.renderer().classificationMax() < 0
    shown = gdal.Open(noise.source()).ReadAsArray()[noise.renderer().usesBands()[0] - 1] * 1e-4
    assert 1 < noise.renderer().classificationMax() / shown.std() < 4

    QgsProject.instance().setCrs(QgsCoordinateReferenceSystem("EPSG:3857"))
    iface.setActiveLayer(original)
    own_markers = markers()
    dock = open_inspector()
    yield pause()
    iface.mapCanvas().zoomToFullExtent()
    yield lambda: dock.files is not None and pause(0)()
    click_pixel(original, 40, 21)
    yield lambda: dock.view.image is not None
    assert (dock.pixel.row, dock.pixel.column) == (40, 21)
    for role, layer in {"input": original, "signal": signal, "noise": noise}.items():
        expected = gdal.Open(layer.source()).ReadAsArray()[:, 40, 21] * 1e-4
        expected[129:135] = np.nan
        np.testing.assert_allclose(dock.pixel.spectra[role], expected, rtol=1e-6)

    dock.pin_action.trigger()
    dock.slider.setValue(100)
    yield lambda: not dock.background.busy
    assert [layer.renderer().usesBands() for layer in (original, signal, noise)] == [[100]] * 3
    dock.colour_action.trigger()
    yield lambda: not dock.background.busy
    assert stretch(original.renderer()) == stretch(signal.renderer())
    assert (
        np.abs(dock.files.spectrum.nanometres[np.array(signal.renderer().usesBands()) - 1] - (640, 550, 470)).max() < 4
    )

    def has_light_ink():
        pixels = (dock.view.image.pixelColor(x, dock.view.image.height() // 4) for x in range(100))
        return any(pixel.alpha() > 100 and pixel.lightness() > 150 for pixel in pixels)

    assert not has_light_ink()
    QgsApplication.setUITheme("Night Mapping")
    yield pause()
    yield lambda: not dock.background.busy
    assert has_light_ink()

    dock.layers.setLayer(noise)
    yield lambda: not dock.background.busy
    click_pixel(original, 3, 3)
    dock.slider.setValue(5)
    QgsProject.instance().removeMapLayer(noise.id())  # While both requests are under way.
    yield pause()
    dock.slider.setValue(7)
    yield lambda: signal.renderer().usesBands() == [7]
    QgsProject.instance().removeAllMapLayers()
    yield lambda: dock.files is None

    assert all(traces(own_markers).values()), traces(own_markers)
    assert utils.unloadPlugin("hsi_denoise")
    yield pause()
    assert not any(traces(own_markers).values()), traces(own_markers)
    assert utils.loadPlugin("hsi_denoise")
    assert utils.startPlugin("hsi_denoise")
    assert open_inspector().isVisible()
    assert traces(own_markers)["provider"]


def compare_runs(scene):
    window = iface.mainWindow()
    window.resize(1366, 700)
    original = iface.addRasterLayer(scene, "scene")
    style = stretch(original.renderer())
    for name, outputs in {"mnf": {}, "denoise": {"UNCERTAINTY": "TEMPORARY_OUTPUT"}}.items():
        log = yield from run_dialog(name, INPUT=original.id(), **outputs)
        assert "HTML" not in log
    yield from run_dialog("estimatenoise", INPUT=original.id(), REPORT=None)
    assert layer_named("scene: by band (Estimate noise)").featureCount() == original.bandCount()

    iface.setActiveLayer(original)
    dock = open_inspector()
    yield lambda: dock.files is not None and pause(0)()
    iface.mapCanvas().zoomToFullExtent()
    yield pause()
    assert window.minimumSizeHint().height() <= window.height() == 700
    click_pixel(original, 20, 20)
    yield lambda: dock.view.image is not None
    for title, roles in {"MNF": 3, "Denoise": 4}.items():
        dock.runs.activated.emit(dock.runs.findText(f"scene: signal ({title})"))
        yield (
            lambda roles=roles: dock.pixel is not None and len(dock.pixel.spectra) == roles and not dock.background.busy
        )
        assert dock.runs.currentText() == f"scene: signal ({title})"
        signal = gdal.Open(layer_named(f"scene: signal ({title})").source()).ReadAsArray()[:, 20, 20]
        dock.copy_action.trigger()
        rows = list(csv.DictReader(QApplication.clipboard().text().splitlines()))
        np.testing.assert_allclose([float(row["signal"]) for row in rows], signal, rtol=1e-6)
    assert np.abs(dock.view.content.limits(dock.view.drawn.curves[:2], None)).max() < 1 < np.abs(signal).max()

    middle = QPointF(dock.view.rect().center())
    buttons = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier
    yield from scroll_plot(dock, 16, 3)
    QApplication.sendEvent(dock.view, QMouseEvent(QEvent.Type.MouseMove, middle, buttons[0], *buttons))
    assert dock.view.span[1] - dock.view.span[0] < len(rows) / 2
    band = int(re.match(r"Band (\d+)", dock.readout.text())[1])
    assert f"signal {signal[band - 1]:.4g}" in dock.readout.text()

    dock.slider.setValue(9)
    yield lambda: original.renderer().usesBands() == [9]
    dock.close()
    assert stretch(original.renderer()) == style


def compare_places(source, folder):
    original, cube = iface.addRasterLayer(source, "in"), gdal.Open(source).ReadAsArray()
    yield from run_dialog("pca", INPUT=original.id())
    QgsProject.instance().setCrs(QgsCoordinateReferenceSystem("EPSG:3857"))
    dock = open_inspector()
    yield pause(0.3)
    iface.mapCanvas().zoomToFullExtent()
    own_markers = markers()
    assert not dock.save_action.isEnabled()
    for row in range(2, 14, 2):
        yield from inspect_pixel(dock, original, row, 5)
        dock.pin_action.trigger()
        dock.pin_action.trigger()
    assert [pin.label for pin in dock.overlays.pins] == [f"Row {row}, column 6" for row in range(5, 15, 2)]
    assert len({pin.colour for pin in dock.overlays.pins}) == markers() - own_markers == 5
    yield from draw_box(dock, original, 20, 10, 24, 17)
    np.testing.assert_allclose(dock.pixel.spectra["input"], cube[:, 20:24, 10:17].mean((1, 2)), 1e-5)
    assert len(dock.view.drawn.curves) == 7

    dock.selection_action.trigger()
    assert "Select some features" in dock.status.text()
    plots = QgsVectorLayer("Polygon?crs=EPSG:32633", "plots", "memory")
    for left in 0, 2, 20:  # The first two overlap.
        feature = QgsFeature()
        feature.setGeometry(
            QgsGeometry.fromRect(QgsRectangle(500000 + 30 * left, 5799910, 500120 + 30 * left, 5800000))
        )
        plots.dataProvider().addFeature(feature)
    QgsProject.instance().addMapLayer(plots)
    plots.selectByIds([1, 2])
    yield lambda: not dock.background.busy
    dock.selection_action.trigger()
    QgsProject.instance().removeMapLayer(plots.id())  # While its features are being read.
    yield plotted(dock)
    np.testing.assert_allclose(dock.pixel.spectra["input"], cube[:, :3, :6].mean((1, 2)), 1e-5)

    for value, references in ("0,5x", 0), ("0,5", 1):
        Path(folder, "lawn.csv").write_text(f"400;0,1\n500;{value}\n600;0,3\n")
        answering(typing(f"{folder}/lawn.csv"))
        dock.library_action.trigger()
        yield plotted(dock)
        assert [one.name for one in dock.overlays.references] == ["lawn"] * references
        assert references or "Line 2 has '0,5x'" in dock.status.text()
    dock.clear_action.trigger()
    yield plotted(dock)
    assert ([curve.key for curve in dock.view.drawn.curves], markers()) == (["input", "signal", "noise"], own_markers)


def save_with_borrowed_styles(source, folder):
    def styles():
        return {layer.name(): (layer.renderer().type(), layer.renderer().usesBands()) for layer in layers()}

    def saved():
        """As a project of its own reads them."""
        assert QgsProject.instance().write(f"{folder}/project.qgz")
        copy = QgsProject()
        assert copy.read(f"{folder}/project.qgz")
        found = copy.mapLayers().values()
        return {layer.name(): (layer.renderer().type(), layer.renderer().usesBands()) for layer in found}

    original, outputs = iface.addRasterLayer(source, "in"), {"OUTPUT": f"{folder}/s.tif", "NOISE": f"{folder}/n.tif"}
    yield from run_dialog("pca", INPUT=original.id(), **outputs)
    own, limits, dock = styles(), stretch(original.renderer()), open_inspector()
    yield lambda: dock.files is not None and not dock.background.busy
    for borrow in partial(dock.slider.setValue, 9), dock.colour_action.trigger:
        borrow()
        yield lambda: not dock.background.busy
        borrowed = styles()
        assert all(borrowed[name] != own[name] for name in own)
        assert (saved(), styles()) == (own, borrowed)

    # A rerun does not make the borrowed style the layers' own, and a new signal does not inherit it.
    for rerun in outputs, {"OUTPUT": f"{folder}/other.tif", "NOISE": None}:
        dock.slider.setValue(dock.slider.value() + 1)
        yield lambda: not dock.background.busy
        yield from run_dialog("pca", INPUT=original.id(), COMPONENTS=2, **rerun)
        yield lambda: not dock.background.busy
        assert saved().items() >= own.items()
    assert stretch(layer_named("in: signal 2 (PCA)").renderer()) == limits

    # What the user changes meanwhile is the layer's own style from then on.
    dock.colour_action.trigger()
    yield lambda: not dock.background.busy
    original.renderer().setRedBand(30)
    assert saved()["in"][1][0] == 30
    dock.close()
    assert original.renderer().redBand() == 30
