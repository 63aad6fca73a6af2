"""Usage: make.py COMMIT, with the tests' Python. Stores what that release shipped and wrote, as VERSION.zip.

They are from the commits 1400f11, 46c8d76, ac44e9c and 36a843c. Each holds the release's models, its docs/scripting.md,
a made cube, and what the release's own code wrote from that cube. Make one for each release, and never change it.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent


def write_outputs(folder):
    from hsi_denoise.algorithms.core import windows
    from support.host import Host
    from support.rasters import write_tiff
    from support.scenes import made_up_scene, with_noise

    def run(name, files, **parameters):
        qgis.run(name, INPUT=source, **{key: folder / file for key, file in files.items()}, **parameters)

    qgis, cube = Host(), np.rint(10000 * with_noise(made_up_scene(12, 40, 16, materials=3))).astype(np.int16)
    cube[:, 0, :3] = -9999
    source = write_tiff(folder / "cube.tif", cube, nodata=-9999, wavelengths=450 + 20 * np.arange(12))
    windows.TILE_SAMPLES = 1  # So that a .vrt has several parts.
    run("estimatenoise", {"OUTPUT": "bands.csv"}, REPORT=None)
    denoised, mnf = {"OUTPUT": "signal.tif", "NOISE": "noise.img"}, {"OUTPUT": "mnf.vrt", "NOISE": "mnf_noise.vrt"}
    if qgis.algorithm("denoise").parameterDefinition("EXTENT"):  # Since 1.1.
        denoised["UNCERTAINTY"] = "uncertainty.tif"
        mnf |= {"COMPONENT_IMAGES": "components.tif", "EIGENVALUES": "eigenvalues.csv"}
        part = {"EXTENT": "500120,500420,5799400,5799760 [EPSG:32633]", "EXCLUDE_BANDS": "2, 12", "BAD_BANDS": 2}
        run("denoise", {"OUTPUT": "part.img", "NOISE": "part_noise.tif"}, **part)
    run("denoise", denoised)
    run("mnf", mnf, COMPONENTS=3)
    if qgis.algorithm("forwardmnf"):  # Since 1.2. These outputs lie in another folder than their input.
        (folder / "later").mkdir()
        run("forwardmnf", {"OUTPUT": "later/components.tif", "TRANSFORM": "later/transform.csv"}, EXCLUDE_BANDS="2")
        run("openproduct", {"OUTPUT": "later/opened.tif"})
        run("pca", {"OUTPUT": "later/signal.tif", "NOISE": "later/noise.tif"})
    if qgis.algorithm("polish"):  # Since 1.3.
        rng, wavelengths = np.random.default_rng(0), 400 + 15 * np.arange(40)
        teeth = rng.normal(1, 0.02, (40, 1, 1)) * (2 + np.sin(wavelengths / 150))[:, None, None] / 10
        noisy = rng.normal(teeth * rng.uniform(0.8, 1.2, (16, 16)), 0.001).astype(np.float32)
        source = write_tiff(folder / "later/reflectance.tif", noisy, wavelengths=wavelengths)
        files = {"OUTPUT": "later/polished.tif", "UNCERTAINTY": "later/errors.tif", "CORRECTION": "later/gains.csv"}
        run("denoise", files, POLISH=True)
        run("judge", {"SIGNAL": "later/polished.tif", "TABLE": "later/verdict.csv"}, REPORT=None)


with tempfile.TemporaryDirectory() as scratch:
    release, stored = Path(scratch, "hsi_denoise"), Path(scratch, "stored")
    release.mkdir()
    archive = subprocess.check_output(["git", "archive", sys.argv[1]], cwd=HERE.parents[2])
    subprocess.run(["tar", "x"], input=archive, cwd=release, check=True)
    shutil.copytree(release / "models", stored)
    shutil.copy(release / "docs/scripting.md", stored)
    sys.path[:0] = scratch, str(release / "tests")
    os.environ.update(QT_QPA_PLATFORM="offscreen", QGIS_CUSTOM_CONFIG_PATH=scratch)
    write_outputs(stored)
    version = (release / "metadata.txt").read_text("utf-8").partition("\nversion=")[2].split()[0]
    shutil.make_archive(str(HERE / version), "zip", stored)
os._exit(0)  # QGIS's teardown can crash.
