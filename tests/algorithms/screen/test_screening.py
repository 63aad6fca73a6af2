"""Dependent bands, gross outliers and repeated fill, which the survey deals with for every method."""

from functools import cache

import numpy as np
import pytest
from scipy import interpolate, ndimage, signal

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import sampling
from hsi_denoise.algorithms.core.cube import ArrayCube
from hsi_denoise.algorithms.core.scene import Bands
from hsi_denoise.algorithms.core.survey import Needs, scene_of
from support.rasters import read
from support.scenes import made_up_scene, psnr, real_file, rms, with_noise

CLEAN = 5000 * made_up_scene(60, 48, 40)
NOISY = with_noise(CLEAN, 50)
BANDS = np.arange(60)
STORED = {
    "float": np.float32,
    "integer": np.rint,
    "scaled integer": lambda cube: np.float32(np.rint(cube) / 10000),
}


def surveyed(cube):
    return scene_of(ArrayCube(cube), Bands(), Needs(), hsi.Feedback())


@cache
def plain_signal(method, exclude_bands=""):
    return hsi.denoise_array(NOISY, method, exclude_bands=exclude_bands).signal


def dependent(cube):
    return [copy.band for copy in surveyed(cube).screen.copies]


def splined(cube, bad):
    good, cube = np.setdiff1d(np.arange(len(cube)), bad), cube.astype(float)
    cube[bad] = interpolate.CubicSpline(good, cube[good])(bad)
    return cube


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize(
    "bad", [[20], [7, *range(30, 36)], [*range(10, 13), *range(30, 44)], [0, 58, 59], [*range(5, 54, 2)]], ids=str
)
def test_the_bands_that_a_spline_filled_are_the_dependent_ones(bad, stored):
    assert dependent(STORED[stored](splined(NOISY, bad))) == bad


@pytest.mark.parametrize("stored", STORED)
def test_means_sums_and_copies_with_a_gain_are_dependent(stored):
    cube = NOISY.astype(float)
    cube[3], cube[25], cube[50] = cube[30:48].mean(0), cube[5:9].sum(0) - 900, 0.37 * cube[12] + 40
    found = dependent(STORED[stored](cube))
    assert found in ([3, 25, 50], [3, 12, 25])


@pytest.mark.parametrize("stored", STORED)
def test_dependent_bands_cost_the_others_nothing_and_are_denoised(stored):
    bad = [7, *range(30, 36)]
    cube = STORED[stored](splined(NOISY, bad))
    ours = hsi.denoise_array(cube).signal * (NOISY[0].mean() / cube[0].mean())
    alone = splined(plain_signal(hsi.Denoise(), "8, 31-36"), bad)
    for bands in bad, np.setdiff1d(BANDS, bad):
        assert psnr(splined(CLEAN, bad)[bands], ours[bands]) > psnr(splined(CLEAN, bad)[bands], alone[bands]) - 0.1


@pytest.mark.parametrize("stored", STORED)
def test_smooth_noise_no_noise_and_few_pixels_make_no_band_dependent(stored):
    cubes = {
        **{width: CLEAN + ndimage.gaussian_filter1d(NOISY - CLEAN, width, axis=0) for width in (0.7, 1, 1.5, 2.5)},
        "savgol": signal.savgol_filter(NOISY, 7, 2, axis=0, mode="mirror"),
        "no noise": CLEAN,
        "no noise in few bands": CLEAN[::8],
        "few pixels": NOISY[:, :6, :7],
        "few pixels, repeated": NOISY[:, :6, :7].repeat(3, 1).repeat(3, 2),
        "few pixels, enlarged": ndimage.zoom(NOISY[:, :5, :6], (1, 4, 4), order=1),
        "noise of one step": with_noise(CLEAN, 0.4),
    }
    found = {name: dependent(STORED[stored](cube)) for name, cube in cubes.items()}
    assert not {name: bands for name, bands in found.items() if bands}


FAULTS = {
    "column": (np.s_[35, :, 11], 65535),
    "columns": (np.s_[0, :, 11:13], 65535),
    "row": (np.s_[59, 5], -32768),
    "column in a run of bands": (np.s_[20:26, :, 0], 65535),
    "sample": (np.s_[35, 9, 9], 1e7),
    "samples": (np.s_[35:38:2, 0, 0], -1e30),
}


@pytest.mark.parametrize("method", [hsi.Denoise(), hsi.MNF(), hsi.PCA(4), hsi.MLRWavelet()], ids=lambda m: m.id)
@pytest.mark.parametrize("fault", FAULTS)
def test_gross_outliers_are_repaired_and_spoil_nothing(method, fault):
    place, value = FAULTS[fault]
    cube = NOISY.astype(float if fault == "sample" else np.float32)
    cube[place] = value
    result = hsi.denoise_array(cube, method)
    assert "garbage" not in " ".join(result.log)
    assert "far out of range" in " ".join(result.log)
    assert rms((result.signal - CLEAN)[place]) < 50
    assert psnr(CLEAN, result.signal) > psnr(CLEAN, plain_signal(method)) - 0.3


@pytest.mark.parametrize("place", [np.s_[2, :, 11], np.s_[2, 9, 9]], ids=["column", "sample"])
def test_gross_outliers_among_few_bands(place):
    cube = NOISY[::10].copy()
    cube[place] = 1e7
    assert rms(hsi.denoise_array(cube).signal - CLEAN[::10]) < 50


@pytest.mark.parametrize("band", [29, 31])
def test_a_gross_outlier_in_a_dependent_band_or_its_source(band):
    cube = splined(NOISY, [30, 31])
    cube[band, 9, 9] = 1e7
    assert np.abs(hsi.denoise_array(cube).signal - splined(CLEAN, [30, 31])).max() < 200


def test_a_pixel_that_is_an_outlier_in_every_band_is_kept_and_spoils_no_other():
    cube = NOISY.copy()
    cube[:, 9, 9] = np.geomspace(1e5, 1e7, 60)
    error = hsi.denoise_array(cube).signal - CLEAN
    np.testing.assert_allclose(error[:, 9, 9], (cube - CLEAN)[:, 9, 9])
    assert rms(error[:, 12:]) < 12


def test_bright_objects_are_not_outliers():
    cube = NOISY.copy()
    cube[:, 5, 5] *= 30
    cube[45:, 20, 20] += np.linspace(0, 90000, 15)
    cube[10, 30:33, 30:33] += 50000
    for method in hsi.Denoise(), hsi.PCA():
        assert np.abs(hsi.denoise_array(cube, method).noise).max() < 6 * 50


def test_real_garbage_stays_garbage():
    passed = surveyed(read(real_file("files/neon_no_crs.tif"))).findings.passed_through
    # Some of these bands hold only the two limits of the data's range, as a mask would.
    assert sorted(passed["garbage"] + passed["flags or classes"]) == [196, 197, *range(199, 204), *range(289, 308)]


@pytest.mark.parametrize("method", [hsi.Denoise(), hsi.PCA()], ids=lambda m: m.id)
@pytest.mark.parametrize("bands", [np.s_[:], np.s_[::15]], ids=["many bands", "few bands"])
def test_repeated_spectra_are_fill(method, bands):
    cube, fill = NOISY.copy(), np.add.outer(np.arange(48), np.arange(40)) < 22
    cube[:, fill] = -9999 * np.linspace(0.9, 1.1, 60)[:, None]
    cube[:, 30:36, 20:25], cube[:, -1] = NOISY[:, 40:41, 3:4], NOISY[:, 20, 30:31] + 1
    fill[30:36, 20:25] = fill[-1] = fill[40, 3] = True
    result = hsi.denoise_array(cube[bands], method)
    assert np.array_equal(result.signal[:, fill], cube[bands][:, fill])
    assert np.array_equal(np.isnan(result.noise).all(0), fill)
    assert rms(result.signal - hsi.denoise_array(np.where(fill, np.nan, cube[bands]), method).signal) < 0.01


@pytest.mark.parametrize("zoom", [1.3, 2, 3, 6])
def test_nearest_neighbour_repeats_are_not_fill(zoom):
    cube = ndimage.zoom(NOISY[:20, :24, :24], (1, zoom, zoom), order=0)
    assert not np.isnan(hsi.denoise_array(cube, hsi.PCA(4)).noise).any()


def test_the_even_areas_of_a_drawn_scene_are_scene_to_the_assessing_tools():
    cube = CLEAN.copy()
    cube[:, :10, :10] = cube[:, 20:21, 20:21]
    assert scene_of(ArrayCube(cube), Bands(), Needs(1, screening=False), hsi.Feedback()).sample.valid.all()


def test_what_the_sample_does_not_see(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_VALUES", 1)
    clean = made_up_scene(16, 320, 320)
    cube = with_noise(clean)
    cube[:, :64] = -np.arange(1, 17)[:, None, None]
    seen = np.zeros((320, 320), bool)
    for window in surveyed(cube).sample.windows:
        seen[window.slices] = True
    row, column = np.argwhere(~ndimage.maximum_filter(seen, 25)[80:-20, 20:-20])[0] + (80, 20)
    cube[:, row : row + 6, column : column + 6] = cube[:, :1, :1] / 20
    cube[7, row - 5, column] = 1e7
    result = hsi.denoise_array(cube, hsi.PCA())
    assert np.isnan(result.noise[0]).sum() == 64 * 320 + 36
    assert np.abs(result.signal - clean)[:, row - 5, column].max() < 0.06


def test_the_log_summarises_many_ranges_of_bands():
    log = hsi.denoise_array(NOISY, hsi.PCA(4), exclude_bands="2, 4, 6, 8, 10, 12, 14-16").log
    assert "These bands are left unchanged (excluded): 9 bands between 2 and 16." in log


def test_a_bright_pixel_does_not_make_a_dim_band_pass_for_flags():
    rates = 60 * made_up_scene(40, 80, 80)
    rates[30:36] /= 25
    rates[30:36, 20, 20] = 70
    counts = np.random.default_rng(0).poisson(rates)
    assert rms((hsi.denoise_array(counts).signal - rates)[30:36]) < 0.4 * rms((counts - rates)[30:36])
