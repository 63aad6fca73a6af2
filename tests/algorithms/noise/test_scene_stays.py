"""What looks like noise and is not: roads, fields, rare spectra, and the scene where bands are few."""

import numpy as np
import products
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from hsi_denoise import Denoise, Destripe, Feedback, denoise_array
from hsi_denoise.algorithms.core.cube import ArrayCube
from hsi_denoise.algorithms.core.scene import Bands
from hsi_denoise.algorithms.core.survey import scene_of
from support.rasters import read
from support.scenes import made_up_scene, real_file, real_scene, rms, with_noise


def ground(feature, angle):
    clean = real_scene("reno")[5::2, :120, :110]
    rows, columns = np.indices(clean.shape[1:])
    across = columns * np.cos(np.radians(angle)) + rows * np.sin(np.radians(angle))
    roof, own = clean[:, 60, 20, None, None], (0.5 + 0.3 * np.sin(np.arange(len(clean)) / 4))[:, None, None]
    crop, roads = 0.5 + 0.5 * np.sin(across * 2 * np.pi / 5), np.isin(np.rint(across), [12, 30, 31, 57, 88])
    cover, material = {
        "roads": (roads, own),
        "narrow roads": (roads / 2, roof),
        "field edge": ((across > 50) / 2, own),
        "rows in a field": (crop * (columns < 70) * (rows > 50), own),
        "rows everywhere": (0.4 * crop, own),
        "shadows of rows": (0.2 * crop, 0),
    }[feature]
    return clean * (1 - cover) + cover * material


@pytest.mark.parametrize("angle", [0, 25])
@pytest.mark.parametrize(
    "feature", ["roads", "narrow roads", "field edge", "rows in a field", "rows everywhere", "shadows of rows"]
)
@pytest.mark.sweep
def test_lines_on_the_ground_are_not_stripes(feature, angle):
    assert rms(denoise_array(with_noise(ground(feature, angle), 0.03), Destripe()).noise) < 0.002


def test_the_lanes_of_a_real_bridge_are_not_streaks():
    given = read(real_file("files/pavia_noisy.tif"))
    assert rms(denoise_array(given, Destripe()).noise) < 0.005 * given.std()


@pytest.mark.parametrize("case", ["vignette", "mosaic", "bilinear", "nearest", "tilted_stripes"])
@pytest.mark.sweep
def test_rare_spectra_survive_uneven_and_resampled_noise(case):
    clean = real_scene("jasper")[4::2]
    dip, marked = -0.6 * np.exp(-(((np.arange(len(clean)) - 40) / 2.5) ** 2) / 2), clean.copy()
    marked[:, [15, 45, 80], [12, 55, 85]] += dip[:, None]
    marked[:, 62:68, 70:76] += dip[:, None, None] / 2
    marked[:, :, 30] += dip[:, None] / 2
    (plain, _), (truth, noisy) = (products.CASES[case](cube, np.random.default_rng(1)) for cube in (clean, marked))
    feature, kept = np.nan_to_num(truth - plain), np.nan_to_num(denoise_array(noisy).signal - plain)
    regions, count = ndimage.label(np.abs(feature[40]) > 0.15, np.ones((3, 3)))
    overlap, size = (ndimage.sum((part * feature).sum(0), regions, range(1, count + 1)) for part in (kept, feature))
    assert (overlap / size).min() > 0.8


def band_errors(estimate, truth):
    return 10 * np.log10(np.mean((estimate - truth) ** 2, axis=(1, 2)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sweep
def test_edges_of_bands_out_of_register_are_not_impulses(seed):
    rng = np.random.default_rng(seed)
    bands = real_scene("reno")[8::6]
    clean = np.stack([ndimage.shift(band, rng.uniform(-1, 1, 2), order=1, mode="nearest") for band in bands])
    noisy = with_noise(clean, 0.005, seed)
    assert (band_errors(denoise_array(noisy).signal, clean) - band_errors(noisy, clean)).max() < 0.5


def test_impulses_still_go_where_bands_are_few():
    clean = made_up_scene(14, 80, 80)
    noisy, hit = with_noise(clean, 0.01), np.random.default_rng(0).random((80, 80)) < 0.01
    noisy[6, hit] += 0.8
    assert rms((denoise_array(noisy).signal - clean)[6, hit]) < 0.05


@pytest.mark.parametrize("bands", [4, 8, 24])
def test_a_white_panel_keeps_its_mean_spectrum(bands):
    clean = 0.2 + 0.02 * made_up_scene(bands, 120, 420)
    clean[:, :, -30:] = 0.9 + 0.008 * np.random.default_rng(0).choice([-1, 1], (bands, 1, 1))
    bias = (denoise_array(with_noise(clean, 0.005)).signal - clean)[:, :, -28:].mean((1, 2))
    assert np.abs(bias).max() < 0.15 * 0.005


def test_a_real_ruler_is_not_in_the_noise():
    noise = denoise_array(read(real_file("files/specim_core.tif"))).noise
    assert np.abs(ndimage.uniform_filter(noise[:, :, -120:], (1, 9, 9))).max() < 0.6 * noise.std()


NOISES = {
    "per band": lambda clean, noise, rng: clean + noise,
    "growing": lambda clean, noise, rng: clean + noise * np.sqrt(clean / clean.mean()),
    "uneven": lambda clean, noise, rng: clean + noise * np.linspace(0.6, 2, clean.shape[2]),
    "shared by bands": lambda clean, noise, rng: clean + 1.5 * ndimage.uniform_filter1d(noise, 3, axis=0),
    "shared by pixels": lambda clean, noise, rng: clean + 2 * ndimage.uniform_filter(noise, (1, 2, 2)),
    "stripes": lambda clean, noise, rng: products.detector_stripes(clean, rng) + noise,
    "flicker": lambda clean, noise, rng: products.flicker(clean, rng) + noise,
    "impulses": lambda clean, noise, rng: np.where(rng.random(clean.shape) < 0.005, 1, clean + noise),
}


@settings(max_examples=settings().max_examples * 3 // 5)
@given(
    bands=st.one_of(st.integers(3, 40), st.integers(3, 400)),
    rows=st.integers(8, 56),
    columns=st.integers(8, 56),
    kind=st.sampled_from(sorted(NOISES)),
    sigma=st.floats(0.005, 0.15),
    seed=st.integers(0, 10_000),
)
def test_no_band_ends_worse_than_it_came(bands, rows, columns, kind, sigma, seed):
    clean, rng = made_up_scene(bands, rows, columns, seed), np.random.default_rng(seed)
    noisy = NOISES[kind](clean, sigma * rng.uniform(0.6, 1.4, (bands, 1, 1)) * rng.standard_normal(clean.shape), rng)
    assert (band_errors(denoise_array(noisy).signal, clean) - band_errors(noisy, clean)).max() < 0.5


def test_white_noise_is_seldom_said_to_have_patterns_or_impulses():
    rng, reported = np.random.default_rng(0), 0
    for seed in range(102):
        bands, rows, columns = int(np.exp(rng.uniform(np.log(3), np.log(400)))), *rng.integers(8, 40, 2)
        cube = with_noise(made_up_scene(bands, rows, columns, seed), rng.uniform(0.005, 0.1), seed)
        scene = scene_of(ArrayCube(cube), Bands(), Denoise().needs, Feedback())
        stripes, measured = Denoise().measure(scene)
        noise = measured.noise
        reported += bool(stripes.removed or (noise.impulses and noise.impulses.rates.any()))
    assert reported <= 2


def test_a_real_tile_with_its_pixels_shuffled_has_no_stripes():
    tile = read(real_file("files/neon_no_crs.tif"))
    shuffled = np.random.default_rng(1).permutation(tile.reshape(len(tile), -1), axis=1).reshape(tile.shape)
    assert denoise_array(shuffled).decisions["STRIPED_BANDS"] == 0
