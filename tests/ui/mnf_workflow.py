"""docs/mnf.md, step by step, inside the QGIS desktop. `pictures` is a folder for a screenshot of each step."""

import re

from qgis.core import QgsProject
from qgis.PyQt.QtWidgets import QDockWidget
from qgis.utils import iface
from walkthrough import drawn, enter, photograph, run, show, widget

from desktop_steps import layer_named, layers, log_of, open_dialog, open_inspector, pause


def forward_look_and_invert(scene, folder, pictures=None):
    iface.mainWindow().resize(1366, 768)
    iface.mainWindow().findChild(QDockWidget, "Browser").hide()
    iface.addRasterLayer(scene, "scene")
    dialog = open_dialog("forwardmnf")
    enter(dialog, OUTPUT=f"{folder}/components.tif", TRANSFORM=f"{folder}/transform.csv")
    photograph(pictures, "1_dialog", dialog)
    yield from run(dialog)
    photograph(pictures, "2_log", dialog)
    keep = re.search(r"keep (1-\d+)", log_of(dialog))[1]
    dialog.close()
    components = layer_named("scene: components (Forward MNF)")
    assert components.renderer().usesBands() == [1, 2, 3]
    assert layer_named("scene: eigenvalues (Forward MNF)").featureCount() == components.bandCount()
    photograph(pictures, "3_components")

    iface.setActiveLayer(components)
    dock = open_inspector()
    yield lambda: dock.files is not None and dock.slider.maximum() == components.bandCount()
    for number in 5, components.bandCount():
        dock.slider.setValue(number)
        yield lambda number=number: components.renderer().usesBands() == [number]
        yield pause(0.5)
        photograph(pictures, f"3_component_{number}")
    dock.close()

    dialog = open_dialog("inversemnf")
    widget(dialog, "TRANSFORM").setFilePath(f"{folder}/transform.csv")
    for name, kept in ("rebuilt", keep), ("damaged", "1"):
        widget(dialog, "KEEP").setText(kept)
        dialog.mainWidget().setParameters({"OUTPUT": f"{folder}/{name}.tif", "INPUT": components.id()})
        photograph(pictures, f"5_dialog_{name}", dialog)
        yield from run(dialog)
        photograph(pictures, f"6_log_{name}", dialog)
        assert ("Warning: Real detail" in log_of(dialog)) == (name == "damaged"), log_of(dialog)
    dialog.close()
    names = [layer.name() for layer in QgsProject.instance().mapLayers().values()]
    assert len(set(names)) == len(names) == 5, names
    for layer in layers():
        yield from show(layer, layer.source().endswith("rebuilt.tif"))
    photograph(pictures, "6_rebuilt")
    assert drawn().std() > 20
