"""Scores of a cube against a reference, over the samples that both have.

References
----------
Wang, Bovik, Sheikh and Simoncelli, "Image quality assessment: from error visibility to structural similarity",
IEEE Trans. Image Process. 13(4), 2004.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from ..core.cube import Array, Cube
from ..core.errors import DenoiseError
from ..core.feedback import Feedback
from ..core.method import Options, real
from ..core.runner import Threads
from ..core.scene import Bands
from ..core.survey import Needs, scene_of
from ..core.view import View
from ..core.windows import Window, tiles
from ..linalg.parallel import checkpoint

_SSIM_SIGMA, _SSIM_RADIUS = 1.5, 5


@dataclass(frozen=True)
class Comparison:
    overall: dict[str, float]
    """MPSNR and SNR in dB, MSSIM, RMSE in stored units, and SAM in radians."""
    bands: Array
    """The indices of the bands that were compared."""
    by_band: dict[str, Array]


@dataclass(frozen=True)
class Compare(Options):
    """`peak` is the data range for PSNR and SSIM. None takes each reference band's own range."""

    peak: float | None = real(None, 1e-30, 1e30)

    def run(self, cube: Cube, reference: Cube, described: Bands, feedback: Feedback) -> Comparison:
        if cube.shape != reference.shape:
            sizes = ("{1} rows, {2} columns and {0} bands".format(*each.shape) for each in (cube, reference))
            raise DenoiseError(
                "The input has {}, but the reference has {}. Choose two cubes of the same size.".format(*sizes)
            )
        return _compare(cube, reference, described, self.peak, feedback)


def _compare(cube: Cube, reference: Cube, described: Bands, peak: float | None, feedback: Feedback) -> Comparison:
    runner, windows = Threads(), tiles(cube.shape, _SSIM_RADIUS)
    view = scene_of(reference, described, Needs(1, screening=False), feedback.stage(0, 0.2)).view
    peaks = np.full(len(view.screen.bands), peak, float)
    if peak is None:
        ranges = np.array(list(runner.map(partial(_ranges, view), windows, feedback.stage(0.1, 0.2))))
        peaks = np.fmax.reduce(ranges[:, 1]) - np.fmin.reduce(ranges[:, 0])
    sums, angles = zip(*runner.map(partial(_sums, cube, view, peaks), windows, feedback.stage(0.2, 1)))
    shared = np.sum(sums, axis=0)[0] > 0
    if not shared.any():
        raise DenoiseError("The input and the reference cannot be compared, because no pixel is valid in both.")
    count, power, error, windows_seen, similarity = np.sum(sums, axis=0)[:, shared]
    angle, pixels = np.sum(angles, axis=0)
    # Equal bands score infinity, and a raster smaller than SSIM's window has no SSIM.
    with np.errstate(divide="ignore", invalid="ignore"):
        by_band = {
            "psnr": 10 * np.log10(peaks[shared] ** 2 * count / error),
            "ssim": similarity / windows_seen,
            "snr": 10 * np.log10(power / error),
            "rmse": np.sqrt(error / count),
        }
        overall = {
            "MPSNR": by_band["psnr"].mean(),
            "MSSIM": np.nansum(by_band["ssim"]) / np.count_nonzero(windows_seen),
            "SNR": 10 * np.log10(power.sum() / error.sum()),
            "RMSE": np.sqrt(error.sum() / count.sum()),
            "SAM": angle / pixels,
        }
    return Comparison({name: float(value) for name, value in overall.items()}, view.screen.bands[shared], by_band)


def _read(view: View, window: Window) -> Array:
    data = view.cube.read(window)[view.screen.bands]
    data[:, view.screen.fill.find(data)] = np.nan
    return data


def _ranges(view: View, window: Window) -> Array:
    data = _read(view, window)
    return np.array([np.fmin.reduce(data, (1, 2)), np.fmax.reduce(data, (1, 2))], float)


def _sums(cube: Cube, view: View, peaks: Array, core: Window) -> tuple[Array, tuple[float, int]]:
    """For each band: samples, power, squared error, SSIM windows and SSIM. For the pixels: angle and count."""
    window = core.grown(_SSIM_RADIUS, *cube.shape[1:])
    inside = core.relative_to(window).slices
    sums, products = [], np.zeros((3, core.rows, core.columns))
    for test, truth, peak in zip(cube.read(window)[view.screen.bands], _read(view, window), peaks):
        checkpoint()
        valid = ~np.isnan(test + truth)
        test, truth = np.where(valid, test, 0).astype(float), np.where(valid, truth, 0).astype(float)
        whole = ndimage.minimum_filter(valid, 2 * _SSIM_RADIUS + 1, mode="constant")[inside]
        similarity = _similarity(test, truth, peak)[inside][whole].sum() if whole.any() else 0
        test, truth = test[inside], truth[inside]
        products += test * truth, test**2, truth**2
        sums.append((valid[inside].sum(), (truth**2).sum(), ((test - truth) ** 2).sum(), whole.sum(), similarity))
    lengths = np.sqrt(products[1] * products[2])
    angles = np.arccos(np.clip(products[0][lengths > 0] / lengths[lengths > 0], -1, 1))
    return np.array(sums, float).T, (angles.sum(), angles.size)


def _similarity(test: Array, truth: Array, peak: float) -> Array:
    """The SSIM map of two (rows, columns) images, with Wang et al.'s Gaussian window and constants."""
    terms = np.array([test, truth, test**2 + truth**2, test * truth])
    first, second, squares, cross = ndimage.gaussian_filter(terms, (0, _SSIM_SIGMA, _SSIM_SIGMA), truncate=3.5)
    means, product = first**2 + second**2, first * second
    c1, c2 = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    return np.asarray((2 * product + c1) * (2 * (cross - product) + c2) / ((means + c1) * (squares - means + c2)))
