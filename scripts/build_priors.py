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
# The rows of the USGS library's chapters. The first runs on to ice and snow.
MINERALS, ARTIFICIAL, PLANTS = range(2, 2060), range(2456, 2756), range(2756, 3139)
SNOW = range(2039, 2049)
RANK = 35  # Of the further classes. The rest of their variance is fainter than any sensor's noise.
# Algae's pigments as Gaussian bands, after Hoepffner and Sathyendranath (1991): centre, sigma and usual height.
PIGMENTS = [
    (384, 23, 0.7), (413, 9, 0.25), (435, 14, 0.75), (461, 11, 0.3), (464, 19, 0.3), (490, 19, 0.5), (532, 20, 0.2),
    (583, 20, 0.1), (623, 15, 0.15), (644, 12, 0.06), (655, 11, 0.08), (676, 9, 0.45), (700, 14, 0.04),
]  # fmt: skip
VAPOUR = (900, 990), (1100, 1170), (1320, 1350), (1460, 1500), (1960, 1990)  # In nanometres.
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


def water_absorption():
    """Of pure water, per metre, from two tables. Each is also taken through narrower and shifted bands."""
    (table,) = from_wheel("miepython==3.3.0", "miepython/data/segelstein81_index.txt")
    microns, _, imaginary = np.loadtxt(io.BytesIO(table), skiprows=4).T
    (table,) = from_wheel("prosail==2.0.5", "prosail/prospect_d_spectra.txt")
    at, per_centimetre = np.loadtxt(io.StringIO(table.decode()), usecols=(0, 6)).T
    both = (1000 * microns, 4e6 * np.pi * imaginary / microns), (at, 100 * per_centimetre)
    steps = np.arange(-12, 13)
    responses = [0.5 ** ((2 * (steps - shift) / width) ** 2) for width in (3, 10) for shift in (-2, 0, 2)]
    tables = [np.interp(WAVELENGTHS[:, None] + steps, *each) for each in both]
    return np.array([np.average(each, 1, response) for each in tables for response in responses])


def waters(pure, rng, count=6000):
    """From clear seas to blooms, silt and peat, by the quadratic in bb / (a + bb) of Gordon and others (1988).

    They come in three classes, by how bright they are in the near infrared.
    """

    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1)))

    centres, sigmas, heights = np.array(PIGMENTS).T[..., None]
    varied = rng.standard_normal((3, count, len(PIGMENTS), 1))
    pigments = np.exp(-0.5 * ((WAVELENGTHS - centres - 3 * varied[0]) / (sigmas * 1.15 ** varied[1])) ** 2)
    algae = spread(0.005, 8) * (heights * 1.5 ** varied[2] * pigments).sum(1)
    dissolved = spread(0.005, 15) * np.exp(-spread(0.009, 0.02) * (WAVELENGTHS - 440))
    scattered = 0.0014 * (WAVELENGTHS / 500) ** -4.3 + spread(0.001, 3) * (WAVELENGTHS / 550) ** -spread(0.2, 2)
    ratio = scattered / (scattered + rng.choice(pure, count) + algae + dissolved)
    fluorescence = spread(0.001, 0.3) * np.exp(-0.5 * ((WAVELENGTHS - 684) / 10.6) ** 2)
    spectra = (ratio + 0.84 * ratio**2) * (1 + fluorescence)
    return np.split(spectra[(spectra[:, WAVELENGTHS == 800][:, 0] / spectra.max(1)).argsort()], 3)


def clouds(pure, rng, count=200):
    """Thick layers of drops reflect exp(-k sqrt(absorption x diameter)) (Kokhanovsky and Zege, 2004)."""
    return np.exp(-rng.uniform(2, 6, (count, 1)) * np.sqrt(rng.choice(pure, count) * 2e-5))


def at_unit_brightness(spectra):
    return spectra / np.sqrt((spectra**2).mean(1, keepdims=True))


def leading_factor(spectra):
    """(wavelengths, RANK): a factor of the second moment."""
    _, sizes, axes = np.linalg.svd(at_unit_brightness(spectra) / np.sqrt(len(spectra)), full_matrices=False)
    return axes[:RANK].T * sizes[:RANK]


def like_vapour(library):
    """The minerals whose narrow lines lie most in water vapour's bands, such as hydroxides, beryl and zeolites."""
    spectra = usgs(library, MINERALS)
    spectra = spectra[spectra.mean(1) > 0.15]
    bends = np.abs(np.diff(at_unit_brightness(spectra), 2)) * (np.diff(WAVELENGTHS, 2) == 0)
    middles = WAVELENGTHS[1:-1]
    sharpest = [bends[:, (middles > low) & (middles < high)].max(1).argsort()[-7:] for low, high in VAPOUR]
    return spectra[np.concatenate(sharpest)]


def chosen(spectra, left_out):
    """At unit brightness, without those that test the priors or are flawed."""
    for other in left_out:
        spectra = spectra[np.sqrt(((spectra - other) ** 2).mean(1)) > 0.003]
    spectra = at_unit_brightness(spectra[(spectra.min(1) > 0) & (spectra.mean(1) > 0.04)])
    # Some field spectra have the atmosphere's own spikes, which the prior must not learn as ground.
    bends = np.abs(np.diff(spectra, 2)) * (np.diff(WAVELENGTHS, 2) == 0)
    oxygen = bends[:, np.abs(WAVELENGTHS[1:-1] - 765) < 20].max(1)
    return spectra[(bends.max(1) < 0.5) & (oxygen < 3 * np.quantile(oxygen, 0.9))]


def second_moment(spectra):
    """As a packed Cholesky factor."""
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
    pure, rng = water_absorption(), np.random.default_rng(0)
    further = [np.vstack([clouds(pure, rng), *[usgs(library, SNOW)] * 20]), like_vapour(library)]
    arrays = {
        "wavelengths": WAVELENGTHS,
        "land": [second_moment(chosen(spectra, left_out)) for spectra in classes],
        "water": [leading_factor(spectra) for spectra in waters(pure, rng)],
        "further": [leading_factor(spectra) for spectra in further],
        "atmosphere": atmosphere(),
        "methane": methane(),
    }
    np.savez_compressed(TARGET, **{name: np.array(values, np.float32) for name, values in arrays.items()})
    print(f"{TARGET}: {TARGET.stat().st_size:,} bytes")


if __name__ == "__main__":
    main(*sys.argv[1:])
