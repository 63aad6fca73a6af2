"""docs/walkthrough.md, step by step, inside the QGIS desktop. `pictures` is a folder for a screenshot of each step."""

import json
from pathlib import Path

import numpy as np
from osgeo import gdal
from qgis.core import QgsProcessingContext, QgsProcessingUtils, QgsProject
from qgis.gui import QgsFileWidget
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import (
    QAction,
    QDockWidget,
    QLineEdit,
    QPushButton,
    QToolButton,
)
from qgis.utils import iface

from desktop_steps import (
    add_reference,
    answering,
    draw_box,
    inspect_pixel,
    layers,
    log_of,
    open_dialog,
    open_inspector,
    pause,
    plotted,
    run_dialog,
    save_figure,
    scroll_plot,
    typing,
)


def widget(dialog, name):
    return dialog.mainWidget().wrappers[name].wrappedWidget()


def browse(dialog, file):
    answering(typing(file))
    widget(dialog, "INPUT").findChildren(QToolButton)[-1].click()


def enter(dialog, **paths):
    for name, path in paths.items():
        QTest.keyClicks(widget(dialog, name).findChild(QLineEdit), path)


def results():
    """The signal layer and the noise layer."""
    (signal,), (noise,) = ([one for one in layers() if f"{role} " in one.name()] for role in ("signal", "noise"))
    return signal, noise


def run(dialog):
    finished = []
    dialog.algorithmFinished.connect(lambda succeeded, _: finished.append(succeeded))
    dialog.runButton().click()
    assert not (refusals := dialog.messageBar().items()), [refusal.text() for refusal in refusals]
    yield lambda: finished
    assert finished[0], log_of(dialog)
    yield pause(0.3)


def show(layer, is_visible):
    QgsProject.instance().layerTreeRoot().findLayer(layer).setItemVisibilityChecked(is_visible)
    yield pause(0.5)


def drawn():
    image = iface.mapCanvas().grab().toImage()
    places = [(x, y) for x in range(0, image.width(), 9) for y in range(0, image.height(), 9)]
    return np.array([image.pixelColor(*place).getRgb()[:3] for place in places], float)


def photograph(pictures, name, window=None):
    if pictures:
        (window or iface.mainWindow()).grab().save(f"{pictures}/{name}.png")


def compare(shown, signal, pictures, step):
    yield pause(0.5)
    assert layers().index(signal) < layers().index(shown)
    after = drawn()
    photograph(pictures, f"{step}_signal")
    yield from show(signal, False)
    before = drawn()
    photograph(pictures, f"{step}_input")
    assert len(np.unique(before, axis=0)) > 30
    assert 0 < np.abs(before - after).mean() < 0.5 * before.std()
    yield from show(signal, True)

    dock, pixels = open_inspector(), []
    for layer in shown, signal:
        iface.setActiveLayer(layer)
        pixels.append((yield from inspect_pixel(dock, signal, signal.height() // 2, signal.width() // 2)))
        np.testing.assert_allclose(pixels[-1]["input"], pixels[-1]["signal"] + pixels[-1]["noise"], atol=1e-6)
        assert (list(dock.files.names)[:3], dock.warning.isVisible()) == (["input", "signal", "noise"], False)
    np.testing.assert_array_equal(pixels[0]["input"], pixels[1]["input"])
    dock.slider.setValue(5 + step)
    yield lambda: shown.renderer().usesBands() == signal.renderer().usesBands() == [5 + step]
    yield pause(0.5)
    photograph(pictures, f"{step}_inspector")
    dock.close()


def one_product(file, is_swath, folder, pictures=None):
    iface.mainWindow().resize(1366, 768)
    iface.mainWindow().findChild(QDockWidget, "Browser").hide()
    last_written = Path(file).stat().st_mtime_ns
    dialog = open_dialog("openproduct")
    browse(dialog, file)
    widget(dialog, "MAP_GRID").setChecked(is_swath)
    enter(dialog, OUTPUT=f"{folder}/product.vrt")
    photograph(pictures, "1_dialog", dialog)
    yield from run(dialog)
    dialog.close()
    (shown,) = layers()
    yield pause(0.5)
    photograph(pictures, "1_product")
    assert shown.crs().isValid()
    assert len(shown.renderer().usesBands()) == 3

    iface.mapCanvas().zoomByFactor(0.5)
    dialog = open_dialog("denoise")
    browse(dialog, file)
    widget(dialog, "MAP_GRID").setChecked(is_swath)
    widget(dialog, "POLISH").setChecked(True)
    extent = widget(dialog, "EXTENT")
    next(action for action in extent.findChildren(QAction) if "Canvas Extent" in action.text()).trigger()
    yield from run(dialog)
    photograph(pictures, "2_log", dialog)
    assert "Recognised the product" in log_of(dialog)
    assert "Polishing" in log_of(dialog)
    assert "but not polished" not in log_of(dialog)
    signal, noise = results()
    assert "signal preview" in signal.name()
    assert "noise preview" in noise.name()
    assert len(layers()) == 3
    assert signal.height() < shown.height()
    yield from compare(shown, signal, pictures, 2)
    yield from show(signal, False)
    yield from show(noise, True)
    photograph(pictures, "2_noise")

    QgsProject.instance().removeMapLayers([signal.id(), noise.id()])
    extent.clear()
    enter(dialog, OUTPUT=f"{folder}/signal.tif", NOISE=f"{folder}/noise.tif", REPORT=f"{folder}/report.html")
    enter(dialog, UNCERTAINTY=f"{folder}/uncertainty.tif")
    yield from run(dialog)
    assert Path(file).stat().st_mtime_ns == last_written
    assert "were reused: the noise model, the polishing" in log_of(dialog)
    photograph(pictures, "3_log", dialog)
    signal, noise = results()
    assert (signal.source(), signal.extent()) == (f"{folder}/signal.tif", shown.extent())
    assert "preview" not in signal.name() + noise.name()
    assert Path(folder, "report.html").exists()
    dialog.close()


def save_and_reopen(folder, pictures):
    names = [layer.name() for layer in layers()]
    answering(typing(f"{folder}/project.qgz"))
    iface.actionSaveProject().trigger()
    iface.actionNewProject().trigger()
    assert not layers()
    assert iface.addProject(f"{folder}/project.qgz")
    assert [layer.name() for layer in layers()] == names
    for layer in layers():
        assert layer.isValid()
        files = gdal.Open(layer.source()).GetFileList()
        assert not [file for file in files if file.startswith(QgsProcessingUtils.tempFolder())]
    yield from compare(layers()[-1], results()[0], pictures, 4)


def a_folder(downloads, pattern, is_swath, has_mosaic, folder, pictures=None, algorithm="denoise"):
    from processing.gui.AutofillDialog import AutofillDialog
    from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog

    files = sorted(map(str, Path(downloads).glob(pattern)))
    reference = files[0]
    if has_mosaic:
        for number, file in enumerate(files):
            yield from run_dialog("openproduct", INPUT=file, OUTPUT=f"{folder}/scene{number}.vrt")
        reference, scenes = f"{folder}/mosaic.vrt", layers()[: len(files)]
        yield from run_dialog("gdal:buildvirtualraster", INPUT=scenes, SEPARATE=False, OUTPUT=reference)
        assert layers()[0].width() == sum(layer.width() for layer in scenes)
    QgsProject.instance().setDirty(False)  # As by answering "Discard".
    iface.actionNewProject().trigger()

    def find_files(finder):
        finder.findChild(QgsFileWidget).setFilePath(downloads)
        next(edit for edit in finder.findChildren(QLineEdit) if "Pattern" in edit.objectName()).setText(pattern)
        finder.findChild(QPushButton, "mFindButton").click()
        finder.accept()

    def fill_in_names(autofill):
        is_tar = ".tar" in pattern
        autofill.cmbFillType.setCurrentIndex(
            AutofillDialog.FILL_WITH_NUMBERS if is_tar else AutofillDialog.FILL_WITH_PARAMETER
        )
        autofill.cmbParameters.setCurrentIndex(autofill.cmbParameters.findData("INPUT"))
        autofill.accept()

    def cell(row, name):
        return panel.tblParameters.cellWidget(row, panel.parameter_to_column[name])

    def autofill(name, entry):
        cell(0, name).createMenu()
        next(action for action in cell(0, name).menu.actions() if action.text().startswith(entry)).trigger()

    dialog = BatchAlgorithmDialog(open_dialog(algorithm).algorithm().create(), iface.mainWindow())
    dialog.resize(1366, 400)
    dialog.show()
    panel = dialog.mainWidget()
    answering(find_files)
    autofill("INPUT", "Add Files by Pattern")
    assert panel.batchRowCount() == len(files)
    panel.btnAdvanced.setChecked(True)
    for name, value in ("MAP_GRID", is_swath), ("FIT_ON", reference), ("BAD_BANDS", 2):
        cell(0, name).setRowValue(0, value, QgsProcessingContext())
        autofill(name, "Fill Down")
    answering(typing(f"{folder}/clean_.tif"), fill_in_names)
    cell(1, "OUTPUT").pushButton.click()
    panel.checkLoadLayersOnCompletion.setChecked(True)
    photograph(pictures, "5_batch", dialog)
    dialog.runButton().click()
    yield lambda: "Batch execution completed" in log_of(dialog)
    photograph(pictures, "5_log", dialog)
    assert len(list(Path(folder).glob("clean_*.tif"))) == len(files) > 1, log_of(dialog)
    for output in Path(folder).glob("clean_*.tif"):  # Each setting was filled down.
        settings = json.loads(gdal.Open(str(output)).GetMetadataItem("HSI_DENOISE_PARAMETERS"))
        assert (Path(settings["FIT_ON"]).name, settings["BAD_BANDS"]) == (Path(reference).name, "drop")
        assert settings.get("MAP_GRID", False) == is_swath
    assert len(layers()) == 2 * len(files)
    iface.mapCanvas().zoomToFullExtent()
    yield pause(0.5)
    photograph(pictures, "5_map")
    dialog.close()


def a_figure(library, feature, folder, pictures):
    """`feature` is the wavelength to zoom to."""
    QgsProject.instance().setDirty(False)
    assert iface.addProject(f"{folder}/project.qgz")
    next(one for one in iface.mainWindow().findChildren(QDockWidget) if one.windowTitle() == "Results Viewer").close()
    iface.setActiveLayer(signal := results()[0])
    dock = open_inspector()
    iface.mainWindow().resizeDocks([dock], [460], Qt.Orientation.Horizontal)
    yield lambda: dock.files is not None and not dock.background.busy and pause(0)()
    row, column = signal.height() // 2, signal.width() // 2
    yield from draw_box(dock, signal, row - 2, column - 2, row + 3, column + 3)
    assert dock.pixel.pixels == 25
    photograph(pictures, "6_mean")
    chooser = yield from add_reference(dock, library, "kaolinite cm9 asd")
    if pictures:
        chooser.save(f"{pictures}/6_library.png")
    photograph(pictures, "6_reference")
    yield from scroll_plot(dock, feature, 4)
    dock.continuum_action.trigger()
    yield plotted(dock)
    labels = [curve.label for curve in dock.view.drawn.curves]
    assert labels == ["Input", "Polished signal", "Kaolinite CM9 ASDNGb AREF"]
    yield from save_figure(dock, f"{folder}/figure")
    photograph(pictures, "6_continuum")
    assert gdal.Open(f"{folder}/figure.png").RasterXSize == 2100


def every_step(file, downloads, pattern, is_swath, library, feature, folder, has_mosaic=False, pictures=None):
    yield from one_product(file, is_swath, folder, pictures)
    yield from save_and_reopen(folder, pictures)
    yield from a_folder(downloads, pattern, is_swath, has_mosaic, folder, pictures)
    yield from a_figure(library, feature, folder, pictures)
