"""Draw docs/polishing.png, from a scene that is simulated from public-domain spectra.

usage: python3 scripts/polishing_picture.py USGS_LIBRARY.sli
"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.interpolate import CubicSpline

from scratch_profile import ROOT, make_importable

SURFACES = "Kaolinite CM9", "Alunite GDS84", "Calcite WS272", "Goethite WS222", "Cheatgrass ANP92", "Sagebrush YNP-SS-1"
WAVELENGTHS = np.r_[420:1340:8.0, 1470:1780:8.0, 1970:2450:8.0]


def surfaces(path):
    names = re.search(r"spectra names = \{(.*?)\}", path.with_suffix(".hdr").read_text(), re.DOTALL)[1].split(",")
    library = np.fromfile(path, "<f4").reshape(len(names), -1).astype(float)
    centres = 1000 * library[0]
    rising = centres > np.maximum.accumulate(np.r_[0, centres[:-1]]) + 4
    for wanted in SURFACES:
        spectrum = next(row for name, row in zip(names, library) if name.strip().startswith(wanted))
        yield CubicSpline(centres[known := rising & (spectrum > 0)], spectrum[known])(WAVELENGTHS)


def main(library):
    import hsi_denoise as hsi
    from hsi_denoise.algorithms.spectra.prior import Prior

    rng, members = np.random.default_rng(0), np.array(list(surfaces(Path(library))))
    waves = ndimage.gaussian_filter(rng.standard_normal((len(members), 100, 100)), (0, 2, 2))
    shares = np.exp(waves / waves.std())
    truth = 0.6 * np.tensordot(members.T, shares / shares.sum(0), 1)
    # The correction assumed too much water vapour, and wavelengths that were 1 nm off.
    assumed, real = (Prior(at, np.full(len(at), 9.0)).transmittance for at in (WAVELENGTHS, WAVELENGTHS + 1))
    gains = real / assumed**1.04 * rng.normal(1, 0.012, len(real))
    given = rng.normal(truth * gains[:, None, None], 0.002)
    results = (
        hsi.denoise_array(given, hsi.Denoise(polish=on), wavelengths=WAVELENGTHS, fwhm=9).signal for on in (False, True)
    )
    pixel = np.unravel_index(np.abs(shares[0] / shares.sum(0) - 0.45).argmin(), shares[0].shape)

    figure, gaps = Figure((10, 5.6), dpi=100, layout="constrained"), np.flatnonzero(np.diff(WAVELENGTHS) > 50) + 1
    titles = ("Denoised", "#d9531e"), ("Denoised and polished", "#1565c0")
    for panel, cube, (title, colour) in zip(figure.subplots(2, 1, sharex=True, sharey=True), results, titles):
        for values, style in (
            (truth, {"color": "0.7", "linewidth": 4, "label": "The true ground"}),
            (cube, {"color": colour, "label": title}),
        ):
            panel.plot(*(np.insert(each, gaps, np.nan) for each in (WAVELENGTHS, values[(..., *pixel)])), **style)
        panel.legend(fontsize=13, frameon=False, loc="lower center")
        panel.set_ylabel("Reflectance", fontsize=13)
    panel.set_xlabel("Wavelength (nm)", fontsize=13)
    figure.suptitle("One pixel of a scene simulated from the USGS Spectral Library, with kaolinite near 2200 nm")
    figure.savefig(ROOT / "docs/polishing.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        make_importable(Path(folder))
        main(sys.argv[1])
