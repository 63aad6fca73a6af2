"""What is kept of features that are too faint to see in one pixel."""

import numpy as np
from cubes import enlarged, normalised, print_table, scenes_in

import hsi_denoise as hsi

SIGMA, SPACING = 0.02, 96
STRENGTHS, RADII = (8, 15, 30, 60), (2, 4, 8)
SPECTRA = {
    "an absorption": lambda bands, rng: -np.exp(-((np.arange(bands) - rng.integers(9, bands - 9)) ** 2) / 8),
    "a random spectrum": lambda bands, rng: rng.standard_normal(bands),
}


def patch(shape, centre, radius, spectrum, strength):
    """A disc with one spectrum. Its strength is its length over all its pixels and bands, in sigmas."""
    rows, columns = np.indices(shape)
    feature = np.multiply.outer(spectrum, (rows - centre[0]) ** 2 + (columns - centre[1]) ** 2 <= radius**2)
    return np.float32(feature * (SIGMA * strength / np.linalg.norm(feature)))


def kept_shares(clean, method, spectrum_of, rng, strengths=STRENGTHS):
    """(strengths, radii). The same noisy cube is denoised with and without the patches."""
    noisy = np.array([enlarged(band, SPACING * max(len(strengths), len(RADII))) for band in clean])
    noisy = np.float32(noisy + rng.normal(0, SIGMA, noisy.shape))
    centres = SPACING * (np.moveaxis(np.indices((len(strengths), len(RADII))), 0, -1) + 0.4)
    centres = np.rint(centres + rng.uniform(0, 16, centres.shape))
    spectra = [[spectrum_of(len(clean), rng) for _ in RADII] for _ in strengths]

    def feature(row, column):
        return patch(noisy.shape[1:], centres[row, column], RADII[column], spectra[row][column], strengths[row])

    cells = list(np.ndindex(centres.shape[:2]))
    marked = noisy + sum(feature(*cell) for cell in cells)
    change = hsi.denoise_array(marked, method).signal - hsi.denoise_array(noisy, method).signal
    kept = [np.vdot(change, feature(*cell)) / (SIGMA * strengths[cell[0]]) ** 2 for cell in cells]
    return np.reshape(kept, centres.shape[:2])


def faint_features(folder):
    scenes = [normalised(scene) for scene in scenes_in(folder)]

    def row(method, name):
        shares = [kept_shares(scene, method, SPECTRA[name], np.random.default_rng(n)) for n, scene in enumerate(scenes)]
        by_strength = 100 * np.moveaxis(shares, 1, 0).reshape(len(STRENGTHS), -1)
        return [f"`{method.id}`, {name}", *(f"{each.mean():.0f} ({each.min():.0f})" for each in by_strength)]

    cases = [(hsi.Denoise(), name) for name in SPECTRA]
    cases += [(method, "an absorption") for method in (hsi.FastHyDe(denoiser="builtin"), hsi.MNF(), hsi.PCA())]
    print_table(["Kept (%): mean (least)", *(f"{each} sigma" for each in STRENGTHS)], (row(*case) for case in cases))
