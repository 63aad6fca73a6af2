"""Scenarios in which a run follows another, or replaces its files."""

import os
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import numpy as np
import processing
from osgeo import gdal
from qgis.core import (
    QgsProject,
    QgsRasterMinMaxOrigin,
    QgsReferencedRectangle,
)
from qgis.PyQt.QtWidgets import QApplication
from qgis.utils import iface

from desktop_steps import (
    inspect_pixel,
    layer_named,
    layers,
    open_inspector,
    pause,
    run_dialog,
    stretch,
)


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


def rerun_while_drawing(source, output):
    def picture():
        yield pause(0.3)
        return canvas.grab().toImage()

    processing.run("hsidenoise:pca", {"INPUT": source, "OUTPUT": output, "COMPONENTS": 1})
    layer, canvas = iface.addRasterLayer(output, "result"), iface.mapCanvas()
    old = yield from picture()
    layer.triggerRepaint()
    while not canvas.isDrawing():
        QApplication.processEvents()
    with locking_as_windows_does():
        processing.run("hsidenoise:pca", {"INPUT": source, "OUTPUT": output, "COMPONENTS": 6})
    first = yield from picture()
    layer.triggerRepaint()
    assert old != first == (yield from picture())
