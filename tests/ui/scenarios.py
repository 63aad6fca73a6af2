"""These run inside the QGIS desktop, and yield a condition wherever they wait for it."""

import csv
import os
import re
import threading
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path

import numpy as np
import processing
from osgeo import gdal
from qgis import utils
from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsProcessingContext,
    QgsProject,
    QgsRasterMinMaxOrigin,
    QgsReferencedRectangle,
)
from qgis.gui import QgsVertexMarker
from qgis.PyQt.QtCore import QEvent, QPoint, QPointF, Qt
from qgis.PyQt.QtGui import QMouseEvent, QWheelEvent
from qgis.PyQt.QtWidgets import QAction, QApplication, QDockWidget
from qgis.utils import iface

from desktop_steps import (
    click_pixel,
    inspect_pixel,
    layer_named,
    layers,
    log_of,
    open_dialog,
    open_inspector,
    pause,
    run_dialog,
)
from hsi_denoise.ui.result_files import ResultFiles


def stretch(renderer):
    colours = renderer.redContrastEnhancement(), renderer.greenContrastEnhancement(), renderer.blueContrastEnhancement()
    return renderer.usesBands(), [f"{colour.minimumValue():.12g} {colour.maximumValue():.12g}" for colour in colours]


def markers():
    return sum(isinstance(item, QgsVertexMarker) for item in iface.mapCanvas().scene().items())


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

    dock.slider.setValue(100)
    yield lambda: not dock.background.busy
    assert [layer.renderer().usesBands() for layer in (original, signal, noise)] == [[100]] * 3
    dock.colour_button.click()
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


def run_batch(rows):
    from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog

    algorithm = QgsApplication.processingRegistry().createAlgorithmById("hsidenoise:pca")
    dialog = BatchAlgorithmDialog(algorithm, iface.mainWindow())
    dialog.show()
    panel, context = dialog.mainWidget(), QgsProcessingContext()
    while panel.batchRowCount() < len(rows):
        panel.addRow(1)
    for row, values in enumerate(rows):
        for wrapper in filter(None, panel.wrappers[row]):
            if (name := wrapper.parameterDefinition().name()) in values and name != "OUTPUT":
                wrapper.setParameterValue(values[name], context)
        panel.tblParameters.cellWidget(row + 1, panel.parameter_to_column["OUTPUT"]).setValue(values["OUTPUT"])
    panel.checkLoadLayersOnCompletion.setChecked(True)
    dialog.runButton().click()
    return dialog


def batch(first, second, folder):
    rows = enumerate([(first, 3), (second, None)])
    dialog = run_batch(
        [{"INPUT": file, "COMPONENTS": rank, "OUTPUT": f"{folder}/signal{row}.tif"} for row, (file, rank) in rows]
    )
    yield lambda: len(QgsProject.instance().mapLayers()) == 2
    names = sorted(layer.name() for layer in QgsProject.instance().mapLayers().values())
    assert names == ["a: signal (PCA)", "b: signal (PCA)"]
    assert "not correctly generated" not in log_of(dialog)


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
        dock.copy_button.click()
        rows = list(csv.DictReader(QApplication.clipboard().text().splitlines()))
        np.testing.assert_allclose([float(row["signal"]) for row in rows], signal, rtol=1e-6)
    assert np.abs(dock.view.content.limits(["input", "signal"], None)).max() < 1 < np.abs(signal).max()

    middle = QPointF(dock.view.rect().center())
    buttons = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier
    scroll = QWheelEvent(middle, middle, QPoint(), QPoint(0, 360), *buttons, Qt.ScrollPhase.NoScrollPhase, False)
    QApplication.sendEvent(dock.view, scroll)
    QApplication.sendEvent(dock.view, QMouseEvent(QEvent.Type.MouseMove, middle, buttons[0], *buttons))
    assert dock.view.span[1] - dock.view.span[0] < len(rows) / 2
    band = int(re.match(r"Band (\d+)", dock.readout.text())[1])
    assert f"signal {signal[band - 1]:.4g}" in dock.readout.text()

    dock.slider.setValue(9)
    yield lambda: original.renderer().usesBands() == [9]
    dock.close()
    assert stretch(original.renderer()) == style


def names():
    return sorted(layer.name() for layer in layers())


def name_runs(source, folder):
    original = iface.addRasterLayer(source, "in")
    expected = ["in"]
    yield lambda: QgsProject.instance().crs() == original.crs()  # The dialog takes an extent to be in this CRS.
    part = QgsReferencedRectangle(original.extent().buffered(-300), original.crs())
    for suffix, settings in {" preview": {"EXTENT": part}, "": {}, " 2": {"OUTPUT": f"{folder}/s.tif"}}.items():
        yield from run_dialog("pca", INPUT=original.id(), **settings)
        expected += [f"in: signal{suffix} (PCA)", f"in: noise{suffix} (PCA)"]
        assert names() == sorted(expected), names()

    # The same signal again: its temporary noise layer is replaced, and one in the user's own file stays.
    for rank, noise in (2, "TEMPORARY_OUTPUT"), (3, f"{folder}/n.tif"), (4, f"{folder}/n.tif"):
        yield from run_dialog("pca", INPUT=original.id(), OUTPUT=f"{folder}/s.tif", NOISE=noise, COMPONENTS=rank)
        assert names() == sorted(expected), names()
    yield from run_dialog("pca", INPUT=original.id(), OUTPUT=f"{folder}/s.tif")
    assert set(names()) ^ set(expected) == {"in: signal 2 (PCA)", "in: signal 3 (PCA)", "in: noise 3 (PCA)"}, names()
    assert layer_named("in: noise 2 (PCA)").source() == f"{folder}/n.tif"

    iface.setActiveLayer(original)
    dock = open_inspector()
    yield lambda: dock.files is not None
    titles = {dock.runs.itemText(index) for index in range(dock.runs.count())}
    assert titles == {f"in: {name} (PCA)" for name in ("signal preview", "signal", "signal 3", "noise 2")}, titles

    QgsProject.instance().removeAllMapLayers()
    for settings in {}, {}, {"EXTENT": part}:
        yield from run_dialog("openproduct", INPUT=source, **settings)
    assert names() == ["in", "in (2)", "in (preview)"], names()


def pair_after_reruns(source, folder):
    original, signal = iface.addRasterLayer(source, "in"), f"{folder}/s.tif"
    dock = open_inspector()
    yield pause()
    for rank, noise in enumerate([f"{folder}/n1.tif", f"{folder}/n2.tif", "TEMPORARY_OUTPUT", None], 1):
        iface.setActiveLayer(original)
        yield from run_dialog("pca", INPUT=original.id(), OUTPUT=signal, NOISE=noise, COMPONENTS=rank)
        expected = gdal.Open(signal).ReadAsArray()[:, 20, 20]
        if rank > 1:  # The open plot follows the rerun, with no further click.
            yield lambda: not dock.background.busy
            np.testing.assert_array_equal(dock.pixel.spectra["signal"], expected)
        for layer in original, next(layer for layer in layers() if layer.source() == signal):
            dock.layers.setLayer(layer)
            if rank == 1:
                yield from inspect_pixel(dock, original, 20, 20)
            yield lambda: not dock.background.busy
            spectra = dock.pixel.spectra
            np.testing.assert_array_equal(spectra["signal"], expected)
            np.testing.assert_allclose(spectra["signal"] + spectra["noise"], spectra["input"], atol=1e-6)
            assert ("noise" in dock.files.names, dock.warning.isVisible()) == (noise is not None, False)

    yield from run_dialog("pca", INPUT=original.id(), OUTPUT=signal, NOISE=f"{folder}/n1.tif")
    edited = gdal.Open(source, gdal.GA_Update)
    edited.GetRasterBand(4).Fill(0.9)
    del edited
    yield from inspect_pixel(dock, original, 20, 20)
    assert dock.warning.isVisible()
    assert "do not add up" in dock.warning.text()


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
    for borrow in partial(dock.slider.setValue, 9), dock.colour_button.click:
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
    dock.colour_button.click()
    yield lambda: not dock.background.busy
    original.renderer().setRedBand(30)
    assert saved()["in"][1][0] == 30
    dock.close()
    assert original.renderer().redBand() == 30


def products_in_every_dialog(files, folder):
    """QGIS itself cannot draw these, so each comes with a layer of the input."""
    for file in files:
        log = yield from run_dialog("denoise", INPUT=file, NOISE=None)
        assert "Recognised the product" in log
        signal, shown = layers()
        assert (shown.name(), shown.extent()) == (Path(file).stem, signal.extent())
        assert stretch(shown.renderer()) == stretch(signal.renderer())
        found = ResultFiles.around(shown.source(), [signal.source()])
        assert (
            np.abs(found.spectrum.nanometres[np.array(signal.renderer().usesBands()) - 1] - (640, 550, 470)).max() < 50
        )
        assert list(found.names) == ["input", "signal"]
        yield from run_dialog("pca", INPUT=file, NOISE=None)
        assert len(layers()) == 3
        QgsProject.instance().removeAllMapLayers()
    for model in "denoise_usable_bands", "denoise_product":
        log = yield from run_dialog(f"hsidenoisemodels:{model}", INPUT=files[-1])
        assert "Recognised the product" in log
        assert (len(layers()), layers()[-1].name()) == (3, Path(files[-1]).stem), layers()
        QgsProject.instance().removeAllMapLayers()
    dialog = run_batch([{"INPUT": file, "OUTPUT": f"{folder}/{row}.tif"} for row, file in enumerate(files)])
    yield lambda: len(layers()) == 2 * len(files)
    assert log_of(dialog).count("Recognised the product") == len(files)


def every_dialog():
    for algorithm in QgsApplication.processingRegistry().providerById("hsidenoise").algorithms():
        dialog = open_dialog(algorithm.name())
        yield pause(0)
        wrappers = dialog.mainWidget().wrappers
        for parameter in algorithm.parameterDefinitions():
            if parameter.type() in ("number", "enum", "boolean"):
                # An empty number must come back empty, and not as zero or its minimum.
                value = wrappers[parameter.name()].parameterValue()
                assert value == parameter.defaultValue(), (algorithm.name(), parameter.name(), value)
        dialog.close()


@contextmanager
def locking_as_windows_does():
    """No file that this process has open can be renamed or replaced."""
    replace = os.replace

    def windows_replace(origin, target):
        for link in Path("/proc/self/fd").iterdir():
            with suppress(FileNotFoundError):  # Another thread has closed it meanwhile.
                if os.readlink(link) in (str(origin), str(target)):
                    raise PermissionError(13, "The file is being used by another process", str(origin))
        replace(origin, target)

    os.replace = windows_replace
    yield
    os.replace = replace


def rerun(source, output, table, as_windows):
    with locking_as_windows_does() if as_windows else nullcontext():
        yield from replace_loaded_outputs(source, output, table)


def replace_loaded_outputs(source, output, table):
    processing.run("hsidenoise:pca", {"INPUT": source, "OUTPUT": output, "COMPONENTS": 1})
    layer = iface.addRasterLayer(output, "result")
    layer.renderer().setRedBand(7)
    layer.renderer().setMinMaxOrigin(QgsRasterMinMaxOrigin())  # As when a user types the limits.
    style, point = stretch(layer.renderer()), layer.extent().center()

    def shown():
        drawn = iface.mapCanvas().grab().toImage()
        identified = layer.dataProvider().sample(point, 3)[0]
        return identified, layer.dataProvider().bandStatistics(3).maximumValue, drawn

    yield pause()
    old = shown()
    yield from run_dialog("pca", INPUT=source, OUTPUT=output, NOISE=None, COMPONENTS=6)
    assert layers() == [layer]
    yield pause()
    band, new = gdal.Open(output).ReadAsArray()[2], shown()
    assert new[:2] == (band[band.shape[0] // 2, band.shape[1] // 2], band.max())
    assert all(before != after for before, after in zip(old, new))
    assert (layer.source(), stretch(layer.renderer())) == (output, style)

    # From the console, on the main thread, and with fewer bands than the style uses.
    gdal.Translate(few := source.replace(".tif", "_few.tif"), source, bandList=[1, 2, 3, 4, 5])
    processing.run("hsidenoise:pca", {"INPUT": few, "OUTPUT": output, "COMPONENTS": 2})
    assert max(layer.renderer().usesBands()) <= layer.bandCount() == 5
    QgsProject.instance().removeAllMapLayers()
    yield pause()
    kept = gdal.Open(output)
    stated = kept.GetRasterBand(3).GetMetadataItem("STATISTICS_MAXIMUM")
    assert stated is None or np.isclose(float(stated), kept.ReadAsArray()[2].max())

    processing.run("hsidenoise:estimatenoise", {"INPUT": source, "OUTPUT": table, "REPORT": None})
    rows = iface.addVectorLayer(table, "table", "ogr")
    processing.run("hsidenoise:estimatenoise", {"INPUT": few, "OUTPUT": table, "REPORT": None})
    assert len(list(rows.getFeatures())) == 5
