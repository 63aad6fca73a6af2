"""Cubes that are awkward in their content, through every method that removes noise."""

import numpy as np
import pytest

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import sampling
from hsi_denoise.processing_provider.catalogue import DENOISERS
from support.scenes import made_up_scene, psnr, real_scene, rms, with_noise
from support.verdict import without_verdict

METHODS = [declaration.options() for declaration in DENOISERS if declaration.id != "polish"]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.id)
CLEAN = made_up_scene(30, 40, 36)
NOISY = with_noise(CLEAN)


def run(method, cube):
    result = hsi.denoise_array(cube, method)
    return result.signal, " ".join(result.log)


def reference(method, cube, **options):
    with without_verdict():
        return hsi.denoise_array(cube, method, **options).signal


def cases(for_every_method, *for_the_default):
    """Variants that the survey tells apart, before any method sees the cube, need only one method."""
    pairs = [(method, for_every_method) for method in METHODS] + [(hsi.Denoise(), one) for one in for_the_default]
    return [pytest.param(method, variant, id=f"{method.id}-{variant}") for method, variant in pairs]


def few_for_block_matching(method, cube):
    """It takes one band at a time, and long over each. A cube with more bands than pixels keeps them."""
    return cube[:8] if method.id == "blockmatching" and cube[0].size > len(cube) else cube


@pytest.mark.parametrize(("method", "dtype"), cases("int16", "float32"))
def test_copied_and_interpolated_bands_are_denoised_with_the_rest(method, dtype):
    def singular(cube):
        cube = cube.copy()
        cube[5], cube[28] = cube[4], cube[1]
        cube[11], cube[12], cube[20] = (
            (2 * cube[10] + cube[13]) / 3,
            (cube[10] + 2 * cube[13]) / 3,
            (cube[19] + cube[21]) / 2,
        )
        return cube

    derived = np.isin(np.arange(30), [5, 11, 12, 20, 28])
    signal, log = run(method, singular(np.rint(NOISY * 10000)).round(6 if dtype == "float32" else 0).astype(dtype))
    alone = reference(method, NOISY, exclude_bands="6, 12, 13, 21, 29")
    assert "that they were made from: 6, 12-13, 21, 29." in log
    for bands in derived, ~derived:
        assert (
            psnr(singular(CLEAN)[bands], signal[bands] / 10000)
            > psnr(singular(CLEAN)[bands], singular(alone)[bands]) - 0.2
        )


@every_method
def test_garbage_bands_do_not_harm_the_good_ones(method):
    cube, good = NOISY.copy(), np.r_[:12, 15:30]
    cube[12:15] = 50 * np.random.default_rng(0).standard_normal((1, 40, 36)) + 20 * with_noise(0 * CLEAN[:3], 1)
    signal, log = run(method, cube)
    assert "(garbage): 13-15" in log
    assert rms((signal - reference(method, NOISY, exclude_bands="13-15"))[good]) < 1e-4


def test_a_band_in_other_units_is_not_garbage():
    cube = NOISY.copy()
    cube[7] *= 1000
    assert rms(run(None, cube)[0][7] / 1000 - CLEAN[7]) < 0.01


@every_method
def test_pixels_that_lack_a_few_bands_are_denoised(method):
    clean, noisy = (few_for_block_matching(method, cube) for cube in (CLEAN, NOISY))
    cube = np.where(np.random.default_rng(0).random(noisy.shape) < 0.08, np.nan, noisy)
    signal = run(method, cube)[0]
    assert np.array_equal(np.isnan(signal), np.isnan(cube))
    assert psnr(clean, signal) > psnr(clean, reference(method, noisy)) - 1.5


@pytest.mark.parametrize(("method", "fill"), cases(-9999, 0, -0.005))
def test_an_undeclared_border_is_nodata_and_is_kept(method, fill):
    border = np.add.outer(np.arange(40), np.arange(36)) < 22
    cube = few_for_block_matching(method, NOISY).copy()
    cube[0] = 0.5  # A constant band that the border disguises.
    result = hsi.denoise_array(np.where(border, np.float32(fill), cube), method)
    assert (result.signal[:, border] == np.float32(fill)).all()
    assert np.isnan(result.noise[:, border]).all()
    assert f"{border.sum()} pixels have the same value" in " ".join(result.log)
    assert rms(result.signal - reference(method, np.where(border, np.nan, cube))) < 1e-5


def test_a_stray_flat_pixel_stays_valid():
    cube = NOISY.copy()
    cube[:, 7, 7] = 0
    assert not hsi.denoise_array(cube).noise[:, 7, 7].any()


@pytest.mark.parametrize("method", [method for method in METHODS if method.id != "blockmatching"], ids=lambda m: m.id)
@pytest.mark.sweep
def test_a_narrow_diagonal_flight_line(method, monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_VALUES", 1)
    clean = made_up_scene(20, 260, 260)
    noisy = with_noise(clean)
    noisy[:, np.abs(np.subtract.outer(np.arange(260), np.arange(260))) > 12] = np.nan
    signal = run(method, noisy)[0]
    assert np.array_equal(np.isnan(signal), np.isnan(noisy))
    assert psnr(clean, signal) > psnr(clean, noisy) + (-0.01 if method.id in ("destripe", "sbsr") else 2.5)


SMALL = {
    "odd": np.s_[10:70, :37, :23],
    "one row": np.s_[10:50, :1],
    "one column": np.s_[10:50, :, :1],
    "fewer pixels than bands": np.s_[10:70, :5, :6],
    "3 bands": np.s_[10::70, :60],
    "6 bands": np.s_[10::32, :60],
    "13 bands": np.s_[5::15, :60],
}


@every_method
@pytest.mark.parametrize("sigma", [0.01, 0.04])
@pytest.mark.parametrize("part", SMALL)
@pytest.mark.sweep
def test_small_cubes_come_to_no_harm_or_the_minimum_is_named(method, part, sigma):
    clean, refusal = few_for_block_matching(method, real_scene("jasper")[SMALL[part]]), None
    noisy = with_noise(clean, sigma)
    try:
        assert psnr(clean, run(method, noisy)[0]) > psnr(clean, noisy) - 0.5
    except hsi.DenoiseError as error:
        refusal = str(error)
    assert refusal is None or ("at least" in refusal.lower() and method.id != "denoise")


@every_method
def test_coarse_quantisation_and_no_noise_at_all(method):
    for whole in np.rint(NOISY * 6).astype(np.uint8), CLEAN:
        cube = few_for_block_matching(method, whole)
        signal = run(method, cube)[0]
        assert np.isfinite(signal).all()
        assert rms(signal - cube) < 0.65 * cube.std((1, 2)).mean()
