"""`denoise` on NumPy as QGIS on Windows has it, against the usual one. It has no GDAL, so arrays are used."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import products
from cubes import normalised, print_table
from osgeo import gdal

from scratch_profile import ROOT


def without_blas(bench):
    pythons = sys.executable, subprocess.check_output(ROOT / "scripts/numpy-without-blas", text=True).strip()
    files = [bench.folder / name for name in ("cube.npy", "usual.npy", "without.npy")]

    def seconds(python, signal):
        return float(subprocess.check_output([python, Path(__file__).with_name("one_array.py"), files[0], signal]))

    def row(name, cube):
        np.save(files[0], cube)
        usual, without = np.median([list(map(seconds, pythons, files[1:])) for _ in range(bench.rounds)], axis=0)
        first, second = map(np.load, files[1:])
        apart = np.sqrt(np.nanmean(np.square(first - second)) / np.nanmean(np.square(first - cube)))
        size = " x ".join(map(str, (*cube.shape[1:], len(cube))))
        return [name, size, f"{usual:.2f}", f"{without:.2f}", f"{without / usual:.2f}", f"{apart:.2%}"]

    scene, rng = normalised(bench.scene), np.random.default_rng(0)
    cubes = {
        "A scene": products.random_noise(scene, rng, products.band_sigmas(len(scene), rng)),
        "On a map, with tilted stripes": products.CASES["tilted_stripes"](scene, rng)[1],
        "The large cube": gdal.Open(str(bench.cube)).ReadAsArray(),
    }
    header = ["Cube", "Size", "Usual seconds", "Without BLAS", "Ratio", "Difference, of the noise's RMS"]
    print_table(header, (row(*item) for item in cubes.items()))
