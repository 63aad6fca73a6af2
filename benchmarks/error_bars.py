"""How often the inspector's bars hold the true mean of a square of pixels, and the errors of band indices."""

import numpy as np
import products
from cubes import normalised, print_table, scenes_in
from osgeo import gdal, gdal_array
from scipy import ndimage

import hsi_denoise as hsi
from hsi_denoise.algorithms.assess.plot_mean import Correlation, error_of_mean, surroundings
from hsi_denoise.raster.reading.source import Source
from hsi_denoise.raster.running.shared_error import shared_variance

SIDES, SEPARATIONS = (1, 3, 5, 10, 30), (1, 3, 10, 30, 80)
SEED = 100  # The rule was found with others.


def photon_noise(clean, rng):
    photons = 100 * clean.sum() / (clean**2).sum()
    return clean, rng.poisson(photons * clean) / photons


NOISES = {
    "random": products.Product((products.random_noise,)),
    "faint (sigma 0.01)": lambda clean, rng: (clean, products.random_noise(clean, rng, 0.01)),
    "strong (sigma 0.1)": lambda clean, rng: (clean, products.random_noise(clean, rng, 0.1)),
    "photon": photon_noise,
    **products.CASES,
}


class Run:
    """One noisy cube, denoised through files, because the error of polishing is kept in their metadata."""

    def __init__(self, truth, noisy, folder, wavelengths=None):
        source, signal, errors = (str(folder / f"bars_{name}.tif") for name in ("input", "signal", "errors"))
        dataset = gdal_array.SaveArray(np.float32(noisy), source)
        for number, centre in enumerate([] if wavelengths is None else wavelengths, 1):
            dataset.GetRasterBand(number).SetMetadataItem("wavelength", str(centre))
        del dataset
        hsi.denoise_file(source, signal, hsi.Denoise(polish=wavelengths is not None), layers={"uncertainty": errors})
        self.signal, self.stated = (gdal.Open(name).ReadAsArray() for name in (signal, errors))
        self.error, self.shared = self.signal - truth, np.zeros_like(self.signal)
        if wavelengths is not None:
            with Source(errors) as layer:
                self.shared = shared_variance(layer)(self.signal.T).T
        around = (..., *surroundings(0, 0, *self.signal.shape[1:]).slices)
        self.correlation = Correlation.of((noisy - self.signal)[around], self.signal[around])

    def means(self, side):
        """The true errors of the means of squares, and their standard errors by the inspector's rule."""
        error, variance, shared = (block_means(each, side) for each in (self.error, self.stated**2, self.shared))
        return error, error_of_mean(variance, side**2, self.correlation, shared) if side > 1 else np.sqrt(variance)

    def figures(self):
        """The coverage for each side, and for 5 x 5 taken as independent. Then `index_factors` for 1 and 5 x 5."""
        independent = self.means(5)[0], np.sqrt(block_means(self.stated**2, 5) / 25)
        covered = [coverage(*pair) for pair in (*map(self.means, SIDES), independent)]
        return [*covered, *index_factors(*self.means(1)), *index_factors(*self.means(5))]


def block_means(cube, side):
    bands, rows, columns = len(cube), *(size // side for size in cube.shape[1:])
    return cube[:, : rows * side, : columns * side].reshape(bands, rows, side, columns, side).mean((2, 4))


def coverage(error, stated):
    return 100 * np.mean((np.abs(error) < 2 * stated)[np.isfinite(error + stated)])


def index_factors(error, stated):
    """What the error of a sum of bands, taken as independent, must be multiplied by to cover 95%."""

    def factor(weights):
        last = len(error) - max(weights)
        true = sum(weight * error[step : last + step] for step, weight in weights.items())
        variance = sum((weight * stated[step : last + step]) ** 2 for step, weight in weights.items())
        return np.nanquantile(np.abs(true) / np.sqrt(variance), 0.95) / 2

    differences = [{0: 1, step: -1} for step in SEPARATIONS]
    return [factor(one) for one in (*differences, {0: 0.5, 5: -1, 10: 0.5}, dict.fromkeys(range(5), 1))]


def reflectance_products(folder, rng):
    """Smooth mixtures of library spectra, with a sensor's measured gains and an atmosphere's errors."""
    surfaces = np.loadtxt(folder / "surfaces.csv", delimiter=",", skiprows=1)[:, 1:]
    measured = np.genfromtxt(folder / "band_errors.csv", delimiter=",", names=True)
    for _ in range(4):
        shares = np.exp(12 * ndimage.gaussian_filter(rng.standard_normal((8, 96, 96)), (0, 2, 2)))
        truth = np.tensordot(rng.choice(surfaces, 8, False, axis=1), shares / shares.sum(0), 1)
        air = rng.normal(0, 0.3) * measured["log_change_for_more_water"]
        air += rng.normal(0, 0.5) * measured["log_change_per_nm"]
        stored = truth * (measured["prisma_gain"] * np.exp(air))[:, None, None]
        yield truth, products.random_noise(stored, rng, 0.005), measured["wavelength_nm"]


def error_bars(folder, scratch):
    scenes, rng = [normalised(scene)[:, :100, :100] for scene in scenes_in(folder)], np.random.default_rng(SEED)
    found = {name: [Run(*add(scene, rng), scratch).figures() for scene in scenes] for name, add in NOISES.items()}
    factors = np.concatenate(list(found.values()))[:, len(SIDES) + 1 :].T.reshape(2, len(SEPARATIONS) + 2, -1)
    found["all of those"] = np.concatenate(list(found.values()))
    simulated = reflectance_products(folder.parent / "spectra", rng)
    found["polished"] = [Run(truth, noisy, scratch, centres).figures() for truth, noisy, centres in simulated]

    def summary(values, digits):
        return "{:.{n}f} ({:.{n}f}-{:.{n}f})".format(np.mean(values), min(values), max(values), n=digits)

    header = ["Covered (%): mean (range)", *(f"{side} x {side}" for side in SIDES), "5 x 5 as independent"]
    columns = {name: np.transpose(runs)[: len(SIDES) + 1] for name, runs in found.items()}
    print_table(header, ([name, *(summary(column, 0) for column in own)] for name, own in columns.items()))
    names = [f"Difference of bands {step} apart" for step in SEPARATIONS]
    names += ["Depth below shoulders 5 bands to each side", "Mean of 5 adjacent bands"]
    polished = np.transpose(found["polished"])[len(SIDES) + 1 :].reshape(2, len(names), -1)
    rows = ([name, *(summary(each, 2) for each in own)] for name, *own in zip(names, *factors, *polished))
    print_table(["Factor: mean (range)", "One pixel", "5 x 5", "One pixel, polished", "5 x 5, polished"], rows)
