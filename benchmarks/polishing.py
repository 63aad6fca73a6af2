"""Polishing against Savitzky-Golay and a baseline like EFFORT, on mixtures of spectra that its priors have not seen."""

from functools import cache
from pathlib import Path

import numpy as np
from cubes import print_table
from numpy.polynomial import legendre
from scipy import ndimage

import hsi_denoise as hsi

WIDTH, SIGMA = 10, 0.002
MIXES = {"fields": "soil vegetation litter", "town": "built vegetation", "desert": "soil mineral", "clay": "soil"}


class Library:
    """From a folder with `surfaces.csv` and `band_errors.csv`. The errors are PRISMA's, and those of MODTRAN's air."""

    def __init__(self, folder):
        self.surfaces, errors = (self._columns(Path(folder, name)) for name in ("surfaces.csv", "band_errors.csv"))
        self.wavelengths = self.surfaces.pop("wavelength_nm")
        self.measured = {name: column[:, None, None] for name, column in errors.items()}

    @staticmethod
    def _columns(path):
        names = path.read_text().partition("\n")[0].split(",")
        return dict(zip(names, np.loadtxt(path, delimiter=",", skiprows=1).T))

    def scene(self, mix, seed=0, side=80):
        """Patches of eight surfaces, with texture and shade. Kaolinite is part of every pixel of the clay."""
        rng = np.random.default_rng([seed, len(mix)])
        names = [name for name in self.surfaces if name.split()[0] in MIXES[mix].split()]
        members = np.array([self.surfaces[name] for name in rng.choice(names, 8, replace=False)])
        patches = waves(rng, side, 6, 8)
        shares = ((patches == patches.max(0)) + 0.1) * np.exp(0.4 * waves(rng, side, 1, 8))
        cube = np.tensordot(members.T, shares / shares.sum(0), 1)
        if mix == "clay":
            cube += (0.25 + 0.1 * np.tanh(waves(rng, side, 5))) * (
                self.surfaces["mineral kaolinite"][:, None, None] - cube
            )
        return cube * np.exp(0.1 * waves(rng, side, 2))

    def delivered(self, truth, errors, seed=0):
        """With some of `ERRORS`, and with random noise."""
        rng, cube, known = np.random.default_rng(seed), truth, self.measured
        water, shift = known["log_change_for_more_water"], known["log_change_per_nm"]
        across = np.linspace(-1, 1, truth.shape[2])
        smile = known["prisma_shift_slope_nm"] * across + known["prisma_shift_curvature_nm"] * (1.5 * across**2 - 0.5)
        logs = {
            "gains": np.log(known["prisma_gain"]),
            "atmosphere": -0.4 * water - 0.4 * shift,
            "smile": smile * shift,
            "uneven vapour": 0.2 * water * waves(rng, truth.shape[1], 14),
        }
        for name in errors:
            cube = cube + rng.normal(0, 0.003, (len(cube), 1, 1)) if name == "offsets" else cube * np.exp(logs[name])
        return np.float32(rng.normal(cube, SIGMA))

    def clay_depth(self, cube):
        """The mean depth at 2200 nm, below the line between its shoulders."""
        left, centre, right = cube[np.searchsorted(self.wavelengths, [2120, 2200, 2280])]
        return np.mean(1 - 2 * centre / (left + right))


ERRORS = ["gains", "atmosphere", "smile", "uneven vapour", "offsets"]
library = cache(Library)


def waves(rng, side, length, count=1):
    """Smooth random images of unit variance."""
    images = ndimage.gaussian_filter(rng.standard_normal((count, side, side)), (0, length, length))
    return (images - images.mean()) / images.std()


def like_effort(cube, wavelengths, degree=10, share=0.05):
    """Our reading of Boardman's EFFORT (1998): the gain that makes the most featureless pixels polynomials."""
    spectra = cube.reshape(len(cube), -1).astype(float)
    fitted = np.zeros_like(spectra)
    for bands in np.split(np.arange(len(cube)), np.flatnonzero(np.diff(wavelengths) > 50) + 1):
        design = legendre.legvander(np.linspace(-1, 1, len(bands)), min(degree, len(bands) // 4))
        fitted[bands] = design @ np.linalg.pinv(design) @ spectra[bands]
    misfit = (spectra - fitted).std(0) / spectra.mean(0)
    plain = misfit <= np.quantile(misfit, share)
    return cube * ((fitted * spectra)[:, plain].sum(1) / (spectra[:, plain] ** 2).sum(1))[:, None, None]


def polishing(folder):
    known, rows = library(folder), []
    at = {"wavelengths": known.wavelengths, "fwhm": WIDTH}
    for name, errors in {"None": [], **{name.capitalize(): [name] for name in ERRORS}, "All five": ERRORS}.items():
        left, covered = [], []
        for mix, seed in [(mix, seed) for mix in MIXES for seed in (0, 1)]:
            given = known.delivered(truth := known.scene(mix, seed), errors, seed)
            plain = hsi.denoise_array(given, **at).signal
            ours = hsi.denoise_array(given, hsi.Denoise(polish=True), layers=["uncertainty"], **at)
            smoothed = hsi.denoise_array(plain, hsi.SavitzkyGolay(7), **at).signal
            results = plain, smoothed, like_effort(plain, known.wavelengths), ours.signal
            left.append([np.linalg.norm(each - truth) / np.linalg.norm(given - truth) for each in results])
            covered.append(np.mean(np.abs(ours.signal - truth) < 2 * ours.layers["uncertainty"]))
        rows.append([name, *(f"{share:.0%}" for share in (*np.mean(left, 0), np.max(left, 0)[-1], np.mean(covered)))])
        if name in ("None", "All five"):  # The last scene was of clay.
            depths = (f"{known.clay_depth(each) / known.clay_depth(truth):.0%}" for each in results)
            rows.append([f"Clay depth kept, with {name.lower()}", *depths, "", ""])
    print_table(
        [
            "Error",
            "`denoise`",
            "Then Savitzky-Golay",
            "Then like EFFORT",
            "With `POLISH`",
            "Its worst scene",
            "Within two errors",
        ],
        rows,
    )
