"""The whole stage: the ground's lines stay, a sensor's go, and the log says what was in doubt."""

import re
import threading

import numpy as np
import products
import pytest
from scipy import ndimage

from hsi_denoise import Cancelled, Denoise, Destripe, Feedback, denoise_array
from hsi_denoise.algorithms.linalg.parallel import checkpoint, in_parallel, running
from hsi_denoise.algorithms.stripes import search, tracking
from support.rasters import read
from support.scenes import made_up_scene, psnr, real_file, real_scene, rms, with_noise

GROUNDS = ["aviris_freeway", "aviris_car_park", "aviris_runway", "hyspex_farmland", "sentinel2_roads"]


def ground(name):
    return read(real_file(f"ground/{name}.tif"))[:, :120, :120].astype(np.float32)


@pytest.mark.parametrize("name", GROUNDS)
@pytest.mark.usefixtures("no_verdict")
@pytest.mark.sweep
def test_real_roads_and_fields_stay(name):
    given = ground(name)
    assert np.median(denoise_array(given, Destripe()).noise.std((1, 2)) / given.std((1, 2))) < 0.001


@pytest.mark.parametrize("angle", [0, 21])
@pytest.mark.parametrize("name", GROUNDS)
@pytest.mark.usefixtures("no_verdict")
def test_they_stay_under_noise_and_on_a_map(name, angle):
    bands = ground(name)
    bands = bands[:: 1 + len(bands) // 50]
    noisy = products.project(with_noise(bands / bands.max((1, 2), keepdims=True), 0.01), angle)
    assert rms(denoise_array(noisy, Destripe()).noise) < 0.001


@pytest.mark.parametrize("name", GROUNDS)
@pytest.mark.usefixtures("no_verdict")
def test_they_stay_in_bands_out_of_register(name):
    rng, bands = np.random.default_rng(0), ground(name)
    bands = bands[np.unique(np.linspace(0, len(bands) - 1, 17).astype(int))]
    shifted = np.stack([ndimage.shift(band, rng.uniform(-1, 1, 2), order=1, mode="nearest") for band in bands])
    for noise in rng, np.random.default_rng(0):
        assert not denoise_array(np.float32(noise.normal(shifted, 0.005 * shifted.max())), Destripe()).noise.any()


def test_a_curved_gradient_stays():
    height, band = np.linspace(0, 1, 32)[:, None] + np.zeros(64), np.linspace(0, 1, 60)[:, None, None]
    cube = with_noise(100 * np.exp((height - 1) * (1.2 + np.sin(20 * band))) / (1 + np.exp(4 * band - 8 * height)), 1)
    assert not denoise_array(cube, Destripe()).noise.any()


@pytest.mark.parametrize("angle", [0, 30])
@pytest.mark.usefixtures("no_verdict")
def test_a_pattern_in_doubt_stays_until_its_angle_is_given(angle):
    clean = with_noise(made_up_scene(40, 100, 100))
    in_all_bands = 0.05 * np.cos(np.arange(40) / 4)[:, None, None] * np.random.default_rng(0).standard_normal(100)
    plain, striped = products.project(clean, angle), products.project(clean + in_all_bands, angle)
    kept = denoise_array(striped, Destripe())
    assert rms(kept.noise) < 0.1 * rms(striped - plain)
    advised = float(
        re.search(r"may be real detail.*Remove stripes and dead lines with ANGLE=(\S+)", " ".join(kept.log))[1]
    )
    assert advised == pytest.approx(-angle, abs=0.3)
    overruled = denoise_array(striped, Destripe(angle=advised))
    assert rms(overruled.signal - plain) < 0.3 * rms(striped - plain)
    assert overruled.decisions["STRIPE_ANGLE"] == pytest.approx(advised, abs=0.3)


@pytest.mark.parametrize("angle", [-180, -90, 13, 90, 135])
def test_an_angle_without_stripes_changes_nothing(angle):
    assert not denoise_array(with_noise(made_up_scene(24, 60, 60)), Destripe(angle=angle)).noise.any()


@pytest.mark.parametrize("transposed", [False, True])
def test_every_dead_line_is_found_wherever_the_sample_lies(transposed):
    cube, lines = with_noise(np.tile(made_up_scene(12, 250, 70), (1, 9, 1))), np.arange(7, 2250, 97)
    cube[3, lines] = 0
    cube[:, 100:400, :40] = np.nan
    result = denoise_array(cube.swapaxes(1, 2) if transposed else cube, Destripe())
    assert result.decisions["DEAD_LINES"] == len(lines)
    assert np.nanmin(result.signal[3]) > 0


def test_too_few_bands_are_named_in_the_log():
    assert "Stripes were not looked for" in " ".join(denoise_array(with_noise(made_up_scene(9))).log)
    assert "not looked for" not in " ".join(denoise_array(with_noise(made_up_scene(10))).log)


@pytest.mark.parametrize("step", ["straighten", "follow"])
def test_cancel_answers_within_each_step_of_the_search(step, monkeypatch):
    cancelled, finished = threading.Event(), []

    def cancel_then_run(*arguments):
        cancelled.set()
        finished.append(getattr(tracking, step)(*arguments))

    monkeypatch.setattr(search, step, cancel_then_run)
    noisy = products.CASES["swaying_stripes"](made_up_scene(24, 90, 90), np.random.default_rng(0))[1]
    with pytest.raises(Cancelled):
        denoise_array(noisy, feedback=Feedback(cancelled=cancelled.is_set))
    assert not finished


def test_cancel_reaches_parallel_steps_and_ends_with_its_run():
    with running(Feedback(cancelled=lambda: True).check), pytest.raises(Cancelled):
        in_parallel(lambda _: checkpoint(), range(3))
    assert in_parallel(lambda _: checkpoint(), range(3)) == [None] * 3


@pytest.mark.usefixtures("no_verdict")
def test_the_real_scan_lines_of_aviris_go_from_all_bands_of_their_spectrometer():
    given = read(real_file("files/aviris_tilted_stripes.tif")).astype(np.float32)
    row, column = np.indices(given.shape[1:])
    line = np.rint(row * np.sin(np.radians(67.5)) - column * np.cos(np.radians(67.5)) + 40).astype(int)

    def size(band):
        return np.std(ndimage.median(band - ndimage.median_filter(band, (5, 1)), line, np.arange(20, 110)))

    signal = denoise_array(given, Destripe()).signal
    assert max(size(after) / size(before) for before, after in zip(given[144:], signal[144:])) < 0.4


@pytest.mark.usefixtures("no_verdict")
def test_flight_lines_with_one_fit_match_where_they_overlap():
    whole = read(real_file("files/enmap_gaps.tif"))[51:129:2]
    parts = [np.s_[:, :128], np.s_[:, 32:160], np.s_[:, 64:]]
    signals = np.full((3, *whole.shape[1:]), np.nan)
    for signal, part in zip(signals, parts):
        signal[part[1:]] = denoise_array(whole[part], Denoise(), nodata=-32768, fit_on=whole).signal[30]
    overlap = signals[:, 64:128][:, whole[30, 64:128] != -32768]
    # The band's ripple has an amplitude of 55, and its noise a sigma of 12.
    assert max(rms(overlap[0] - overlap[1]), rms(overlap[1] - overlap[2]), rms(overlap[0] - overlap[2])) < 10


@pytest.mark.usefixtures("no_verdict")
def test_long_rows_and_columns_are_both_measured_on_some_strips():
    clean, rng = made_up_scene(16, 620, 640), np.random.default_rng(0)
    pattern = rng.normal(0, 0.02, (16, 620, 1)) + rng.normal(0, 0.02, (16, 1, 640))
    noisy = with_noise(clean) + np.float32(pattern)
    assert rms(denoise_array(noisy, Destripe()).noise - pattern) < 0.35 * rms(pattern)


def test_patches_that_lie_between_the_strips_are_kept():
    noisy = with_noise(made_up_scene(12, 900, 160))
    noisy[:, :60] = noisy[:, 90:830] = noisy[:, 860:] = np.nan
    np.testing.assert_array_equal(denoise_array(noisy, Destripe()).signal, noisy)


@pytest.mark.parametrize(("case", "roll"), [("broken_stripes", 0), ("detectors", 2)])
@pytest.mark.usefixtures("no_verdict")
def test_lines_along_the_columns_sway_only_if_they_do(case, roll):
    noisy = products.CASES[case](made_up_scene(24, 170, 150), np.random.default_rng(7))[1]
    result = denoise_array(products.project(noisy, 0, roll=roll) if roll else noisy, Destripe())
    assert result.decisions["STRIPED_BANDS"]
    assert ("swaying" in " ".join(result.log)) == bool(roll)


@pytest.mark.usefixtures("no_verdict")
def test_wide_roads_do_not_pass_for_a_spectrometers_among_the_stripes_of_single_bands():
    spectrum = 0.6 + 0.3 * np.sin(np.arange(24) / 4.5)[:, None, None]
    roads = spectrum * np.exp(-(((np.arange(420) % 140 - 12) / 5) ** 2))
    stripes = np.random.default_rng(9).normal(0, 0.03, (24, 1, 420))
    result = denoise_array(with_noise(made_up_scene(24, 400, 420) + roads + stripes), Denoise(strength=0))
    assert rms(result.noise - stripes) < 0.75 * rms(stripes)


@pytest.mark.usefixtures("no_verdict")
def test_a_strong_stripe_in_one_band_is_not_taken_for_a_spectrometers():
    truth, noisy = products.CASES["tilted_lines"](real_scene("reno"), np.random.default_rng(2))
    result = denoise_array(noisy)
    assert "many bands share" not in " ".join(result.log)
    assert psnr(truth, result.signal) > 43.5
