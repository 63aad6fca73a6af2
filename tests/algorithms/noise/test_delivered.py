"""Noise as delivered products have it: each kind is found, named and removed."""

import re

import numpy as np
import products
import pytest
from scipy import ndimage

from hsi_denoise import Denoise, Destripe, denoise_array
from hsi_denoise.algorithms.core import sampling, windows
from hsi_denoise.algorithms.linalg import parallel
from support.rasters import read
from support.scenes import made_up_scene, psnr, real_file, real_scene, rms, with_noise

SHARED_BY_PIXELS, STRIPES = "as after resampling", "Stripes run"
KINDS = [
    SHARED_BY_PIXELS,
    STRIPES,
    "many bands share",
    "Broken stripes",
    "Streaks",
    "flickers",
    "Ripple",
    "level varies",
    "zones",
    "adjacent bands share",
]
FLOORS = {
    "bilinear": (44.6, [SHARED_BY_PIXELS]),
    "nearest": (41.8, [SHARED_BY_PIXELS]),
    "enlarged": (42.8, [SHARED_BY_PIXELS]),
    "tilted_stripes": (42.9, [SHARED_BY_PIXELS, STRIPES]),
    "tilted_lines": (41.5, [SHARED_BY_PIXELS, STRIPES]),
    "shared_lines": (41.6, [SHARED_BY_PIXELS, "many bands share"]),
    "swaying_stripes": (42.8, [SHARED_BY_PIXELS, STRIPES]),
    "vignette": (40.1, ["level varies"]),
    "mosaic": (40.2, ["zones"]),
    "detectors": (40.8, [STRIPES]),
    "broken_stripes": (41.7, ["Broken stripes"]),
    "streaks": (41.5, ["Streaks"]),
    "flicker": (40.0, ["flickers"]),
    "ripple": (41.9, ["Ripple"]),
    "smoothed": (38.3, ["adjacent bands share"]),
}
PATTERNS = ["detector_stripes", "lone_lines", "shared_lines", "broken_stripes", "streaks", "flicker", "ripple"]


def scene():
    return real_scene("jasper")[4::2]


@pytest.mark.parametrize("case", FLOORS)
@pytest.mark.sweep
def test_each_kind_is_found_and_removed(case):
    truth, noisy = products.CASES[case](scene(), np.random.default_rng(1))
    result, (floor, expected) = denoise_array(noisy), FLOORS[case]
    found = {kind for kind in KINDS if kind in " ".join(result.log)}
    assert psnr(truth, result.signal) > floor
    # The resampling varies the level a little, and a long broken stripe is nearly a whole one.
    assert (
        set(expected)
        <= found
        <= {*expected, *{"swaying_stripes": ["level varies"], "broken_stripes": [STRIPES]}.get(case, [])}
    )


@pytest.mark.parametrize("pattern", PATTERNS)
def test_destripe_takes_the_pattern_and_leaves_the_random_noise(pattern):
    clean = made_up_scene(64, 110, 100)
    striped = getattr(products, pattern)(clean, np.random.default_rng(2))
    noise = with_noise(0 * clean)
    assert rms(denoise_array(striped + noise, Destripe()).signal - clean - noise) < 0.4 * rms(striped - clean)


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.sweep
def test_the_switch_turns_off_every_pattern(pattern):
    noisy = with_noise(getattr(products, pattern)(made_up_scene(32, 70, 64), np.random.default_rng(2)))
    assert denoise_array(noisy, Destripe()).decisions["STRIPED_BANDS"] > 0
    assert denoise_array(noisy, Denoise(remove_stripes=False)).decisions["STRIPED_BANDS"] == 0


@pytest.mark.parametrize("angle", [-71, -44, -2.5, 0, 17, 45, 88])
def test_the_angle_is_reported(angle):
    rng = np.random.default_rng(3)
    noisy = products.project(with_noise(products.detector_stripes(made_up_scene(40, 90, 90), rng)), angle)
    # The simulator turns anticlockwise.
    assert denoise_array(noisy, Destripe()).decisions["STRIPE_ANGLE"] == pytest.approx(-angle, abs=0.25)


def test_stripes_along_and_across_the_track_in_one_scene():
    rng, clean = np.random.default_rng(4), made_up_scene(64, 110, 110)
    striped, noise = products.shared_lines(products.detector_stripes(clean, rng), rng), with_noise(0 * clean)
    result = denoise_array(products.project(striped + noise, 20), Destripe())
    left = result.signal - products.project(clean + noise, 20)
    assert rms(left) < 0.4 * rms(products.project(striped - clean, 20))
    assert all(words in " ".join(result.log) for words in ("20.0° anticlockwise", "70.0° clockwise"))


def test_gains_are_removed_as_gains():
    clean = made_up_scene(64, 120, 80)
    clean[:, :60] *= 0.2
    striped, noise = products.detector_stripes(clean, np.random.default_rng(5), 0.08, 0), with_noise(0 * clean, 0.01)
    error = denoise_array(striped + noise, Destripe()).signal - clean - noise
    # An offset for each line would leave two thirds.
    assert rms(error) < 0.35 * rms(striped - clean)


def test_a_level_that_varies_in_some_bands_only():
    clean, rng = scene(), np.random.default_rng(6)
    result = denoise_array(products.vignetted_noise(clean, rng, bands=slice(0, 45)))
    assert "zones" in " ".join(result.log)
    assert psnr(clean, result.signal) > 40.5


@pytest.mark.parametrize(
    "case", ["swaying_stripes", "tilted_lines", "shared_lines", "broken_stripes", "mosaic", "nearest"]
)
@pytest.mark.sweep
def test_a_sampled_fit_does_as_well_and_tiles_leave_no_seam(case, monkeypatch):
    truth, noisy = products.CASES[case](made_up_scene(24, 170, 150), np.random.default_rng(7))
    from_all = denoise_array(noisy).signal
    monkeypatch.setattr(sampling, "SAMPLE_VALUES", 1)
    whole = denoise_array(noisy).signal
    assert psnr(truth, whole) > psnr(truth, from_all) - 0.5
    monkeypatch.setattr(windows, "TILE_SAMPLES", 24 * 64 * 64)
    monkeypatch.setattr(parallel, "core_count", lambda: 3)
    assert np.nanmax(np.abs(denoise_array(noisy).signal - whole)) < 2e-3


def line_size(image, degrees):
    """How much the medians of adjacent lines differ."""
    rows, columns = np.nonzero(~np.isnan(image))
    lines = np.rint(columns * np.cos(np.radians(degrees)) + rows * np.sin(np.radians(degrees)))
    values = image[rows, columns]
    medians = [np.median(values[lines == line]) for line in np.unique(lines) if (lines == line).sum() > 40]
    return np.std(np.diff(medians))


def test_the_real_scan_lines_of_aviris_go_and_its_targets_stay():
    given = read(real_file("files/aviris_tilted_stripes.tif")).astype(np.float32)
    result = denoise_array(given)
    angle, targets = result.decisions["STRIPE_ANGLE"], given[100] > np.quantile(given[100], 0.99)
    assert angle == pytest.approx(-67.5, abs=0.5)
    assert np.median([line_size(result.signal[b], angle) / line_size(given[b], angle) for b in range(143, 153)]) < 0.25
    assert rms(result.noise[:140, targets]) < 0.003 * rms(given[:140, targets])
    # The other spectrometers have no stripes, and must get none.
    assert np.median(result.noise[:100].std((1, 2))) < 2 * result.decisions["SIGMA"]


def test_the_real_stripes_and_ripple_of_enmap_are_found():
    result = denoise_array(cube := read(real_file("files/enmap_gaps.tif")), Destripe(), nodata=-32768)
    # The ripple is strongest on the flanks of the water absorptions, where the scene is stronger still.
    land = cube[60] > 800
    wave = np.exp(2j * np.pi * np.dot([0.18604, -0.0459], np.nonzero(land)))
    steps = (np.diff(values[90:126, land], axis=0) for values in (cube, result.signal))
    before, after = (np.linalg.norm((step - step.mean(1, keepdims=True)) @ wave) for step in steps)
    assert after < 0.2 * before
    assert all(angle in " ".join(result.log) for angle in ("at 16.", "at 76."))
    assert np.nanmedian([rms(band) for band in result.noise[:129]]) < 10  # The scene's contrast is 600.


def test_evenly_spaced_stripes_leave_no_offset_behind():
    cube = with_noise(clean := made_up_scene(20, 64, 80))
    cube[12, :, ::5] += 0.1
    assert rms((denoise_array(cube).signal - clean)[12]) < 0.008


def test_noise_that_neighbours_share_is_not_taken_for_broken_stripes():
    """It makes runs along any line, and a large sample has dozens that chance alone would not give."""
    rng = np.random.default_rng(0)
    noise = ndimage.uniform_filter1d(rng.normal(0, 0.03, (120, 150, 150)), 2, axis=1)
    cube = np.float32(made_up_scene(120, 150, 150) + noise + rng.normal(0, 0.01, (120, 1, 150)))
    log = " ".join(denoise_array(cube, Destripe()).log)
    assert STRIPES in log
    assert "Broken stripes" not in log


def test_swaying_stripes_are_followed_when_the_aircraft_yaws():
    rng, clean = np.random.default_rng(0), made_up_scene(40, 200, 260)
    raw = clean + rng.normal(0, 0.02, clean.shape) + rng.normal(0, 0.02, (40, 1, 260))
    down, across = np.indices((160, 220)) + 20.0
    row = down + 0.15 * (across - 130)
    places = [row, across + 2 * np.sin(row / 11) + np.sin(row / 4.3) + 0.1 * (down - 100)]
    truth, noisy = (
        np.array([ndimage.map_coordinates(band, places, order=1, mode="nearest") for band in cube])
        for cube in (clean, raw)
    )
    assert psnr(truth, denoise_array(noisy).signal) > 45.5


@pytest.mark.usefixtures("no_verdict")
def test_a_correlation_between_bands_that_impulses_hide_is_found():
    clean, rng, words = made_up_scene(48, 90, 90), np.random.default_rng(0), "correlated between neighbouring bands"
    assert words not in " ".join(denoise_array(with_noise(clean + rng.normal(0, 0.01, (48, 1, 90)))).log)
    smoothed = clean + ndimage.gaussian_filter1d(rng.normal(0, 0.02, clean.shape), 0.7, axis=0)
    marred = np.where(rng.random(clean.shape) < 0.02, rng.random(clean.shape), smoothed)
    assert words in " ".join(denoise_array(marred).log)
    assert words not in " ".join(denoise_array(marred, Denoise(remove_impulses=False)).log)


def test_a_correlation_between_bands_that_shows_only_once_the_variance_is_stabilised_is_found():
    log = " ".join(denoise_array(read(real_file("files/aviris_nan_bands.tif"))).log)
    assert "The noise grows with the signal" in log
    assert int(re.search(r"correlated between neighbouring bands, in (\d+) of the 203 pairs", log)[1]) > 100
