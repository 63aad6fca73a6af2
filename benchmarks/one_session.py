"""Usage: one_session.py CUBE FOLDER. An analyst's runs in one QGIS. Prints their seconds as JSON, in their order."""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
from osgeo import gdal
from qgis.core import QgsApplication

import hsi_denoise

cube, folder = sys.argv[1], Path(sys.argv[2])
application = QgsApplication([], False)
application.initQgis()
sys.path.append(str(Path(QgsApplication.pkgDataPath(), "python", "plugins")))
plugin = hsi_denoise.classFactory(None)
plugin.initProcessing()


def seconds(name, corner=None, **parameters):
    """A preview of 200 x 200 pixels from this row and column on, or else a full run."""
    import processing

    if corner is not None:
        west, size, _, north, *_ = gdal.Open(cube).GetGeoTransform()
        west, north = west + size * corner, north - size * corner
        parameters["EXTENT"] = f"{west},{west + 200 * size},{north - 200 * size},{north}"
    files = {"OUTPUT": str(folder / f"{name}.tif"), "NOISE": str(folder / f"{name}_noise.tif")}
    start = time.perf_counter()
    processing.run("hsidenoise:denoise", {"INPUT": cube, **files, **parameters})
    return time.perf_counter() - start


times = {
    "The first preview": seconds("first", 200),
    "A preview of another place": seconds("second", 500),
    "The full run": seconds("full"),
    "A preview with another Strength": seconds("stronger", 500, STRENGTH=1.5),
}
hsi_denoise.forget_fit()
seconds("fresh", 500)
np.testing.assert_array_equal(*(gdal.Open(str(folder / f"{name}.tif")).ReadAsArray() for name in ("second", "fresh")))
print(json.dumps(times), flush=True)
os._exit(0)  # QGIS's teardown can crash at the interpreter's exit.
