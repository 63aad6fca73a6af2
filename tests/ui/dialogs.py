"""Scenarios for the dialogs of algorithms, models and batches."""

from pathlib import Path

import numpy as np
from qgis.core import (
    QgsApplication,
    QgsProcessingContext,
    QgsProject,
)
from qgis.utils import iface

from desktop_steps import (
    layers,
    log_of,
    open_dialog,
    pause,
    run_dialog,
    stretch,
)
from hsi_denoise.ui.result_files import ResultFiles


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
