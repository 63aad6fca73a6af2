"""The noise is turned down and not erased, so that an analyst's next step works as it does on the input."""

from functools import cache

import numpy as np
import pytest
import tasks
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, ndimage

import hsi_denoise as hsi
from hsi_denoise.algorithms.filters.spatial_correlation import INDEPENDENT
from hsi_denoise.algorithms.linalg.block_sums import block_sums
from hsi_denoise.algorithms.signal import turn_down
from hsi_denoise.algorithms.signal.known import Known
from hsi_denoise.algorithms.signal.turn_down import TurnDown
from support.scenes import made_up_scene, psnr, real_file, real_scene, rms, with_noise

pytestmark = pytest.mark.usefixtures("no_verdict")
BANDS, DENOISED = 40, tasks.by(hsi.Denoise())


@cache
def scene(name):
    whole = tasks.Scene.read(real_file(name))
    return whole._replace(cube=whole.cube[:, :64, :64])


def known(directions):
    axes = np.float32(linalg.qr(np.random.default_rng(0).standard_normal((BANDS, BANDS)))[0][:directions])
    return Known(axes, axes, axes.T.copy(), has_methane=directions > 0)


def kept(setting, residual):
    return setting.kept(block_sums(block_sums(residual)), np.float32(np.tensordot(setting.known.weights, residual, 1)))


def given_back(setting, residual):
    return (own := kept(setting, residual)) + setting.share * (residual - own)


@settings(max_examples=15)
@given(expected=st.floats(0.01, 0.9), directions=st.sampled_from([0, 1, 9]))
def test_what_goes_back_has_the_stated_variance_and_price(expected, directions):
    setting = TurnDown.within(np.full(BANDS, expected), INDEPENDENT, known(directions))
    back = given_back(setting, np.random.default_rng(1).standard_normal((BANDS, 160, 160)))[:, 8:-8, 8:-8]
    assert np.mean(back**2) == pytest.approx(setting.variance(INDEPENDENT).mean(), rel=0.12)
    price = np.mean(back**2) * (1 - expected) / expected
    assert price < 1.12 * max(turn_down.LOWEST_PRICE, min(expected, turn_down.HIGHEST_PRICE))


def test_the_local_mean_is_a_smooth_window_wherever_a_pixel_lies_in_its_block():
    setting = TurnDown(1, known(0), 2)
    np.testing.assert_allclose(kept(setting, np.ones((BANDS, 32, 48), np.float32))[:, 8:-8, 8:-8], 1, atol=1e-5)
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((BANDS, 64, 64)), (0, 4, 4))
    literal = ndimage.gaussian_filter(field, (0, 2.8, 2.8))
    assert rms((kept(setting, field) - literal)[:, 12:-12, 12:-12]) < 0.05 * rms(literal)


@pytest.mark.parametrize("level", [0.3, 1])
def test_a_tile_with_its_margin_gets_what_the_whole_does(level):
    setting, residual = TurnDown(level, known(5), 7), np.random.default_rng(0).standard_normal((BANDS, 64, 64))
    # The safeguard's windows need one pixel beyond the core.
    part = given_back(setting, residual[:, 16:48, 8:56])[:, 7:-7, 7:-7]
    np.testing.assert_allclose(part, given_back(setting, residual)[:, 23:41, 15:49], atol=1e-5)


@pytest.mark.parametrize("sigma", [0.003, 0.03, 0.3])
@pytest.mark.parametrize("strength", [1, 3])
def test_no_spectral_direction_is_lost(sigma, strength):
    noisy = with_noise(made_up_scene(60, 64, 64), sigma)
    covariances = (
        np.cov(tasks.spectra_of(each)) for each in (hsi.denoise_array(noisy, hsi.Denoise(strength)).signal, noisy)
    )
    assert 0.01 < np.sqrt(linalg.eigvalsh(*covariances)[0]) < 0.2


@pytest.mark.parametrize("wavelengths", [None, np.linspace(420, 2450, 99)], ids=["without", "with"])
def test_it_costs_little_under_strong_noise(monkeypatch, wavelengths):
    clean = real_scene("jasper")[::2]
    signal = hsi.denoise_array(noisy := with_noise(clean, 0.1), wavelengths=wavelengths).signal
    monkeypatch.setattr(turn_down, "LOWEST_PRICE", 0)
    monkeypatch.setattr(turn_down, "HIGHEST_PRICE", 0)
    assert 0.05 < psnr(clean, hsi.denoise_array(noisy).signal) - psnr(clean, signal) < 0.3


def test_stripes_and_impulses_stay_removed():
    clean = made_up_scene(48, 80, 80)
    plain = with_noise(clean, 0.01)
    marred = plain.copy()
    marred[10, :, 30] += 0.5
    marred[30, 40, 40] += 0.5
    change = hsi.denoise_array(marred).signal - hsi.denoise_array(plain).signal
    assert np.abs(change[10].mean(0)).max() < 0.002
    assert np.abs(change[30, 30:50, 30:50]).max() < 0.01


def test_an_odd_pixel_leaves_no_halo():
    plain = with_noise(made_up_scene(60, 200, 200), 0.01)
    marked, dip = plain.copy(), np.exp(-(((np.arange(60) - 30) / 2) ** 2))
    marked[:, 100, 100] -= 0.15 * dip
    change = np.tensordot(dip, hsi.denoise_array(plain).signal - hsi.denoise_array(marked).signal, 1) / (
        0.15 * dip @ dip
    )
    assert change[100, 100] > 0.85
    assert change[92:109, 92:109].sum() < 1.25


@pytest.mark.parametrize("name", tasks.SCENES)
@pytest.mark.sweep
def test_detectors_find_minerals_with_the_signals_own_covariance(name):
    before, after = (
        tasks.detection(each, scene(name), real_file("usgs_five_minerals.csv"), np.random.default_rng(4), (1, 4))
        for each in (tasks.by(None), DENOISED)
    )
    assert (after > before - 0.02).all()


@pytest.mark.parametrize("name", tasks.SCENES)
@pytest.mark.sweep
def test_a_plume_keeps_its_mass_and_a_plot_its_difference(name):
    assert min(tasks.plume_mass(DENOISED, scene(name), real_file("spectra/methane.csv"))) > 0.9
    assert min(tasks.plot_difference(DENOISED, scene(name), np.random.default_rng(4), 2)) > 0.75


def test_a_plume_keeps_its_mass_under_strong_noise_if_the_wavelengths_are_known():
    cube, wavelengths = scene(tasks.SCENES[0])
    noisy = tasks.Scene(with_noise(cube, cube.mean() / 10).astype(float), wavelengths)
    table = real_file("spectra/methane.csv")
    blind = min(tasks.plume_mass(lambda each: hsi.denoise_array(each.cube).signal, noisy, table))
    assert min(tasks.plume_mass(DENOISED, noisy, table)) > blind + 0.15


@pytest.mark.parametrize("is_radiance", [False, True])
def test_more_of_a_library_material_stays_if_the_wavelengths_are_known(is_radiance):
    cube, wavelengths = scene(tasks.SCENES[2])
    table = np.loadtxt(real_file("spectra/band_errors.csv"), delimiter=",", skiprows=1)
    library = np.genfromtxt(real_file("spectra/surfaces.csv"), delimiter=",", skip_header=1)
    columns = real_file("spectra/band_errors.csv").read_text().partition("\n")[0].split(",")
    light = np.interp(wavelengths, table[:, 0], table[:, columns.index("irradiance")]) ** is_radiance
    spectra = tasks.spectra_of(cube) * light[:, None]
    targets = np.array([1e4 * light * np.interp(wavelengths, library[:, 0], each) for each in library.T[-14:]]).T
    targets -= spectra.mean(1, keepdims=True)
    weights = linalg.solve(np.cov(spectra), targets)
    targets *= 7 / np.sqrt((weights * targets).sum(0))
    marked, pixels = spectra.copy(), np.random.default_rng(0).choice(spectra.shape[1], 14, replace=False)
    marked[:, pixels] += targets

    def kept(**options):
        signals = [hsi.denoise_array(each.reshape(cube.shape), **options).signal for each in (marked, spectra)]
        return np.mean(
            (weights * tasks.spectra_of(np.subtract(*signals))[:, pixels]).sum(0) / (weights * targets).sum(0)
        )

    assert kept(wavelengths=wavelengths) > kept() + 0.03


@settings(max_examples=settings().max_examples // 2)
@given(
    bands=st.sampled_from([3, 5, 17, 40]),
    first=st.sampled_from([0, 350, 900, 2200, 8000]),
    step=st.sampled_from([0, 0.01, 5, -20, 300]),
    offset=st.sampled_from([0, -0.5, -100]),
    is_shuffled=st.booleans(),
)
def test_any_wavelengths_leave_the_result_about_as_good(bands, first, step, offset, is_shuffled):
    clean, wavelengths = made_up_scene(bands) + offset, first + step * np.arange(bands)
    noisy, wavelengths = (
        with_noise(clean),
        np.random.default_rng(0).permutation(wavelengths) if is_shuffled else wavelengths,
    )
    blind, guided = (psnr(clean, hsi.denoise_array(noisy, wavelengths=each).signal) for each in (None, wavelengths))
    assert guided > blind - 0.6  # That is the highest price.
