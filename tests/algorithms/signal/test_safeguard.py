"""The last stage gives back what is beyond chance, and bounds every sample."""

import re
from functools import cache

import faint_features
import numpy as np
import products
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import hsi_denoise as hsi
from hsi_denoise.algorithms.core.band_list import parse_band_list
from hsi_denoise.algorithms.core.windows import Window
from hsi_denoise.algorithms.filters.spatial_correlation import INDEPENDENT
from hsi_denoise.algorithms.linalg.whitening import NoiseCovariance
from hsi_denoise.algorithms.noise.signal_dependence import Stabiliser
from hsi_denoise.algorithms.signal.residual_test import LARGEST_MOVE, MARGIN, ResidualTest, frame
from support.rasters import read
from support.scenes import made_up_scene, real_file, real_scene, rms, with_noise

BANDS = 60


def given_back(residual, colour=None):
    colour = np.eye(len(residual)) if colour is None else colour
    test = ResidualTest(NoiseCovariance(np.linalg.inv(colour), colour), INDEPENDENT, 0, np.zeros(len(residual)))

    def nothing(*_):
        return np.zeros(residual.shape, np.float32)

    return test.lost_signal(np.array(residual, np.float32), np.ones(residual.shape[1:], bool), nothing)[0]


def white(rows=128, columns=128):
    return np.random.default_rng(0).standard_normal((BANDS, rows, columns))


@pytest.mark.parametrize("reach", [0, 3])
def test_next_to_nothing_of_pure_noise_goes_back(reach):
    colour = np.tril(np.triu(np.ones((BANDS, BANDS)), -reach))
    colour /= np.linalg.norm(colour, axis=1, keepdims=True)
    assert rms(given_back(np.tensordot(colour, white(), 1), colour=colour)) < 0.02


@pytest.mark.parametrize("radius", [0, 1, 2, 4, 8])
@pytest.mark.parametrize(("spectrum", "strength"), [("an absorption", 15), ("a random spectrum", 30)])
def test_a_feature_of_any_size_goes_back_without_much_noise(radius, spectrum, strength):
    shape = faint_features.SPECTRA[spectrum](BANDS, np.random.default_rng(radius))
    feature = faint_features.patch((64, 64), (29, 34), radius, shape, strength) / faint_features.SIGMA
    back = given_back(white(64, 64) + feature)
    assert np.vdot(back, feature) / strength**2 == pytest.approx(1, abs=0.22)
    assert np.sum((back - feature) ** 2) < 200 + 100 * np.count_nonzero(feature.any(0)) ** 0.5


def test_no_sample_is_left_further_than_noise_goes():
    residual = white(40, 40) * np.random.default_rng(1).choice([1, 7, 1e4], (BANDS, 40, 40), p=[0.998, 0.001, 0.001])
    assert np.abs(residual - given_back(residual)).max() < 1.001 * LARGEST_MOVE


def test_a_tile_with_its_margin_gets_what_the_whole_does():
    residual = white(96, 96) + 8 * ndimage.gaussian_filter(white(96, 96)[::-1], 2)
    window = frame(Window(32, 32, 32, 32))
    part = given_back(residual[(..., *window.slices)])[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
    assert rms(part) > 0.1
    np.testing.assert_allclose(part, given_back(residual)[:, 32:64, 32:64], atol=1e-4)


def test_faint_patches_stay_in_a_real_scene():
    clean, absorption = real_scene("urban")[::2], faint_features.SPECTRA["an absorption"]
    kept = faint_features.kept_shares(clean, hsi.Denoise(), absorption, np.random.default_rng(0), (15, 30))
    assert kept[0].mean() > 0.6
    assert kept[1].min() > 0.75


def test_a_patch_in_one_band_is_not_a_crowd_of_impulses():
    clean = made_up_scene(60, 200, 200)
    clean[30, 50:56, 70:76] += 0.2
    assert rms((hsi.denoise_array(with_noise(clean)).signal - clean)[30, 51:55, 71:75]) < 0.04


def test_noise_that_rises_to_the_edge_is_no_feature():
    clean = real_scene("enmap")
    errors = hsi.denoise_array(products.vignetted_noise(clean, np.random.default_rng(0))).signal - clean
    assert rms(errors[..., [0, -1]]) < 1.4 * rms(errors[..., [4, -5]])


def test_real_water_stays_dark():
    cube = read(real_file("files/hymap_water.tif"))
    assert np.abs(hsi.denoise_array(cube).noise).max() < 0.02


def test_the_stabiliser_is_smooth_and_undoes_itself():
    stabiliser = Stabiliser(np.arange(2), np.array([2.0, 0.01]), np.array([5.0, -1]), np.float32([1.5**0.5, 30]))
    values = np.tile(np.linspace(-20, 200, 2001, dtype=np.float32), (2, 1))
    stabiliser.forward(stabilised := values.copy())
    slopes = np.diff(stabilised) / np.diff(values)
    assert slopes.min() > 0
    assert slopes.max(1) == pytest.approx(2 / stabiliser.gain / stabiliser.knee, rel=0.01)
    stabiliser.inverse(stabilised)
    # The inverse adds the quarter of a count by which noise biases the transform.
    assert np.all(np.abs(stabilised - values - stabiliser.gain[:, None] / 8) <= stabiliser.gain[:, None] / 8 + 1e-3)


def clipped_low(cube, rng):
    return np.maximum(cube, np.quantile(cube, rng.uniform(0.01, 0.2)))


def clipped_high(cube, rng):
    return np.minimum(cube, np.quantile(cube, rng.uniform(0.9, 0.999)))


def flagged(cube, rng):
    return np.where(cube > np.quantile(cube, rng.uniform(0.97, 0.999)), rng.choice([20, 65.535, -10, 0]), cube)


def zeros(cube, rng):
    dark = cube.mean(0) < np.quantile(cube.mean(0), rng.uniform(0.05, 0.4))
    return np.where(dark & (np.arange(len(cube)) >= rng.integers(1, len(cube)))[:, None, None], 0, cube)


def gaps(cube, rng):
    holes = ndimage.gaussian_filter(rng.standard_normal(cube.shape[1:]), 3)
    return np.where((holes > np.quantile(holes, 0.8)) | (rng.random(cube.shape) < 0.002), np.nan, cube)


@cache
def without_its_own_noise(scene):
    """Removing that would count as harm."""
    spectra = real_scene(scene).reshape(len(real_scene(scene)), -1)
    axes = np.linalg.eigh(spectra @ spectra.T)[1][:, -4:]
    return np.tensordot(axes @ axes.T, real_scene(scene), 1)


@settings(max_examples=settings().max_examples * 3 // 5)
@given(
    scene=st.sampled_from(["enmap", "jasper", "reno", "urban"]),
    bands=st.one_of(st.integers(3, 16), st.integers(17, 100)),
    side=st.integers(24, 60),
    sigma=st.sampled_from([0.003, 0.01, 0.03, 0.1]),
    faults=st.lists(st.sampled_from([clipped_low, clipped_high, flagged, zeros]), max_size=2, unique=True),
    has_gaps=st.booleans(),
    seed=st.integers(0, 10_000),
)
def test_nothing_leaves_its_range_and_no_harm_goes_unsaid(scene, bands, side, sigma, faults, has_gaps, seed):
    rng, whole = np.random.default_rng(seed), without_its_own_noise(scene)
    top, left = (rng.integers(0, size - side + 1) for size in whole.shape[1:])
    clean = whole[np.linspace(0, len(whole) - 1, bands).astype(int), top : top + side, left : left + side]
    noisy = with_noise(clean, sigma, seed)
    for fault in [*faults, *[gaps] * has_gaps]:
        noisy = np.float32(fault(noisy, rng))
    result = hsi.denoise_array(noisy)

    low, high = np.nanmin(noisy, (1, 2)), np.nanmax(noisy, (1, 2))
    beyond = np.maximum(np.nanmax(result.signal, (1, 2)) - high, low - np.nanmin(result.signal, (1, 2)))
    assert np.all(beyond <= 0.1 * (high - low))
    before, after = (np.nanmean((cube - clean) ** 2, axis=(1, 2)) for cube in (noisy, result.signal))
    warnings = " ".join(line for line in result.log if line.startswith("Warning:"))
    named = np.full(bands, "can be mistaken for noise and removed" in warnings)
    for listed in re.findall(r"(?:along with the noise|has artefacts) in (?:bands? )?([^.:]+)", warnings):
        listed = re.sub(r"\d+ of the bands from", "", listed).replace("all bands", f"1-{bands}")
        named |= parse_band_list(listed, bands, None)
    assert not np.flatnonzero((10 * np.log10(after / before) >= 0.5) & ~named).tolist()


def test_what_goes_back_shows_no_squares():
    faint = ndimage.gaussian_filter(white(160, 160)[0], 5)
    spectrum = np.exp(-(((np.arange(BANDS) - 30) / 2) ** 2))
    back = np.tensordot(
        spectrum, given_back(white(160, 160) + np.multiply.outer(spectrum, 0.3 * faint / faint.std())), 1
    )
    steps = (np.diff(back, prepend=0) ** 2).mean(0)[8:-8].reshape(-1, 8).mean(0)
    assert rms(back) > 0.1
    assert steps[0] < 1.3 * steps.mean()
