"""Runs inside a QGIS desktop that does not have the plugin yet."""

import pyplugin_installer
from qgis import utils
from qgis.core import QgsApplication

from desktop_steps import layers, open_inspector, run_dialog


def install_and_denoise(archive, source, output):
    registry = QgsApplication.processingRegistry()
    assert registry.providerById("hsidenoise") is None
    pyplugin_installer.instance().installFromZipFile(archive)
    assert registry.providerById("hsidenoise") is not None, utils.available_plugins
    assert registry.providerById("hsidenoisemodels").algorithms()
    assert registry.algorithmById("hsidenoise:denoise").helpUrl()
    yield from run_dialog("denoise", INPUT=source, OUTPUT=output)
    assert len(layers()) == 2
    dock = open_inspector()
    yield lambda: dock.files is not None
    assert list(dock.files.names) == ["input", "signal", "noise"]
