"""An analyst's next step, on the input and on two denoised cubes: detection, plumes, plots, unmixing and classes.

Each function takes `denoised`, which turns a `Scene` into the cube that the analyst works on.
"""

from typing import NamedTuple

import numpy as np
from classifier import accuracies
from cubes import print_table, varying_bands
from scipy import linalg, ndimage, optimize, stats

import hsi_denoise as hsi
from hsi_denoise.algorithms.core.windows import Window
from hsi_denoise.raster.reading.source import Source
from indian_pines import CREDIT, indian_pines, indian_pines_labels

SCENES = "scenes/enmap.tif", "ground/hyspex_farmland.tif", "files/aviris_constant_bands.tif"
FILLS, TARGET_PIXELS = (0.02, 0.04), 12
PLUME_PEAKS = 1, 5  # In thousands of ppm m.
PLOT_SIDE, PLOT_Z = 20, 6
ENDMEMBERS, UNMIXING_SNR = 6, 30


class Scene(NamedTuple):
    """A real reflectance with its own noise, scaled to 10,000."""

    cube: np.ndarray
    wavelengths: np.ndarray

    @classmethod
    def read(cls, path):
        with Source(path) as source:
            cube, wavelengths = source.read(Window(0, 0, *source.shape[1:])).astype(float), source.bands().wavelengths
        good = np.ptp(cube, axis=(1, 2)) > 0
        return cls(cube[good] * (1e4 if cube[good].mean() < 1 else 1), wavelengths[good])

    @property
    def vnir(self):
        return Scene(self.cube[self.wavelengths < 1000], self.wavelengths[self.wavelengths < 1000])

    def plus(self, spectrum, amounts):
        return self._replace(cube=self.cube + np.multiply.outer(spectrum, amounts))


def by(method):
    """`denoised` for a method, or for None, which leaves the input as it is."""
    if method is None:
        return lambda scene: scene.cube
    return lambda scene: hsi.denoise_array(scene.cube, method, wavelengths=scene.wavelengths).signal


def spectra_of(cube):
    return cube.reshape(len(cube), -1)


def detector_scores(cube, target):
    """The matched filter's and ACE's, with the cube's own statistics. A tiny ridge stands in for a pseudo-inverse."""
    mean, covariance = spectra_of(cube).mean(1), np.cov(spectra_of(cube))
    colour = linalg.cholesky(covariance + 1e-13 * np.trace(covariance) * np.eye(len(cube)), lower=True)
    pixels, sought = (
        linalg.solve_triangular(colour, each, lower=True) for each in (spectra_of(cube) - mean[:, None], target - mean)
    )
    return sought @ pixels, sought @ pixels / np.linalg.norm(pixels, axis=0)


def detection(denoised, scene, minerals_csv, rng, columns=(1, 3, 4, 5)):
    """The mean AUC of those two detectors, for single pixels that hold a little of a mineral."""
    table, areas = np.loadtxt(minerals_csv, delimiter=",", skiprows=1), []
    for column in columns:
        known = table[table[:, column] > 0]
        known = known[known[:, 0].argsort()]
        target = 1e4 * np.interp(scene.wavelengths / 1000, known[:, 0], known[:, column])
        for fill in FILLS:
            is_target = rng.permutation(scene.cube[0].size) < TARGET_PIXELS
            share = fill * is_target.reshape(scene.cube[0].shape)
            mixed = scene._replace(cube=scene.cube * (1 - share)).plus(target, share)
            pairs = ((each[is_target], each[~is_target]) for each in detector_scores(denoised(mixed), target))
            areas.append([stats.mannwhitneyu(*pair)[0] / len(pair[0]) / len(pair[1]) for pair in pairs])
    return np.mean(areas, axis=0)


def share_kept(denoised, scene, spectrum, amounts, without):
    """Of a feature's sum over its own pixels, as the input's matched filter measures it. `without` lacks it."""
    weights, inside = linalg.solve(np.cov(spectra_of(scene.cube)), spectrum), amounts > amounts.max() / 20
    change = denoised(scene.plus(spectrum, amounts)) - without
    return weights @ change[:, inside].sum(1) / (weights @ spectrum) / amounts[inside].sum()


def plume_mass(denoised, scene, methane_csv):
    """For each peak, the share that is kept of a plume that widens and thins downwind of its source."""
    at, change = np.loadtxt(methane_csv, delimiter=",", skiprows=1).T
    spacing = np.median(np.abs(np.diff(scene.wavelengths)))
    per_band = np.interp(scene.wavelengths, at, ndimage.gaussian_filter1d(change, spacing / 2.355 / 2), 0, 0)
    across, along = np.indices(scene.cube.shape[1:]) - np.reshape([scene.cube.shape[1] // 2, 8], (2, 1, 1))
    width = 1 + np.abs(along) / 8
    plume, without = (along >= 0) * np.exp(-((across / width) ** 2) / 2) / width, denoised(scene)
    spectrum = per_band * scene.cube.mean((1, 2))
    return [share_kept(denoised, scene, spectrum, peak * plume, without) for peak in PLUME_PEAKS]


def plot_difference(denoised, scene, rng, count=3):
    """Likewise for plots with a spectrum that no library knows, and that shows only in the plot's mean."""
    precision, without, shares = linalg.inv(np.cov(spectra_of(scene.cube))), denoised(scene), []
    for _ in range(count):
        spectrum = np.convolve(rng.standard_normal(len(precision)), [1, 2, 1], "same") / np.sqrt(np.diag(precision))
        top, left = rng.integers(0, np.subtract(scene.cube.shape[1:], PLOT_SIDE))
        plot = np.zeros(scene.cube.shape[1:])
        plot[top:, left:][:PLOT_SIDE, :PLOT_SIDE] = PLOT_Z / PLOT_SIDE / np.sqrt(spectrum @ precision @ spectrum)
        shares.append(share_kept(denoised, scene, spectrum, plot, without))
    return shares


def unmixing_error(denoised, scene, rng):
    """The RMS error of non-negative abundances under added noise. The scene's most distinct pixels are the members."""
    spectra = spectra_of(scene.cube)
    members = spectra[:, linalg.qr(spectra, mode="r", pivoting=True)[1][:ENDMEMBERS]]
    noisy = scene._replace(cube=scene.cube + rng.normal(0, scene.cube.mean() / UNMIXING_SNR, scene.cube.shape))
    basis, triangle = linalg.qr(members, mode="economic")
    true, found = (
        np.array([optimize.nnls(triangle, pixel)[0] for pixel in spectra_of(cube).T @ basis])
        for cube in (scene.cube, denoised(noisy))
    )
    return np.sqrt(np.mean((found - true) ** 2))


def tasks(data, minerals_csv, cache):
    scenes = [Scene.read(data / name) for name in SCENES]
    pines, labels = Scene(varying_bands(indian_pines(cache)), None), np.load(indian_pines_labels(cache))

    def column(denoised):
        def each_scene(task):
            return np.array([task(scene, np.random.default_rng(seed)) for seed, scene in enumerate(scenes)])

        full, vnir = (
            each_scene(lambda scene, rng, cut=cut: detection(denoised, cut(scene), minerals_csv, rng))
            for cut in (lambda scene: scene, lambda scene: scene.vnir)
        )
        percents = [
            each_scene(lambda scene, _: plume_mass(denoised, scene, data / "spectra/methane.csv")),
            each_scene(lambda scene, rng: plot_difference(denoised, scene, rng)),
        ]
        return [
            *(f"{areas.mean():.3f} ({areas.min():.3f})" for areas in (*full.T, *vnir.T)),
            *(f"{shares.mean():.0%} ({shares.min():.0%})" for shares in percents),
            f"{each_scene(lambda scene, rng: unmixing_error(denoised, scene, rng)).mean():.4f}",
            f"{accuracies(denoised(pines), labels).mean():.1%}",
        ]

    names = [f"{detector}{bands}: AUC" for bands in ("", ", VNIR alone") for detector in ("Matched filter", "ACE")]
    names += ["Plume's mass kept", "Plot's difference kept", "Unmixing: error of an abundance", "Classes: accuracy"]
    columns = [column(by(method)) for method in (None, hsi.Denoise(), hsi.MNF())]
    print_table(["Mean (worst)", "The input", "`denoise`", "`mnf`"], zip(names, *columns))
    print(f"The classes' scene and labels: {CREDIT}")
