"""The work of scripts/pictures. `photograph` runs inside the QGIS desktop."""

import shutil
import sys
import tempfile
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parent
sys.path.append(str(SCRIPTS))


def photograph(scene, signal, noise, picture):
    from qgis.PyQt.QtCore import Qt
    from qgis.PyQt.QtWidgets import QDockWidget
    from qgis.utils import iface

    from desktop_steps import click_pixel, layer_named, open_dialog, open_inspector, pause

    window = iface.mainWindow()
    window.resize(1200, 680)
    original = iface.addRasterLayer(scene, "Indian Pines")
    dialog = open_dialog("denoise", INPUT=original.id())
    dialog.runButton().click()
    yield lambda: layer_named("Indian Pines: signal (Denoise)") and layer_named("Indian Pines: noise (Denoise)")
    dialog.close()
    for role, path in ("signal", signal), ("noise", noise):
        shutil.copyfile(layer_named(f"Indian Pines: {role} (Denoise)").source(), path)
    iface.setActiveLayer(layer_named("Indian Pines: signal (Denoise)"))
    window.findChild(QDockWidget, "Browser").hide()
    dock = open_inspector()
    window.resizeDocks([dock, window.findChild(QDockWidget, "Layers")], [440, 230], Qt.Orientation.Horizontal)
    iface.messageBar().clearWidgets()
    yield pause()
    iface.mapCanvas().zoomToFullExtent()
    yield lambda: dock.files is not None and pause(0)()
    click_pixel(original, 70, 60)
    dock.slider.setValue(2)
    yield lambda: dock.view.image is not None and not dock.background.busy
    yield pause()
    window.grab().save(picture)


def main(cache):
    from demo import draw
    from desktop import run_in_desktop
    from indian_pines import CREDIT, indian_pines

    docs = SCRIPTS.parent / "docs"
    with tempfile.TemporaryDirectory() as scratch:
        scene, signal, noise = (Path(scratch, f"{name}.tif") for name in ("scene", "signal", "noise"))
        shutil.copyfile(indian_pines(Path(cache)), scene)
        run_in_desktop(
            Path(__file__).resolve(),
            "photograph",
            scene=scene,
            signal=signal,
            noise=noise,
            picture=docs / "inspector.png",
        )
        draw(signal, noise, docs / "before_after.png", CREDIT)


if __name__ == "__main__":
    main(sys.argv[1])
