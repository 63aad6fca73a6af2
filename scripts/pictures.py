"""The work of scripts/pictures. `photograph` and `compare_with_library` run inside the QGIS desktop."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from osgeo import gdal, gdal_array

from desktop import run_in_desktop
from indian_pines import CREDIT, indian_pines
from scratch_profile import make_importable

SCRIPTS = Path(__file__).resolve().parent
COMPOSITE, PIXEL, FIRST_PLOTTED_BAND = (199, 144, 2), (120, 100), 161


def photograph(scene, signal, picture):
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
    shutil.copyfile(layer_named("Indian Pines: signal (Denoise)").source(), signal)
    iface.setActiveLayer(layer_named("Indian Pines: signal (Denoise)"))
    window.findChild(QDockWidget, "Browser").hide()
    dock = open_inspector()
    window.resizeDocks([dock, window.findChild(QDockWidget, "Layers")], [440, 290], Qt.Orientation.Horizontal)
    iface.messageBar().clearWidgets()
    yield pause()
    iface.mapCanvas().zoomToFullExtent()
    yield lambda: dock.files is not None and pause(0)()
    click_pixel(original, 70, 60)
    dock.slider.setValue(2)
    yield lambda: dock.view.image is not None and not dock.background.busy
    yield pause()
    window.grab().save(picture)


def compare_with_library(scene, library, picture):
    from qgis.utils import iface

    import desktop_steps as steps

    layer = iface.addRasterLayer(scene, "Minerals")
    yield from steps.run_dialog("denoise", INPUT=layer.id(), POLISH=True, UNCERTAINTY="TEMPORARY_OUTPUT")
    dock = steps.open_inspector()
    yield lambda: dock.files is not None and steps.pause(0)()
    iface.mapCanvas().zoomToFullExtent()
    yield from steps.draw_box(dock, layer, 38, 38, 43, 43)
    yield from steps.add_reference(dock, library, "kaolinite cm9 asd")
    yield from steps.scroll_plot(dock, 2260, 5)
    dock.continuum_action.trigger()
    yield from steps.save_figure(dock, picture)


def write_minerals(path, library):
    from mineral_scene import mineral_scene

    wavelengths = np.arange(400.0, 2451, 10)
    dataset = gdal_array.SaveArray(mineral_scene(library, wavelengths, 80, 80), str(path))
    for number, centre in enumerate(wavelengths, 1):
        dataset.GetRasterBand(number).SetMetadataItem("wavelength", str(centre))


def draw(scene, signal, picture):
    """A colour composite of three noisy bands, with one stretch for both images, and the end of a pixel's spectrum."""
    before, after = (gdal.Open(str(path)).ReadAsArray().astype(float) for path in (scene, signal))
    indices, (row, column) = np.array(COMPOSITE) - 1, PIXEL
    low, high = np.percentile(before[indices], [2, 98], axis=(1, 2))
    figure = Figure((10, 8.8), dpi=100, layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[1.55, 1])
    panels, plot = top.subplot_mosaic([["Before", "After"]]), bottom.subplots()
    figure.get_layout_engine().set(w_pad=0.08, h_pad=0.08)
    numbers = np.arange(FIRST_PLOTTED_BAND, len(before) + 1)
    for title, cube, colour in ("Before", before, "#d9531e"), ("After", after, "#1565c0"):
        composite = ((cube[indices].transpose(1, 2, 0) - low) / (high - low)).clip(0, 1)
        panels[title].imshow(composite, interpolation="nearest")
        panels[title].plot(column, row, "o", color="white", markersize=15, markeredgewidth=2.5, fillstyle="none")
        panels[title].set_title(title, fontsize=26, fontweight="bold", color=colour)
        panels[title].set_axis_off()
        plot.plot(numbers, cube[numbers - 1, row, column], color=colour, linewidth=2.2, label=title)
    plot.set_title(f"The circled pixel's spectrum, in the last {len(numbers)} bands", fontsize=16)
    plot.set_xlabel("Band", fontsize=13)
    plot.set_ylabel("Stored value", fontsize=13)
    plot.tick_params(labelsize=12)
    plot.legend(fontsize=16, frameon=False)
    plot.spines[["top", "right"]].set_visible(False)
    shown = "Three of the noisiest bands ({}, {} and {}) as red, green and blue, with one stretch. No noise was added."
    bottom.supxlabel(f"{shown.format(*COMPOSITE)}\n{CREDIT}", fontsize=10.5)
    figure.savefig(picture)


def main(cache, library):
    docs = SCRIPTS.parent / "docs"
    with tempfile.TemporaryDirectory() as scratch:
        scene, signal = Path(scratch, "scene.tif"), Path(scratch, "signal.tif")
        shutil.copyfile(indian_pines(Path(cache)), scene)
        run_in_desktop(
            Path(__file__).resolve(),
            "photograph",
            scene=scene,
            signal=signal,
            picture=docs / "inspector.png",
        )
        draw(scene, signal, docs / "before_after.png")
        make_importable(Path(scratch))
        write_minerals(minerals := Path(scratch, "minerals.tif"), library)
        files = {"scene": minerals, "library": Path(library).resolve(), "picture": Path(scratch, "figure.png")}
        run_in_desktop(Path(__file__).resolve(), "compare_with_library", **files)
        shutil.copyfile(files["picture"], docs / "figure.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
