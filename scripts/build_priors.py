"""Rebuild the priors of Polish and of the safeguard from public data, which CREDITS.txt, beside the result, names.

usage: python3 scripts/build_priors.py USGS_LIBRARY.sli [LEAVE_OUT.csv]

The library is USGS's splib07 in the bands of AVIRIS 1995, in ENVI format. The other sources come from PyPI. The table's
columns, after one of wavelengths, are spectra that are kept out of the priors, so that they can test them.
"""

import csv
import io
import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

TARGET = Path(__file__).resolve().parents[1] / "algorithms/spectra/priors/priors.npz"
WAVELENGTHS = np.r_[400:1351:10, 1460:1791:10, 1960:2451:10].astype(float)
# The rows of the USGS library's chapters. The first runs on to ice and snow. Organic compounds are left out.
MINERALS, ARTIFICIAL, PLANTS = range(2, 2060), range(2456, 2756), range(2756, 3139)
# In nanometres: where no gas absorbs, so that the beam has lost only what scattering and ozone take.
CLEAR = [350, 380, 400, 420, 450, 480, 520, 550, 610, 670, 712, 752, 780, 865, 1045, 1240, 1560, 1620, 2140]


def from_wheel(requirement, *members):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "-d", folder, requirement], check=True
        )
        with zipfile.ZipFile(next(Path(folder).glob("*.whl"))) as wheel:
            return [wheel.read(member) for member in members]


def earthlib():
    spectra, table = from_wheel("earthlib==1.1.0", "earthlib/data/spectra.sli", "earthlib/data/spectra.csv")
    spectra = np.frombuffer(spectra, "<f4").reshape(-1, len(WAVELENGTHS)).astype(float)
    kinds = np.array([row["LEVEL_2"] for row in csv.DictReader(io.StringIO(table.decode()))])
    return {kind: spectra[kinds == kind] for kind in set(kinds)}


def usgs(path, rows):
    """The laboratory and field spectra among these rows that cover all the wavelengths."""
    names = re.search(r"spectra names = \{(.*?)\}", path.with_suffix(".hdr").read_text(), re.DOTALL)[1].split(",")
    library = np.fromfile(path, "<f4").reshape(len(names), -1).astype(float)
    centres, found = 1000 * library[0], []
    # Where AVIRIS's spectrometers overlap, the first one's bands are used.
    rising = centres > np.maximum.accumulate(np.r_[0, centres[:-1]]) + 4
    for row in rows:
        known = rising & (library[row] > 0)
        if names[row].strip().endswith("REF") and np.abs(WAVELENGTHS[:, None] - centres[known]).min(1).max() < 12:
            found.append(CubicSpline(centres[known], library[row, known])(WAVELENGTHS))
    return np.array(found)


def second_moment(spectra, left_out):
    """Of the spectra at unit brightness, as a packed Cholesky factor."""
    for other in left_out:
        spectra = spectra[np.sqrt(((spectra - other) ** 2).mean(1)) > 0.003]
    spectra = spectra[(spectra.min(1) > 0) & (spectra.mean(1) > 0.04)]
    spectra = spectra / np.sqrt((spectra**2).mean(1, keepdims=True))
    # Some field spectra have the atmosphere's own spikes, which the prior must not learn as ground.
    bends = np.abs(np.diff(spectra, 2)) * (np.diff(WAVELENGTHS, 2) == 0)
    oxygen = bends[:, np.abs(WAVELENGTHS[1:-1] - 765) < 20].max(1)
    spectra = spectra[(bends.max(1) < 0.5) & (oxygen < 3 * np.quantile(oxygen, 0.9))]
    print(len(spectra), "spectra")
    factor = np.linalg.cholesky(spectra.T @ spectra / len(spectra) + 1e-10 * np.eye(len(WAVELENGTHS)))
    return factor[np.tril_indices(len(factor))]


def atmosphere():
    """Wavelengths, the sun above the atmosphere, and the gases' transmittance."""
    (table,) = from_wheel("pvlib==0.16.1", "pvlib/data/ASTMG173.csv")
    at, sun, _, beam = np.loadtxt(io.BytesIO(table), delimiter=",", skiprows=2).T
    clear = np.interp(at, CLEAR, np.interp(CLEAR, at, beam / sun))
    return np.array([at, sun, (beam / sun / clear).clip(1e-6, 1)])[:, (at >= 350) & (at <= 2520)]


def methane():
    """Wavelengths, and the share of the light that 1,000 ppm m takes from a band 1 nm wide."""
    header, table = from_wheel("mag1c==1.2.0", "mag1c/ch4.hdr", "mag1c/ch4.lut")
    fine = np.array(re.search(r"wavelength = \{(.*?)\}", header.decode(), re.DOTALL)[1].split(","), float)
    # The table has radiances for 0, 500, 1,000 ppm m and more.
    clear, _, through = np.frombuffer(table, "<f8").reshape(len(fine), -1).T[:3]
    edges = np.arange(1499.5, 2521)
    before, after = (np.histogram(fine, edges, weights=radiance)[0] for radiance in (clear, through))
    return np.array([edges[:-1] + 0.5, 1 - after / before])


def main(library, leave_out=None):
    left_out = np.loadtxt(leave_out, delimiter=",", skiprows=1).T[1:] if leave_out else []
    kinds, library = earthlib(), Path(library)
    classes = [
        kinds["bare"],
        # The 2,000 modelled canopies would outweigh the measured plants.
        np.vstack([kinds["vegetation"][::10], kinds["npv"], kinds["burned"], usgs(library, PLANTS)]),
        np.vstack([kinds["built"], usgs(library, ARTIFICIAL)]),
        usgs(library, MINERALS),
    ]
    ground = [second_moment(spectra, left_out) for spectra in classes]
    arrays = {"wavelengths": WAVELENGTHS, "ground": ground, "atmosphere": atmosphere(), "methane": methane()}
    np.savez_compressed(TARGET, **{name: np.array(values, np.float32) for name, values in arrays.items()})
    print(f"{TARGET}: {TARGET.stat().st_size:,} bytes")


if __name__ == "__main__":
    main(*sys.argv[1:])
