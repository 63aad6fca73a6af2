"""Saturation, clipping, flags and sparse counts are each one kind, for every method."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import sampling
from hsi_denoise.algorithms.core.cube import ArrayCube
from support.rasters import read
from support.scenes import made_up_scene, real_file, rms, with_noise

CLEAN = 5000 * made_up_scene(60, 70, 64)
NOISY = with_noise(CLEAN, 30)
LIMIT = np.quantile(NOISY, 0.99)
SATURATED = LIMIT <= NOISY
METHODS = [hsi.Denoise(), hsi.MNF(), hsi.PCA(), hsi.FastHyDe(denoiser="builtin"), hsi.SavitzkyGolay(), hsi.Destripe()]


def by_id(method):
    return method.id


@cache
def plain_signal(method):
    return hsi.denoise_array(NOISY, method).signal


@cache
def error_with_saturation_declared(method):
    return rms((hsi.denoise_array(np.where(SATURATED, np.nan, NOISY), method).signal - CLEAN)[~SATURATED])


@pytest.mark.parametrize("method", METHODS, ids=by_id)
@pytest.mark.parametrize("flag", ["the limit", 6000, 65535, 0, -9999])
@pytest.mark.sweep
def test_saturation_costs_no_more_than_if_it_were_declared(method, flag):
    marked = np.where(SATURATED, np.float32(LIMIT if flag == "the limit" else flag), NOISY)
    result = hsi.denoise_array(marked, method)
    assert np.array_equal(result.signal[SATURATED], marked[SATURATED])
    assert rms((result.signal - CLEAN)[~SATURATED]) < 1.03 * error_with_saturation_declared(method)
    assert "saturated or hold a flag" in " ".join(result.log)


@pytest.mark.parametrize("method", METHODS[:2], ids=by_id)
def test_a_flag_on_any_ground_is_kept_and_spoils_nothing(method):
    marked, hit = NOISY.copy(), np.zeros(NOISY.shape, bool)
    hit[20:35, 30:36, 10:15] = True
    marked[hit] = -32767
    signal = hsi.denoise_array(marked, method).signal
    assert np.array_equal(signal[hit], marked[hit])
    assert rms((signal - CLEAN)[~hit]) < 1.05 * rms((plain_signal(method) - CLEAN)[~hit])


def test_a_flag_that_the_sample_misses_is_kept_too(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_VALUES", 1)
    clean = 5000 * made_up_scene(40, 160, 160)
    marked, sampled = with_noise(clean, 30), np.zeros((160, 160), bool)
    for window in sampling.read_sample(ArrayCube(marked), np.arange(40), hsi.Feedback())[1]:
        sampled[window.slices] = True
    columns = sampled[-1].argmin() + np.array([10, 11])
    marked[10:25, 157:, columns] = 65535
    result = hsi.denoise_array(marked)
    assert "flag" not in " ".join(result.log)
    assert (result.signal[10:25, 157:, columns] == 65535).all()
    assert rms((result.signal - clean)[25:, 157:, columns]) < 20


@pytest.mark.parametrize("method", METHODS[:-1], ids=by_id)
def test_the_signal_stays_above_a_floor(method):
    clipped = np.maximum(NOISY - np.quantile(NOISY, 0.1), 0)
    result = hsi.denoise_array(clipped, method)
    assert result.signal[(clipped == 0).mean((1, 2)) > 0.01].min() == 0
    assert "clipped at 0" in " ".join(result.log)


@pytest.mark.parametrize("method", METHODS[:3], ids=by_id)
@pytest.mark.sweep
def test_real_zeros_stay_at_or_above_zero_beside_a_few_negative_values(method):
    cube = read(real_file("scenes/enmap.tif"))
    assert 0 < ((cube < 0) & (cube > -32768)).sum() < 100 < (cube == 0).sum()
    signal = hsi.denoise_array(cube, method, nodata=-32768).signal
    assert signal[cube >= 0].min() == 0


def test_the_default_makes_no_negative_value_in_a_band_without_one():
    cube = read(real_file("scenes/urban.tif"))
    assert cube.min() == 0
    assert hsi.denoise_array(cube).signal.min() >= 0


def test_impulses_and_dead_lines_are_not_taken_for_clipping():
    noisy, rng = NOISY.copy(), np.random.default_rng(0)
    noisy[10:40:3][rng.random((10, 70, 64)) < 0.03] = 5000
    noisy[20:30, :, 17] = 0
    result = hsi.denoise_array(noisy)
    assert "saturated" not in " ".join(result.log)
    assert "clipped" not in " ".join(result.log)
    assert rms(result.signal - CLEAN) < 15


def field(width, seed):
    return ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(CLEAN.shape[1:]), width)


FLAG_BANDS = {
    "mask": 1.0 * (field(3, 0) > 0.05),
    "scattered mask": 255.0 * (field(0, 0) > 2.5),
    "classes": np.argmax([field(3, seed) for seed in range(12)], axis=0),
    "bits": 21824 + 64 * (field(0, 1) > 0) + 8 * (field(2, 2) > 0) + 2048 * (field(0, 3) > 2),
    "classes that follow the scene": np.digitize(CLEAN.mean(0), np.quantile(CLEAN.mean(0), [0.2, 0.4, 0.6, 0.8])),
}


@pytest.mark.parametrize("method", METHODS[:3], ids=by_id)
@pytest.mark.parametrize("kind", FLAG_BANDS)
def test_a_band_of_flags_or_classes_passes_through(method, kind):
    result = hsi.denoise_array(np.insert(NOISY, 7, FLAG_BANDS[kind], axis=0), method)
    assert np.array_equal(result.signal[7], FLAG_BANDS[kind])
    assert "(flags or classes): 8." in " ".join(result.log)
    assert np.array_equal(np.delete(result.signal, 7, 0), plain_signal(method))


@pytest.mark.parametrize("enlarged", [1, 2])
def test_a_dark_band_of_whole_numbers_is_no_class_map(enlarged):
    cube = np.rint(NOISY)
    cube[0] = np.rint(with_noise(CLEAN[:1] / 1000, 1.5))
    cube[:, :40] = 0
    assert "classes" not in " ".join(hsi.denoise_array(cube.repeat(enlarged, 1).repeat(enlarged, 2)).log)


@pytest.mark.parametrize(("mean", "gain"), [(0.1, 15), (0.5, 14), (1.5, 12), (6, 10)])
@pytest.mark.parametrize(("step", "offset"), [(1, 0), (0.25, 100)])
def test_few_photons_keep_their_flux(mean, gain, step, offset):
    rates = CLEAN * (mean / CLEAN.mean())
    counts = np.random.default_rng(0).poisson(rates)
    signal = (hsi.denoise_array(np.float32(counts * step + offset)).signal - offset) / step
    assert signal.sum() == pytest.approx(counts.sum(), rel=0.02)
    assert 20 * np.log10(rms(counts - rates) / rms(signal - rates)) > gain
