"""What a method learns from need not be what it cleans."""

import numpy as np
import products
import pytest
import spectral
from scipy import ndimage

import hsi_denoise as hsi
from support.scenes import made_up_scene, psnr, real_scene, rms, with_noise

NOISY = with_noise(made_up_scene(24))


@pytest.mark.parametrize("scene", ["enmap", "urban"])
@pytest.mark.sweep
def test_a_chip_is_cleaned_as_well_as_in_the_full_run(scene):
    noisy = np.float32(products.random_noise(clean := real_scene(scene)[:, :80, :64], np.random.default_rng(0)))
    whole = hsi.denoise_array(noisy).signal
    for row, column in (20, 24), (60, 40):
        chip = np.s_[:, row : row + 16, column : column + 16]
        score = psnr(clean[chip], hsi.denoise_array(noisy[chip], fit_on=noisy).signal)
        assert score > psnr(clean[chip], whole[chip]) - 0.5
        assert score > psnr(clean[chip], hsi.denoise_array(noisy[chip]).signal) + 1


def test_flight_lines_match_where_they_overlap():
    noisy = np.float32(products.random_noise(real_scene("reno")[::4, :60, :90], np.random.default_rng(0)))

    def mismatch(**options):
        left, right = (hsi.denoise_array(line, **options).signal for line in (noisy[..., :66], noisy[..., 24:]))
        return rms(left[..., 36:54] - right[..., 12:30])

    # Each line's noise is measured on that line, and the two measurements differ by their sampling error.
    assert mismatch(fit_on=noisy) < 0.2 * mismatch()


def test_stripes_and_the_noise_level_are_the_inputs_own():
    clean, rng = real_scene("jasper")[::2, :64, :72], np.random.default_rng(0)
    sigmas = products.band_sigmas(len(clean), rng)
    reference = np.float32(products.random_noise(clean, rng, sigmas / 2))
    striped = ((lined := products.lone_lines(clean, rng)) != clean).any((1, 2))
    line = np.float32(products.random_noise(lined, rng, sigmas))
    result = hsi.denoise_array(line, fit_on=reference)
    assert result.decisions["STRIPED_BANDS"] > 0.25 * len(clean)
    assert rms(result.noise[~striped]) == pytest.approx(rms(sigmas[~striped]), rel=0.05)
    assert psnr(clean, result.signal) > psnr(clean, hsi.denoise_array(line).signal) - 0.2
    # Nor are the reference cube's stripes put into a cube that has none.
    result = hsi.denoise_array(reference, fit_on=line)
    assert result.decisions["STRIPED_BANDS"] == 0
    assert psnr(clean, result.signal) > psnr(clean, hsi.denoise_array(reference).signal) - 1.5


def noise_of_kind(kind, clean, rng):
    white = 0.02 * rng.standard_normal(clean.shape)
    if kind == "spikes":
        return np.where(rng.random(clean.shape) < 0.02, rng.random(clean.shape), clean + white)
    blurs = {"resampled": (0, 0.7, 0.7), "shared by bands": (1, 0, 0)}
    noise = ndimage.gaussian_filter(white, blurs.get(kind, 0))
    level = {"louder": 3, "quieter": 0.2, "growing": np.sqrt(4 * clean.clip(0))}.get(kind, 1)
    return clean + 0.02 * level * noise / noise.std()


@pytest.mark.parametrize("kind", ["resampled", "shared by bands", "spikes", "louder", "quieter", "growing"])
@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.usefixtures("no_verdict")
@pytest.mark.sweep
def test_the_reference_lends_its_signal_and_not_its_noise(kind, swapped):
    clean, rng = made_up_scene(56, 90, 90, materials=9), np.random.default_rng(0)
    cube, reference = [np.float32(noise_of_kind(each, clean, rng)) for each in (kind, "white")][:: 1 - 2 * swapped]
    guided, alone = (hsi.denoise_array(cube, fit_on=fit_on) for fit_on in (reference, None))
    assert psnr(clean, guided.signal) > psnr(clean, alone.signal) - 0.6
    assert guided.decisions["SIGMA"] == pytest.approx(alone.decisions["SIGMA"], rel=0.02)


@pytest.mark.parametrize(("rows", "columns"), [(1, 3), (2, 2), (4, 4), (8, 8)])
def test_a_chip_too_small_to_show_its_noise_still_gains(rows, columns):
    noisy = with_noise(clean := made_up_scene(60, 64, 64))
    chip = np.s_[:, 20 : 20 + rows, 30 : 30 + columns]
    assert rms(hsi.denoise_array(noisy[chip], fit_on=noisy).signal - clean[chip]) < 0.5 * rms((noisy - clean)[chip])


@pytest.mark.parametrize("sigma", [30, 0, np.nan])
def test_a_band_that_is_bad_in_the_input_alone_spoils_no_other(sigma):
    cube = NOISY.copy()
    cube[5] = sigma * np.random.default_rng(0).standard_normal(cube.shape[1:])
    result = hsi.denoise_array(cube, fit_on=NOISY)
    np.testing.assert_array_equal(result.signal[5], cube[5])
    assert rms(np.delete(result.signal - hsi.denoise_array(NOISY).signal, 5, 0)) < 0.003


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit_on": NOISY[1:]}, "bands of FIT_ON do not match the input's: it has 23"),
        ({"fit_on": NOISY / 10_000}, "stored units differ"),
        ({"fit_on": NOISY * np.nan}, "FIT_ON has no valid pixel"),
        ({"noise_sample": NOISY}, "Only MNF"),
        ({"method": hsi.MNF(), "noise_sample": NOISY[:, :2, :9]}, "18 valid pixels, and needs more than the 24"),
        ({"exclude_pixels": np.ones((3, 3))}, r"\(48, 40\) pixels"),
        ({"exclude_pixels": np.ones((48, 40))}, "no valid pixel"),
        ({"extent": np.s_[60:, :]}, "two slices that hold pixels"),
        ({"layers": ["segments"]}, "It has: uncertainty"),
    ],
)
def test_what_does_not_fit_is_refused(options, message):
    with pytest.raises(hsi.DenoiseError, match=message):
        hsi.denoise_array(NOISY, **options)


def test_an_extent_of_an_array():
    part = hsi.denoise_array(NOISY, extent=np.s_[5:30, -12:])
    np.testing.assert_array_equal(part.signal, hsi.denoise_array(NOISY).signal[:, 5:30, -12:])


def test_mnf_with_a_noise_sample_is_spectral_pythons():
    rng = np.random.default_rng(0)
    mixing = rng.normal(0, 0.005, (24, 24))
    dark, noise = (np.tensordot(mixing, rng.standard_normal((24, *size)), 1) for size in ((20, 30), (48, 40)))
    cube = np.float32(made_up_scene(24) + noise)
    result = hsi.denoise_array(cube, hsi.MNF(6), noise_sample=dark + 0.1, layers=["component_images"])
    image = np.moveaxis(cube, 0, -1).astype(float)
    theirs = spectral.mnf(spectral.calc_stats(image), spectral.calc_stats(np.moveaxis(dark, 0, -1)))
    np.testing.assert_allclose(np.moveaxis(result.signal, 0, -1), theirs.denoise(image, num=6).real, atol=2e-4)
    forward = np.abs(theirs.reduce(image, num=6).real)
    np.testing.assert_allclose(np.abs(np.moveaxis(result.layers["component_images"], 0, -1)), forward, 1e-3, 1e-2)
