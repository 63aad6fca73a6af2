"""What a user does in the desktop. Scenarios run inside it, and yield a condition wherever they wait for it."""

import time

import processing
from qgis.core import QgsCoordinateTransform, QgsPointXY, QgsProject
from qgis.PyQt.QtCore import QMetaObject, QPoint, QPointF, Qt, QTimer
from qgis.PyQt.QtGui import QWheelEvent
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QAction, QApplication, QDialog, QDockWidget, QFileDialog, QLineEdit, QTextEdit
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


def answering(*answers):
    """Each is called with the next modal dialog that opens."""
    if (dialog := QApplication.activeModalWidget()) is None or dialog.property("answered"):
        QTimer.singleShot(50, lambda: answering(*answers))
        return
    dialog.setProperty("answered", True)
    if answers[1:]:
        answering(*answers[1:])
    answers[0](dialog)


def typing(path):
    def answer(dialog):
        assert isinstance(dialog, QFileDialog)
        dialog.findChild(QLineEdit, "fileNameEdit").setText(str(path))
        QMetaObject.invokeMethod(dialog, "accept")

    return answer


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
    try:
        yield lambda: finished
    except TimeoutError:
        raise TimeoutError(log_of(dialog)) from None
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


def click_pixel(layer, row, column, button=Qt.MouseButton.LeftButton):
    canvas, extent = iface.mapCanvas(), layer.extent()
    place = QgsPointXY(
        extent.xMinimum() + (column + 0.5) * layer.rasterUnitsPerPixelX(),
        extent.yMaximum() - (row + 0.5) * layer.rasterUnitsPerPixelY(),
    )
    to_map = QgsCoordinateTransform(layer.crs(), canvas.mapSettings().destinationCrs(), QgsProject.instance())
    point = canvas.getCoordinateTransform().transform(to_map.transform(place))
    QTest.mouseClick(canvas.viewport(), button, pos=QPoint(round(point.x()), round(point.y())))


def plotted(dock):
    return lambda: dock.view.image is not None and not dock.background.busy


def draw_box(dock, layer, top, left, bottom, right):
    """Around the pixels from `top` and `left` up to, but without, `bottom` and `right`."""
    dock.polygon_action.trigger()
    for row, column in (top, left), (top, right), (bottom, right), (bottom, left):
        click_pixel(layer, row - 0.5, column - 0.5)
    click_pixel(layer, top, left, Qt.MouseButton.RightButton)
    yield plotted(dock)


def add_reference(dock, library, words):
    """The first spectrum that a search finds. Returns the dialog's picture."""
    answering(typing(library))
    dock.library_action.trigger()
    yield lambda: hasattr(QApplication.activeModalWidget(), "search")
    dialog = QApplication.activeModalWidget()
    QTest.keyClicks(dialog.search, words)
    yield pause(0.1)
    QTest.mouseClick(dialog.names.viewport(), Qt.MouseButton.LeftButton, pos=QPoint(20, 5))
    picture = dialog.grab()
    QTest.keyClick(dialog, Qt.Key.Key_Return)
    yield plotted(dock)
    return picture


def scroll_plot(dock, x, notches):
    """With the pointer at that value of the horizontal axis."""
    (left, right), (low, high) = dock.view.drawn.frame, dock.view.drawn.span
    place = QPointF(dock.view.width() * (left + (right - left) * (x - low) / (high - low)), dock.view.height() / 2)
    keys = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase
    QApplication.sendEvent(dock.view, QWheelEvent(place, place, QPoint(), QPoint(0, 120 * notches), *keys, False))
    yield plotted(dock)


def save_figure(dock, path):
    answering(typing(path))
    dock.save_action.trigger()
    yield lambda: not dock.background.busy
    assert "was saved" in dock.status.text(), dock.status.text()
