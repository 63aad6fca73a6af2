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
    """From a folder with `surfaces.csv`, `water.csv` and `band_errors.csv`. The errors are PRISMA's and MODTRAN's."""

    def __init__(self, folder):
        self.surfaces, errors = (self._columns(Path(folder, name)) for name in ("surfaces.csv", "band_errors.csv"))
        self.wavelengths = self.surfaces.pop("wavelength_nm")
        at, *waters = self._columns(Path(folder, "water.csv")).values()
        self.waters = np.array([np.interp(self.wavelengths, at, each) for each in waters])
        self.haze = (0.01 + 0.1 * (self.wavelengths / 400) ** -3.5)[:, None, None]  # Its path reflectance.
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

    def lake(self, seed=0, side=80):
        """Two kinds of water that mix, as bright as a turbid lake. The table ends at 900 nm."""
        rng = np.random.default_rng(seed)
        shares, kinds = np.exp(waves(rng, side, 4, 2)), self.waters[(seed + np.arange(2)) % len(self.waters)]
        return np.tensordot(0.05 * kinds.T / kinds.max(1), shares / shares.sum(0), 1)

    def clouded(self, ground, cover, seed=0):
        """The product, whose clouds lie above a part of the vapour, and a mask of the clear pixels."""
        height = waves(np.random.default_rng(seed), ground.shape[1], 5)[0]
        cloud = np.clip(2 * (height - np.quantile(height, 1 - cover)), 0, 1)
        white = (0.8 - self.wavelengths / 8000)[:, None, None] * np.exp(-2 * self.measured["log_change_for_more_water"])
        return ground + cloud * (white - ground), cloud == 0

    def delivered(self, truth, errors, seed=0, sigma=SIGMA):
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
        return np.float32(rng.normal(cube, sigma))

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


def cases(known):
    """Each row's name, and its scenes: the truth, the product, its bands, and the pixels that are scored."""

    def land(errors, last=2450, cover=0):
        for mix, seed in [(mix, seed) for mix in MIXES for seed in (0, 1)]:
            truth, clear = known.clouded(known.scene(mix, seed), cover, seed)
            yield truth, known.delivered(truth, errors, seed), known.wavelengths <= last, clear

    def water(errors, haze=0):
        for seed in range(len(known.waters)):
            given = known.delivered((truth := known.lake(seed)) + haze, errors, seed, SIGMA / 10) - np.float32(haze)
            yield truth, given, known.wavelengths < 900, np.ones(truth.shape[1:], bool)

    return {
        "None": land([]),
        **{name.capitalize(): land([name]) for name in ERRORS},
        "All five": land(ERRORS),
        "Gains and atmosphere, 400 to 1000 nm": land(ERRORS[:2], 1000),
        "None, on water": water([]),
        "Atmosphere, on water": water(["atmosphere"]),
        "Atmosphere, on water and the air's own light": water(["atmosphere"], known.haze),
        "None, between clouds": land([], cover=0.3),
        "All five, between clouds": land(ERRORS, cover=0.3),
    }


def polishing(folder):
    known, rows = library(folder), []
    for name, scenes in cases(known).items():
        left, covered = [], []
        for whole_truth, whole, bands, scored in scenes:
            truth, given, at = (
                whole_truth[bands],
                whole[bands],
                {"wavelengths": known.wavelengths[bands], "fwhm": WIDTH},
            )
            plain = hsi.denoise_array(given, **at).signal
            ours = hsi.denoise_array(given, hsi.Denoise(polish=True), layers=["uncertainty"], **at)
            smoothed = hsi.denoise_array(plain, hsi.SavitzkyGolay(7), **at).signal
            results = plain, smoothed, like_effort(plain, at["wavelengths"]), ours.signal
            before, *after = (np.linalg.norm((each - truth)[:, scored]) for each in (given, *results))
            left.append(np.divide(after, before))
            covered.append(np.mean((np.abs(ours.signal - truth) < 2 * ours.layers["uncertainty"])[:, scored]))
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
