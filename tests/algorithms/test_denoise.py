"""The default method: floors in dB on real scenes, and the harm that it must not do."""

import numpy as np
import pytest
from scipy import ndimage

from hsi_denoise import Denoise, Destripe, denoise_array
from hsi_denoise.algorithms.assess.addnoise import AddNoise
from hsi_denoise.algorithms.core import sampling
from support.rasters import read
from support.scenes import made_up_scene, psnr, real_file, real_scene, rms, with_noise

pytestmark = pytest.mark.usefixtures("no_verdict")

SCENES = ["enmap", "jasper", "reno", "urban"]
MIXED = AddNoise("per_band", sigma=0.05, stripes=0.3, dead_lines=0.1, impulses=0.2, seed=3)


def simulate(clean, noise):
    return denoise_array(clean.astype(np.float32), noise).signal


@pytest.mark.parametrize("scene", ["jasper", "reno"])
@pytest.mark.parametrize(
    ("noise", "floor", "found"),
    [
        (AddNoise("white", sigma=0.04), 42.7, []),
        (AddNoise("white", sigma=0.1), 38.0, []),
        (AddNoise("per_band", sigma=0.06), 41.6, []),
        (AddNoise("poisson", snr=15), 39.6, ["grows with the signal"]),
        (AddNoise("correlated", sigma=0.05), 37.5, ["correlated between"]),
        (MIXED, 42.0, ["along the columns", "Dead lines", "Impulses"]),
    ],
)
@pytest.mark.sweep
def test_it_finds_and_removes_each_kind_of_noise(scene, noise, floor, found):
    clean = real_scene(scene)
    result = denoise_array(noisy := simulate(clean, noise))
    assert psnr(clean, result.signal) > floor
    kinds = ["grows with the signal", "correlated between", "along the columns", "Dead lines", "Impulses"]
    assert [kind for kind in kinds if kind in " ".join(result.log)] == found
    if scene == "jasper" and noise is not MIXED:  # Band means do not shift.
        assert np.abs(result.noise.mean((1, 2))).max() < 0.02 * rms(noisy - clean)


def test_stripes_along_rows_are_removed_as_well():
    clean = real_scene("jasper")
    result = denoise_array(simulate(clean, MIXED).swapaxes(1, 2))
    assert psnr(clean.swapaxes(1, 2), result.signal) > 42.0
    assert "along the rows" in " ".join(result.log)


@pytest.mark.parametrize(("kind", "floor"), [("poisson", 41.0), ("correlated", 36.5)])
@pytest.mark.sweep
def test_all_kinds_at_once(kind, floor):
    clean = real_scene("reno")
    noisy = simulate(clean, AddNoise(kind, sigma=0.05, stripes=0.2, dead_lines=0.1, impulses=0.2))
    assert psnr(clean, denoise_array(noisy).signal) > floor


def test_a_sampled_fit_finds_stripes_everywhere(monkeypatch):
    noisy = simulate(clean := made_up_scene(40, 200, 300), MIXED)
    monkeypatch.setattr(sampling, "_CHEAP_BANDS", 40)
    from_all = psnr(clean, denoise_array(noisy).signal)
    monkeypatch.setattr(sampling, "SAMPLE_VALUES", 1)
    assert psnr(clean, denoise_array(noisy).signal) > max(from_all - 0.5, 44.5)


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.sweep
def test_lone_pixels_keep_their_absorption(scene):
    """Ten dips are bells, and ten are boxes."""
    clean, sigma, rng = real_scene(scene), 0.02, np.random.default_rng(5)
    rows, columns = (rng.choice(size, 20, replace=False) for size in clean.shape[1:])
    offsets = np.arange(len(clean))[:, None] - rng.integers(5, len(clean) - 5, 20)
    dips = np.where(np.arange(20) < 10, np.exp(-((offsets / 2.12) ** 2) / 2), np.abs(offsets) <= 2)
    dips *= 15 * sigma / np.linalg.norm(dips, axis=0)
    marked = clean.copy()
    marked[:, rows, columns] -= dips
    kept = (clean - denoise_array(with_noise(marked, sigma)).signal)[:, rows, columns]
    depths = (kept * dips).sum(0) / (dips**2).sum(0)
    assert depths.reshape(2, 10).mean(1).min() > 0.85
    assert depths.min() > 0.7


def test_a_lone_pixel_keeps_a_spectrum_of_its_own_whether_smooth_or_jagged():
    clean = real_scene("jasper").copy()
    clean[:, 50, 50], clean[:, 20, 75] = np.random.default_rng(0).random(198), 0.5 + 0.4 * np.sin(np.arange(198) / 7)
    error = denoise_array(with_noise(clean, 0.02)).signal - clean
    assert max(rms(error[:, 50, 50]), rms(error[:, 20, 75])) < 0.025


def test_impulses_in_every_band():
    clean = real_scene("reno")
    assert psnr(clean, denoise_array(simulate(clean, AddNoise(sigma=0.05, impulses=1))).signal) > 40


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.sweep
def test_a_nearly_clean_scene_still_gains(scene):
    clean = real_scene(scene)
    noisy = with_noise(clean, 0.005)
    # Urban has real stripes, which count as truth here, so removing them costs a little.
    assert psnr(clean, denoise_array(noisy).signal) > psnr(clean, noisy) + (1.5 if scene == "urban" else 2)
    if scene == "urban":
        assert psnr(clean, denoise_array(noisy, Denoise(remove_stripes=False)).signal) > psnr(clean, noisy) + 2


@pytest.mark.parametrize("method", [Denoise(), Destripe()])
@pytest.mark.parametrize("material", ["from the scene", "its own"])
@pytest.mark.sweep
def test_a_road_down_a_column_is_not_a_stripe(method, material):
    clean = real_scene("jasper").copy()
    brightest = clean.reshape(len(clean), -1)[:, clean.sum(0).argmax()]
    own = 0.5 + 0.3 * np.sin(np.arange(len(clean)) / 6)
    clean[:, :, 40] = (own if material == "its own" else 0.7 * brightest)[:, None]
    noisy = with_noise(clean, 0.03)
    noisy[::4, :, 70] += 0.15
    error = denoise_array(noisy, method).signal - clean
    assert rms(error[:, :, 40].mean(1)) < 0.006
    assert rms(error[::4, :, 70].mean(1)) < 0.015


def test_a_very_clean_band_keeps_its_detail():
    clean, sigma = made_up_scene(60, 90, 90), np.full(60, 0.05)
    clean[30] += 0.02 * ndimage.gaussian_filter(np.random.default_rng(2).standard_normal((90, 90)), 1)
    sigma[30] = 0.0005
    assert rms((denoise_array(with_noise(clean, sigma)).signal - clean)[30]) < 0.002


def test_pavia_loses_its_real_noise():
    noisy = read(real_file("files/pavia_noisy.tif"))
    signal = denoise_array(noisy).signal
    for axis in 1, 2:
        before, after = (np.median(np.abs(np.diff(cube[:5], axis=axis)), (1, 2)) for cube in (noisy, signal))
        assert (after < before / 5).all()


def test_a_clean_real_scene_is_not_taken_for_correlated_noise():
    result = denoise_array(read(real_file("scenes/enmap.tif")), nodata=-32768)
    assert 3 < result.decisions["SIGMA"] < 15  # Reflectance times 10,000, where the scene's contrast is 600.


def test_strength_scales_what_is_removed():
    noisy = with_noise(made_up_scene())
    none, half, usual, double = (denoise_array(noisy, Denoise(strength)).noise for strength in (0, 0.5, 1, 2))
    assert rms(none) < 1e-6
    np.testing.assert_allclose(half, usual / 2, atol=1e-6)
    assert rms(double) > 1.01 * rms(usual)


def test_the_switches_overrule_it():
    clean = made_up_scene(48, 64, 64)
    spiked, striped = with_noise(clean), with_noise(clean)
    spiked[20, 30, 30] += 2
    striped[20, :, ::9] += 0.3
    assert abs(denoise_array(spiked).signal - clean)[20, 30, 30] < 0.03
    assert abs(denoise_array(spiked, Denoise(remove_impulses=False)).signal - clean)[20, 30, 30] > 1.8
    assert denoise_array(striped).decisions["STRIPED_BANDS"] == 1
    assert denoise_array(striped, Denoise(remove_stripes=False)).decisions["STRIPED_BANDS"] == 0


def test_gaps_are_filled_only_on_request():
    clean = made_up_scene(48)
    noisy = with_noise(clean)
    noisy[10:16, 5:15, 5:15] = noisy[:, 40, 20] = np.nan
    assert np.array_equal(np.isnan(denoise_array(noisy).signal), np.isnan(noisy))
    filled = denoise_array(noisy, Denoise(fill_gaps=True))
    assert rms((filled.signal - clean)[10:16, 5:15, 5:15]) < 0.01
    assert np.isnan(filled.signal).sum() == len(clean)
    assert np.array_equal(np.isnan(filled.noise), np.isnan(noisy))


@pytest.mark.parametrize("transposed", [False, True])
def test_destripe_removes_lines_and_nothing_else(transposed):
    clean = real_scene("reno")[5:]  # Its first bands have stripes of their own.
    noisy = with_noise(clean, 0.02)
    striped = simulate(noisy, AddNoise("none", stripes=0.3, dead_lines=0.1))
    turn = (lambda cube: cube.swapaxes(1, 2)) if transposed else (lambda cube: cube)
    signal, hit = turn(denoise_array(turn(striped), Destripe()).signal), striped != noisy
    dead = striped == 0
    assert rms((signal - noisy)[hit & ~dead]) < 0.004
    assert rms((signal - clean)[dead]) < 0.012
    assert rms((signal - noisy)[~hit]) < 0.0005


def test_destripe_removes_the_dense_stripes_of_a_pushbroom():
    noisy = with_noise(made_up_scene(60, 120, 100))
    stripes = 0.02 * np.random.default_rng(4).standard_normal((60, 1, 100))
    assert rms(denoise_array(noisy + stripes, Destripe()).signal - noisy) < 0.4 * rms(stripes)


def test_the_border_of_a_smooth_object_is_not_a_stripe():
    result = denoise_array(read(real_file("files/lab_corn_bil.raw")), Destripe())
    assert result.decisions["STRIPED_BANDS"] > 0
    removed = result.noise[200:400]
    assert max(rms(removed[:, :2].mean(2)), rms(removed[:, :, -2:].mean(1))) < 3  # The random noise's sigma is 12.


def test_destripe_leaves_a_cube_without_stripes_exactly_as_it_is():
    noisy = with_noise(made_up_scene()).astype(float) + 1e-10
    assert np.array_equal(denoise_array(noisy, Destripe()).signal, noisy)
