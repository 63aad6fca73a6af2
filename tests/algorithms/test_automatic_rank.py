"""With nothing set, the projections run and remove about the noise that is there."""

import re
from dataclasses import replace

import numpy as np
import pytest

import hsi_denoise as hsi
from support.rasters import read
from support.scenes import made_up_scene, psnr, real_file, with_noise

every_projection = pytest.mark.parametrize("method", [hsi.MNF(), hsi.PCA(), hsi.DOBSP()], ids=lambda m: m.id)
CLEAN = made_up_scene(40, 48, 40)


def assert_repeated_by_its_log(cube, method, result):
    """The settings for a script give the same signal, in the bands that were not spared."""
    script = re.search(r"in a script: (.*?)\)", " ".join(result.log))[1]
    settings = {name.lower(): value == "true" or int(value) for name, value in re.findall(r"(\w+)=(\w+)", script)}
    if "noise_estimate" in settings:
        settings["noise_estimate"] = ["differences", "regression", "automatic"][settings["noise_estimate"]]
    again = hsi.denoise_array(cube, replace(method, **settings))
    filtered = result.noise.any((1, 2))
    assert filtered.all() or "left unchanged. To filter every band" in " ".join(result.log)
    assert np.array_equal(again.signal[filtered], result.signal[filtered])
    assert again.decisions == result.decisions


@every_projection
@pytest.mark.parametrize("name", ["aviris_tilted_stripes", "aviris_nan_bands"])
@pytest.mark.sweep
def test_real_noise_is_removed_and_the_log_repeats_the_run(method, name):
    cube = read(real_file(f"files/{name}.tif"))
    cube = cube[np.isfinite(cube).all((1, 2))]
    result = hsi.denoise_array(cube, method)
    spectra = cube.reshape(len(cube), -1).astype(float)
    unexplained = 1 / np.sqrt(np.diag(np.linalg.inv(np.cov(spectra))))
    assert 0.6 < np.median(result.noise.std((1, 2)) / unexplained) < 1.5
    assert_repeated_by_its_log(cube, method, result)


@every_projection
def test_noise_that_differs_widely_between_bands(method):
    noisy = with_noise(CLEAN, np.geomspace(0.0002, 0.1, 40))
    result = hsi.denoise_array(noisy, method)
    assert psnr(CLEAN, result.signal) > psnr(CLEAN, noisy) + 8
    assert_repeated_by_its_log(noisy, method, result)


@every_projection
def test_fewer_pixels_than_bands(method):
    clean = CLEAN[:, :5, :7]
    result = hsi.denoise_array(noisy := with_noise(clean), method)
    assert psnr(clean, result.signal) > psnr(clean, noisy) + 3
    assert_repeated_by_its_log(noisy, method, result)


def test_the_log_repeats_dobsps_own_subspaces():
    noisy = CLEAN + np.random.default_rng(0).normal(0, 0.02, (48, 40)) * np.resize([1, -1], 40)[:, None, None]
    result = hsi.denoise_array(noisy := with_noise(noisy, 0.002), hsi.DOBSP(angle=0.5))
    assert "NOISE_FIRST=" in " ".join(result.log)
    assert_repeated_by_its_log(noisy, hsi.DOBSP(angle=0.5), result)


@pytest.mark.parametrize("kind", [hsi.MNF, hsi.PCA])
def test_the_usual_components_stay_where_they_do_the_job(kind):
    noisy = with_noise(CLEAN)
    result = hsi.denoise_array(noisy, kind())
    assert [line.split()[0] for line in result.log[:2]] == ["Kept", "To"]
    assert_repeated_by_its_log(noisy, kind(), result)
    assert np.array_equal(result.signal, hsi.denoise_array(noisy, kind(result.decisions["COMPONENTS"])).signal)


@pytest.mark.parametrize("method", [hsi.MNF(), hsi.PCA()], ids=lambda m: m.id)
def test_components_that_all_hold_scene_are_damped(method):
    clean = np.concatenate([made_up_scene(1, 64, 64, seed) for seed in range(4)])
    noisy = with_noise(clean, 0.4 * clean.std((1, 2)))
    result = hsi.denoise_array(noisy, method)
    assert "damped" in " ".join(result.log)
    assert_repeated_by_its_log(noisy, method, result)
    assert psnr(clean, result.signal) > psnr(clean, noisy) + 0.2
