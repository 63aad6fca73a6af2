"""With its defaults, no method ends further from the truth than its input."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import hsi_denoise as hsi
from hsi_denoise.algorithms.core.band_list import parse_band_list
from hsi_denoise.algorithms.core.cube import ArrayCube
from hsi_denoise.algorithms.core.fitting import fit
from hsi_denoise.algorithms.core.runner import Threads
from hsi_denoise.algorithms.core.scene import Bands
from hsi_denoise.algorithms.methods.sparing import Trial
from support.scenes import made_up_scene, psnr, real_scene, rms, with_noise

pytestmark = pytest.mark.usefixtures("no_verdict")
METHODS = [hsi.SavitzkyGolay, hsi.WaveletSpline, hsi.MLRWavelet, hsi.CurveletMLR, hsi.DOBSP, hsi.MNF, hsi.PCA, hsi.SBSR]


@cache
def truth(name):
    cube = real_scene(name)[::2, :64, :64]
    axes = np.linalg.svd(cube.reshape(len(cube), -1), full_matrices=False)[0][:, :8]
    return np.tensordot(axes @ axes.T, cube, 1)


def jagged():
    """Smooth spectra, but for one band that all pixels have too high."""
    clean = made_up_scene(60, 64, 64)
    clean[25] += 0.2
    return clean


@pytest.mark.parametrize("method", [*METHODS, lambda: hsi.FastHyDe(denoiser="builtin")], ids=lambda each: each().id)
@pytest.mark.parametrize("scene", ["enmap", "jasper", "reno", "urban"])
@pytest.mark.parametrize("sigma", [0.001, 0.005])
@pytest.mark.sweep(one_in=4)
def test_no_band_ends_much_worse_and_the_cube_ends_no_worse(method, scene, sigma):
    noisy = with_noise(clean := truth(scene), sigma)
    errors = [rms(band) / sigma for band in hsi.denoise_array(noisy, method()).signal - clean]
    assert rms(errors) < 1.002
    assert max(errors) < 1.25


@pytest.mark.parametrize("method", [hsi.SavitzkyGolay(9), hsi.WaveletSpline(as_published=True), hsi.PCA(2)], ids=str)
def test_the_trial_estimates_the_true_change_of_the_error(method):
    noisy = with_noise(clean := jagged(), 0.02)
    plan, scene = fit(method, ArrayCube(noisy), Bands(), Threads(), hsi.Feedback())
    true = np.mean((hsi.denoise_array(noisy, method).signal - clean) ** 2) / 0.02**2 - 1
    assert -Trial(scene).gain(plan.model, spares=False) == pytest.approx(true, rel=0.1, abs=0.03)


def test_the_bands_that_are_spared_are_unchanged_and_named():
    result = hsi.denoise_array(noisy := with_noise(jagged(), 0.01), hsi.SavitzkyGolay())
    (line,) = (line for line in result.log if "left unchanged" in line)
    named = parse_band_list(line.partition("from bands ")[2].partition(", so")[0], 60, None)
    assert named[25]
    assert np.array_equal((result.signal == noisy).all((1, 2)), named)
    assert named.mean() < 0.25


@pytest.mark.parametrize(
    "method", [hsi.SavitzkyGolay(7), hsi.SavitzkyGolay(as_published=True), hsi.PCA(1), hsi.MNF(1)], ids=str
)
def test_a_users_setting_is_obeyed_in_every_band(method):
    noisy = with_noise(jagged(), 0.002)
    assert (hsi.denoise_array(noisy, method).signal != noisy).any((1, 2)).all()


def test_the_window_widens_with_the_noise():
    clean = made_up_scene(80, 48, 48)
    windows = [
        hsi.denoise_array(with_noise(clean, s), hsi.SavitzkyGolay()).decisions["WINDOW"] for s in (1e-3, 0.01, 0.1)
    ]
    assert windows[0] < windows[1] < windows[2]


@pytest.mark.parametrize("method", [hsi.PCA, hsi.SBSR, hsi.CurveletMLR], ids=lambda each: each.id)
def test_removing_stripes_is_no_harm(method):
    clean = made_up_scene(60, 100, 80)
    striped = with_noise(clean, 0.01)
    striped[20:40:4] += np.random.default_rng(0).normal(0, 0.03, (5, 1, 80))
    usual, published = (psnr(clean, hsi.denoise_array(striped, method(as_published=on)).signal) for on in (False, True))
    assert usual > published - 0.05


def test_the_spline_takes_the_measured_noise_where_cross_validation_fails():
    clean = made_up_scene(80, 48, 48)
    noisy = clean + ndimage.gaussian_filter1d(with_noise(0 * clean, 0.05), 1, axis=0)
    usual, published = (
        psnr(clean, hsi.denoise_array(noisy, hsi.WaveletSpline(as_published=on)).signal) for on in (0, 1)
    )
    assert usual > published + 3


def test_mnf_is_as_good_as_pca_with_their_defaults():
    noisy = with_noise(clean := real_scene("urban"), 0.04)
    assert (
        psnr(clean, hsi.denoise_array(noisy, hsi.MNF()).signal)
        > psnr(clean, hsi.denoise_array(noisy, hsi.PCA()).signal) - 0.1
    )
