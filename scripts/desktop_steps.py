"""What a user does in the desktop. Scenarios run inside it, and yield a condition wherever they wait for it."""

import time

import processing
from qgis.core import QgsCoordinateTransform, QgsPointXY, QgsProject
from qgis.PyQt.QtCore import QPoint, Qt
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QAction, QApplication, QDialog, QDockWidget, QTextEdit
from qgis.utils import iface, plugins

_FIRST_LAYOUT = iface.mainWindow().saveState()


def pause(seconds=1.0):
    end = time.monotonic() + seconds
    return lambda: time.monotonic() > end and not iface.mapCanvas().isDrawing()


def start_afresh():
    """With an empty project, no dialog open, the panels as at first, and an inspector that has not been used."""
    for window in QApplication.topLevelWidgets():
        if isinstance(window, QDialog) and window.isVisible():
            window.close()
    if plugin := plugins.get("hsi_denoise"):
        plugin.menu.remove()
        plugin.initGui()
    iface.newProject(False)
    iface.mainWindow().restoreState(_FIRST_LAYOUT)
    yield pause(0.1)


def layers():
    """From the top down."""
    return [node.layer() for node in QgsProject.instance().layerTreeRoot().findLayers()]


def layer_named(name):
    return next(iter(QgsProject.instance().mapLayersByName(name)), None)


def stretch(renderer):
    colours = renderer.redContrastEnhancement(), renderer.greenContrastEnhancement(), renderer.blueContrastEnhancement()
    return renderer.usesBands(), [f"{colour.minimumValue():.12g} {colour.maximumValue():.12g}" for colour in colours]


def open_dialog(algorithm, **parameters):
    """For one of ours by its name, or for a model by its id."""
    chosen = algorithm if ":" in algorithm else f"hsidenoise:{algorithm}"
    dialog = processing.createAlgorithmDialog(chosen, parameters)
    dialog.show()
    return dialog


def log_of(dialog):
    return dialog.findChild(QTextEdit, "txtLog").toPlainText()


def run_dialog(algorithm, **parameters):
    """Waits until the run has succeeded, and returns its log."""
    dialog, finished = open_dialog(algorithm, **parameters), []
    dialog.algorithmFinished.connect(lambda succeeded, _: finished.append(succeeded))
    dialog.runButton().click()
    assert not (refusals := dialog.messageBar().items()), [refusal.text() for refusal in refusals]
    yield lambda: finished
    log = log_of(dialog)
    assert finished == [True], log
    dialog.close()
    return log


def open_inspector():
    iface.mainWindow().findChild(QAction, "hsiDenoiseInspectorAction").trigger()
    return iface.mainWindow().findChild(QDockWidget, "hsiDenoiseInspector")


def inspect_pixel(dock, layer, row, column):
    """Returns the spectra, once they are plotted."""
    yield lambda: dock.files is not None and not dock.background.busy and pause(0)()
    dock.pixel = None
    click_pixel(layer, row, column)
    yield lambda: dock.pixel is not None and not dock.background.busy
    return dock.pixel.spectra


def click_pixel(layer, row, column):
    canvas, extent = iface.mapCanvas(), layer.extent()
    place = QgsPointXY(
        extent.xMinimum() + (column + 0.5) * layer.rasterUnitsPerPixelX(),
        extent.yMaximum() - (row + 0.5) * layer.rasterUnitsPerPixelY(),
    )
    to_map = QgsCoordinateTransform(layer.crs(), canvas.mapSettings().destinationCrs(), QgsProject.instance())
    point = canvas.getCoordinateTransform().transform(to_map.transform(place))
    QTest.mouseClick(canvas.viewport(), Qt.MouseButton.LeftButton, pos=QPoint(round(point.x()), round(point.y())))
