"""From flight lines to a table of plots, through the dialogs. It runs inside the desktop."""

from pathlib import Path

from processing.core.ProcessingResults import resultsList
from qgis.core import QgsProcessing, QgsProject, QgsRasterLayer, QgsVectorLayer
from qgis.utils import iface

from desktop_steps import layers, open_dialog, pause, run_dialog


def the_whole_job(lines, panels, plots, spectra, folder, pictures=None):
    project, temporary = QgsProject.instance(), QgsProcessing.TEMPORARY_OUTPUT
    loaded = project.addMapLayer(QgsRasterLayer(lines[0], Path(lines[0]).stem))
    targets, zones = (project.addMapLayer(QgsVectorLayer(file, Path(file).stem)) for file in (panels, plots))
    log = yield from run_dialog("mosaic", INPUTS=[loaded.id(), *lines[1:]], OUTPUT=temporary, REPORT=f"{folder}/m.html")
    assert "and now by" in log
    (mosaic,) = project.mapLayersByName("line: mosaic (Mosaic flight lines)")
    assert len(set(mosaic.renderer().usesBands())) == 3
    yield pause(0.1)
    assert resultsList.getResults()[-1].name == "line: Mosaic flight lines"
    given = {"INPUT": mosaic.id(), "TARGETS": targets.id(), "NAME_FIELD": "name", "SPECTRA": spectra}
    yield from run_dialog("calibrate", **given, OUTPUT=temporary, REPORT=f"{folder}/c.html")
    (reflectance,) = (layer for layer in layers() if layer.name().startswith("reflectance"))
    yield from run_dialog("zonalspectra", INPUT=reflectance.id(), ZONES=zones.id(), OUTPUT=temporary)
    (table,) = (layer for layer in layers() if layer.name().startswith("mean"))
    assert table.featureCount() == zones.featureCount()
    assert all(0 < feature["nm_880"] < 1 for feature in table.getFeatures())
    for name in ("mosaic", "calibrate", "zonalspectra", "hsidenoisemodels:lines_to_plots") if pictures else ():
        dialog = open_dialog(name)
        yield pause(0.3)
        dialog.grab().save(f"{pictures}/{name.rpartition(':')[2]}.png")
        dialog.close()
    if pictures:
        iface.mapCanvas().zoomToFullExtent()
        attributes = iface.showAttributeTable(table)
        yield pause(1)
        iface.mainWindow().grab().save(f"{pictures}/desktop.png")
        attributes.grab().save(f"{pictures}/table.png")
