"""Ground that looks like a fault or like noise, and the true faults that look like it."""

import numpy as np
import pytest

import hsi_denoise as hsi
from support.rasters import read
from support.scenes import made_up_scene, real_file, real_scene, rms, with_noise

pytestmark = pytest.mark.usefixtures("no_verdict")
ROWS, COLUMNS = [9, 22, 35, 48, 55], [50, 11, 33, 20, 41]


def without_its_own_noise(cube, rank=12):
    axes = np.linalg.svd(cube.reshape(len(cube), -1), full_matrices=False)[0][:, :rank]
    return np.tensordot(axes @ axes.T, cube, 1)


def stored(name):
    cube = read(real_file(f"scenes/{name}.tif")).astype(float)
    return cube[np.ptp(cube, axis=(1, 2)) > 0]


def foreign_spectrum(bands, name):
    """One bright pixel of another scene, stretched over these bands."""
    spectra = stored(name).reshape(len(stored(name)), -1)
    own = spectra[:, spectra.mean(0).argsort()[-100]]
    return np.interp(np.linspace(0, 1, bands), np.linspace(0, 1, len(own)), own / own.mean())


@pytest.mark.parametrize(("height", "shoulder"), [(20, 0.25), (60, 0.1), (300, 0.06)])
@pytest.mark.parametrize("band", [1, 40])
def test_a_line_with_shoulders_stays_and_a_spike_without_them_goes(height, shoulder, band):
    clean, sigma = made_up_scene(80, 200, 200), 0.002
    line, spike = with_noise(clean, sigma), with_noise(clean, sigma)
    line[band - 1 : band + 2, ROWS, COLUMNS] += height * sigma * np.array([[shoulder], [1], [shoulder]])
    spike[band, ROWS, COLUMNS] += height * sigma
    kept, left = ((hsi.denoise_array(each).signal - clean)[band, ROWS, COLUMNS] / sigma for each in (line, spike))
    assert kept.min() > 0.8 * height
    assert np.abs(left).max() < 2


def test_a_line_stays_among_bands_that_are_full_of_impulses():
    clean, rng = made_up_scene(80, 100, 100), np.random.default_rng(0)
    clean[39:42, ROWS, COLUMNS] += np.array([[0.1], [0.4], [0.1]])
    noisy, hit = with_noise(clean, 0.004), rng.random((5, 100, 100)) < 0.04
    hit[:, ROWS, COLUMNS] = False
    noisy[38:43] += hit * rng.uniform(-0.5, 0.5, hit.shape)
    errors = np.abs(hsi.denoise_array(noisy).signal - clean)
    assert errors[40, ROWS, COLUMNS].max() < 0.04
    assert np.mean(errors[38:43][hit] > 0.04) < 0.01


def test_a_line_on_a_broken_stripe_stays():
    clean, rng = made_up_scene(80, 120, 100), np.random.default_rng(0)
    clean[39:42, 50, 30] += 0.1, 0.4, 0.1
    noisy = with_noise(clean, 0.01)
    for band, column in [(40, 30), *zip(rng.integers(0, 36, 30), rng.integers(0, 100, 30))]:
        top = 35 if band == 40 else rng.integers(0, 90)
        noisy[band, top : top + 30, column] += 0.05
    result = hsi.denoise_array(noisy)
    assert "Broken stripes" in " ".join(result.log)
    assert np.abs(result.signal - clean)[40, 40:60, 30].max() < 0.05


def test_a_foreign_pixel_keeps_the_sharp_features_of_its_spectrum():
    clean, sigma = made_up_scene(80, 300, 300), 0.002
    odd = np.random.default_rng(3).normal(0, 3.5, 80)
    odd[38:43] = 0, 0, 25, 0, 0
    clean[:, 150, 150] += sigma * odd
    assert abs(hsi.denoise_array(with_noise(clean, sigma)).signal - clean)[40, 150, 150] < 4 * sigma


@pytest.mark.parametrize(("ground", "paving"), [("jasper", "reno"), ("urban", "jasper"), ("enmap", "urban")])
@pytest.mark.parametrize("place", [np.s_[:, :, 30:31], np.s_[:, 40:42], np.s_[:, 25:, 50:51]], ids=["1", "2", "part"])
@pytest.mark.sweep
def test_a_road_of_a_foreign_material_is_no_stripe(ground, paving, place):
    clean = without_its_own_noise(stored(ground)[::2, :100])
    sigma = 0.004 * np.ptp(clean, axis=(1, 2)).mean()
    clean[place] = 1.5 * clean.mean() * foreign_spectrum(len(clean), paving)[:, None, None]
    error = (hsi.denoise_array(with_noise(clean, sigma)).signal - clean)[place] / sigma
    assert rms(error) < 0.8
    assert np.abs(error.mean((1, 2))).max() < 3


@pytest.mark.parametrize("bands", [[1, 2, 3, 7], [2, 3, 7], [1, 2, 3, 4, 7]], ids=["four", "three", "five"])
@pytest.mark.parametrize("sigma", [10, 30])
def test_the_near_infrared_of_a_few_bands_is_not_harmed(bands, sigma):
    clean = read(real_file("ground/sentinel2_roads.tif"))[bands, 120:, 120:].astype(float)
    errors = [rms(band) / sigma for band in hsi.denoise_array(with_noise(clean, sigma)).signal - clean]
    assert max(errors) < 1.06
    assert min(errors) < 0.99


def test_a_clean_image_keeps_its_ndvi():
    clean = read(real_file("ground/sentinel2_roads.tif"))[[1, 2, 3, 7]].astype(float)
    before, after = ((each[3] - each[2]) / (each[3] + each[2]) for each in (clean, hsi.denoise_array(clean).signal))
    assert np.abs(after - before).max() < 0.06


@pytest.mark.parametrize("method", [hsi.Denoise(), hsi.MNF(), hsi.MLRWavelet()], ids=lambda method: method.id)
def test_a_band_that_no_other_predicts_keeps_its_texture_and_a_noisy_one_loses_its_noise(method):
    clean, sigma = without_its_own_noise(real_scene("jasper")[::3]), np.full(66, 0.01)
    clean[20], sigma[45] = real_scene("reno")[70, :100, :100], 0.1
    errors = [rms(band) for band in hsi.denoise_array(with_noise(clean, sigma), method).signal - clean] / sigma
    assert errors[20] < 1.1
    assert errors[45] < 0.5
