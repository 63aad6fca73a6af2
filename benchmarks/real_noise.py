"""The share of a sensor's own noise that each method removes. Other data stand in for a clean cube."""

import numpy as np
from cubes import print_table, varying_bands
from numpy.polynomial import legendre

import hsi_denoise as hsi

HELD_OUT = {
    "Jasper Ridge": "scenes/jasper.tif",
    "Potsdam": "scenes/enmap.tif",
    "Maize kernels": "files/lab_corn_bil.raw",
}
REPEAT = "files/vims_first.tif", "files/vims_second.tif"
METHODS = [
    hsi.Denoise(),
    hsi.FastHyDe(),
    hsi.DOBSP(),
    hsi.WaveletSpline(),
    hsi.MLRWavelet(),
    hsi.CurveletMLR(),
    hsi.MNF(),
    hsi.PCA(),
    hsi.SavitzkyGolay(),
    hsi.SBSR(),
    hsi.Destripe(),
]


def unexplained_power(images, regressors):
    """The mean square of each image, once its least-squares fit on the regressors and a constant is taken out."""
    design = np.column_stack([np.ones(images[0].size), *(regressor.ravel() for regressor in regressors)])
    values = images.reshape(len(images), -1).T.astype(float)
    return np.mean((values - design @ np.linalg.lstsq(design, values, rcond=None)[0]) ** 2, axis=0)


def held_out_share(cube, denoise):
    """Every second band is denoised, and held against the mean of the two beside it, which the method never saw.

    That mean has half a band's noise variance, so the difference starts with 1.5 and can lose 1.
    """
    unseen, given = cube[::2], cube[1:-1:2]
    between = (unseen[:-1] + unseen[1:])[: len(given)] / 2
    centred = (unseen - unseen.mean((1, 2), keepdims=True)).reshape(len(unseen), -1)
    # The spectra's curvature is scene, and follows the leading components.
    components = np.linalg.svd(centred, full_matrices=False)[2][:10]
    before, after = (unexplained_power(each - between, components) for each in (given, denoise(given)))
    return float(np.mean(1.5 * (1 - after / before)))


def repeat_share(first, second, denoise):
    """The first acquisition is denoised, and held against the second. Their difference starts with twice the noise."""
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, size) for size in first.shape[1:]), indexing="ij")
    terms = legendre.legvander2d(rows.ravel(), columns.ravel(), (5, 5))[
        :, np.add.outer(range(6), range(6)).ravel() <= 5
    ]
    difference = (first - second).reshape(len(first), -1).T.astype(float)
    # The view moved a little between the two, which a smooth surface takes up.
    second = second + (terms @ np.linalg.lstsq(terms, difference, rcond=None)[0]).T.reshape(first.shape)
    before, after = (np.mean((each - second) ** 2, axis=(1, 2)) for each in (first, denoise(first)))
    return float(np.mean(2 * (1 - after / before)))


def real_noise(data):
    cubes, pair = ([varying_bands(data / name) for name in names] for names in (HELD_OUT.values(), REPEAT))

    def row(method):
        def denoise(cube):
            return hsi.denoise_array(cube, method).signal

        shares = [held_out_share(cube, denoise) for cube in cubes]
        shares += [repeat_share(*pair, denoise), repeat_share(*pair[::-1], denoise)]
        return [f"`{method.id}`", *(f"{100 * share:.0f}" for share in shares)]

    print_table(["Real noise removed (%)", *HELD_OUT, "Repeat, first", "Repeat, second"], map(row, METHODS))
